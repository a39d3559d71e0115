import tracemalloc

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jaxprox.tracing.arrays import (
    as_floats,
    as_indices,
    as_real,
    as_shape,
    cast_floats,
    check_broadcasts,
    to_device,
)

X = np.array([[1, 0], [1, 1]])


@pytest.mark.parametrize(
    "value",
    [
        X.tolist(),
        X.astype(bool),
        X.astype("uint8"),
        X.astype(">f8"),
        X.astype(np.longdouble),
        np.asfortranarray(X),
        np.ma.array(X),
        pd.DataFrame(X),
        pd.DataFrame({"a": [1.0, 1.0], "b": [False, True]}),
        pd.DataFrame(X).astype({0: "Int64", 1: "boolean"}),
    ],
)
def test_data_as_people_have_them(value):
    array = as_floats(value, "A")
    assert isinstance(array, jax.Array)
    assert_array_equal(array, X.astype(float), strict=True)


@pytest.mark.parametrize(
    "value",
    [
        [1, None],
        np.ma.array([1, 2], mask=[False, True]),
        pd.Series([1, None], dtype="Int64"),
        pd.Series([True, None], dtype="boolean"),
        pd.DataFrame({"a": pd.array([1], "Int64"), "b": pd.array([None], "Float64")}),
    ],
)
def test_missing_values_become_nan(value):
    assert_array_equal(np.ravel(as_floats(value, "y")), [1, np.nan])


@pytest.mark.parametrize(
    "value",
    [
        [1j],
        np.ma.array([1j, 2], mask=[False, True]),
        [[1], [1, 2]],
        ["1"],
        pd.DataFrame({"a": [1.0], "b": ["x"]}),
        pd.Series(pd.to_datetime(["2020-01-01"])),
    ],
)
def test_other_values_are_refused_by_name(value):
    with pytest.raises(TypeError, match="the data"):
        as_floats(value, "the data")


def test_float32_is_not_widened():
    single = as_floats(np.float32([1]), "y")
    assert (as_floats(2, "nu") * single).dtype == "float32"


def test_lists_of_tracers():
    assert_array_equal(jax.jit(lambda a: as_floats([a, 2], "y"))(1), [1, 2])


def test_indices():
    assert as_indices(np.uint8([200]), "rows") * 2 == 400
    with pytest.raises(TypeError, match="rows must hold integers"):
        as_indices([1.0], "rows")


def test_shapes():
    assert as_shape(np.int64(3), "n", (1,)) == (3,)
    assert as_shape([2, 3], "shape", (1, 2)) == (2, 3)
    with pytest.raises(TypeError, match="integers"):
        as_shape(2.5, "n", (1,))
    check_broadcasts(np.ones(2), "lam", (3, 2))
    with pytest.raises(ValueError, match=r"\(3, 1\).*\(3,\)"):
        check_broadcasts(np.ones((3, 1)), "lam", (3,))


def test_cast_floats_leaves_integers():
    cast = cast_floats([np.ones(1), np.arange(1)], "float32")
    assert [leaf.dtype for leaf in cast] == [np.float32, np.int64]


def aligned(dtype):
    """Zeros that start at a multiple of 64 bytes, which JAX would share rather than copy."""
    memory = np.zeros(8 * 1024 + 64, np.uint8)
    return memory[-memory.ctypes.data % 64 :][: 8 * 1024].view(dtype)


@pytest.mark.parametrize("lend", [np.asarray, memoryview, lambda a: pd.Series(a, copy=False)])
@pytest.mark.parametrize(
    ("read", "dtype"),
    [(as_floats, "float64"), (as_floats, "float32"), (as_real, "float64"), (as_indices, "int64")],
)
def test_later_changes_to_a_buffer_are_not_seen(lend, read, dtype):
    buffer = aligned(dtype)
    array = read(lend(buffer), "y")
    buffer += 7
    assert_array_equal(array, 0)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_the_way_to_a_jax_array_makes_one_copy(dtype):
    data = np.ones(2**18)
    tracemalloc.start()
    try:
        array = to_device(data, "A", dtype, minus=np.ones(1))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 1.2 * array.nbytes
    assert_array_equal(array, np.zeros(2**18, dtype), strict=True)


def test_integers_that_would_wrap_are_refused_by_name():
    assert to_device(np.array([-(2**31), 2**31 - 1]), "ids", "int32")[1] == 2**31 - 1
    with pytest.raises(ValueError, match="ids: 2147483648 does not fit in int32"):
        to_device(np.array([0, 2**31]), "ids", "int32")
    with pytest.raises(ValueError, match="ids: 9223372036854775808"):
        as_indices(np.uint64([2**63]), "ids")
