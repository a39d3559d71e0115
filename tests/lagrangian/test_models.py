"""Interior steps on models of an f that is not a convex quadratic, and the rays that they find."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import jaxprox as jp
from benchmarks.constrained import sparse_programs
from jaxprox import Status
from jaxprox import penalties as P
from jaxprox.lagrangian import structure

pytestmark = pytest.mark.filterwarnings("ignore::jaxprox.ConvergenceWarning")


@pytest.fixture(autouse=True)
def _strict():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


@pytest.fixture(params=["interior", "as chosen"])
def _both_kinds_of_round(request, monkeypatch):
    """In float64, so few unknowns would get semismooth rounds."""
    if request.param == "interior":
        monkeypatch.setattr(structure, "_FEW_UNKNOWNS", 0)


@pytest.mark.slow
def test_a_poisson_trend_takes_few_steps():
    n, x = 1500, cp.Variable(1500)
    y = np.random.default_rng(0).poisson(np.exp(2 + 2 * np.sin(np.linspace(0, 9, n)))) * 1.0
    f = jp.Datafit(jp.losses.Poisson(y), jp.operators.Identity(n))
    result = jp.minimize(f, P.L1(500.0).of(lambda x: jnp.diff(x, 2)), np.zeros(n))
    cost = cp.sum(cp.exp(x)) - y @ x + 500 * cp.norm1(cp.diff(x, 2))
    assert result.success and result.stats.inner_steps < 200
    assert result.fun == pytest.approx(cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL), rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("dtype, tolerance", [("float32", 1e-5), ("float64", 1e-9)])
def test_a_cold_entropy_has_coordinates_at_every_scale(dtype, tolerance):
    @jax.jit
    def solve(gains):
        def f(x):
            return jnp.sum(jax.scipy.special.xlogy(x, x)) - gains @ x

        return jp.minimize(f, P.NonNegative() + P.Box(1.0, 1.0).of(jnp.sum), jnp.ones_like(gains))

    for gains in 150 * np.random.default_rng(0).random((10, 40)).astype(dtype):
        result = solve(gains)
        assert result.success and result.stats.steps < 30
        assert_allclose(result.x, special.softmax(gains.astype(float)), atol=30 * tolerance)


@pytest.mark.slow
@pytest.mark.usefixtures("_both_kinds_of_round")
def test_a_minimum_need_only_be_convex_along_its_face():
    g = P.Box(0.0, 42.0) + P.Box(None, 72.0).of(lambda x: x[0] + 2 * x[1] + 2 * x[2])
    result = jp.minimize(lambda x: -x[0] * x[1] * x[2], g, np.full(3, 10.0))
    assert result.success and result.stats.steps < 12
    assert_allclose(result.x, [24, 12, 12], rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("dtype, faint", [("float32", 1e-12), ("float64", 1e-24)])
def test_a_faint_curvature_is_not_taken_for_a_ray(dtype, faint):
    @jax.jit
    def solve(curvature):
        g = P.Box(-1.0, None).of(lambda x: x[0] + x[1])
        return jp.minimize(
            lambda x: x[0] ** 2 + curvature * x[1] ** 2 - x[1], g, jnp.ones(2, dtype)
        )

    assert solve(np.zeros((), dtype)).status == Status.UNBOUNDED
    far = solve(np.asarray(faint, dtype))
    assert far.status != Status.UNBOUNDED
    assert not far.success or float(far.x[1]) == pytest.approx(0.5 / faint, rel=1e-2)


@pytest.mark.slow
@pytest.mark.usefixtures("_both_kinds_of_round")
def test_a_slope_that_turns_far_away_is_not_a_ray():
    @jax.jit
    def solve(turn):
        def f(x):
            return (x[0] - 1) ** 2 + 2 * jax.nn.softplus(x[1] - turn) - x[1]

        return jp.minimize(f, P.NonNegative().of(jnp.sum), jnp.zeros(2))

    for turn in (1e2, 1e6, 1e10):
        assert solve(turn).success and solve(turn).fun == pytest.approx(2 * np.log(2) - turn)
    assert solve(1e200).status == Status.UNBOUNDED


@pytest.mark.slow
def test_an_lp_with_a_flat_ray_of_solutions_does_not_drift_along_it():
    A, b, cost, best = sparse_programs.planted(600, decades=2.0)
    result = sparse_programs.solve(A, b, cost)
    assert result.status in (Status.CONVERGED, Status.STALLED) and np.max(result.x) < 1e7
    assert result.fun == pytest.approx(best, rel=1e-7 if result.success else 1e-4)


@pytest.mark.slow
@pytest.mark.usefixtures("_both_kinds_of_round")
def test_an_exponential_is_solved_from_far_on_either_side():
    @jax.jit
    def solve(start):
        y, g = jnp.array([1.0, 3.0, 2.0]), P.NonNegative().of(jnp.diff)
        return jp.minimize(
            lambda x: jnp.sum(jnp.exp(x) - y * x), g, jnp.full(3, start), max_steps=20
        )

    for start in (-500.0, -60.0, 100.0):
        assert solve(start).success
        assert_allclose(solve(start).x, np.log([1, 2.5, 2.5]), atol=1e-7)


@pytest.mark.slow
def test_a_logistic_fit_with_a_term_is_cross_validated():
    rng, lams = np.random.default_rng(0), np.array([5.0, 1.0])
    A = rng.normal(size=(60, 3))
    f = jp.Datafit(
        jp.losses.Logistic(1.0 * (A[:, 0] > rng.normal(size=60))), jp.operators.WithIntercept(A)
    )
    found = jp.cross_validate(f, P.L1(1.0).of(lambda x: x[:-1]), lams, folds=3)
    expected = jp.cross_validate(f, P.FreeIntercept(P.L1(1.0)), lams, folds=3)
    assert_allclose(found.losses, expected.losses, rtol=1e-6)
