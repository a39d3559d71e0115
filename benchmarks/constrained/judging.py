"""Whether a verdict on one of `random_problems` is false, by Clarabel and from x alone."""

import warnings
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse

from benchmarks.constrained.random_problems import Data, Kind

TOLERANCE = {"float64": 1e-7, "float32": 1e-3}
"""The error in the objective that makes a success false, over the objective's own variation."""
VIOLATION = {"float64": 1e-7, "float32": 1e-5}
"""The same for the distance from a constraint, over the spread,"""
ROUNDINGS = 16
"""beyond this many roundings of the terms in its row."""

_CLARABEL_TOLERANCES = ("tol_gap_abs", "tol_gap_rel", "tol_feas")
_ATTEMPTS: list[tuple[str, dict]] = [
    *((cp.CLARABEL, dict.fromkeys(_CLARABEL_TOLERANCES, each)) for each in (1e-11, 1e-9, 1e-8)),
    (cp.CLARABEL, {"max_step_fraction": 0.8, "max_iter": 500, "equilibrate_enable": False}),
]


class Errors(NamedTuple):
    """Each over what is allowed. NaN if Clarabel found no optimum to compare with."""

    objective: float
    violation: float


class Reference:
    """The problem in the centred variables, where neither the shift nor the units hamper CVXPY."""

    def __init__(self, kind: Kind, rounded: Data) -> None:
        self.kind, self.data = kind, Data(*(np.asarray(field, float) for field in rounded))
        self.u = cp.Variable(kind.size)
        self.terms, self.unit = self._terms()

    def solve(self) -> tuple[str, np.ndarray | None]:
        """CVXPY's status, and the solution in x."""
        status, solution = self._minimize(cp.sum(cp.hstack(self.terms)) / self.unit)
        if status != cp.UNBOUNDED:
            return status, solution
        # Clarabel has found a ray of descent, which an infeasible problem may have too.
        feasibility, _ = self._minimize(cp.sum_squares(self.u))
        return status if feasibility == cp.OPTIMAL else feasibility, None

    def _minimize(self, objective: cp.Expression) -> tuple[str, np.ndarray | None]:
        problem = cp.Problem(cp.Minimize(objective), self._constraints())
        for solver, options in _ATTEMPTS:
            try:
                with warnings.catch_warnings(action="ignore"):
                    problem.solve(solver, **options)
            except cp.SolverError:
                continue
            if problem.status == cp.OPTIMAL:
                return problem.status, self.data.shift + self.data.spread * self.u.value
            if problem.status in (cp.INFEASIBLE, cp.UNBOUNDED):
                return problem.status, None
        return "unsolved", None

    def errors(self, x: np.ndarray, solution: np.ndarray | None) -> Errors:
        """How far x is from feasible, and its objective from that of `solution`."""
        x = np.asarray(x, float)
        if solution is None:
            return Errors(np.nan, self._violation(x))
        found, best = self._values(x), self._values(np.maximum(solution, self.data.lower))
        allowed = TOLERANCE[self.kind.dtype] * (np.abs(best).sum() + self.unit)
        return Errors(abs(found.sum() - best.sum()) / allowed, self._violation(x))

    def _values(self, x: np.ndarray) -> np.ndarray:
        self.u.value = (x - self.data.shift) / self.data.spread
        if self.kind.family == "entropy":
            self.u.value = np.maximum(self.u.value, -self.data.shift / self.data.spread)
        return np.array([term.value for term in self.terms], float)

    def _terms(self) -> tuple[list[cp.Expression], float]:
        """Those of the objective, less its constant; and a size for it, should they cancel."""
        d, family, w = self.data, self.kind.family, self.data.spread * self.u
        if family == "entropy":
            slope, heat = d.cost * d.spread, d.smooth * d.spread
            # The total is fixed, so the unit of x adds a constant.
            entropy = -heat * cp.sum(cp.entr(self.u + d.shift / d.spread))
            return [slope @ self.u, entropy], np.abs(slope).sum()
        offset = d.shift - d.origin
        slope = d.cost + d.diagonal * offset
        if family == "signal":
            fit = (
                d.diagonal[0] * d.spread**2 * cp.sum_squares(self.u + slope / d.diagonal / d.spread)
            )
            bends = d.lam * d.spread * cp.norm1(cp.diff(self.u, 2))
            return [fit / 2, bends], d.diagonal[0] * d.spread**2
        slope = slope + (d.factor @ offset) @ d.factor
        terms = [slope @ w, (d.diagonal * d.spread**2) @ cp.square(self.u) / 2]
        terms.append(cp.sum_squares(d.factor @ w) / 2)
        if d.smooth > 0:
            terms.append(d.smooth * cp.sum(cp.logistic(d.features @ w)))
        if family in ("sum", "quadratic"):
            terms.append(d.lam * cp.norm1(d.features @ w + (d.features @ d.shift - d.targets)))
        return terms, np.abs(slope).sum() * d.spread

    def _matrix(self) -> scipy.sparse.csr_array:
        rows, n = self.data.rows, self.kind.size
        if self.kind.family == "signal":
            return scipy.sparse.diags_array([-rows, rows], offsets=[0, 1], shape=(n - 1, n)).tocsr()
        return scipy.sparse.csr_array(rows)

    def _constraints(self) -> list[cp.Constraint]:
        d, matrix = self.data, self._matrix()
        norms, at_shift = scipy.sparse.linalg.norm(matrix, axis=1), matrix @ d.shift
        rows = scipy.sparse.diags_array(1 / norms) @ matrix @ self.u
        low, high = ((bound - at_shift) / (norms * d.spread) for bound in (d.low, d.high))
        lower, upper = ((bound - d.shift) / d.spread for bound in (d.lower, d.upper))
        constraints = _between(rows, low, high) + _between(self.u, lower, upper)
        if self.kind.family == "curved":
            for axes, centre, limit in zip(d.axes, d.centres, d.limits, strict=True):
                offset = d.spread * self.u + (d.shift - centre)
                constraints.append(cp.norm2(cp.multiply(axes / limit**0.5, offset)) <= 1)
        return constraints

    def _violation(self, x: np.ndarray) -> float:
        d, jacobian = self.data, self._matrix()
        outside = np.maximum(d.low - jacobian @ x, jacobian @ x - d.high)
        if self.kind.family == "curved":
            beyond = np.sum((d.axes * (x - d.centres)) ** 2, axis=1) - d.limits
            outside = np.concatenate([outside, beyond])
            jacobian = scipy.sparse.vstack([jacobian, 2 * d.axes**2 * (x - d.centres)]).tocsr()
        rounding = np.finfo(self.kind.dtype).eps * np.sqrt(jacobian.power(2) @ x**2)
        distance = (
            VIOLATION[self.kind.dtype] * d.spread * scipy.sparse.linalg.norm(jacobian, axis=1)
        )
        in_bounds = np.all((d.lower <= x) & (x <= d.upper))
        return float(np.max(outside / (ROUNDINGS * rounding + distance))) if in_bounds else np.inf


def _between(values: cp.Expression, low: np.ndarray, high: np.ndarray) -> list[cp.Constraint]:
    equal = low == high
    above, below = np.isfinite(low) & ~equal, np.isfinite(high) & ~equal
    parts = [
        (equal, lambda at: values[at] == low[at]),
        (above, lambda at: values[at] >= low[at]),
        (below, lambda at: values[at] <= high[at]),
    ]
    return [constraint(np.flatnonzero(mask)) for mask, constraint in parts if mask.any()]
