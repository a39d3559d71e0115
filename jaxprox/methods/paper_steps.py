"""The steps of Algorithms 1, 2 and 3 of arXiv 2412.16535.

docs/methods.md lists the few departures from the printed text.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.curvature import DatafitHessian, ShiftedHessian
from jaxprox.curvature.base import Curvature, Request
from jaxprox.inner import DualSSN, PrimalSSN
from jaxprox.inner.base import Accuracy, InnerSolver, Solution, Subproblem
from jaxprox.methods.base import Iterate, Report, Step, Stepper, make_stepper
from jaxprox.methods.paper import (
    AdaptiveLipschitzNewton,
    LineSearchNewton,
    LipschitzNewton,
    PaperNewton,
)
from jaxprox.numerics.search import backtrack
from jaxprox.numerics.vectors import dot, norm
from jaxprox.objective.problem import Problem
from jaxprox.tracing.control import count, while_loop
from jaxprox.tracing.pytree import OwnState

# Doubling this often spans any estimate that a float64 problem could need.
_MAX_ATTEMPTS = 100
# The shift against negative curvature grows this fast, as each attempt costs a whole subproblem.
_SHIFT_GROWTH = 4


class PaperMemory(NamedTuple):
    lipschitz: Array
    """L_H: zero in Algorithm 1, fixed in Algorithm 2, and the next estimate in Algorithm 3."""
    curvature: OwnState
    inner: OwnState


class _Attempt(NamedTuple):
    solution: Solution
    inner_state: OwnState
    lipschitz: Array
    shift: Array
    number: Array
    again: Array


@dataclasses.dataclass(frozen=True)
class PaperStepper(Stepper[PaperMemory]):
    """The three algorithms differ only in L_H and in the step size."""

    method: PaperNewton
    problem: Problem
    curvature: Curvature
    inner: InnerSolver

    @property
    def patience(self) -> int:
        return self.method.patience

    def describe(self) -> str:
        return f"{type(self.curvature).__name__}, {self.inner.name}"

    def init(self, x: Array) -> PaperMemory:
        lipschitz = jnp.zeros((), x.dtype) + self._least_lipschitz
        return PaperMemory(lipschitz, self.curvature.init(x), self.inner.init(self.problem, x))

    def step(self, iterate: Iterate, memory: PaperMemory) -> tuple[Step, PaperMemory]:
        method, problem, point = self.method, self.problem, iterate.point

        # 1. Build B_k.
        request = Request(metric=iterate.metric, margin=method.c / 2, active=iterate.active)
        model, curvature_state = self.curvature.build(problem, point, memory.curvature, request)

        # 2. Solve the subproblem, with H_k = B_k + (L_H + c + mu1 min(1, ||G||^delta)) I.
        forcing = jnp.minimum(1, iterate.stationarity.residual**method.delta)
        subproblem = Subproblem(
            x=point.x,
            gradient=point.gradient,
            penalty=problem.penalty,
            model=model,
            metric=1.0,
            regularization=method.c + method.mu1 * forcing,
            accuracy=Accuracy(per_step=method.mu2 / 2 * forcing),
        )
        solved = self._solve(iterate, subproblem, memory)
        regularization = subproblem.regularization + solved.lipschitz + solved.shift

        # 3. Algorithm 1 backtracks; the others take unit steps.
        size, solution = jnp.ones_like(point.fun), solved.solution
        if isinstance(method, LineSearchNewton):
            size = _line_search(method, problem, iterate, solution)
        direction = solution.y - point.x
        # A full step lands on y itself, with its exact zeros; a refused one ignores a NaN in it.
        x = jnp.where(size == 1, solution.y, point.x + jnp.where(size > 0, size * direction, 0))
        report = Report(size, norm(direction), solution.error_norm, regularization)
        step = Step.to(x, report, solution.work.plus_products(model.build_cost))

        # 4. Algorithm 3 halves its estimate, which for the others is at its least already.
        lipschitz = jnp.maximum(solved.lipschitz / 2, self._least_lipschitz)
        return step, PaperMemory(lipschitz, curvature_state, solved.inner_state)

    @property
    def _least_lipschitz(self) -> Array | float:
        return self.method.lipschitz if isinstance(self.method, LipschitzNewton) else 0.0

    def _solve(self, iterate: Iterate, subproblem: Subproblem, memory: PaperMemory) -> _Attempt:
        """Solve again while L_H proves too low, or CG finds curvature that Lanczos missed."""

        def attempt(last: _Attempt) -> _Attempt:
            base = subproblem.regularization
            shifted = subproblem._replace(regularization=base + last.lipschitz + last.shift)
            solution, inner_state = self.inner.solve(shifted, memory.inner, last.again)
            solution = _with_image(self.problem, shifted, solution)
            too_low = jnp.array(False)
            if isinstance(self.method, AdaptiveLipschitzNewton):
                too_low = ~_bounds_f(last.lipschitz, self.problem, iterate, solution)
            again = (solution.indefinite | too_low) & (last.number < _MAX_ATTEMPTS)
            more_shift = _SHIFT_GROWTH * last.shift + base
            return _Attempt(
                solution=solution._replace(work=solution.work.plus(last.solution.work)),
                inner_state=inner_state,
                lipschitz=jnp.where(again & too_low, 2 * last.lipschitz, last.lipschitz),
                shift=jnp.where(again & solution.indefinite, more_shift, last.shift),
                number=last.number + 1,
                again=again,
            )

        first = _Attempt(
            solution=Solution.zero_step(subproblem.x, image=iterate.point.image),
            inner_state=memory.inner,
            lipschitz=memory.lipschitz,
            shift=jnp.zeros_like(memory.lipschitz),
            number=count(),
            again=iterate.active,
        )
        return while_loop(lambda last: last.again, attempt, first)


def _with_image(problem: Problem, subproblem: Subproblem, solution: Solution) -> Solution:
    """Add `A d` if the solver had none, so that a line search needs no more products."""
    if solution.image is not None:
        return solution
    image = problem.image(solution.y - subproblem.x)
    return solution._replace(image=image, work=solution.work.plus_products(problem.image_cost))


def _line_search(
    method: LineSearchNewton, problem: Problem, iterate: Iterate, solution: Solution
) -> Array:
    """The first power of theta at which f + g falls by `size * tau / 2 * ||d||^2`."""
    point, noise = iterate.point, iterate.stationarity.objective_noise
    direction = solution.y - point.x
    assert solution.image is not None
    objective = problem.along(point, direction, solution.image)
    decrease = method.tau / 2 * dot(direction, direction)

    def sufficient(size: Array) -> tuple[Array, None]:
        return objective(size) <= point.fun - size * decrease + noise, None

    def shrink(size: Array) -> Array:
        return method.theta * size

    return backtrack(sufficient, shrink, point.x.dtype, active=iterate.active).size


def _bounds_f(lipschitz: Array, problem: Problem, iterate: Iterate, solution: Solution) -> Array:
    """Whether the quadratic with this curvature lies above f at `solution.y`."""
    point, direction = iterate.point, solution.y - iterate.point.x
    assert solution.image is not None
    bound = point.smooth + dot(point.gradient + lipschitz / 2 * direction, direction)
    smooth = problem.smooth(solution.y, point.image + solution.image)
    return smooth <= bound + iterate.stationarity.objective_noise


@make_stepper.register
def _(method: PaperNewton, problem: Problem, x: Array) -> Stepper:
    curvature = method.curvature or (DatafitHessian() if problem.is_datafit else ShiftedHessian())
    curvature.check(problem)
    inner = method.inner or (DualSSN() if curvature.is_weighted(problem) else PrimalSSN())
    inner.check(problem, curvature, x)
    return PaperStepper(method, problem, curvature, inner)
