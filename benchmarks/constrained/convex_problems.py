"""Convex problems with composed penalties, each stated for jaxprox and for CVXPY."""

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

import jaxprox as jp
from jaxprox import penalties as P


class Case(NamedTuple):
    f: Any
    g: Any
    x0: np.ndarray
    model: Callable[[cp.Variable], tuple[Any, list]]
    """CVXPY's objective and constraints."""

    def reference(self) -> tuple[float, np.ndarray]:
        """Clarabel's optimal value and solution."""
        x = cp.Variable(self.x0.shape)
        objective, constraints = self.model(x)
        problem = cp.Problem(cp.Minimize(objective), constraints)
        problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
        return np.asarray(problem.value).item(), np.asarray(x.value)

    def certify(self, point: Any) -> tuple[float, float]:
        """The objective and the worst violation at `point`, by CVXPY's model."""
        x = cp.Variable(self.x0.shape)
        x.value = np.asarray(point, float)
        objective, constraints = self.model(x)
        violations = [np.max(constraint.violation()) for constraint in constraints]
        return float(objective.value), float(max(violations, default=0))


def _least_squares(A: Any, y: np.ndarray) -> jp.Datafit:
    return jp.Datafit(jp.losses.Squared(y), A)


def _regression(rng: np.random.Generator, rows: int, n: int) -> tuple[np.ndarray, np.ndarray]:
    A = rng.normal(size=(rows, n))
    truth = np.repeat(rng.normal(size=n) * (rng.random(n) < 0.5), 5)[:n]
    return A, A @ truth + rng.standard_t(3, rows)


def fused_lasso(rng: np.random.Generator, n: int) -> Case:
    """With a weight for each coordinate the sum has no exact prox."""
    A, y = _regression(rng, n, n)
    lam, mu = rng.uniform(1, 3, n), rng.uniform(2, 10)

    def model(x: cp.Variable) -> tuple[Any, list]:
        return cp.sum_squares(A @ x - y) / 2 + lam @ cp.abs(x) + mu * cp.tv(x), []

    return Case(_least_squares(A, y), P.L1(lam) + P.TotalVariation(mu), np.zeros(n), model)


def trend_filtering(rng: np.random.Generator, n: int) -> Case:
    y = np.interp(np.arange(n), np.linspace(0, n, 6), rng.normal(size=6)) + rng.normal(0, 0.2, n)
    D, lam = np.diff(np.eye(n), 2, axis=0), n * 10 ** rng.uniform(-2, -0.5)

    def model(x: cp.Variable) -> tuple[Any, list]:
        return cp.sum_squares(x - y) / 2 + lam * cp.norm1(cp.diff(x, 2)), []

    return Case(_least_squares(jp.operators.Identity(n), y), P.L1(lam).of(D), np.zeros(n), model)


def overlapping_groups(rng: np.random.Generator, n: int) -> Case:
    A, y = _regression(rng, n, n)
    groups, lam = np.arange(0, n - 5, 3)[:, None] + np.arange(6), n * rng.uniform(0.1, 0.6)

    def model(x: cp.Variable) -> tuple[Any, list]:
        norms = sum(cp.norm2(x[group]) for group in groups)
        return cp.sum_squares(A @ x - y) / 2 + lam * norms, []

    g = P.GroupL2(lam, 6).of(np.eye(n)[groups.ravel()])
    return Case(_least_squares(A, y), g, np.zeros(n), model)


class Market(NamedTuple):
    """A long-only portfolio's data."""

    covariance: Any
    returns: Any
    held: Any
    sectors: Any
    cap: float
    sector_cap: float = 0.25
    turnover: float = 0.5

    @classmethod
    def draw(cls, rng: np.random.Generator, n: int) -> "Market":
        loadings = 0.1 * rng.normal(size=(n, 5))
        covariance = loadings @ loadings.T + np.diag(rng.uniform(0.01, 0.09, n))
        sectors = (np.arange(n) % 5 == np.arange(5)[:, None]).astype(float)
        return cls(covariance, rng.normal(0.05, 0.03, n), np.full(n, 1 / n), sectors, 4 / n)

    def risk_less_return(self, x: Any) -> Any:
        return 2 * x @ self.covariance @ x - self.returns @ x

    def constraints(self) -> P.Penalty:
        budget = P.Box(1.0, 1.0).of(lambda x: x.sum())
        turnover = P.L1Ball(self.turnover).of(lambda x: x - self.held)
        sectors = P.Box(None, self.sector_cap).of(self.sectors)
        return P.Box(0.0, self.cap) + budget + sectors + turnover

    def model(self, x: cp.Variable) -> tuple[Any, list]:
        limits = [self.sectors @ x <= self.sector_cap, cp.norm1(x - self.held) <= self.turnover]
        objective = 2 * cp.quad_form(x, self.covariance) - self.returns @ x
        return objective, [x >= 0, x <= self.cap, cp.sum(x) == 1, *limits]


def portfolio(rng: np.random.Generator, n: int) -> Case:
    market = Market.draw(rng, n)
    return Case(market.risk_less_return, market.constraints(), np.zeros(n), market.model)


def basis_pursuit(rng: np.random.Generator, n: int) -> Case:
    A = rng.normal(size=(n // 2, n))
    noise = 0.05 * rng.normal(size=n // 2)
    y, bound = A @ (rng.normal(size=n) * (np.arange(n) % 10 == 0)) + noise, np.linalg.norm(noise)
    g = P.L1(1.0) + P.L2Ball(bound).of(lambda x: A @ x - y)
    return Case(None, g, np.zeros(n), lambda x: (cp.norm1(x), [cp.norm2(A @ x - y) <= bound]))


def quantile_regression(rng: np.random.Generator, n: int) -> Case:
    (A, y), quantile = _regression(rng, 8 * n, n), rng.uniform(0.1, 0.9)

    def model(x: cp.Variable) -> tuple[Any, list]:
        return cp.sum(cp.maximum(quantile * (y - A @ x), (quantile - 1) * (y - A @ x))), []

    return Case(None, P.Pinball(quantile).of(lambda x: y - A @ x), np.zeros(n), model)


def square_root_lasso(rng: np.random.Generator, n: int) -> Case:
    (A, y), lam = _regression(rng, n // 2, n), rng.uniform(0.5, 2)
    g = P.L1(lam) + P.GroupL2(1.0, len(y)).of(lambda x: A @ x - y)
    return Case(None, g, np.zeros(n), lambda x: (cp.norm2(A @ x - y) + lam * cp.norm1(x), []))


def linear_program(rng: np.random.Generator, n: int) -> Case:
    A = rng.normal(size=(n // 2, n))
    b, cost = A @ rng.random(n), rng.random(n) + A.T @ rng.normal(size=n // 2)
    g = P.NonNegative() + P.Box(b, b).of(A)
    return Case(lambda x: cost @ x, g, np.zeros(n), lambda x: (cost @ x, [x >= 0, A @ x == b]))


def image_tv(rng: np.random.Generator, n: int) -> Case:
    side = round(2 * n**0.5)
    blocks = np.kron(rng.random((4, 4)), np.ones((side, side)))[::4, ::4]
    y, lam = (blocks + rng.normal(0, 0.1, blocks.shape)).ravel(), rng.uniform(0.03, 0.2)
    forward = np.vstack([np.diff(np.eye(side), axis=0), np.zeros(side)])

    def model(x: cp.Variable) -> tuple[Any, list]:
        image = cp.reshape(x, (side, side), order="C")
        pairs = cp.vstack([cp.vec(d, order="C") for d in (forward @ image, image @ forward.T)])
        return cp.sum_squares(x - y) / 2 + lam * cp.sum(cp.norm(pairs, axis=0)), [x >= 0, x <= 1]

    g = P.ImageTV(lam, (side, side)) + P.Box(0.0, 1.0)
    return Case(_least_squares(jp.operators.Identity(y.size), y), g, np.zeros(y.size), model)


KINDS = [
    fused_lasso,
    trend_filtering,
    overlapping_groups,
    portfolio,
    basis_pursuit,
    quantile_regression,
    square_root_lasso,
    linear_program,
    image_tv,
]
