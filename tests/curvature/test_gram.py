"""Gram matrices, and the tall least squares that lean on them."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import lasso_path

import jaxprox as jp
from jaxprox.curvature.gram_matrix import gram_matrix, gram_matrix_of_outputs

rng = np.random.default_rng(0)
X = rng.normal(size=(2100, 71)) + 0.5 * rng.normal(size=(2100, 1))
SIGNAL = X[:, :20] @ rng.normal(size=20)
NOISE = rng.normal(size=2100)


def test_weighted_rows_in_blocks_skip_those_of_zero_weight():
    weights = rng.random(len(X)) * (rng.random(len(X)) < 0.7)
    junk = np.where(weights[:, None] == 0, np.nan, X)
    found = gram_matrix(jp.operators.Dense(junk), jax.numpy.asarray(weights))
    assert_allclose(found, X.T * weights @ X, atol=1e-10)


def test_several_outputs_match_autodiff():
    A, x = X[:30, :4], rng.normal(size=(4, 3))
    loss = jp.losses.Multinomial(np.arange(30) % 3, weights=rng.random(30))
    found = gram_matrix_of_outputs(jp.operators.Dense(A), loss.hessian(A @ x), 3, float)
    assert_allclose(found, jax.hessian(lambda x: loss(A @ x))(x).reshape(12, 12), atol=1e-12)


@pytest.mark.parametrize(("noise", "most_products"), [(1.0, 40), (0.0, 120)])
def test_a_tall_path_seldom_reads_the_matrix_and_its_figures_are_those_of_x(noise, most_products):
    y = SIGNAL + noise * NOISE
    lams = np.abs(y @ X).max() * np.geomspace(1, 1e-6, 30)
    found = jp.path(jp.Datafit(jp.losses.Squared(y), X), jp.penalties.L1(1.0), lams, tol=1e-8)
    x = np.asarray(found.x)
    errors = x @ X.T - y
    v = x - errors @ X
    residuals = np.linalg.norm(x - v + np.clip(v, -lams[:, None], lams[:, None]), axis=1)
    assert found.success.all() and np.sum(found.stats.products) < most_products
    assert_allclose(found.residual, residuals, atol=1e-10)
    assert_allclose(found.fun, (errors**2).sum(1) / 2 + lams * abs(x).sum(1), rtol=1e-13)
    expected = lasso_path(X, y, alphas=lams / len(y), tol=1e-14, max_iter=10**5)[1].T
    assert_allclose(x, expected, atol=1e-7)
