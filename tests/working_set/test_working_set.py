"""Solves on a working set are optimal on every column, and their work follows the support."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.special import expit, softmax
from sklearn.linear_model import Lasso, lasso_path

import jaxprox as jp
from benchmarks.workloads.path_problems import words
from jaxprox import losses, operators, penalties
from jaxprox.penalties.restriction import Rows, restrict
from jaxprox.working_set.screening import screen

M, N = 60, 600
rng = np.random.default_rng(0)
X = rng.normal(size=(M, N)) + 0.5 * rng.normal(size=(M, 1))
SPARSE = X * (rng.random((M, N)) < 0.3)
Y = X[:, :4] @ [3.0, -2.0, 1.0, 2.0] + rng.normal(size=M)
TOP = np.abs(Y @ X).max()


def soft(v, threshold):
    return v - np.clip(v, -threshold, threshold)


def lasso(A, y, lam, dtype=float):
    f = jp.Datafit(losses.Squared(y), A)
    return jp.minimize(f, penalties.L1(lam), np.zeros(A.shape[1], dtype))


@pytest.mark.parametrize("units", [1, 1e-40, 1e40])
def test_a_lasso_in_any_units(units):
    result = lasso(X * units, Y * units, TOP / 10 * units**2)
    expected = Lasso(TOP / 10 / M, fit_intercept=False, tol=1e-14, max_iter=10**5).fit(X, Y).coef_
    assert result.success and result.stats.products < 150
    assert_allclose(result.x, expected, atol=1e-8)


def test_a_path_matches_scikit_learn_at_a_few_products_for_each_lam():
    lams = TOP * np.geomspace(1, 0.02, 30)
    found = jp.path(
        jp.Datafit(losses.Squared(Y), X), penalties.L1(1.0), np.append(lams, [np.nan, 9])
    )
    expected = lasso_path(X, Y, alphas=lams / M, tol=1e-14, max_iter=10**5)[1].T
    assert found.success.tolist() == [True] * 30 + [False, True]
    assert_allclose(found.x[:30], expected, atol=1e-8)
    assert np.sum(found.stats.products[:30]) < 25 * 30


def test_a_solution_too_dense_for_the_buffer():
    result = jp.minimize(jp.Datafit(losses.Squared(Y), X), penalties.L1(1e-3), np.ones(N))
    x = np.asarray(result.x)
    assert result.success
    assert_allclose(x, soft(x - (X @ x - Y) @ X, 1e-3), atol=1e-7)


@pytest.mark.slow
def test_sparse_standardized_groups_with_an_intercept():
    ids, weights = rng.permutation(N) // 5, rng.uniform(10, 20, N // 5)
    A = operators.WithIntercept(operators.Standardized(scipy.sparse.csr_array(SPARSE)))
    g = penalties.FreeIntercept(penalties.GroupL2(weights, ids))
    result = jp.minimize(jp.Datafit(losses.Squared(Y), A), g, np.zeros(N + 1))

    columns, (*x, intercept) = (SPARSE - SPARSE.mean(0)) / SPARSE.std(0), np.asarray(result.x)
    misfit = columns @ x + intercept - Y
    v = x - misfit @ columns
    norms = np.sqrt(np.bincount(ids, v**2))
    assert result.success and 0 < np.count_nonzero(x) < N / 2
    assert_allclose(x, v * np.maximum(1 - weights / norms, 0)[ids], atol=1e-7)
    assert_allclose(misfit.sum(), 0, atol=1e-7)


@pytest.mark.slow
def test_several_outputs_in_float32():
    labels = np.argmax(X[:, :3], axis=1)
    f = jp.Datafit(losses.Multinomial(labels), X)
    result = jp.minimize(f, penalties.L1(2.0), np.zeros((N, 3), np.float32))
    x = np.asarray(result.x, float)
    gradient = X.T @ (softmax(X @ x, axis=1) - np.eye(3)[labels])
    assert result.success
    assert_allclose(x, soft(x - gradient, 2.0), atol=1e-3)


@pytest.mark.slow
def test_a_batch_and_its_derivatives():
    def fun(y, lam):
        result = lasso(X, y, lam)
        return result.fun, result.x

    ys, lams = np.stack([Y, -2 * Y, np.nan * Y]), np.array([TOP / 5, TOP / 9, 1])
    slopes, xs = jax.vmap(jax.grad(fun, 1, has_aux=True))(ys, lams)
    for y, lam, x, slope in zip(ys[:2], lams, np.asarray(xs), slopes, strict=False):
        assert_allclose(x, soft(x - (X @ x - y) @ X, lam), atol=1e-7)
        assert_allclose(slope, np.abs(x).sum())
    assert np.isnan(slopes[2])


def smooth_curves(width, seed=1):
    """Spectra: neighbouring columns correlate to 0.99999."""
    own, grid = np.random.default_rng(seed), np.linspace(0, 1, width)
    peaks = np.exp(-(((grid - np.linspace(0, 1, 12)[:, None]) / 0.3) ** 2))
    amounts = own.normal(size=(M if width == N else 200, 12)) * 0.6 ** np.arange(12)
    A = 3 + amounts @ peaks + 1e-5 * own.normal(size=(len(amounts), width))
    return A, 300 * amounts[:, 5] + own.normal(size=len(A))


def with_condition(number, seed=2):
    own = np.random.default_rng(seed)
    left, right = (np.linalg.qr(own.normal(size=(m, 100)))[0] for m in (200, 100))
    return left * np.geomspace(1, 1 / number, 100) @ right, own.normal(size=200)


@pytest.mark.sampled
@pytest.mark.parametrize(
    "A, y, lam",
    [
        (*smooth_curves(100), 0.02),
        (*smooth_curves(100), 1e-5),
        (*smooth_curves(N), 0.02),
        (*with_condition(1e8), 1e-5),
        (*with_condition(1e8), 1e-9),
        (*smooth_curves(N, seed=2), 5e-5),
        *[(*with_condition(1e8, seed), 1e-8) for seed in (1, 3, 6)],
    ],
    ids=[
        *["spectra", "spectra, faint", "wide spectra", "1e8", "1e8, faint", "wide spectra, faint"],
        *["1e8, many kinks"] * 3,
    ],
)
def test_nearly_collinear_columns_take_tens_of_steps(A, y, lam):
    result = lasso(A, y, lam)
    assert result.success and result.stats.steps < 60
    # On the support found, QR gives the minimiser; off it, no column may pull harder than lam.
    on, signs = np.flatnonzero(result.x), np.sign(np.asarray(result.x))
    q, r = np.linalg.qr(A[:, on])
    pull = lam * np.linalg.solve(r.T, signs[on])
    x, misfit = np.linalg.solve(r, y @ q - pull), q @ (y @ q - pull) - y
    assert np.array_equal(np.sign(x), signs[on]) and np.abs(misfit @ A).max() < 1.001 * lam
    assert_allclose(result.fun, misfit @ misfit / 2 + lam * np.abs(x).sum(), rtol=1e-8)


class Doubled(penalties.L1):
    def prox(self, v, step=1.0):
        return super().prox(v, step * np.arange(1.0, 13).reshape(6, 2))


@pytest.mark.sampled
@pytest.mark.parametrize(
    "g",
    [
        penalties.BoundedL1(np.arange(6.0)[:, None] / 9, -1.0, np.array([[0.5, 2.0]])),
        penalties.L21(np.arange(6.0) / 4),
        penalties.GroupL2(np.array([0.5, 1.0, np.inf]), 4),
        penalties.SparseGroup(np.array([0.5, 1.0]), np.arange(12) % 2),
        penalties.FreeIntercept(penalties.GroupL2(0.5, 2)),
        Doubled(0.1),
    ],
    ids=lambda g: type(g).__name__,
)
def test_a_restricted_prox_is_the_whole_prox_with_zeros_elsewhere(g):
    rows = Rows(jnp.array([5, 0, 3, 2, 6, 6]), (6, 2))
    v = rows.put(jnp.asarray(X[:6, :2]), jnp.zeros((6, 2)))
    part = jax.jit(lambda g: restrict(g, rows).prox(rows.take(v), jnp.ones((6, 2))))(g)
    assert_allclose(part, rows.take(g.prox(v, 1.0)), atol=1e-12)


def test_screening_takes_the_support_and_the_strongest_pulls_in_whole_groups():
    gradient, x = rng.normal(size=N), 1.0 * (np.arange(N) // 4 == 1)
    members, complete = screen(penalties.GroupL2(0.1, 4), x, gradient, limit=N)
    groups, norms = (
        np.asarray(members).reshape(-1, 4),
        np.linalg.norm(gradient.reshape(-1, 4), axis=1),
    )
    assert not complete and 48 <= groups.sum() <= 64 and groups[1].all()
    assert np.array_equal(groups.any(axis=1), groups.all(axis=1))
    chosen, others = np.delete(groups[:, 0], 1), np.delete(norms, 1)
    assert others[chosen].min() > others[~chosen].max()


@pytest.mark.slow
def test_a_path_may_leave_zero_for_coefficients_of_any_size():
    f = jp.Datafit(losses.Squared(Y), X * 1e-40)
    found = jp.path(f, penalties.L1(1.0), TOP * 1e-40 * np.array([2, 1.5, 0.5]))
    expected = Lasso(TOP / 2 / M, fit_intercept=False, tol=1e-14).fit(X, Y).coef_
    assert found.success.all()
    assert_allclose(found.x[-1] * 1e-40, expected, atol=1e-8)


@pytest.mark.slow
def test_a_support_that_swells_on_the_way_stays_on_the_working_set():
    own = np.random.default_rng(3)
    A = own.normal(size=(60, 7000)) + own.normal(size=(60, 1))
    y = 1.0 * (A[:, :20] @ own.normal(size=20) > 0)
    lam = np.abs((y - 0.5) @ A).max() / 50
    f = jp.Datafit(losses.Logistic(y), A)
    result = jp.minimize(f, penalties.L1(lam), np.zeros(7000), tol=1e-6)
    x = np.asarray(result.x)
    assert result.success and result.stats.products < 150
    assert_allclose(x, soft(x - (expit(A @ x) - y) @ A, lam), atol=1e-6)


@pytest.mark.slow
def test_a_long_run_of_easy_subproblems_does_not_lengthen_the_prox_step_without_end():
    A = np.random.default_rng(0).normal(size=(200, 2000))
    y = A[:, :10].sum(axis=1) + np.random.default_rng(1).normal(size=200)
    found = jp.path(jp.Datafit(losses.Squared(y), A), penalties.GroupL2(1.0, 10), ratio=0.2)
    assert found.success.all() and np.count_nonzero(found.x[25]) == 10
    assert found.stats.inner_steps[:26].max() < 40 and found.stats.products[:26].max() < 40


@pytest.mark.slow
def test_the_iteration_does_not_cycle_across_a_kink():
    def inner_steps(seed):
        problem = words(3000, 10_000, seed)
        found = jp.path(*problem.parts(), problem.lams)
        assert found.success.all()
        return found.stats.inner_steps

    # A cycle uses up the 200 iterations that a sparse subproblem may take.
    assert np.sum([inner_steps(seed) > 200 for seed in range(4)]) <= 2


@pytest.mark.slow
def test_a_path_of_exact_fits_converges_whatever_its_estimates_were():
    def statuses(seed):
        A = np.random.default_rng(seed).normal(size=(230, 311))
        f = jp.Datafit(losses.Squared(A[:, :3].sum(axis=1) + A[::-1, 3]), A)
        return jp.path(f, penalties.L1(1.0 * (np.arange(311) < 21)), num=3).status

    assert not np.any([statuses(seed) for seed in range(40)])
