"""Semidefinite matrices, alone and under `.of`, against CVXPY and closed forms."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxprox as jp
from jaxprox import penalties as P

CORRELATIONS = P.PSD() + P.Box(1.0, 1.0).of(jnp.diag)
# Three of its eigenvalues are equal, as are those of the answer.
EQUAL = np.eye(4) - 0.9 * (1 - np.eye(4))


def distance(x, target):
    return jnp.sum((x - target).real ** 2 + (x - target).imag ** 2) / 2


def nearest(target, g=CORRELATIONS):
    return jp.minimize(distance, g, np.eye(4, dtype=target.dtype), args=(target,))


def test_the_nearest_correlation_matrix():
    result = nearest(EQUAL)
    assert result.success
    assert_allclose(result.x, np.eye(4) - (1 - np.eye(4)) / 3, atol=1e-8)

    target, x = np.random.default_rng(0).uniform(-1, 1, (4, 4)), cp.Variable((4, 4), PSD=True)
    diagonal = cp.diag(x) == 1
    best = cp.Problem(cp.Minimize(cp.sum_squares(x - target) / 2), [diagonal]).solve(cp.CLARABEL)
    result = nearest(target)
    assert result.success and result.fun == pytest.approx(best, rel=1e-7)
    assert_allclose(result.multipliers[0], diagonal.dual_value, atol=1e-3)


@pytest.mark.slow
def test_its_derivative_at_repeated_eigenvalues():
    weights, direction = np.random.default_rng(1).normal(size=(2, 4, 4))

    def score(target):
        return jnp.sum(weights * nearest(target).x)

    change = (score(EQUAL + 1e-4 * direction) - score(EQUAL - 1e-4 * direction)) / 2e-4
    assert np.sum(jax.grad(score)(EQUAL) * direction) == pytest.approx(float(change), rel=1e-4)


@pytest.mark.slow
def test_a_hermitian_matrix_with_a_floor():
    target = np.random.default_rng(2).normal(size=(4, 8)).view(complex)
    values, vectors = np.linalg.eigh((target + target.conj().T) / 2)
    result = nearest(target, P.PSD(0.2))
    assert result.success
    assert_allclose(result.x, vectors * np.maximum(values, 0.2) @ vectors.conj().T, atol=1e-8)


@pytest.mark.slow
def test_a_linear_matrix_inequality_minimises_the_largest_eigenvalue():
    matrices = np.random.default_rng(3).normal(size=(4, 5, 5))
    matrices += matrices.swapaxes(1, 2)
    matrices[1:] -= np.trace(matrices[1:], axis1=1, axis2=2)[:, None, None] * np.eye(5) / 5

    def slack(x):
        return x[0] * np.eye(5) - matrices[0] - sum(x[k] * matrices[k] for k in (1, 2, 3))

    x = cp.Variable(4)
    inequality = slack(x) >> 0
    best = cp.Problem(cp.Minimize(x[0]), [inequality]).solve(cp.CLARABEL)
    result = jp.minimize(lambda x: x[0], P.PSD().of(slack), np.zeros(4))
    assert result.success and result.fun == pytest.approx(best, rel=1e-7)
    assert_allclose(result.multipliers[0], -inequality.dual_value, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "size"), [("float64", 1), ("float64", 100), ("float32", 10)])
def test_a_large_correlation_matrix_takes_few_eigendecompositions(dtype, size):
    noise = np.random.default_rng(4).uniform(-size, size, (60, 60)).astype(dtype)
    target = (noise + noise.T) / 2
    result = jp.minimize(
        distance, CORRELATIONS, np.eye(60, dtype=dtype), args=(target,), max_steps=9
    )
    assert result.success and result.stats.inner_steps <= 40
    # Any multipliers give a lower bound.
    y, x = (np.asarray(each, float) for each in (result.multipliers[0], result.x))
    kept = np.maximum(np.linalg.eigvalsh(target - np.diag(y)), 0)
    bound, allowed = (
        (np.sum(target**2.0) - kept @ kept) / 2 - y.sum(),
        float(np.finfo(dtype).eps) ** 0.6,
    )
    assert np.sum((x - target) ** 2) / 2 == pytest.approx(bound, rel=allowed)
    assert max(abs(np.diag(x) - 1).max(), -np.linalg.eigvalsh(x)[0]) < allowed


@pytest.mark.slow
def test_weighted_distances_linear_costs_and_bounds_on_the_diagonal():
    def solve(weights, costs, low, high):
        def f(x, weights, costs):
            return jnp.sum(weights * (x - target) ** 2 + costs * x)

        g = P.PSD() + P.Box(low, high).of(jnp.diag)
        return jp.minimize(f, g, np.eye(6), args=(weights, costs))

    target, noise = np.random.default_rng(5).uniform(-1, 1, (2, 6, 6))
    x, none = cp.Variable((6, 6), PSD=True), np.zeros((6, 6))
    for weights, costs, low, high in ((abs(noise), none, 0.2, 0.4), (none, target, 1.0, 1.0)):
        value = cp.sum(cp.multiply(weights, cp.square(x - target)) + cp.multiply(costs, x))
        bounds = [cp.diag(x) >= low, cp.diag(x) <= high]
        best = cp.Problem(cp.Minimize(value), bounds).solve(cp.CLARABEL)
        result = solve(weights, costs, low, high)
        assert result.success and result.fun == pytest.approx(best, rel=1e-6)
    assert solve(none + 1, none, -1.0, -1.0).status == jp.Status.INFEASIBLE
