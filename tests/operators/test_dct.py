import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import fft

from jaxprox.operators import PartialDCT
from jaxprox.tracing.arrays import cast_floats
from jaxprox.tracing.pytree import is_invalid

both_ways = jax.jit(lambda A, x, y: (A.matvec(x), A.rmatvec(y)))


def check(n, rows, run, dtype="float64"):
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=n).astype(dtype), rng.normal(size=len(rows)).astype(dtype)
    full = np.zeros(n)
    full[rows] = y
    forward, backward = run(x, y)
    assert forward.dtype == backward.dtype == dtype
    assert_allclose(forward, fft.dct(x, norm="ortho")[rows], atol=100 * np.finfo(dtype).eps)
    assert_allclose(backward, fft.idct(full, norm="ortho"), atol=100 * np.finfo(dtype).eps)


# From 4096 on the FFT has two stages: 4099 is prime, 4101 = 3 * 1367 and 4112 = 16 * 257.
@pytest.mark.parametrize("n", [1, 2, 15, 4096, 4099, 4101, 4112])
def test_all_rows_agree_with_scipy(n):
    rows = np.random.default_rng(n).permutation(n)
    check(n, rows, lambda x, y: both_ways(PartialDCT(n, rows), x, y))


@pytest.mark.parametrize(("n", "dtype"), [(37, "float64"), (4100, "float32")])
def test_traced_rows(n, dtype):
    rows = np.random.default_rng(n).permutation(n)[: n // 3]
    run = jax.jit(lambda rows, x, y: both_ways(PartialDCT(n, rows), x, y))
    check(n, rows, lambda x, y: run(rows, x, y), dtype)


def test_narrow_integer_rows():
    rows = np.uint8([0, 128, 150, 255])
    check(300, rows, lambda x, y: both_ways(PartialDCT(300, rows), x, y))


@pytest.mark.parametrize(
    ("rows", "error", "message"),
    [
        ([0, 8], ValueError, "out of range"),
        ([-1, 2], ValueError, "out of range"),
        ([3, 1, 3], ValueError, "repeated"),
        ([[1, 2]], ValueError, "vector"),
        (np.arange(0), ValueError, "non-empty"),
        ([0.0, 1.0], TypeError, "integers"),
        ([True, False], TypeError, "integers"),
    ],
)
def test_wrong_rows(rows, error, message):
    with pytest.raises(error, match=message):
        PartialDCT(8, rows)


def test_wrong_traced_rows_are_flagged():
    flag = jax.jit(jax.vmap(lambda rows: is_invalid(PartialDCT(8, rows))))
    assert flag(np.array([[0, 7], [0, 8], [2, 2]])).tolist() == [False, True, True]


def test_rows_beyond_32_bits_do_not_wrap():
    with pytest.raises(ValueError, match="out of range"):
        PartialDCT(8, [2**32 + 1])
    with pytest.raises(ValueError, match="n = 4294967296"):
        PartialDCT(2**32, [1])


def test_a_cast_operator_transforms_in_float32_from_stored_twiddles():
    A = cast_floats(PartialDCT(4096, [0, 5, 4000]), "float32")
    x, y = np.ones(4096, "float32"), np.ones(3, "float32")
    assert "f64" not in both_ways.lower(A, x, y).as_text()
    assert "stablehlo.complex" not in jax.jit(PartialDCT.matvec).lower(A, x).as_text()
    check(4096, [0, 5, 4000], lambda x, y: both_ways(A, x, y), "float32")


def test_known_rows_compile_nothing(caplog):
    with jax.log_compiles():
        PartialDCT(123, [1, 77])
    assert "Compiling" not in caplog.text
