"""Interior steps and warm starts, against SciPy, CVXPY and closed forms."""

import itertools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.optimize import isotonic_regression, linprog

import jaxprox as jp
from benchmarks.constrained import qp_batches, sparse_programs
from benchmarks.constrained.signals import largest_lam, signal, trend_filter
from jaxprox import Status
from jaxprox import penalties as P
from jaxprox.numerics import cholesky
from jaxprox.penalties.kinks import kinks_of
from jaxprox.solve.entry import read_task

pytestmark = pytest.mark.filterwarnings("ignore::jaxprox.ConvergenceWarning")


@pytest.fixture(autouse=True)
def _strict():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


def bends(n):
    return scipy.sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(n - 2, n))


def distance(y):
    return jp.Datafit(jp.losses.Squared(y), jp.operators.Identity(len(y)))


def control_problem(seed):
    batch = qp_batches.control(np.random.default_rng(seed), 1)
    return batch._replace(q=batch.q[0], b=batch.b[0])


@pytest.mark.parametrize(
    "h",
    [
        P.L1(np.array([0.0, 1.0, np.inf, 2.0])),
        P.Box(np.array([-1.0, -np.inf, 2.0, -np.inf]), np.array([1.0, 0.5, 2.0, np.inf])),
        P.Pinball(np.array([0.0, 0.3, 1.0, 0.5]), np.array([1.0, 2.0, 1.0, np.inf])),
        P.BoundedL1(0.7, -0.5, np.array([1.0, 2.0, np.inf, 0.0])),
        P.PerLeaf((P.NonNegative(), P.Box(0.0, 1.0), None), ((1,), (2,), (1,))),
    ],
    ids=lambda h: type(h).__name__,
)
def test_the_kinks_add_up_to_the_penalty(h):
    at, low, high = map(np.asarray, kinks_of(h, jnp.zeros(4)))
    points = 2 * np.random.default_rng(0).normal(size=(30, 4))
    for z in map(np.asarray, [*points, *jax.vmap(h.prox)(points)]):
        slopes = np.where(z > at, high, np.where(z < at, low, 0))
        assert np.sum(slopes * (z - at)) == pytest.approx(float(h(z)))


@pytest.mark.parametrize("width", [None, 0, 3, 20])
def test_a_factor_from_products_solves_the_system(width):
    rng, n = np.random.default_rng(0), 53
    root = np.triu(np.tril(rng.normal(size=(n, n)), n if width is None else width))
    matrix, b = root.T @ root + np.eye(n), rng.normal(size=n)
    products = cholesky.probes(jnp.asarray(b), width) @ matrix
    found = jax.jit(lambda: cholesky.factorize(products, width, 0.5)(b))()
    assert_allclose(found, np.linalg.solve(matrix + np.diag(np.diag(matrix)) / 2, b), atol=1e-12)


def test_the_structure_is_read_before_the_solve():
    def structure(f, g, n=400):
        return read_task(f, g, np.zeros(n)).problem.g.structure

    f, h = distance(np.ones(400)), P.L1(1.0)
    for c, width in (bends(400), 4), (bends(400).toarray(), 4), (lambda x: jnp.diff(x, 2), 2):
        assert structure(f, h.of(c)).width == width and structure(f, h.of(c)).interior_at_once
    assert structure(f, h.of(lambda x: x[:0])).interior_after is None
    assert structure(f, h.of(jnp.sum)).width is None
    assert structure(f, h.of(jnp.sin)).interior_after is None
    assert structure(f, P.L2Ball(1.0).of(jnp.diff)).interior_after is None
    assert structure(lambda x: jnp.sum(x**4), h.of(jnp.diff)).interior_at_once
    assert not structure(lambda x: jnp.sum(x**4), h.of(jnp.diff)).is_program
    # A dense factorisation would cost thousands of these products, so cheaper rounds come first.
    assert structure(distance(np.ones(4000)), h.of(jnp.sum), 4000).interior_after > 3000


def test_a_band_that_would_not_fit_is_not_used():
    def structure(side):
        g = P.L1(1.0).of(jnp.diff) + P.L1(1.0).of(lambda x: jnp.diff(x, axis=0))
        return read_task(lambda x: jnp.sum(x**2), g, np.zeros((side, side))).problem.g.structure

    assert structure(40).width == 40 and structure(512).width is None


@pytest.mark.slow
def test_the_start_chooses_the_minimum_of_a_nonconvex_qp():
    rng, g = np.random.default_rng(0), P.Box(-1.0, 1.0).of(np.eye(4))
    corners = np.array(list(itertools.product([-0.95, 0.95], repeat=4)))

    def f(x, Q, q):
        return x @ (Q + Q.T) @ x / 2 + q @ x

    for _ in range(200):
        data = rng.normal(size=(4, 4)), rng.normal(size=4)
        x0 = min(corners, key=lambda x: f(x, *data))
        assert jp.minimize(f, g, x0, args=data).fun <= f(x0, *data)


def test_an_isotonic_fit_is_exact():
    y = signal(3000)
    result = trend_filter(1, y, 0.0)
    assert result.success and result.stats.steps == 1 and result.stats.inner_steps < 30
    assert_allclose(result.x, isotonic_regression(y).x, atol=1e-10)


@pytest.mark.slow
def test_a_trend_filter_takes_tens_of_steps_at_any_strength():
    y, x = signal(5000, seed=1), cp.Variable(5000)
    for lam in np.geomspace(1, largest_lam(y, 2) / 10, 4):
        result = jp.minimize(distance(y), P.L1(lam).of(bends(5000)), np.zeros(5000))
        cost = cp.sum_squares(x - y) / 2 + lam * cp.norm1(cp.diff(x, 2))
        best = cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL)
        assert result.success and result.stats.inner_steps < 45
        assert result.fun == pytest.approx(best, rel=1e-7)


@pytest.mark.slow
def test_a_band_that_no_trace_shows_is_found_at_run_time():
    y, order = signal(7000), np.arange(7000)

    def solve(places):
        return jp.minimize(distance(y), P.NonNegative().of(lambda x: jnp.diff(x[places])), y)

    result = solve(order)
    assert result.success and result.stats.inner_steps < 60
    assert_allclose(result.x, isotonic_regression(y).x, atol=1e-8)


@pytest.mark.slow
def test_a_trend_that_rounding_defeats_ends_promptly():
    y = signal(10_000)
    result = trend_filter(3, y, largest_lam(y, 3))
    assert result.status == Status.STALLED and result.stats.inner_steps < 250


@pytest.mark.slow
def test_an_lp_that_defeats_every_round_ends_within_its_budget():
    A, b, cost, _ = sparse_programs.planted(1500, decades=2.0)
    result = sparse_programs.solve(A, b, cost)
    assert result.status == Status.STALLED and result.stats.cg_steps < 600_000


@pytest.mark.slow
def test_an_opening_is_not_held_to_the_errors_of_a_feasible_start():
    rng, side = np.random.default_rng(0), 80
    steps, eye = scipy.sparse.csr_array(np.diff(np.eye(side), axis=0)), scipy.sparse.eye_array(side)
    grid = scipy.sparse.vstack([scipy.sparse.kron(steps, eye), scipy.sparse.kron(eye, steps)])
    y = rng.normal(size=side**2) + np.repeat(np.arange(4), side**2 // 4)
    g = P.NonNegative().of(grid.tocsr()[:, rng.permutation(side**2)])
    result = jp.minimize(distance(y), g, np.zeros_like(y))
    assert result.success and result.stats.products < 3000


@pytest.mark.slow
def test_a_degenerate_lp_ends_on_exact_zeros():
    for seed in range(5):
        # A transport problem has a dependent row, and these costs have many ties.
        cost = np.random.default_rng(seed).integers(1, 4, 36).astype(float)
        sums = np.vstack([np.kron(np.eye(6), np.ones(6)), np.kron(np.ones(6), np.eye(6))])
        g = P.NonNegative() + P.Box(1.0, 1.0).of(sums)
        result = jp.minimize(lambda x, cost: cost @ x, g, np.zeros(36), args=(cost,))
        x = np.asarray(result.x)
        assert result.success and result.stats.inner_steps < 25
        assert result.fun == pytest.approx(linprog(cost, A_eq=sums, b_eq=np.ones(12)).fun)
        assert np.all((x == 0) | (x > 1e-6)) and result.violation < 1e-12


@pytest.mark.slow
def test_a_plain_call_goes_on_where_interior_steps_cannot():
    def solve(curvature, lower):
        g = P.Box(-1.0, 2.0) + P.Box(lower, None).of(jnp.sum)
        return jp.minimize(lambda x, c: c * (x @ x), g, np.array([1.0, 0.9]), args=(curvature,))

    assert_allclose(solve(1.0, 1.0).x, 0.5)
    assert solve(1.0, 5.0).status == Status.INFEASIBLE
    concave = solve(-1.0, 1.5)
    assert concave.success and concave.x.tolist() == [2, 2]


@pytest.mark.slow
def test_a_batch_of_control_problems_has_its_gradient():
    qps = qp_batches.control(np.random.default_rng(0), 12)
    gradient, points = jax.jit(qp_batches.with_gradient(lambda qp: qp_batches.solve(qp).x))(qps)
    for slope, x in zip(gradient, np.asarray(points), strict=True):
        free = scipy.linalg.null_space(np.vstack([qps.A, qps.G[qps.G @ x > qps.h - 1e-9]]))
        assert_allclose(
            slope, -free @ np.linalg.solve(free.T @ qps.Q @ free, 2 * x @ free), atol=1e-7
        )


@pytest.mark.slow
def test_a_warm_start_in_a_scan_takes_under_half_the_steps():
    qp = control_problem(0)
    cold = qp_batches.solve(qp)

    def advance(last, factor):
        result = qp_batches.solve(qp._replace(b=factor * qp.b), last[0], multipliers=last[1])
        return (result.x, result.multipliers), result

    factors = np.linspace(0.98, 0.7, 15)
    warm = jax.lax.scan(advance, (cold.x, cold.multipliers), factors)[1]
    last = qp_batches.solve(qp._replace(b=factors[-1] * qp.b))
    assert warm.success.all() and np.mean(warm.stats.inner_steps) <= int(last.stats.inner_steps) / 2
    assert_allclose(warm.x[-1], last.x, atol=1e-9)


@pytest.mark.slow
def test_a_warm_start_with_a_curved_constraint():
    def solve(target, x0, **options):
        g = P.Box(None, 1.0).of(lambda x: x @ x) + P.NonNegative().of(lambda x: x[0])
        return jp.minimize(lambda x, t: jnp.sum((x - t) ** 2), g, x0, args=(target,), **options)

    first, target = solve(np.array([-1.0, 3, 4]), np.ones(3)), np.array([-1.0, 3.05, 3.95])
    cold, warm = solve(target, np.ones(3)), solve(target, first.x, multipliers=first.multipliers)
    assert warm.success and warm.stats.inner_steps <= cold.stats.inner_steps // 2
    assert_allclose(warm.x, [0, 3.05, 3.95] / np.hypot(3.05, 3.95), atol=1e-8)
    spoiled = solve(target, np.ones(3), multipliers=(np.nan, np.inf))
    assert spoiled.success


def test_wrong_multipliers_are_refused_by_the_name_of_the_term():
    def solve(g, multipliers):
        return jp.minimize(jnp.sum, g, np.zeros(3), multipliers=multipliers)

    g = P.Box(0.0, 1.0) + P.TotalVariation(np.ones(())) + P.L1(1.0).of(jnp.diff)
    with pytest.raises(ValueError, match=r"L1.of\(diff\) needs shape \(2,\), not \(3,\)"):
        solve(g, (np.zeros(3),))
    with pytest.raises(ValueError, match=r"has 2 arrays, but needs 1: L1.of\(diff\)"):
        solve(g, (np.zeros(2), np.zeros(2)))
    with pytest.raises(TypeError, match="must be a tuple"):
        solve(g, np.zeros(2))
    with pytest.raises(ValueError, match=r"Box has no `.of` term"):
        solve(P.Box(0.0, 1.0), (np.zeros(3),))
    assert solve(P.Box(0.0, 1.0), ()).success
