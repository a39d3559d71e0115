"""Degenerate and badly scaled problems get the right answer or the right status, quickly."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from sklearn.linear_model import Lasso

import jaxprox as jp
from benchmarks.random_problems import Kind, draw
from jaxprox import Status
from jaxprox.losses import Logistic, Poisson, Squared
from jaxprox.penalties import L1, Box

pytestmark = pytest.mark.filterwarnings("ignore::jaxprox.ConvergenceWarning")

M, N = 40, 12
FREE = Box(-np.inf, np.inf)


def data(seed=0, m=M, n=N):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(m, n)) + rng.normal(size=(m, 1))
    return A, A[:, :3] @ [1.0, -2.0, 3.0][:n] + rng.normal(size=m)


def lasso(A, y, lam, x0=None, **options):
    n = A.shape[1]
    x0 = np.zeros(n) if x0 is None else x0
    return jp.minimize(jp.Datafit(Squared(y), A), L1(lam * np.ones(n)), x0, **options)


def reference(A, y, lam):
    model = Lasso(alpha=lam / len(y), fit_intercept=False, tol=1e-14, max_iter=10**6).fit(A, y)
    return np.sum((A @ model.coef_ - y) ** 2) / 2 + lam * np.abs(model.coef_).sum()


@pytest.mark.parametrize("dtype, digits", [(np.float64, 1e-9), (np.float32, 1e-5)])
@pytest.mark.parametrize("units_A, units_y", [(1, 1), (1e-9, 1), (1e9, 1), (1, 1e-9), (1e9, 1e9)])
@pytest.mark.parametrize("spread", [1, 1e6])
def test_units_do_not_matter(dtype, digits, units_A, units_y, spread):
    A, y = data()
    scales = units_A * np.geomspace(spread**-0.5, spread**0.5, N)
    result = lasso(A * scales, y * units_y, 5 * scales * units_y, np.zeros(N, dtype))
    assert result.success and result.x.dtype == dtype and result.stats.steps < 15
    assert result.fun / units_y**2 == pytest.approx(reference(A, y, 5), rel=digits)


@pytest.mark.parametrize("lam", [0, 1e-12, 5])
def test_repeated_constant_and_zero_columns(lam):
    A, y = data()
    A[:, 4], A[:, 5], A[:, 6], A[:, 7] = A[:, 0], 1, 1, 0
    result = lasso(A, y, lam, np.ones(N))
    least_squares = np.sum((A @ np.linalg.lstsq(A, y)[0] - y) ** 2) / 2
    assert result.success
    assert result.fun == pytest.approx(reference(A, y, lam) if lam > 1 else least_squares, 1e-9)


def test_zero_matrix():
    result = lasso(np.zeros((M, N)), data()[1], 1, np.ones(N))
    assert result.success and not result.x.any()


def test_lam_above_its_maximum_gives_exact_zeros():
    A, y = data()
    result = lasso(A, y, 1.001 * np.abs(y @ A).max(), np.ones(N))
    assert result.success and not result.x.any()


def test_an_optimal_start_takes_no_step():
    A, y = data()
    again = lasso(A, y, 5, lasso(A, y, 5).x)
    assert again.success and again.stats.steps == 0


def test_an_exact_fit():
    A, _ = data()
    result = lasso(A, A @ np.arange(N), 0)
    assert result.success and result.stats.steps < 15
    np.testing.assert_allclose(result.x, np.arange(N), atol=1e-11)


def test_a_wide_exact_fit_on_collinear_columns():
    kind = Kind("huber", "none", (50, 300), "float64", sparse=False)
    for seed in (626940237, 626940318, 626940326):
        problem = draw(kind, seed)
        result = jp.minimize(*problem.parts())
        assert result.success
        assert problem.objective(np.asarray(result.x)) < 1e-27 * problem.objective(np.zeros(300))


@pytest.mark.parametrize("shape", [(1, N), (M, 1)])
def test_one_row_or_column(shape):
    A, y = data(0, *shape)
    result = lasso(A, y, 0.1)
    assert result.success and result.fun == pytest.approx(reference(A, y, 0.1), rel=1e-9)


@pytest.mark.parametrize("method", [None, jp.methods.ProxGradient()])
def test_a_tolerance_out_of_reach_stalls_at_the_best_point(method):
    A, y = data()
    result = lasso(A, y, 5, np.zeros(N, np.float32), tol=1e-12, method=method)
    assert result.status == Status.STALLED and "tol" in result.message
    assert result.stats.steps < (800 if method else 40)
    assert result.fun == pytest.approx(reference(A, y, 5), rel=1e-5)


def test_running_out_of_steps_returns_the_best_point_and_its_own_figures():
    A, y = data()
    result = lasso(A, y, 5, max_steps=1)
    x = np.asarray(result.x)
    v = x - (A @ x - y) @ A
    assert result.status == Status.MAX_STEPS and result.fun < y @ y / 2
    assert result.fun == pytest.approx(np.sum((A @ x - y) ** 2) / 2 + 5 * np.abs(x).sum())
    assert result.residual == pytest.approx(np.linalg.norm(x - v + np.clip(v, -5, 5)))


@pytest.mark.sampled
@pytest.mark.parametrize("n", [200, 1500])
def test_poisson_with_large_counts_and_few_rows(n):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(15, n)) * 5
    y = rng.poisson(1e6 * rng.random(15)).astype(float)
    result = jp.minimize(jp.Datafit(Poisson(y), A), L1(100.0), np.zeros(n))
    x = np.asarray(result.x)
    pull = (np.exp(A @ x) - y) @ A / 100
    assert result.success and result.stats.steps < 200
    assert np.abs(pull).max() < 1.01
    np.testing.assert_allclose(pull[x != 0], -np.sign(x[x != 0]), atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_separable_classes(dtype):
    A, _ = data()
    f, x0 = jp.Datafit(Logistic(A[:, 0] > A[:, 1]), A), np.zeros(N, dtype)
    free = jp.minimize(f, L1(0.0), x0)
    assert free.status == Status.UNBOUNDED and free.stats.steps < 200 and free.fun < 1e-6
    assert jp.minimize(f, L1(1e-6), x0).success


def test_separable_classes_in_a_box_have_a_minimiser():
    f = jp.Datafit(Logistic([1.0]), [[1.0, -1.0]])
    result = jp.minimize(f, Box(-35.0, 35.0), np.zeros(2, np.float32))
    assert result.success
    np.testing.assert_array_equal(result.x, [35, -35])


def quadratic(x, Q, c):
    return x @ Q @ x / 2 + c @ x


ZERO, FLAT_VALLEY = np.zeros((2, 2)), np.array([[1.0, -1], [-1, 1]])


@pytest.mark.parametrize("units", [1e-9, 1, 1e9])
@pytest.mark.parametrize("x0", [[0.0, 0.0], [0.5, 0.5], [9.0, -9.0]])
def test_linear_objective_on_a_box(units, x0):
    result = jp.minimize(quadratic, Box(-1.0, 2.0), x0, args=(ZERO, units * np.array([1, -3.0])))
    assert result.success and result.stats.steps < 15
    np.testing.assert_array_equal(result.x, [-1, 2])


@pytest.mark.sampled
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("tol", [None, 1e-3])
@pytest.mark.parametrize("Q", [ZERO, FLAT_VALLEY, -np.eye(2)])
@pytest.mark.parametrize("start", [0.0, 1.0, 1e17])
def test_unbounded_problems_never_succeed(dtype, tol, Q, start):
    x0 = np.full(2, start, dtype)
    result = jp.minimize(quadratic, FREE, x0, args=(Q, np.array([-1.0, -2])), tol=tol)
    assert not result.success and np.isfinite(result.x).all()
    assert result.status == Status.UNBOUNDED or start > 1


def test_a_minimiser_at_zero_with_no_curvature():
    result = jp.minimize(lambda x: jnp.sum(x**4), None, [1.0, -2.0])
    assert result.success and np.abs(result.x).max() < 1e-12


@pytest.mark.sampled
@pytest.mark.parametrize("method", [None, jp.methods.ProxGradient()])
def test_an_objective_that_is_nan_outside_its_domain(method):
    c = np.array([0.5 if method else 1e-3, 1.0, 50.0])
    f = lambda x: jnp.sum(c * x - jnp.log(x))  # noqa: E731
    result = jp.minimize(f, None, [5.0, 5.0, 5.0], method=method)
    assert result.success
    np.testing.assert_allclose(result.x, 1 / c, rtol=1e-5)
    outside = jp.minimize(f, None, [-1.0, 5.0, 5.0], method=method)
    assert outside.status == Status.NONFINITE and outside.stats.steps == 0


@pytest.mark.slow
def test_a_gradient_that_is_infinite_on_the_boundary():
    c = np.array([0.0, 2.0, 9.0])
    f = lambda x: jnp.sum(jax.scipy.special.xlogy(x, x) + c * x)  # noqa: E731
    result = jp.minimize(f, jp.penalties.Simplex(), np.ones(3) / 3)
    assert result.success
    np.testing.assert_allclose(result.x, scipy.special.softmax(-c), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "g", [jp.penalties.ElasticNet(1.0, 0.0), jp.penalties.ElasticNet(1.0, 0.5)]
)
def test_a_support_of_any_size_on_a_wide_matrix(g):
    A, y = data(m=30, n=400)
    result = jp.minimize(jp.Datafit(Squared(y), A), g, np.zeros(400))
    v = result.x - (A @ result.x - y) @ A
    ratio = float(g.l1_ratio)
    assert result.success and result.stats.steps < 60
    np.testing.assert_allclose(result.x, (v - np.clip(v, -ratio, ratio)) / (2 - ratio), atol=1e-7)


@pytest.mark.parametrize("seed", range(4))
def test_a_ball_in_float32_on_columns_of_very_different_scales(seed):
    A, y = data(seed)
    A = A * np.geomspace(1e-3, 1e3, N)

    def ridge(log_multiplier):
        stacked = np.vstack([A, np.exp(log_multiplier / 2) * np.eye(N)])
        return np.linalg.lstsq(stacked, np.pad(y, (0, N)))[0]

    expected = ridge(scipy.optimize.brentq(lambda t: np.linalg.norm(ridge(t)) - 3, -30, 30))
    f = jp.Datafit(Squared(y), A)
    result = jp.minimize(f, jp.penalties.L2Ball(3.0), np.zeros(N, np.float32))
    assert result.success and result.stats.steps < 15
    assert result.fun == pytest.approx(float(f(expected)), rel=1e-5)
