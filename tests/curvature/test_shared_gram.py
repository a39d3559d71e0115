"""Folds that share the work of their Gram matrices must each get their own."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LassoCV
from sklearn.model_selection import KFold

import jaxprox as jp
from jaxprox import losses, operators, penalties
from jaxprox.curvature.shared_gram import Cells
from jaxprox.objective.centring import centre_problem
from jaxprox.objective.problem import Problem

M, N = 2100, 70
rng = np.random.default_rng(0)
X = rng.normal(size=(M, N)) + 3
Y = X[:, :5].sum(axis=1) + rng.normal(size=M)


def test_each_fold_gets_the_gram_matrix_of_its_own_centred_columns():
    weights, train = rng.uniform(0, 2, M), 1 * (np.arange(M) % 3 != np.arange(3)[:, None])
    # Samples that are drawn twice, held out twice or never; and a column that only one fold varies.
    train[0, 1:200:3], train[1, :90], train[:, -50:] = 2, 0, 1
    columns = X.copy()
    columns[:, 0] = np.where(np.arange(M) == 500, 1e6, 1)
    g, x = penalties.FreeIntercept(penalties.L1(1.0)), np.zeros(N + 1)

    def problem(weights):
        return Problem(
            jp.Datafit(losses.Squared(Y, weights=weights), operators.WithIntercept(columns)), g
        )

    @jax.jit
    def gram(fold, own):
        cells = Cells.if_worthwhile(problem(weights), x, weights, train)
        known = cells.without(fold, np.float64(2))
        return known.completed(centre_problem(problem(2 * own), x))

    for fold, counts in enumerate([np.ones(M), *train], start=-1):
        own = counts * weights
        centred = np.c_[columns - np.average(columns, 0, own), np.ones(M)]
        expected = 2 * centred.T * own @ centred
        sizes = np.sqrt(np.diag(expected)) + 1e-6
        assert_allclose(
            (gram(np.int32(fold), own) - expected) / np.outer(sizes, sizes), 0, atol=1e-7
        )


@pytest.mark.slow
def test_cross_validation_of_a_tall_lasso_matches_scikit_learn():
    splits, alphas = list(KFold(4).split(X)), np.geomspace(1, 1e-3, 8)
    expected = LassoCV(alphas=alphas, cv=splits, tol=1e-13, max_iter=10**5).fit(X, Y)
    f = jp.Datafit(losses.Squared(Y), operators.WithIntercept(X))
    found = jp.cross_validate(
        f, penalties.FreeIntercept(penalties.L1(1.0)), M * alphas, folds=splits
    )
    assert_allclose(2 * found.losses.T, expected.mse_path_, rtol=1e-8)
    assert_allclose(found.result.x[:-1], expected.coef_, atol=1e-8)
