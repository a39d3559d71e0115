"""Methods and their parts, by problems, against CVXPY."""

import functools

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprox as jp
from jaxprox import curvature, inner, losses, methods, penalties

rng = np.random.default_rng(1)
TALL, WIDE = rng.normal(size=(40, 12)) / 6, rng.normal(size=(24, 80)) / 5
LABELS, TARGET = 1.0 * (rng.random(40) < 0.5), rng.normal(size=24)
CLASSES = np.eye(3)[rng.integers(0, 3, 40)]
SIGNAL = np.repeat(rng.normal(size=5), 30) + 0.3 * rng.normal(size=150)


def smooth_distance(x):
    return jnp.sum(jnp.hypot(x - SIGNAL, 1))


PROBLEMS = {
    "logistic, groups": (
        jp.Datafit(losses.Logistic(LABELS), TALL),
        penalties.GroupL2(0.7, 4),
        12,
        lambda x: (
            cp.sum(cp.logistic(TALL @ x))
            - LABELS @ TALL @ x
            + 0.7 * sum(cp.norm(x[i : i + 4]) for i in (0, 4, 8))
        ),
    ),
    "huber, l1": (
        jp.Datafit(losses.Huber(TARGET, 0.5), jp.operators.Function(lambda x: WIDE @ x, (24, 80))),
        penalties.L1(0.1),
        80,
        lambda x: cp.sum(cp.huber(WIDE @ x - TARGET, 0.5)) / 2 + 0.1 * cp.norm1(x),
    ),
    "multinomial, nuclear": (
        jp.Datafit(losses.Multinomial(CLASSES), TALL),
        penalties.NuclearNorm(1.2),
        (12, 3),
        lambda x: (
            cp.sum(cp.log_sum_exp(TALL @ x, axis=1))
            - cp.sum(cp.multiply(CLASSES, TALL @ x))
            + 1.2 * cp.normNuc(x)
        ),
    ),
    "function, total variation": (
        smooth_distance,
        penalties.TotalVariation(0.5),
        150,
        lambda x: cp.sum(cp.norm(cp.vstack([x - SIGNAL, np.ones(150)]), axis=0)) + 0.5 * cp.tv(x),
    ),
}
METHODS = {
    "default": None,
    "default, quasi-newton": methods.ProxNewton(curvature=curvature.LimitedMemoryBFGS()),
    "default, dual": methods.ProxNewton(inner=inner.DualSSN()),
    "default, fista": methods.ProxNewton(inner=inner.FISTA()),
    "algorithm 1": methods.LineSearchNewton(),
    "algorithm 2": methods.LipschitzNewton(1.0),
    "algorithm 3": methods.AdaptiveLipschitzNewton(0.01, curvature=curvature.ShiftedHessian()),
    "fista": methods.ProxGradient(),
    "gradient": methods.ProxGradient(accelerate=False),
}
# Each cell compiles, so the default meets every problem and the others take turns.
GRID = [(problem, "default") for problem in PROBLEMS] + [
    ("logistic, groups", "default, quasi-newton"),
    ("logistic, groups", "algorithm 3"),
    ("logistic, groups", "gradient"),
    ("huber, l1", "default, dual"),
    ("huber, l1", "algorithm 1"),
    ("huber, l1", "fista"),
    ("multinomial, nuclear", "algorithm 1"),
    ("multinomial, nuclear", "default, fista"),
    ("function, total variation", "algorithm 2"),
    ("function, total variation", "fista"),
]


@functools.cache
def optimum(problem):
    *_, shape, objective = PROBLEMS[problem]
    return cp.Problem(cp.Minimize(objective(cp.Variable(shape)))).solve(cp.CLARABEL)


@pytest.mark.sampled
@pytest.mark.parametrize("problem, method", GRID)
def test_reaches_the_optimum(problem, method):
    f, g, shape, _ = PROBLEMS[problem]
    result = jp.minimize(f, g, np.zeros(shape), method=METHODS[method])
    assert result.success
    assert result.fun == pytest.approx(optimum(problem), rel=1e-7)


@pytest.mark.sampled
@pytest.mark.parametrize("shape", [(60, 30), (60, 300)])
def test_a_nonconvex_penalty_recovers_the_oracles_fit(shape):
    A = np.random.default_rng(0).normal(size=shape)
    y = A[:, :3] @ [4.0, -5.0, 6.0] + 0.1 * np.random.default_rng(1).normal(size=60)
    result = jp.minimize(
        jp.Datafit(losses.Squared(y), A), penalties.MCP(10.0, 0.1), np.zeros(shape[1])
    )
    assert result.success and result.stats.steps < 30 and not result.x[3:].any()
    np.testing.assert_allclose(result.x[:3], np.linalg.lstsq(A[:, :3], y)[0], rtol=1e-8)
