"""Complex operators and operands, and their real views, against matrices built in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.fft
import scipy.ndimage
import scipy.sparse
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose

from jaxprox import operators as ops
from jaxprox.operators.base import gram_spectrum
from jaxprox.operators.pairs import operator_on_pairs

rng = np.random.default_rng(0)


def normal(*shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def matrix_of(function, size=12):
    return np.column_stack([np.ravel(function(column)) for column in np.eye(size)])


GRID = (3, 4)
M, D, KERNEL, MASK = normal(7, 12), normal(12), normal(2, 3), rng.random(GRID) < 0.6
THIN = M * (rng.random(M.shape) < 0.4)
DFT = matrix_of(lambda x: np.fft.fft2(x.reshape(GRID), norm="ortho")[MASK])
HAAR = np.asarray(jax.jit(ops.Haar(GRID).matvec)(np.eye(12)))


def blur(kernel, mode):
    return matrix_of(lambda x: scipy.ndimage.convolve(x.reshape(GRID) + 0j, kernel, mode=mode))


def times_m(x):
    return jnp.asarray(M) @ x.astype(complex)


CASES = {
    "fft of wavelets": lambda: (ops.PartialFFT(MASK) @ ops.Haar(GRID).H, DFT @ HAAR.T),
    "dense": lambda: (ops.Dense(M), M),
    "sparse": lambda: (ops.Sparse(scipy.sparse.csc_array(THIN)), THIN),
    "function": lambda: (ops.Function(times_m, M.shape), M),
    "function and adjoint": lambda: (
        ops.Function(times_m, M.shape, lambda y: M.conj().T @ y),
        M,
    ),
    "real dense": lambda: (ops.Dense(M.real), M.real),
    "real sparse": lambda: (ops.Sparse(BCOO.fromdense(THIN.real)), THIN.real),
    "fft in 3 axes": lambda: (
        ops.PartialFFT(np.ones((2, 3, 2))),
        matrix_of(lambda x: np.fft.fftn(x.reshape(2, 3, 2), norm="ortho")),
    ),
    "dct": lambda: (
        ops.PartialDCT(12, [0, 5, 7]),
        scipy.fft.dct(np.eye(12), axis=0, norm="ortho")[[0, 5, 7]],
    ),
    "convolution": lambda: (
        ops.Convolution2D(KERNEL, GRID, boundary="reflect"),
        blur(KERNEL, "reflect"),
    ),
    "real convolution": lambda: (ops.Convolution2D(KERNEL.real, GRID), blur(KERNEL.real, "wrap")),
    "algebra": lambda: ((2 - 1j) * (ops.Dense(M.real) @ ops.Diagonal(D)), (2 - 1j) * M.real * D),
    "transpose": lambda: (ops.Dense(M.T).T, M),
    "adjoint": lambda: (ops.Dense(M.T).H, M.conj()),
    "conjugate": lambda: (ops.Dense(M).H.T, M.conj()),
    "intercept": lambda: (ops.WithIntercept(M[:, 1:]), np.c_[M[:, 1:], np.ones(7)]),
    "standardized": lambda: (ops.Standardized(M.real), (M.real - M.real.mean(0)) / M.real.std(0)),
}


def assert_all_close(found, expected):
    for own, wanted in zip(found, expected, strict=True):
        assert_allclose(own, wanted, atol=1e-12)


@pytest.mark.parametrize("name", CASES)
def test_products_adjoints_and_transposes(name):
    A, matrix = CASES[name]()
    x, y = normal(12, 2), normal(len(matrix))

    def products(A, x, y):
        return A @ x, A @ x[:, 0].real, A.rmatvec(y), A.H @ y, A.T @ y, y @ A

    pulled = matrix.conj().T @ y
    expected = matrix @ x, matrix @ x[:, 0].real, pulled, pulled, y @ matrix, y @ matrix
    assert_all_close(jax.jit(products)(A, x, y), expected)


@pytest.mark.sampled
@pytest.mark.parametrize("dtype", [complex, float])
@pytest.mark.parametrize("name", CASES)
def test_the_real_view_is_the_stacked_matrix(name, dtype):
    A, matrix = CASES[name]()
    stacked = np.kron(matrix.real, np.eye(2)) + np.kron(matrix.imag, [[0, -1], [1, 0]])
    stacked = stacked if dtype is complex else stacked[:, ::2]
    view = operator_on_pairs(A, jax.ShapeDtypeStruct((12,), dtype))
    x, y = rng.normal(size=stacked.shape[1]), rng.normal(size=len(stacked))
    weights, chosen = np.repeat(rng.random(len(matrix)), 2), np.array([3, 0, 10])

    def read(view):
        columns = (view.columns(), view.columns(chosen)) if view.explicit else None
        return view @ x, view.rmatvec(y), columns, view.column_squares(jnp.asarray(weights))

    *products, columns, squares = jax.jit(read)(view)
    assert_all_close(products, (stacked @ x, y @ stacked))
    if columns is not None:
        assert_all_close(columns, (stacked, stacked[:, chosen]))
    if squares is not None and name not in ("dct", "convolution"):  # Those two are estimates.
        assert_allclose(squares, weights @ stacked**2)
    if view.orthonormal_rows:
        assert_allclose(stacked @ stacked.T, np.eye(len(stacked)), atol=1e-12)
    assert view.orthonormal_rows == (A.orthonormal_rows and dtype is complex)


def test_a_real_images_spectrum_is_that_of_the_symmetrised_mask():
    view = operator_on_pairs(ops.PartialFFT(MASK), jax.ShapeDtypeStruct((12,), float))
    x = rng.normal(size=GRID)
    filtered = np.fft.irfft2(np.fft.rfft2(x) * np.asarray(gram_spectrum(view, GRID, x.dtype)), GRID)
    assert_allclose(filtered.ravel(), (DFT.conj().T @ DFT).real @ x.ravel(), atol=1e-12)


def test_single_precision_stays_single():
    assert (ops.PartialFFT(MASK) @ np.ones(12, np.float32)).dtype == np.complex64
    assert (np.complex128(1j) * ops.Identity(12) @ np.ones(12, np.float32)).dtype == np.complex64


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ops.PartialFFT([0, 3, 5]), "True and False"),
        (lambda: ops.PartialFFT([False]), "no entry"),
        (lambda: ops.PartialFFT(True), "1 to 3 axes"),
        (lambda: jax.jit(ops.PartialFFT)(MASK), "traced"),
        (lambda: ops.PartialFFT(MASK) @ np.ones(5), r"\(12,\)"),
        (lambda: ops.Standardized(M), "real matrix"),
    ],
)
def test_wrong_input(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()
