"""`summarize` under penalties and constraints, against closed forms."""

import pickle

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize, sparse
from sklearn.linear_model import ElasticNet, Lasso

import jaxprox as jp
from jaxprox import penalties as P

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

M, N = 60, 6
rng = np.random.default_rng(0)
X = rng.normal(size=(M, N)) * [1, 2, 1, 0.5, 1, 1]
Y = X @ [1.0, 0.5, -1, 1, 0, 0] + rng.normal(size=M)
F, I6 = jp.Datafit(jp.losses.Squared(Y), X), np.eye(N)
TIGHT = {"fit_intercept": False, "tol": 1e-14, "max_iter": 10**5}


def assert_on_face(summary, x, held, curvature=0 * I6):
    """`held` has a row for each direction in which x cannot move."""
    Z = linalg.null_space(np.reshape(held, (-1, N))) if len(held) else I6
    inverse = Z @ np.linalg.inv(Z.T @ (X.T @ X + curvature) @ Z) @ Z.T
    df = np.trace(X @ inverse @ X.T)
    assert_allclose(summary.df, df, rtol=1e-5)
    expected = inverse * np.sum((X @ x - Y) ** 2) / (M - df)
    assert_allclose(summary.covariance, expected, rtol=1e-4, atol=1e-7)
    assert (np.asarray(summary.standard_errors)[np.diag(inverse) < 1e-20] == 0).all()


def by_cvxpy(penalty=lambda w: 0, constraints=lambda w: []):
    w = cp.Variable(N)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X @ w - Y) / 2 + penalty(w)), constraints(w))
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10)
    return np.where(abs(w.value) < 1e-6, 0, w.value), [c.dual_value for c in problem.constraints]


@pytest.mark.parametrize("ratio", [1.0, 0.5, 0.0])
def test_the_elastic_net_from_the_lasso_to_ridge(ratio):
    x = np.linalg.solve(X.T @ X + 20 * I6, X.T @ Y)
    x = ElasticNet(20 / M, l1_ratio=ratio, **TIGHT).fit(X, Y).coef_ if ratio else x
    summary = jp.summarize(F, P.ElasticNet(20.0, ratio), x)
    assert_on_face(summary, x, I6[x == 0], 20 * (1 - ratio) * I6)
    assert ratio < 1 or float(summary.df) == np.count_nonzero(x) < N
    for shown in (summary, pickle.loads(pickle.dumps(summary))):
        assert "conditional" in str(shown) and "too small for tests of significance" in str(shown)


def test_a_coordinate_that_is_about_to_enter_is_still_held():
    lam = abs(X.T @ Y).max() * (1 - 1e-12)
    summary = jp.summarize(F, P.ElasticNet(lam, 1.0), np.zeros(N))
    assert summary.df == 0 and not np.any(summary.covariance)


def test_active_bounds():
    x = optimize.lsq_linear(X, Y, (0, 0.8), "bvls").x
    assert_on_face(jp.summarize(F, P.Box(0.0, 0.8), x), x, I6[(x == 0) | (x == 0.8)])


def test_the_simplex():
    x, _ = by_cvxpy(constraints=lambda w: [w >= 0, cp.sum(w) == 1])
    assert_on_face(jp.summarize(F, P.Simplex(), x), x, np.r_[I6[x == 0], np.ones((1, N))])


@pytest.mark.slow
def test_a_group_norm_is_curved_across_its_direction():
    x, _ = by_cvxpy(lambda w: 25 * sum(cp.norm(w[k : k + 2]) for k in (0, 2, 4)))
    blocks = [
        25 * (np.eye(2) - np.outer(w, w) / (w @ w)) / np.linalg.norm(w) if w.any() else np.eye(2)
        for w in x.reshape(3, 2)
    ]
    assert not x[4:].any()
    assert_on_face(jp.summarize(F, P.GroupL2(25.0, 2), x), x, I6[4:], linalg.block_diag(*blocks))


@pytest.mark.slow
def test_a_concave_penalty_takes_curvature_away():
    g = P.MCP(15.0, gamma=0.2)
    x = np.asarray(jp.minimize(F, g, np.zeros(N)).x)
    assert_on_face(jp.summarize(F, g, x), x, I6[x == 0], np.diag(abs(x) < 3) / -0.2)


def test_linear_constraints_of_which_some_are_slack_or_repeated():
    rows = np.r_[np.ones((2, N)), I6[:1], I6[1:2] - I6[2:3]]
    upper = np.array([-0.5, -0.5, 0.1, 9.0])
    x, (y,) = by_cvxpy(constraints=lambda w: [rows @ w <= upper])
    summary = jp.summarize(F, P.Box(None, upper).of(rows), x, multipliers=(y,))
    assert (rows @ x > upper - 1e-6).tolist() == [True, True, True, False]
    assert_on_face(summary, x, rows[1:3])


@pytest.mark.slow
def test_the_multipliers_of_linear_terms_need_not_be_given():
    x, _ = by_cvxpy(lambda w: 15 * cp.norm1(cp.diff(w)), lambda w: [w <= 0.5])
    held = np.r_[np.diff(I6, axis=0)[abs(np.diff(x)) < 1e-6], I6[x > 0.5 - 1e-6]]
    assert 1 < len(held) < N
    assert_on_face(jp.summarize(F, P.Box(None, 0.5) + P.L1(15.0).of(jnp.diff), x), x, held)


@pytest.mark.sampled
@pytest.mark.parametrize("form", ["function", "ball", "ball of a matrix"])
def test_a_curved_constraint_adds_its_multiplier_times_its_curvature(form):
    def at(ridge):
        return np.linalg.solve(X.T @ X + ridge * I6, X.T @ Y)

    ridge = optimize.brentq(lambda ridge: at(ridge) @ at(ridge) - 1, 0, 1e3)
    x = at(ridge)
    g, multipliers = {
        "function": (P.Box(None, 1.0).of(lambda x: x @ x), (ridge / 2,)),
        "ball": (P.L2Ball(1.0), None),
        "ball of a matrix": (P.L2Ball(1.0).of(I6), (ridge * x,)),
    }[form]
    assert_on_face(jp.summarize(F, g, x, multipliers=multipliers), x, x, ridge * I6)


def test_a_nonlinear_constraint_needs_multipliers():
    with pytest.raises(ValueError, match=r"nonlinear.*multipliers="):
        jp.summarize(F, P.Box(None, 1.0).of(lambda x: x @ x), np.ones(N))


def test_a_long_x_needs_room_for_its_face_alone():
    A = sparse.random(200, 50_000, 0.01, "csc", rng=np.random.default_rng(1))
    y = A[:, :3] @ np.full(3, 9.0) + np.random.default_rng(2).normal(size=200) / 10
    x = Lasso(2 / 200, **TIGHT).fit(A, y).coef_
    f, support = jp.Datafit(jp.losses.Squared(y), A), np.flatnonzero(x)
    summary, columns = jp.summarize(f, P.L1(2.0), x), A[:, support].toarray()
    expected = np.linalg.inv(columns.T @ columns) * np.sum((A @ x - y) ** 2) / (200 - len(support))
    assert_allclose(summary.covariance_of([*support, 49_999]), np.pad(expected, (0, 1)), atol=1e-12)
    assert np.array_equal(np.flatnonzero(summary.standard_errors), support)
    assert f"x[{support[-1]}]" in str(summary) and len(str(summary)) < 2000
    with pytest.raises(ValueError, match="covariance_of"):
        _ = summary.covariance
    with pytest.raises(ValueError, match=r"face is too large.* 50,000"):
        jp.summarize(f, P.L1(0.0), x)
    with pytest.raises(ValueError, match=r"face is too large.*Inside a trace"):
        jax.jit(jp.summarize)(f, P.L1(2.0), x)
