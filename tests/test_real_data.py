"""The untuned default against CVXPY, on real data in its raw units with an intercept."""

import cvxpy as cp
import numpy as np
import pytest
from sklearn import datasets
from statsmodels.datasets import randhie
from threadpoolctl import threadpool_limits

import jaxprox as jp
from jaxprox import losses, penalties

DIGITS_ROWS = 60  # All 1,797 would take minutes.


@pytest.fixture(autouse=True)
def one_lapack_thread():
    """On a busy machine LAPACK's threads spin for each other, which triples the time on digits."""
    with threadpool_limits(1):
        yield


def rand_health():
    data = randhie.load_pandas()
    return data.exog.to_numpy(float), data.endog.to_numpy(float)


def multinomial(u, y):
    return cp.sum(cp.log_sum_exp(u, axis=1)) - cp.sum(cp.multiply(np.eye(u.shape[1])[y], u))


def logistic(u, y):
    return cp.sum(cp.logistic(u)) - y @ u


def squared(u, y):
    return cp.sum_squares(u - y) / 2


DATA = {
    "cancer": (lambda: datasets.load_breast_cancer(return_X_y=True), losses.Logistic, logistic),
    "diabetes": (
        lambda: datasets.load_diabetes(return_X_y=True, scaled=False),
        losses.Squared,
        squared,
    ),
    "wine": (lambda: datasets.load_wine(return_X_y=True), losses.Multinomial, multinomial),
    "digits": (
        lambda: [part[:DIGITS_ROWS] for part in datasets.load_digits(return_X_y=True)],
        losses.Multinomial,
        multinomial,
    ),
    "rand": (rand_health, losses.Poisson, None),
}

SLOPE_WEIGHTS = np.linspace(2, 1, 10)


def slope(w):
    drops = -np.diff(SLOPE_WEIGHTS, append=0)
    return sum(drop * cp.sum_largest(cp.abs(w), k + 1) for k, drop in enumerate(drops))


PENALTIES = {
    "l1": (penalties.L1(1.0), lambda w: cp.sum(cp.abs(w))),
    "elastic": (
        penalties.ElasticNet(1.0, 0.5),
        lambda w: cp.sum(cp.abs(w)) / 2 + cp.sum_squares(w) / 4,
    ),
    "group": (
        penalties.GroupL2(1.0, np.arange(30) % 10),
        lambda w: sum(cp.norm(w[k::10]) for k in range(10)),
    ),
    "l21": (penalties.L21(1.0), lambda w: cp.sum(cp.norm(w, axis=1))),
    "slope": (penalties.SLOPE(SLOPE_WEIGHTS), slope),
}


def conic_optimum(X, y, shape, loss, penalty, lam):
    """The objective at CVXPY's solution. Only CVXPY gets rescaled columns, which it needs."""
    center, scale = X.mean(axis=0), np.where(X.std(axis=0) > 0, X.std(axis=0), 1)
    Z = np.c_[(X - center) / scale, np.ones(len(X))]
    z = cp.Variable(shape)
    w = np.diag(1 / scale) @ z[:-1]
    if loss is None:
        # Poisson's loss, with equal rows merged: 20,190 exponential cones would be slow.
        rows, counts = np.unique(Z, axis=0, return_counts=True)
        fit = counts @ cp.exp(rows @ z) - (y @ Z) @ z
    else:
        fit = loss(Z @ z, y)
    problem = cp.Problem(cp.Minimize(fit + lam * penalty(w)))
    problem.solve(cp.CLARABEL, canon_backend="SCIPY")
    assert problem.status == cp.OPTIMAL
    return problem.objective.value


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("data", "penalty", "lams"),
    [
        ("cancer", "l1", (100.0, 1.0, 0.01)),
        ("cancer", "group", (10.0, 0.1)),
        ("diabetes", "slope", (1e4, 100.0)),
        ("wine", "l1", (10.0, 0.1)),
        ("digits", "l21", (10.0,)),
        ("rand", "elastic", (1e3, 10.0)),
    ],
)
def test_default_matches_cvxpy(data, penalty, lams):
    (load, loss, conic_loss), (g, conic_penalty) = DATA[data], PENALTIES[penalty]
    X, y = load()
    f = jp.Datafit(loss(y), jp.operators.WithIntercept(X))
    for lam in lams:
        result = jp.minimize(f, penalties.FreeIntercept(g.scaled(lam)), np.zeros(f.x_shape))
        optimum = conic_optimum(X, y, f.x_shape, conic_loss, conic_penalty, lam)
        error = (float(result.fun) - optimum) / abs(optimum)
        print(f"{data} {penalty} lam={lam}: error {error:.1e} in {result.stats.steps} steps")
        assert result.success
        assert abs(error) <= 1e-6
