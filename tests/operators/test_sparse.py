import chex
import jax
import numpy as np
import pytest
from jax.experimental.sparse import BCOO, BCSR
from numpy.testing import assert_allclose
from scipy import sparse

from jaxprox.operators import Sparse, Standardized, as_operator

X = np.array([[0, 2, 0], [0, 0, 0], [200, 0, 4.0], [1, 0, 0]])
VALUES, ROWS, COLUMNS = [100, 2, 4, 1, 100], [2, 0, 2, 3, 2], [0, 1, 2, 0, 0]
PLACES = np.c_[ROWS, COLUMNS]
WEIGHTS = np.arange(1.0, 5)


@jax.jit
def describe(A):
    return A.matvec(np.eye(3)), A.rmatvec(np.eye(4)), A.column_squares(WEIGHTS)


MATRICES = {
    **{
        name: lambda name=name: sparse.coo_array(X).asformat(name)
        for name in ("csr", "csc", "coo", "lil", "dok", "dia", "bsr")
    },
    "spmatrix": lambda: sparse.csr_matrix(X),
    "duplicates": lambda: sparse.coo_array((np.int8(VALUES), (ROWS, COLUMNS))),
    "bcoo with duplicates": lambda: BCOO((np.array(VALUES), PLACES), shape=X.shape),
    "bcoo with padding": lambda: BCOO(
        (np.array([*VALUES[1:4], 200, 7]), np.r_[PLACES[1:], [[4, 3]]]), shape=X.shape
    ),
    "bcoo with dense rows": lambda: BCOO((X[[0, 2, 3]], np.c_[[0, 2, 3]]), shape=X.shape),
    "bcsr": lambda: BCSR.from_scipy_sparse(sparse.csr_array(X)),
}


@pytest.mark.parametrize("name", MATRICES)
def test_formats(name):
    A = as_operator(MATRICES[name]())
    assert isinstance(A, Sparse)
    for got, expected in zip(describe(A), (X, X.T, WEIGHTS @ X**2), strict=True):
        assert_allclose(got, expected)


def test_no_entries():
    assert not any(np.any(part) for part in describe(Sparse(sparse.csr_array((4, 3)))))


def test_the_callers_matrix_is_left_alone():
    matrix = sparse.csr_array(([1.0, 2.0, 3.0], [1, 0, 1], [0, 3]))
    Sparse(matrix)
    assert matrix.indices.tolist() == [1, 0, 1]


def test_a_new_pattern_does_not_retrace():
    chex.clear_trace_counter()
    product = jax.jit(chex.assert_max_traces(lambda A: A @ np.ones(3), n=1))
    for matrix in (X, X[::-1]):
        assert_allclose(product(Sparse(sparse.csr_array(matrix))), matrix.sum(1))


def test_is_never_densified():
    n = 200_000
    A = Standardized(sparse.eye_array(n))
    assert_allclose(jax.jit(lambda A, w: A.column_squares(w))(A, np.ones(n)), n)


def test_wrong_input():
    with pytest.raises(TypeError, match="ndarray"):
        Sparse(X)
    with pytest.raises(ValueError, match="non-empty"):
        Sparse(sparse.csr_array((0, 3)))
