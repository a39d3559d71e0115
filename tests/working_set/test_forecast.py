"""A check that skips the pass over A gives the residual that the pass would have given."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxprox as jp
from jaxprox import losses, operators, penalties
from jaxprox.objective.problem import Problem
from jaxprox.working_set.forecast import forecast, no_passes, with_pass
from jaxprox.working_set.screening import could_move

M, N = 60, 600
rng = np.random.default_rng(0)
X = rng.normal(size=(M, N)) * rng.uniform(0.5, 2, N) + 1
Y = X[:, :4] @ [3.0, -2.0, 1.0, 2.0] + rng.normal(size=M)
WEIGHTS = rng.integers(0, 3, M) * 1.0


def after_passes(A, slopes, dtype=float):
    f = jp.Datafit(losses.Squared(Y.astype(dtype), weights=WEIGHTS.astype(dtype)), A)
    passes = no_passes(Problem(f, penalties.L1(1.0)), jnp.zeros(N, dtype))
    for slope in slopes:
        passes = with_pass(passes, jnp.asarray(slope, dtype), jnp.asarray(slope @ X, dtype))
    return passes


@pytest.mark.parametrize("dtype, units", [(np.float64, 1.0), (np.float32, 1e-25)])
@pytest.mark.parametrize("spacing", [1.0, 1e-9, 0.0])
def test_the_bound_holds_and_is_met_by_the_worst_slope(dtype, units, spacing):
    first, change, other = units * WEIGHTS * np.random.default_rng(1).normal(size=(3, M))
    passes = after_passes(X.astype(dtype), [first, first + spacing * change], dtype)
    # Of all slopes of one size, a column's own direction changes its gradient the most.
    aligned = units * WEIGHTS * X[:, 7]
    for slope in (first + 2 * change, first + 1e-3 * other, aligned):
        found = forecast(passes, jnp.asarray(slope, dtype), jnp.asarray(WEIGHTS, dtype))
        gradient, error = map(np.asarray, found)
        assert np.all(abs(gradient - slope @ X) <= error)
    assert abs(gradient - slope @ X)[7] > 0.8 * error[7]


def test_a_slope_in_the_plane_of_the_last_two_needs_no_pass():
    first, second = WEIGHTS * np.random.default_rng(1).normal(size=(2, M))
    gradient, error = forecast(after_passes(X, [Y, first, second]), 3 * second - first, WEIGHTS)
    assert_allclose(gradient, (3 * second - first) @ X, atol=1e-10)
    assert error.max() < 1e-9


def test_the_column_norms_of_a_users_operator_are_not_trusted():
    class Rough(operators.Dense):
        def column_squares(self, weights):
            return super().column_squares(weights) / 4

    assert np.isinf(forecast(after_passes(Rough(X), [Y]), Y, WEIGHTS).error).all()


@pytest.mark.parametrize(
    "g",
    [
        penalties.L1(1.0),
        penalties.BoundedL1(0.1, 0.0, None),
        penalties.GroupL2(2.0, 3),
        penalties.SparseGroup(1.5, 3),
    ],
    ids=lambda g: type(g).__name__,
)
def test_no_gradient_within_the_error_moves_a_row_that_is_cleared(g):
    own = np.random.default_rng(2)
    x, gradient, error = 5.0 * (own.random(N) < 0.1), own.normal(size=N), own.uniform(0, 0.5, N)
    cleared = ~np.asarray(could_move(g, jnp.asarray(x), gradient, error))
    corners = gradient + error * own.choice([-1, 1], (50, N))
    for step in (1e-3, 1.0, 1e3):
        moved = jax.vmap(g.prox, (0, None))(x - step * corners, step)
        assert not np.any(moved[:, cleared])
    assert cleared.sum() > N / 5


@pytest.mark.slow
def test_the_residuals_along_a_loose_path_are_those_of_all_columns():
    f = jp.Datafit(losses.Squared(Y, weights=WEIGHTS), operators.WithIntercept(X))
    found = jp.path(f, penalties.FreeIntercept(penalties.L1(1.0)), num=60, ratio=0.05, tol=0.1)
    x, ones = np.asarray(found.x), np.c_[X, np.ones(M)]
    gradient = (WEIGHTS * (x @ ones.T - Y)) @ ones
    thresholds = np.outer(found.lams, np.arange(N + 1) < N)
    residuals = np.linalg.norm(gradient + np.clip(x - gradient, -thresholds, thresholds), axis=1)
    assert found.success.all()
    assert_allclose(found.residual, residuals, atol=1e-9)
