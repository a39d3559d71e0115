"""Quantile regression through each front door, against linear programs that HiGHS solves."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse
from sklearn.metrics import mean_pinball_loss

import jaxprox as jp
from jaxprox import penalties as P
from jaxprox.losses import Quantile

M, N, Q = 90, 6, 0.7
rng = np.random.default_rng(0)
X, WEIGHTS = rng.normal(size=(M, N)), rng.uniform(0.5, 2, M)
Y = 5 + 2 * X[:, 0] - X[:, 1] + rng.standard_t(3, M)
A, G = jp.operators.WithIntercept(X), P.FreeIntercept(P.L1(1.0))


def by_highs(lam, y=Y, weights=WEIGHTS):
    """The coefficients with the intercept last, and the objective."""
    cost = np.concatenate([np.full(2 * N, lam), [0], Q * weights, (1 - Q) * weights])
    rows = np.hstack([X, -X, np.ones((M, 1)), np.eye(M), -np.eye(M)])
    bounds = [(0, None)] * (2 * N) + [(None, None)] + [(0, None)] * (2 * M)
    found = optimize.linprog(cost, A_eq=rows, b_eq=y, bounds=bounds)
    return np.append(found.x[:N] - found.x[N : 2 * N], found.x[2 * N]), found.fun


def fit(lam, y=Y, weights=WEIGHTS, quantile=Q, **options):
    f = jp.Datafit(Quantile(y, quantile, weights=weights, **options), A)
    return jp.minimize(f, G.scaled(lam), np.zeros(N + 1))


def test_the_value_is_the_pinball_loss():
    expected = WEIGHTS.sum() * mean_pinball_loss(Y, X[:, 0], alpha=Q, sample_weight=WEIGHTS)
    assert_allclose(Quantile(Y, Q, weights=WEIGHTS)(X[:, 0]), expected)


def test_a_fit_has_exact_zeros_and_ignores_samples_of_no_weight():
    weights = np.where(np.arange(M) < 5, 0, WEIGHTS)
    result, (x, fun) = (
        fit(6.0, np.where(weights > 0, Y, np.nan), weights),
        by_highs(6.0, Y, weights),
    )
    assert result.success and result.multipliers == ()
    assert_allclose(result.x, x, atol=1e-9)
    assert_allclose(result.fun, fun, rtol=1e-10)
    assert np.any(x == 0) and np.array_equal(result.x == 0, x == 0)
    with pytest.warns(jp.ConvergenceWarning):
        assert fit(6.0, np.where(weights > 0, Y, np.nan)).status == jp.Status.NONFINITE


def test_bad_input_is_named():
    for quantile in (0.0, 1.0, 1.5):
        with pytest.raises(ValueError, match="quantile must lie"):
            Quantile(Y, quantile)
    f, x0 = jp.Datafit(Quantile(Y, Q), A), np.zeros(N + 1)
    with pytest.raises(TypeError, match="Quantile loss is not smooth"):
        jp.init(f, G, x0)
    with pytest.raises(ValueError, match="Quantile loss is not smooth"):
        jp.minimize(f, G, x0, method=jp.methods.ProxGradient())


@pytest.mark.slow
def test_the_default_grid_starts_where_the_coefficients_vanish():
    path = jp.path(jp.Datafit(Quantile(Y, Q, weights=WEIGHTS), A), G, num=8)
    assert path.success.all()
    assert_allclose(path.fun, [by_highs(float(lam))[1] for lam in path.lams], rtol=1e-9)
    assert not np.any(path.x[0, :N])
    assert np.any(by_highs(0.999 * float(path.lams[0]))[0][:N])


@pytest.mark.slow
def test_zeros_are_exact_where_the_median_is_not_unique():
    for seed in range(12):
        y = X[:, 0] + np.random.default_rng(seed).standard_t(3, M)
        path = jp.path(jp.Datafit(Quantile(y, 0.5, weights=np.ones(M)), A), G, num=8)
        assert path.success.all() and not np.any(path.x[0, :N])
        assert np.all((path.x == 0) | (abs(path.x) > 1e-9))


@pytest.mark.slow
def test_each_fold_is_the_fit_to_its_own_samples():
    ids, lams = np.arange(M) % 3, [20.0, 4.0, 0.5]
    cv = jp.cross_validate(jp.Datafit(Quantile(Y, Q, weights=WEIGHTS), A), G, lams, folds=ids)
    for fold, losses in enumerate(cv.losses):
        seen, unseen = WEIGHTS * (ids != fold), WEIGHTS * (ids == fold)
        for lam, loss in zip(lams, losses, strict=True):
            x, _ = by_highs(lam * seen.sum() / WEIGHTS.sum(), Y, seen)
            expected = mean_pinball_loss(Y, X @ x[:N] + x[N], alpha=Q, sample_weight=unseen)
            assert_allclose(loss, expected, rtol=1e-8)


@pytest.mark.slow
def test_a_batch_of_quantiles_has_derivatives_and_a_status_for_each():
    def first_coefficient(shift, quantile):
        result = fit(2.0, quantile=quantile, offset=shift * X[:, 2] ** 2)
        return result.x[0], result.status

    batch = jax.vmap(jax.value_and_grad(first_coefficient, has_aux=True), (None, 0))
    (value, status), slope = jax.jit(batch)(0.3, jnp.array([Q, 1.0]))
    assert status.tolist() == [jp.Status.CONVERGED, jp.Status.INVALID_INPUT]
    here, beside = (by_highs(2.0, Y - shift * X[:, 2] ** 2)[0][0] for shift in (0.3, 0.3 + 1e-6))
    assert_allclose([value[0], slope[0]], [here, (beside - here) / 1e-6], rtol=1e-5)


@pytest.mark.slow
def test_a_path_with_a_curved_penalty_and_a_sparse_matrix():
    path = jp.path(
        jp.Datafit(Quantile(Y - 5, Q), sparse.csr_array(X)), P.ElasticNet(1.0, 0.5), num=4
    )
    assert path.success.all()
    x = cp.Variable(N)
    misfit = cp.sum(cp.maximum(Q * (Y - 5 - X @ x), (Q - 1) * (Y - 5 - X @ x)))
    for lam, fun in zip(np.asarray(path.lams), path.fun, strict=True):
        objective = misfit + lam * (cp.norm1(x) / 2 + cp.sum_squares(x) / 4)
        assert_allclose(fun, cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL), rtol=1e-7)


@pytest.mark.slow
def test_a_model_keeps_its_aux_and_its_constraints_their_multipliers():
    def line(p):
        return X @ p["slopes"] + p["level"], p["level"] + 1

    f = jp.Datafit(Quantile(Y, Q, weights=WEIGHTS), line)
    g, start = P.Box(None, 1.0).of(lambda p: p["slopes"][:1]), {"slopes": np.zeros(N), "level": 0.0}
    cold = jp.minimize(f, g, start, has_aux=True)
    warm = jp.minimize(f, g, cold.x, has_aux=True, multipliers=cold.multipliers)
    assert cold.success and warm.success and len(cold.multipliers) == 1
    assert_allclose([cold.x["slopes"][0], cold.aux], [1, cold.x["level"] + 1])
    assert_allclose(warm.fun, cold.fun, rtol=1e-9)
