"""What all operators promise, checked against their dense matrices."""

import pickle

import chex
import jax
import jax.experimental
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose
from scipy import fft, ndimage, sparse

from jaxprox import operators as op
from jaxprox.tracing.pytree import bind

rng = np.random.default_rng(0)
X = rng.normal(size=(6, 4)) * (rng.random((6, 4)) < 0.7)
D, W, KERNEL = rng.normal(size=6), rng.uniform(0.5, 2, 6), rng.normal(size=(3, 2))
DCT = fft.dct(np.eye(6), norm="ortho", axis=0)
PLACES = np.argwhere(X)


def standardized(w):
    centred = X - np.average(X, 0, w)
    return centred / np.sqrt(np.average(centred**2, 0, w))


def blur(mode, kernel=KERNEL, shape=(2, 4)):
    units = np.eye(np.prod(shape)).reshape(-1, *shape)
    return np.array([ndimage.convolve(unit, kernel, mode=mode).ravel() for unit in units]).T


def bcoo(matrix):
    return BCOO((matrix[tuple(PLACES.T)], PLACES), shape=X.shape)


def cumsum(x):
    return jnp.cumsum(x)


def reversed_cumsum(y):
    return jnp.cumsum(y[::-1])[::-1]


H, R = np.sqrt(0.5), np.sqrt(0.125)
HAAR3 = np.array([[0.5, 0.5, H], [0.5, 0.5, -H], [H, -H, 0]])
HAAR24 = np.array(
    [
        [R, R, R, R, R, R, R, R],
        [R, R, -R, -R, R, R, -R, -R],
        [0.5, -0.5, 0, 0, 0.5, -0.5, 0, 0],
        [0, 0, 0.5, -0.5, 0, 0, 0.5, -0.5],
        [0.5, 0.5, 0, 0, -0.5, -0.5, 0, 0],
        [0, 0, 0.5, 0.5, 0, 0, -0.5, -0.5],
        [0.5, -0.5, 0, 0, -0.5, 0.5, 0, 0],
        [0, 0, 0.5, -0.5, 0, 0, -0.5, 0.5],
    ]
)

# Each case is a constructor, its matrix, and what it offers: exact or approximate column squares,
# explicit columns, orthonormal rows. The constructor passes its arrays through `f`, which may cast
# or trace them.
CASES = {
    "dense": (lambda f: op.Dense(f(X)), X, "squares explicit"),
    "sparse": (lambda f: op.as_operator(bcoo(f(X))), X, "squares"),
    "sparse.T": (lambda f: op.Sparse(bcoo(f(X))).T, X.T, "squares"),
    "dense.T": (lambda f: op.Dense(f(X)).T, X.T, "squares explicit"),
    "derived": (lambda f: op.Function(cumsum, (4, 4)), np.tri(4), ""),
    "given": (lambda f: op.Function(cumsum, (4, 4), reversed_cumsum).T, np.tri(4).T, ""),
    "diagonal": (lambda f: op.Diagonal(f(D)).T, np.diag(D), "squares"),
    "identity": (lambda f: op.Identity(3).T, np.eye(3), "squares orthonormal"),
    "dct": (lambda f: op.PartialDCT(6, [4, 0]), DCT[[4, 0]], "approximate orthonormal"),
    "dct.T": (lambda f: op.PartialDCT(6, [4, 0]).T, DCT[[4, 0]].T, ""),
    "intercept": (lambda f: op.WithIntercept(f(X)), np.c_[X, np.ones(6)], "squares explicit"),
    "intercept of function": (
        lambda f: op.WithIntercept(op.Function(cumsum, (4, 4))),
        np.c_[np.tri(4), np.ones(4)],
        "",
    ),
    "standardized": (lambda f: op.Standardized(f(X)), standardized(None), "squares explicit"),
    "standardized sparse": (
        lambda f: op.WithIntercept(op.Standardized(bcoo(f(X)), f(W))),
        np.c_[standardized(W), np.ones(6)],
        "squares",
    ),
    "scaled": (lambda f: np.float64(2) * -op.Dense(f(X)), -2 * X, "squares explicit"),
    "scaled.T": (lambda f: (op.Identity(3) * f(D)[0]).T, D[0] * np.eye(3), "squares"),
    "scaled rows": (
        lambda f: op.Diagonal(f(D)) @ op.Dense(f(X)),
        D[:, None] * X,
        "squares explicit",
    ),
    "scaled columns": (
        lambda f: (op.Diagonal(f(D)) @ op.Dense(f(X))).T,
        X.T * D,
        "squares explicit",
    ),
    "product": (lambda f: op.Dense(f(X)).T @ bcoo(f(X)), X.T @ X, ""),
    "orthonormal product": (
        lambda f: op.Haar(3) @ op.PartialDCT(6, [1, 2, 5]),
        HAAR3 @ DCT[[1, 2, 5]],
        "orthonormal",
    ),
    "haar": (lambda f: op.Haar(3), HAAR3, "squares orthonormal"),
    "haar.T": (lambda f: op.Haar((2, 4)).T, HAAR24.T, "squares orthonormal"),
    "periodic": (lambda f: op.Convolution2D(f(KERNEL), (2, 4)), blur("wrap"), "squares"),
    "zero.T": (
        lambda f: op.Convolution2D(f(KERNEL), (2, 4), boundary="zero").T,
        blur("constant").T,
        "squares",
    ),
    "reflect": (
        lambda f: op.Convolution2D(f(KERNEL), (5, 6), boundary="reflect"),
        blur("reflect", shape=(5, 6)),
        "approximate",
    ),
    "deblur": (
        lambda f: op.Convolution2D(f(KERNEL), (2, 4)) @ op.Haar((2, 4)).T,
        blur("wrap") @ HAAR24.T,
        "",
    ),
}
every_operator = pytest.mark.parametrize("name", CASES)


def everything(A, x, y):
    products = A @ x[:, 0], A @ x, A.rmatvec(y[:, 0]), A.rmatvec(y)
    columns = (A.columns(), A.columns(jnp.array([-1, 0, 2]))) if A.explicit else None
    return products, A.column_squares(y[:, 0] ** 2), columns


def operands(matrix):
    rng = np.random.default_rng(1)
    return [rng.normal(size=(length, 2)) for length in matrix.shape[::-1]]


@every_operator
def test_agrees_with_its_matrix(name):
    build, matrix, offers = CASES[name]
    A, (x, y) = pickle.loads(pickle.dumps(build(np.asarray))), operands(matrix)
    assert A.shape == matrix.shape
    assert A.explicit == ("explicit" in offers)
    assert A.orthonormal_rows == ("orthonormal" in offers)
    products, squares, columns = jax.jit(everything)(bind(A, x), x, y)
    expected = matrix @ x[:, 0], matrix @ x, matrix.T @ y[:, 0], matrix.T @ y
    for new, old in zip(products, expected, strict=True):
        assert_allclose(new, old, atol=1e-13, strict=True)
    if "squares" in offers:
        assert_allclose(squares, y[:, 0] ** 2 @ matrix**2, atol=1e-13, strict=True)
    elif "approximate" in offers:
        assert_allclose(np.mean(squares), np.mean(y[:, 0] ** 2 @ matrix**2), rtol=0.3)
    else:
        assert squares is None
    if A.explicit:
        assert_allclose(columns[0], matrix, atol=1e-13)
        assert_allclose(columns[1], matrix[:, [-1, 0, 2]], atol=1e-13)
    if A.orthonormal_rows:
        assert_allclose(matrix @ matrix.T, np.eye(len(matrix)), atol=1e-13)


@pytest.mark.parametrize(
    ("name", "x64"),
    [(name, True) for name in CASES]
    + [(name, False) for name in ("standardized sparse", "dct", "deblur")],
)
def test_float32_batches_built_from_tracers_lower_for_cuda(name, x64):
    build, matrix, _ = CASES[name]
    x, y = (array.astype("float32") for array in operands(matrix))

    def construct(factor):
        return build(lambda array: factor * array.astype("float32"))

    def run(factors):
        return jax.vmap(lambda A, _: everything(A, x, y))(jax.vmap(construct)(factors), factors)

    with jax.enable_x64(x64) if hasattr(jax, "enable_x64") else jax.experimental.enable_x64(x64):
        traced = jax.jit(run).trace(np.ones(2, "float32"))
        assert {part.dtype for part in jax.tree.leaves(traced.out_info)} == {np.dtype("float32")}
        text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "callback" not in text
    assert all("HIGHEST" in line for line in text.splitlines() if "dot_general" in line)


@pytest.mark.parametrize("name", ["sparse", "standardized", "periodic"])
def test_vmap_and_grad_over_the_data(name):
    build, matrix, _ = CASES[name]
    x = operands(matrix)[0][:, 0]

    def value(t):
        return jnp.sum((bind(build(lambda array: array + t * array**2), x) @ x) ** 4)

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(value)))(np.array([-1e-6, 0, 1e-6]))
    assert_allclose(values[1], np.sum((matrix @ x) ** 4))
    assert_allclose(slopes[1], (values[2] - values[0]) / 2e-6, rtol=1e-6)


@every_operator
def test_wrong_operands_name_both_shapes(name):
    A = CASES[name][0](np.asarray)
    for product in (A.matvec, A.rmatvec):
        with pytest.raises(ValueError, match=rf"\({A.shape[0]}, {A.shape[1]}\).*\(1,\)"):
            product(np.ones(1))


def test_arrays_and_sparse_matrices_on_the_left():
    assert_allclose(X.T @ op.Diagonal(D), X.T * D)
    assert_allclose((sparse.csr_array(X.T) @ op.Diagonal(D)) @ W, X.T @ (D * W))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: op.Dense(D), r"matrix.*\(6,\)"),
        (lambda: op.Dense(np.ones((0, 3))), "non-empty"),
        (lambda: op.Dense(X) @ op.Dense(X), r"\(6, 4\) and \(6, 4\)"),
        (lambda: D * op.Dense(X), "Diagonal"),
        (lambda: op.Diagonal(X), "vector"),
        (lambda: op.Identity(0), "positive"),
        (lambda: op.Haar((2, 2, 2)), "1 or 2"),
        (lambda: op.Haar(8, levels=4), "from 0 to 3"),
        (lambda: op.Convolution2D(D, (2, 2)), "kernel"),
        (lambda: op.Convolution2D(KERNEL, 4), "image_shape"),
        (lambda: op.Convolution2D(KERNEL, (2, 2), boundary="same"), "periodic"),
    ],
)
def test_wrong_construction(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@every_operator
@pytest.mark.parametrize(("stored", "given"), [("float64", "float32"), ("float32", "float64")])
def test_mixed_widths_under_strict_promotion(name, stored, given):
    build, matrix, _ = CASES[name]
    x, y = (array.astype(given) for array in operands(matrix))

    def run(factor):
        return everything(build(lambda array: factor * array.astype(stored)), x, y)

    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        products, _, _ = jax.eval_shape(run, 1.0)
    if name.startswith(("dense", "sparse", "diagonal", "standardized")):
        chex.assert_type(list(products), np.float64)


@pytest.mark.parametrize("name", ["dense", "diagonal", "intercept", "standardized", "periodic"])
def test_later_changes_to_a_buffer_do_not_reach_it(name):
    buffers = []

    def lend(array):
        # JAX shares a buffer that starts at a multiple of 64 bytes.
        memory = np.zeros(array.size + 8)
        buffer = memory[-memory.ctypes.data % 64 // 8 :][: array.size].reshape(array.shape)
        buffer[...] = array
        buffers.append(buffer)
        return buffer

    A = CASES[name][0](lend)
    for buffer in buffers:
        buffer += 7
    chex.assert_trees_all_equal(A, CASES[name][0](np.asarray))
