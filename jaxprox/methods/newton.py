"""A proximal Newton step: a curvature model, an inner solver and a step rule."""

from collections.abc import Callable
from dataclasses import field
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array

from jaxprox.curvature.base import Curvature, Request
from jaxprox.inner.base import Accuracy, InnerSolver, Solution, Subproblem, Work, with_image
from jaxprox.linalg.vectors import norm
from jaxprox.methods.base import Method, Move, Report, Situation, make_move
from jaxprox.objective.problem import Problem

Solve: TypeAlias = Callable[[Array, Accuracy, Array], Solution]
"""Solves the step's subproblem, given the regularisation, the accuracy and an `active` flag."""


class Decision(NamedTuple):
    """What a step rule decides: go `size` of the way to `solution.y`."""

    solution: Solution
    size: Any
    regularization: Array
    state: Any = None


class _State(NamedTuple):
    curvature: Any
    inner: Any
    rule: Any


class Newton(Method):
    """A subclass is a step rule: it sets the regularisation and accepts the step."""

    curvature: Any = field(default=None, kw_only=True)
    """A model from `jaxprox.curvature`, or None to suit the problem."""
    inner: Any = field(default=None, kw_only=True)
    """A solver from `jaxprox.inner`, or None to suit the problem."""

    def _prepare(self) -> None:
        for name, kind in (("curvature", Curvature), ("inner", InnerSolver)):
            if not isinstance(part := getattr(self, name), kind | None):
                raise TypeError(f"{name} must be an instance from jaxprox.{name}, not {part!r}")

    def _resolve(self, problem: Problem, x: Array) -> Method:
        curvature = self.curvature or self._default_curvature(problem)
        curvature.check(problem)
        inner = self.inner or self._default_inner(problem, curvature, x)
        inner.check(problem, curvature, x)
        return self._replace(curvature=curvature, inner=inner)

    def _init(self, problem: Problem, x: Array) -> _State:
        return _State(self.curvature.init(x), self.inner.init(problem, x), self._init_rule(x))

    def _step(self, situation: Situation, state: _State) -> Move:
        problem, point = situation.problem, situation.point
        request = self._request(situation, state.rule)
        model, curvature, products = self.curvature.build(problem, point, state.curvature, request)
        loss_gradient = problem.f.loss.gradient(point.image) if problem.is_datafit else None

        def solve(regularization: Array, accuracy: Accuracy, active: Array) -> Solution:
            subproblem = Subproblem(
                point.x, point.gradient, problem.penalty, model,
                request.metric, regularization, accuracy, loss_gradient,
            )  # fmt: skip
            solution = self.inner.solve(subproblem, state.inner, active)
            return with_image(solution, point.x, problem.f.A) if problem.is_datafit else solution

        solution, size, regularization, rule = self._decide(situation, solve, state)
        direction = solution.y - point.x
        # A full step lands on y itself, with its exact zeros; a refused one ignores a NaN in it.
        x = jnp.where(size == 1, solution.y, point.x + jnp.where(size > 0, size * direction, 0))
        report = Report(size, norm(direction), solution.error_norm, regularization)
        work = solution.work.plus(Work(products=products))
        return make_move(x, _State(curvature, solution.state, rule), report, work)

    def _default_curvature(self, problem: Problem) -> Curvature:
        raise NotImplementedError

    def _default_inner(self, problem: Problem, curvature: Curvature, x: Array) -> InnerSolver:
        raise NotImplementedError

    def _init_rule(self, x: Array) -> Any:
        return None

    def _request(self, situation: Situation, rule_state: Any) -> Request:
        raise NotImplementedError

    def _decide(self, situation: Situation, solve: Solve, state: _State) -> Decision:
        raise NotImplementedError
