"""Algorithms 1, 2 and 3 of arXiv 2412.16535, as printed."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxprox.curvature import DatafitHessian, ShiftedHessian
from jaxprox.curvature.base import Curvature, Request
from jaxprox.inner import DualSSN, PrimalSSN
from jaxprox.inner.base import Accuracy, InnerSolver, Solution, unsolved
from jaxprox.linalg.search import backtrack
from jaxprox.linalg.vectors import dot
from jaxprox.methods.base import Situation
from jaxprox.methods.newton import Decision, Newton, Solve
from jaxprox.objective.problem import Problem
from jaxprox.tracing.arrays import Numbers
from jaxprox.tracing.control import count, while_loop
from jaxprox.tracing.pytree import floats

_MAX_DOUBLINGS = 100


class _PaperNewton(Newton):
    """What the three algorithms share: H_k, and the accuracy condition."""

    default_max_steps: ClassVar[int] = 10_000
    patience: ClassVar[int] = 30

    c: Numbers = floats(default=0.01, kw_only=True)
    """The regularisation that never vanishes; positive."""
    mu1: Numbers = floats(default=0.1, kw_only=True)
    """The weight of `min(1, ||G||^delta)` in the regularisation; in (0, 1]."""
    mu2: Numbers = floats(default=None, kw_only=True)
    """Its weight in the accuracy condition; in (0, mu1], by default mu1."""
    delta: Numbers = floats(default=0.95, kw_only=True)
    """In [0, 1]."""

    def _prepare(self) -> None:
        super()._prepare()
        self._set(mu2=self.mu1 if self.mu2 is None else self.mu2)

    def _violations(self) -> dict[str, Any]:
        return {
            "c must be positive": ~(self.c > 0),
            "mu1 must be in (0, 1]": ~((self.mu1 > 0) & (self.mu1 <= 1)),
            "mu2 must be in (0, mu1]": ~((self.mu2 > 0) & (self.mu2 <= self.mu1)),
            "delta must be in [0, 1]": ~((self.delta >= 0) & (self.delta <= 1)),
        }

    def _default_curvature(self, problem: Problem) -> Curvature:
        return DatafitHessian() if problem.is_datafit else ShiftedHessian()

    def _default_inner(self, problem: Problem, curvature: Curvature, x: Array) -> InnerSolver:
        return DualSSN() if curvature.is_weighted(problem) else PrimalSSN()

    def _request(self, situation: Situation, rule_state: Any) -> Request:
        scaling = situation.gauge.scaling
        return Request(1.0, scaling and scaling.hessian, self.c / 2, 0.0, situation.active)

    def _solve(
        self,
        situation: Situation,
        solve: Solve,
        inner_state: Any,
        lipschitz: Any = 0.0,
        underestimated: Callable[[Solution, Array], Array] | None = None,
    ) -> tuple[Solution, Array, Array]:
        """Solve with `H_k = B_k + (lipschitz + c + mu1 min(1, ||G||^delta)) I`.

        `lipschitz` doubles while it is `underestimated`, and a further shift grows while the inner
        solver finds negative curvature that Lanczos missed. Returns the solution, the whole
        regularisation and the last `lipschitz`.
        """
        forcing = jnp.minimum(1, situation.gauge.residual**self.delta)
        base, accuracy = self.c + self.mu1 * forcing, Accuracy(self.mu2 / 2 * forcing)

        def attempt(carry: tuple) -> tuple:
            last, lipschitz, shift, tries, again = carry
            solution = solve(base + lipschitz + shift, accuracy, again)
            low = underestimated is not None and underestimated(solution, lipschitz)
            again = (solution.indefinite | low) & (tries < _MAX_DOUBLINGS)
            shift = jnp.where(again & solution.indefinite, 4 * shift + base, shift)
            lipschitz = jnp.where(again & low, 2 * lipschitz, lipschitz)
            solution = solution._replace(work=solution.work.plus(last.work))
            return solution, lipschitz, shift, tries + 1, again

        point, zero = situation.point, jnp.zeros_like(base)
        first = unsolved(point.x, inner_state, point.image)
        start = (first, zero + lipschitz, zero, count(), situation.active)
        solution, lipschitz, shift, *_ = while_loop(lambda carry: carry[-1], attempt, start)
        return solution, base + lipschitz + shift, lipschitz


class LineSearchNewton(_PaperNewton):
    """Algorithm 1: inexact proximal Newton with backtracking.

    A step moves a coordinate by about `lam / (c + mu1)` at most, so these two must suit the size
    of the solution. `ProxNewton` sets its own.
    """

    tau: Numbers = floats(default=None, kw_only=True)
    """The weight of the sufficient decrease; in (0, c), by default `min(1e-4, c / 2)`."""
    theta: Numbers = floats(default=0.6, kw_only=True)
    """The backtracking factor; in (0, 1)."""

    def _prepare(self) -> None:
        super()._prepare()
        self._set(tau=jnp.minimum(1e-4, self.c / 2) if self.tau is None else self.tau)

    def _violations(self) -> dict[str, Any]:
        return super()._violations() | {
            "tau must be in (0, c)": ~((self.tau > 0) & (self.tau < self.c)),
            "theta must be in (0, 1)": ~((self.theta > 0) & (self.theta < 1)),
        }

    def _decide(self, situation: Situation, solve: Solve, state: Any) -> Decision:
        problem, point, gauge, _, active = situation
        solution, regularization, _ = self._solve(situation, solve, state.inner)
        direction = solution.y - point.x
        objective = problem.along(point, direction, solution.image)
        decrease = self.tau / 2 * dot(direction, direction)

        def sufficient(size: Array) -> tuple[Array, None]:
            return objective(size) <= point.fun - size * decrease + gauge.noise, None

        search = backtrack(sufficient, lambda size: self.theta * size, point.x.dtype, active=active)
        return Decision(solution, search.size, regularization)


class LipschitzNewton(_PaperNewton):
    """Algorithm 2: unit steps, with a known Lipschitz constant of the gradient added to H_k."""

    lipschitz: Numbers = floats()
    """L_H; positive."""

    def _violations(self) -> dict[str, Any]:
        return super()._violations() | {"lipschitz must be positive": ~(self.lipschitz > 0)}

    def _decide(self, situation: Situation, solve: Solve, state: Any) -> Decision:
        solution, regularization, _ = self._solve(situation, solve, state.inner, self.lipschitz)
        return Decision(solution, 1.0, regularization)


class AdaptiveLipschitzNewton(LipschitzNewton):
    """Algorithm 3: unit steps, doubling an estimate of L_H until it bounds f on the step."""

    lipschitz: Numbers = floats(default=1.0)
    """The first estimate of L_H, and the least; positive."""

    def _init_rule(self, x: Array) -> Array:
        return self.lipschitz

    def _decide(self, situation: Situation, solve: Solve, state: Any) -> Decision:
        problem, point, gauge, _, _ = situation

        def underestimated(solution: Solution, lipschitz: Array) -> Array:
            d = solution.y - point.x
            image = None if point.image is None else point.image + solution.image
            bound = point.smooth + dot(point.gradient, d) + lipschitz / 2 * dot(d, d)
            return ~(problem.smooth(solution.y, image) <= bound + gauge.noise)

        solution, regularization, lipschitz = self._solve(
            situation, solve, state.inner, state.rule, underestimated
        )
        return Decision(solution, 1.0, regularization, jnp.maximum(lipschitz / 2, self.lipschitz))
