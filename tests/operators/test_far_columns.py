"""Columns far from zero keep their digits beside an intercept, and when standardised."""

import dataclasses
import pickle
import warnings

import chex
import jax
import jax.experimental
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from jaxprox.operators import Dense, Diagonal, Function, Sparse, Standardized, WithIntercept
from jaxprox.operators.intercept import centred

enable_x64 = jax.enable_x64 if hasattr(jax, "enable_x64") else jax.experimental.enable_x64

M = 200
rng = np.random.default_rng(0)
SHIFT = np.array([1.8e12, -1e6, 0, 0, 1e6 / 3])
# Multiples of 1/1024, which float64 adds to the shifts exactly. The last column is constant.
SMALL = np.round(1024 * rng.normal(size=(M, 5))) / 1024 * [1, 1, 1, 1, 0]
SMALL[:, 3] *= rng.random(M) < 0.2
X = SMALL + SHIFT
WEIGHTS = rng.uniform(0.5, 2, M) * (np.arange(M) % 20 > 0)
JUNK = np.where(WEIGHTS[:, None] > 0, X, np.where(np.arange(M) % 40, 0, 1e15)[:, None])
CENTRED = np.c_[SMALL - np.average(SMALL, 0, WEIGHTS), np.ones(M)]
x, y = rng.normal(size=(6, 2)), WEIGHTS * rng.normal(size=M)


def describe(A, weights, enabled=True):
    B, centre = centred(A, weights, jnp.asarray(enabled))
    columns = B.columns(jnp.arange(6)) if B.explicit else None
    products = B.matvec(x.astype(weights.dtype)), B.rmatvec(y.astype(weights.dtype))
    return centre, *products, B.column_squares(weights), columns


def check(found, tolerance):
    centre, forward, backward, squares, columns = map(np.asarray, found)
    present = WEIGHTS > 0
    assert_allclose(centre, np.average(X, 0, WEIGHTS), rtol=tolerance)
    assert_allclose(forward[present], CENTRED[present] @ x, atol=tolerance)
    assert_allclose(backward, CENTRED.T @ y, atol=10 * tolerance)
    assert_allclose(squares, WEIGHTS @ CENTRED**2, rtol=tolerance, atol=0)
    if columns.ndim:
        assert_allclose(columns[present], CENTRED[present], atol=tolerance)
        assert not columns[present, 4].any()


@pytest.mark.parametrize("store", [np.asarray, pd.DataFrame, sparse.csc_array])
@pytest.mark.parametrize("matrix", [X, JUNK], ids=["clean", "junk"])
def test_host_data_are_split_before_they_are_narrowed(store, matrix):
    with enable_x64(False):
        check(jax.jit(describe)(WithIntercept(store(matrix)), np.float32(WEIGHTS)), 1e-5)


@pytest.mark.parametrize(
    ("store", "matrix", "traced"),
    [
        (jnp.asarray, JUNK, True),
        (jnp.asarray, JUNK, False),
        (Dense, X, False),
        (lambda X: BCOO.from_scipy_sparse(sparse.coo_array(X)), X, True),
        (lambda X: BCOO.from_scipy_sparse(sparse.coo_array(X)), JUNK, False),
    ],
)
def test_jax_arrays_are_split_inside_jit(store, matrix, traced):
    def run(A):
        return describe(WithIntercept(A), WEIGHTS)

    A = store(matrix)
    check(jax.jit(run)(A) if traced else jax.jit(lambda: run(A))(), 1e-13)


@pytest.mark.parametrize("store", [np.asarray, sparse.csr_array])
def test_it_is_still_the_matrix_beside_ones(store):
    A, whole = WithIntercept(store(JUNK)), np.c_[JUNK, np.ones(M)]
    centre, forward, backward, squares, _ = jax.jit(describe)(A, WEIGHTS, False)
    assert_array_equal(centre, 0)
    assert_allclose(forward, whole @ x, atol=1)
    assert_allclose(backward, whole.T @ y, rtol=1e-12)
    assert_allclose(squares, WEIGHTS @ whole**2, rtol=1e-12)
    assert isinstance(A.A, Dense if store is np.asarray else Sparse)
    assert_allclose(A.A @ np.eye(5), JUNK, rtol=1e-15)
    chex.assert_trees_all_equal_structs(A, WithIntercept(store(SMALL)))
    chex.assert_trees_all_equal(A, dataclasses.replace(A, A=store(JUNK)))


def test_other_operators_are_centred_by_products():
    scaled = Diagonal(np.ones(M)) @ Sparse(sparse.csr_array(SMALL + 3))
    for A in (scaled, Function(lambda v: (SMALL + 3) @ v, SMALL.shape)):
        _, forward, backward, squares, _ = jax.jit(describe)(WithIntercept(A), WEIGHTS)
        assert_allclose(forward, CENTRED @ x, atol=1e-12)
        assert_allclose(backward, CENTRED.T @ y, atol=1e-11)
        if A is scaled:
            assert_allclose(squares, WEIGHTS @ CENTRED**2, atol=1e-10)


def test_a_jax_array_near_zero_is_not_copied():
    matrix = jnp.asarray(SMALL + 3 * (SMALL != 0))
    assert any(leaf is matrix for leaf in jax.tree.leaves(WithIntercept(matrix)))


def test_a_batch_of_weights_shares_the_matrix():
    batched = jax.vmap(lambda w: centred(WithIntercept(X), w, True)[0]._stored, out_axes=None)
    assert batched(np.ones((3, M))).matrix.shape == X.shape


def test_derivatives_in_the_matrix():
    def value(A):
        return y @ A.matvec(x[:, 0])

    expected = np.outer(y, x[:5, 0])
    assert_allclose(jax.jit(jax.grad(lambda X: value(WithIntercept(X))))(X), expected)
    assert_allclose(jax.jit(jax.grad(value))(WithIntercept(X)).A.matrix, expected)
    through_centring = jax.grad(lambda X: value(centred(WithIntercept(X), None, True)[0]))
    assert_allclose(jax.jit(through_centring)(X), expected)


@pytest.mark.parametrize("store", [np.asarray, sparse.csr_array])
def test_standardized_keeps_the_digits_in_float32(store):
    scale = np.sqrt(np.average(CENTRED[:, :4] ** 2, 0, WEIGHTS))
    with enable_x64(False):
        A = Standardized(store(JUNK), WEIGHTS)
        matrix = np.asarray(jax.jit(lambda A: A @ np.eye(5))(A))[WEIGHTS > 0]
        assert_allclose(A.mean, np.average(X, 0, WEIGHTS), rtol=1e-5)
    assert_allclose(matrix[:, :4], (CENTRED[:, :4] / scale)[WEIGHTS > 0], atol=1e-5)
    assert_array_equal(matrix[:, 4], 0)


def test_pickles_that_hold_the_matrix_whole():
    old = object.__new__(WithIntercept)
    vars(old)["A"] = Dense(X)
    chex.assert_trees_all_equal(pickle.loads(pickle.dumps(old)), WithIntercept(Dense(X)))

    new, old = Standardized(SMALL), object.__new__(Standardized)
    vars(old).update(A=new.A, weights=None, mean=new.mean, scale=new.scale, _varies=new._varies)
    assert_allclose(pickle.loads(pickle.dumps(old)) @ x[:5], new @ x[:5])


def test_a_bare_matrix_warns_when_float32_flattens_a_column():
    matrix = np.array([[0.0, 1.8e9, 7.0], [1.0, 1.8e9 + 60, 7.0]])
    with jax.enable_x64(False), pytest.warns(RuntimeWarning, match="column 1 of A"):
        Dense(matrix)
    with jax.enable_x64(False), warnings.catch_warnings(action="error"):
        Dense(matrix[:, ::2])
        WithIntercept(matrix)
