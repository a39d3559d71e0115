"""The default method's step: build the model, solve the subproblem, search, adapt."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array

from jaxprox.curvature.base import Curvature, Model, Request
from jaxprox.inner.base import Accuracy, InnerSolver, Solution, Subproblem
from jaxprox.linalg.search import SUFFICIENT_DECREASE, accelerating, backtrack
from jaxprox.linalg.vectors import dot, epsilon, ratio
from jaxprox.methods.base import Iterate, Step, Stepper
from jaxprox.methods.newton import Decision, with_image
from jaxprox.objective.problem import Point, Problem
from jaxprox.tracing.pytree import OwnState

Line: TypeAlias = Callable[[Array], Array]
"""f + g as a function of the step size."""

# The first regularisation over the relative residual, so that a warm start is hardly damped.
FIRST_REGULARIZATION = 0.1
# A start whose relative residual is above this is far off, and begins with the loss's majorant.
_FAR_RESIDUAL = 1e-3
# The majorant's weight after each full step, over that before: it is gone within a few steps.
_MAJORANT_DECAY = 0.3
# The regularisation after a full and easy step, over that before. Faster falls get steps refused.
_RELIEF = 0.2
# The most effort of an easy step: one that would still be cheap with less than half the damping.
_EASY_EFFORT = 0.4
# After so many full steps the damping is what holds the run back, and dearer steps are worth it.
_MANY_FULL_STEPS = 30
# A fast-falling residual cuts it by up to this much more, which keeps the rate superlinear.
_EXTRA_RELIEF = 0.1
# Its least growth after any other step, which undoes a good part of one such fall.
_GROWTH = 2
# A Hessian that seems indefinite gets this many roundings at least, in case they are the cause.
_ROUNDINGS = 64
# A search that cuts the step below this has met a wall, and says no more about curvature.
_LEAST_TELLING_SIZE = 1e-6
# The most error left in a subproblem, over the residual: far from the end, and in the last step.
LOOSEST_FORCING, _LOOSEST_FINAL_FORCING = 0.1, 0.5
# The last step aims at this share of the tolerance; to aim lower would waste inner iterations.
_FINAL_AIM = 0.6


class Damping(NamedTuple):
    """How far the step rule trusts the model."""

    regularization: Array
    """mu: the subproblem's Hessian is the model's plus `mu M`. Zero before the first step."""
    majorant_weight: Array
    """From 0, the true curvature, to 1, a safe overestimate. Negative before the first step."""
    easy_residual: Array
    """The scaled residual at a step's start. `adapt` zeroes it unless that step was easy."""
    full_steps: Array
    """How many there have been in a row."""


class NewtonMemory(NamedTuple):
    damping: Damping
    curvature: OwnState
    inner: OwnState


@dataclasses.dataclass(frozen=True)
class DampedNewton(Stepper[NewtonMemory]):
    """Algorithm 1 in the metric M, with a regularisation that sets itself."""

    problem: Problem
    curvature: Curvature
    inner: InnerSolver
    first_regularization: float = FIRST_REGULARIZATION
    accuracy: Accuracy | None = None
    """How well to solve the subproblem, if the caller knows better than `accuracy_at`."""
    along: Callable[[Point, Array], tuple[Line, Array]] | None = None
    """f + g along a direction, and the products spent, if that can be had without its image."""

    def init(self, x: Array) -> NewtonMemory:
        parts = self.curvature.init(x), self.inner.init(self.problem, x)
        return NewtonMemory(first_damping(x), *parts)

    def step(self, iterate: Iterate, memory: NewtonMemory) -> tuple[Step, NewtonMemory]:
        problem, point = self.problem, iterate.point
        damping = damping_at(iterate, memory.damping, self.first_regularization)

        # 1. Build the model.
        request = request_at(iterate, damping, units=iterate.diagonal)
        model, curvature_state = self.curvature.build(problem, point, memory.curvature, request)

        # 2. Solve the subproblem.
        accuracy = self.accuracy or accuracy_at(iterate)
        subproblem = subproblem_at(problem, point, model, request.units, damping, accuracy)
        solution, inner_state = self.inner.solve(subproblem, memory.inner, iterate.active)

        # 3. Search along the direction to its solution.
        objective, solution = self._line(point, subproblem, solution)
        size = line_search(problem, iterate, solution, objective)
        step = Decision(solution, size, damping.regularization).step_from(point.x, model.build_cost)

        # 4. Adapt the damping to how the step went.
        damping = adapt(damping, problem, iterate, solution, size)
        return step, NewtonMemory(damping, curvature_state, inner_state)

    def _line(
        self, point: Point, subproblem: Subproblem, solution: Solution
    ) -> tuple[Line, Solution]:
        """f + g on the way to `solution.y`, and the solution with that work counted."""
        direction = solution.y - point.x
        if self.along is not None:
            objective, products = self.along(point, direction)
            return objective, solution._replace(work=solution.work.plus_products(products))
        solution = with_image(self.problem, subproblem, solution)
        assert solution.image is not None
        return self.problem.along(point, direction, solution.image), solution


def first_damping(x: Array) -> Damping:
    """As it is before the first step."""
    zero = jnp.zeros((), x.dtype)
    return Damping(
        regularization=zero, majorant_weight=zero - 1, easy_residual=zero, full_steps=zero
    )


def damping_at(iterate: Iterate, last: Damping, first: float, least_power: float = 1.0) -> Damping:
    """The damping for a step from `iterate`, given the last's: at least `eps**least_power`."""
    distance, residual = relative_residual(iterate), iterate.stationarity.scaled_residual
    fall = ratio(residual, _RELIEF * last.easy_residual, otherwise=1)
    regularization = jnp.where(
        last.regularization > 0,
        last.regularization * jnp.clip(fall, _EXTRA_RELIEF, 1),
        first * distance,
    )
    eps, first_weight = epsilon(residual), jnp.minimum(distance / _FAR_RESIDUAL, 1)
    return last._replace(
        regularization=jnp.clip(regularization, eps**least_power, eps**-2),
        majorant_weight=jnp.where(last.majorant_weight < 0, first_weight, last.majorant_weight),
        easy_residual=residual,
    )


def request_at(iterate: Iterate, damping: Damping, units: Array) -> Request:
    """What the step asks of its curvature model. `units` is the metric of its regularisation."""
    return Request(
        units=units,
        metric=iterate.metric,
        majorant_weight=damping.majorant_weight,
        active=iterate.active,
    )


def subproblem_at(
    problem: Problem,
    point: Point,
    model: Model,
    units: Array | float,
    damping: Damping,
    accuracy: Accuracy,
) -> Subproblem:
    """The model of f at `point`, damped, plus the penalty."""
    return Subproblem(
        x=point.x,
        gradient=point.gradient,
        penalty=problem.penalty,
        model=model,
        metric=units,
        regularization=damping.regularization,
        accuracy=accuracy,
    )


def accuracy_at(iterate: Iterate) -> Accuracy:
    """Tighter as the solution nears, for a superlinear rate, but never far past the tolerance."""
    superlinear = jnp.minimum(jnp.sqrt(relative_residual(iterate)), LOOSEST_FORCING)
    forcing = jnp.maximum(superlinear, final_forcing(iterate))
    return Accuracy(absolute=forcing * iterate.stationarity.scaled_residual)


def final_forcing(iterate: Iterate) -> Array:
    """The fall in the residual that would just meet the tolerance."""
    needed = _FINAL_AIM / iterate.stationarity.residual_over_tolerance
    return jnp.minimum(needed, _LOOSEST_FINAL_FORCING)


def line_search(problem: Problem, iterate: Iterate, solution: Solution, objective: Line) -> Array:
    """The share of the way to `solution.y` that passes Armijo's test, or zero."""
    point, noise = iterate.point, iterate.stationarity.objective_noise
    decrease = SUFFICIENT_DECREASE * predicted_gain(problem, iterate, solution)

    def sufficient(size: Array) -> tuple[Array, None]:
        return objective(size) <= point.fun - size * decrease + noise, None

    return backtrack(sufficient, accelerating, point.x.dtype, active=iterate.active).size


def adapt(
    used: Damping, problem: Problem, iterate: Iterate, solution: Solution, size: Array
) -> Damping:
    """Less damping after a full step, the more so the easier it was; more after any other."""
    full = (size == 1) & ~solution.indefinite
    effort = solution.effort / jnp.maximum(used.full_steps / _MANY_FULL_STEPS, 1) ** 2
    easy = full & (effort <= _EASY_EFFORT)
    lowered = used.regularization * jnp.clip(effort, _RELIEF, 1)

    direction = solution.y - iterate.point.x
    length_squared = dot(direction, iterate.diagonal * direction)
    model_curvature = ratio(predicted_gain(problem, iterate, solution), length_squared)
    # This much more curvature would have cut the step about as the search did.
    missing = model_curvature * (1 / jnp.maximum(size, _LEAST_TELLING_SIZE) - 1) / 2
    missing = jnp.fmax(missing, jnp.where(solution.indefinite, _ROUNDINGS * epsilon(size), 0))
    raised = jnp.maximum(_GROWTH * used.regularization, missing)

    return Damping(
        regularization=jnp.where(full, lowered, raised),
        majorant_weight=jnp.where(full, _MAJORANT_DECAY * used.majorant_weight, 1),
        easy_residual=jnp.where(easy, used.easy_residual, 0),
        full_steps=jnp.where(full, used.full_steps + 1, 0),
    )


def relative_residual(iterate: Iterate) -> Array:
    """A number in [0, 1] that falls to zero at a solution, whatever the units."""
    residual = iterate.stationarity.scaled_residual
    return ratio(residual, residual + iterate.stationarity.problem_scale, otherwise=1)


def predicted_gain(problem: Problem, iterate: Iterate, solution: Solution) -> Array:
    """The fall of g plus the linearised f, from x to `solution.y`."""
    point = iterate.point
    penalty_rise = problem.penalty.finite_value(solution.y) - point.penalty_value
    return jnp.maximum(-dot(point.gradient, solution.y - point.x) - penalty_rise, 0)
