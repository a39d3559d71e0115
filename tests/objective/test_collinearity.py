"""A column far from zero is solved through `WithIntercept`, and never gives a false success."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from sklearn.linear_model import Lasso

import jaxprox as jp
from jaxprox.losses import Squared
from jaxprox.operators import WithIntercept
from jaxprox.penalties import L1, FreeIntercept

pytestmark = pytest.mark.filterwarnings("ignore::jaxprox.ConvergenceWarning")

M, N = 100, 20
rng = np.random.default_rng(0)
# Multiples of 1/64 keep every digit beside 1e12.
X = np.round(64 * rng.normal(size=(M, N))) / 64
Y = X[:, :2] @ [2.0, -1.0] + 5 + rng.normal(size=M) / 10
FIRST = np.eye(N)[0]
WEIGHTS = np.append(np.ones(N), 0)
LASSO = Lasso(1 / M, tol=1e-14).fit(X, Y)


def fit(A, g, dtype=float, **options):
    return jp.minimize(
        jp.Datafit(Squared(Y), WithIntercept(A)), g, np.zeros(N + 1, dtype), **options
    )


@pytest.mark.sampled
@pytest.mark.parametrize("shift", [0, 30, 1e6, 1.8e9])
@pytest.mark.parametrize(
    "form, g", [(np.asarray, L1(WEIGHTS)), (scipy.sparse.csr_array, FreeIntercept(L1(1.0)))]
)
def test_a_shifted_column_changes_the_intercept_alone(shift, form, g):
    result = fit(form(X + shift * FIRST), g)
    assert result.success and result.stats.steps < 10
    assert_allclose(result.x[:-1], LASSO.coef_, atol=1e-8)
    assert_allclose(result.x[-1] + shift * result.x[0], LASSO.intercept_, atol=1e-6)


def test_a_penalised_intercept_stays_penalised():
    A, lam = np.c_[X + 3, np.ones(M)], np.ones(N + 1)
    expected = Lasso(1 / M, fit_intercept=False, tol=1e-14, max_iter=10**6).fit(A, Y).coef_
    assert_allclose(fit(X + 3, L1(lam)).x, expected, atol=1e-7)


def test_a_number_for_tol_is_about_the_users_variables():
    A, g = np.c_[X + 50, np.ones(M)], L1(WEIGHTS)
    result = fit(X + 50, g, tol=1e-3)
    residual = np.linalg.norm(result.x - g.prox(result.x - (A @ result.x - Y) @ A))
    assert result.success and residual <= 1e-3
    assert_allclose(result.residual, residual, atol=1e-7)
    assert fit(X + 1.8e9, g, tol=1e-3).status == jp.Status.STALLED


def test_float32_gets_the_coefficients_but_says_when_it_cannot_hold_the_intercept():
    with jax.enable_x64(False):
        near, far = (fit(X + shift * FIRST, L1(WEIGHTS), np.float32) for shift in (1e3, 1.8e9))
    assert near.success and far.status == jp.Status.STALLED
    assert_allclose([near.x[:-1], far.x[:-1]], [LASSO.coef_] * 2, atol=1e-4)


def test_derivatives_in_every_weight_match_the_closed_form():
    A = np.c_[X + 30, np.ones(M)]
    x = np.asarray(fit(X + 30, L1(WEIGHTS)).x)
    on = np.flatnonzero(x)
    expected = np.zeros((N + 1, N + 1))
    expected[np.ix_(on, on)] = -np.linalg.inv(A[:, on].T @ A[:, on]) * np.sign(x[on])

    def solve(lam):
        result = fit(X + 30, L1(lam))
        return result.x, result.fun

    of_x, of_fun = jax.jacrev(solve)(WEIGHTS)
    assert_allclose(of_x, expected, rtol=1e-6, atol=1e-9)
    assert_allclose(of_fun, np.abs(x), rtol=1e-7, atol=1e-9)


def test_steps_end_at_the_same_point():
    f, g = jp.Datafit(Squared(Y), WithIntercept(X + 1e6 * FIRST)), L1(WEIGHTS)
    state = jp.init(f, g, np.zeros(N + 1))
    while state.status == jp.Status.RUNNING and state.stats.steps < 20:
        state = jp.step(f, g, state)
    assert state.status == jp.Status.CONVERGED
    assert_allclose(state.x[:-1], LASSO.coef_, atol=1e-7)


def least_squares(x, A):
    return jnp.sum((A @ x - Y.astype(x.dtype)) ** 2) / 2


@pytest.mark.sampled
@pytest.mark.parametrize("plain", [False, True], ids=["datafit", "plain function"])
@pytest.mark.parametrize(
    "dtype, shifts, digits", [("f8", [1e6, 1e8, 1.8e9, 1e12], 1e-7), ("f4", [1e2, 1e3, 1e5], 1e-3)]
)
def test_a_column_of_ones_in_the_matrix_gives_the_minimum_or_a_failure(
    plain, dtype, shifts, digits
):
    centred = np.c_[X, np.ones(M)]
    least = np.linalg.lstsq(centred, Y)[1][0] / 2
    for shift in shifts:
        A = np.c_[X + shift * FIRST, np.ones(M)].astype(dtype)
        f, args = (least_squares, (A,)) if plain else (jp.Datafit(Squared(Y), A), ())
        result = jp.minimize(f, None, np.zeros(N + 1, dtype), args=args)
        misfit = A.astype(np.longdouble) @ np.asarray(result.x, np.longdouble) - Y
        assert result.success or shift > shifts[0]
        assert not result.success or misfit @ misfit / 2 < least * (1 + digits)
