"""Proximal gradient and FISTA."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.methods.base import Iterate, Method, Report, Step, Stepper, make_stepper
from jaxprox.numerics.momentum import next_momentum
from jaxprox.numerics.search import backtrack
from jaxprox.numerics.vectors import dot, norm, ratio
from jaxprox.objective.evaluator import Evaluation
from jaxprox.objective.problem import Point, Problem
from jaxprox.objective.work import Work
from jaxprox.tracing.control import count, select, when
from jaxprox.tracing.pytree import static

# The step size grows this much at each step, which costs one refused trial in 35.
_GROWTH = 1.02
# A test on values of f means something only if its margin is this many times their rounding.
_CLEAR_OF_NOISE = 10


class ProxGradient(Method):
    """Proximal gradient with backtracking; with `accelerate`, FISTA with adaptive restart.

    A step costs one gradient, or two products. The step size grows again where f is flatter.
    """

    default_max_steps: ClassVar[int] = 100_000
    patience: ClassVar[int] = 200
    estimates_points: ClassVar[bool] = True

    accelerate: bool = static(default=True)


class GradientMemory(NamedTuple):
    reached: Point
    """The last iterate, but with the gradient of the point that it was stepped from."""
    ahead: Array
    """The extrapolated point."""
    ahead_image: Array
    momentum: Array
    step_size: Array
    """Zero before the first step."""


class _Trial(NamedTuple):
    reached: Point
    saw_curvature: Array
    """Whether the test could have failed, so that passing it is a reason to grow the step."""


@dataclasses.dataclass(frozen=True)
class GradientStepper(Stepper[GradientMemory]):
    method: ProxGradient
    problem: Problem

    @property
    def patience(self) -> int:
        return self.method.patience

    def describe(self) -> str:
        return "FISTA" if self.method.accelerate else "proximal gradient"

    def init(self, x: Array) -> GradientMemory:
        image, zero = self.problem.zero_image(x), jnp.zeros((), x.dtype)
        unknown = Point(x=x, smooth=zero, fun=zero, gradient=x, image=image)
        return GradientMemory(unknown, x, image, momentum=zero + 1, step_size=zero)

    @property
    def may_estimate(self) -> bool:
        return True

    def evaluate(
        self, x: Array, memory: GradientMemory, cache: None, exactly: Array, active: Array
    ) -> tuple[Evaluation, None]:
        # The gradient at the iterate itself would cost a third product a step.
        exact = exactly | (memory.step_size == 0) | jnp.any(x != memory.reached.x)
        point = when(active & exact, lambda _: self.problem.evaluate(x), memory.reached)
        products = count(exact) * self.problem.gradient_cost
        return Evaluation(point, exact, products), None

    def step(self, iterate: Iterate, memory: GradientMemory) -> tuple[Step, GradientMemory]:
        problem, point = self.problem, iterate.point
        # A point that the loop has moved, or the first, has no momentum.
        fresh = (memory.step_size == 0) | jnp.any(memory.reached.x != point.x)
        memory = when(fresh, lambda memory: _restart(problem, point, memory), memory)
        base = problem.evaluate(memory.ahead, memory.ahead_image)

        usable = jnp.isfinite(base.smooth + norm(base.gradient))
        noise = iterate.stationarity.objective_noise
        size, trial, trials = backtrack(
            lambda size: _try_step(problem, base, size * memory.step_size, noise),
            lambda size: size / 2,
            point.x.dtype,
            outcome=_Trial(point, usable),
            active=iterate.active & usable,
        )
        # Momentum can leave the domain of f; the iterate then stays, and restarts.
        reached = select(size > 0, trial.reached, point)
        growth = jnp.where(size > 0, size * jnp.where(trial.saw_curvature, _GROWTH, 1), 1)

        change = reached.x - point.x
        uphill = dot(base.x - reached.x, change) > 0
        restart = (size == 0) | uphill | (not self.method.accelerate)
        momentum, weight = next_momentum(memory.momentum, restart)
        following = GradientMemory(
            reached=reached,
            ahead=reached.x + weight * change,
            ahead_image=reached.image + weight * (reached.image - point.image),
            momentum=momentum,
            step_size=growth * memory.step_size,
        )
        products = count(fresh) * problem.gradient_cost + 1 + trials * problem.image_cost
        report = Report(size * memory.step_size, norm(change))
        return Step.to(reached.x, report, Work(products=products)), following


def _try_step(problem: Problem, base: Point, step: Array, noise: Array) -> tuple[Array, _Trial]:
    """Whether the quadratic of curvature `1 / step` lies above f at the step's end."""
    x = problem.penalty.prox(base.x - step * base.gradient, step)
    image, change = problem.image(x), x - base.x
    smooth, allowed = problem.smooth(x, image), dot(change, change) / (2 * step)
    passed = smooth - base.smooth - dot(base.gradient, change) <= allowed + noise
    resolved = allowed > _CLEAR_OF_NOISE * noise
    if problem.is_datafit:
        # Slopes of the loss show the curvature long after rounding hides it in the values.
        slopes = problem.loss.gradient(image) - problem.loss.gradient(base.image)
        passed &= resolved | (dot(slopes, image - base.image) <= 2 * allowed)
    reached = Point(x, smooth, smooth + problem.penalty.finite_value(x), base.gradient, image)
    return passed, _Trial(reached, resolved | problem.is_datafit)


def _restart(problem: Problem, point: Point, memory: GradientMemory) -> GradientMemory:
    """Take the step size from the Hessian's size along the residual."""
    one = jnp.ones_like(point.fun)
    direction = point.x - problem.penalty.prox(point.x - point.gradient, one)
    direction = jnp.where(norm(direction) > 0, direction, point.gradient)
    direction = ratio(direction, norm(direction))
    curvature = norm(problem.hessian(point)(direction))
    step_size = jnp.where(jnp.isfinite(curvature), ratio(1, curvature, otherwise=1), 1)
    return GradientMemory(point, point.x, point.image, momentum=one, step_size=step_size)


@make_stepper.register
def _(method: ProxGradient, problem: Problem, x: Array) -> Stepper:
    return GradientStepper(method, problem)
