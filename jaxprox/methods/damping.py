"""How far the default step trusts its model: the regularisation mu, and its metric."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.inner.base import Solution
from jaxprox.methods.base import Iterate
from jaxprox.methods.line_search import predicted_gain
from jaxprox.numerics.vectors import dot, epsilon, ratio
from jaxprox.objective.problem import Problem

# The first mu over the relative residual, so that a warm start is hardly damped. An exact model
# needs it only against collinear columns.
_FIRST, _FIRST_IF_EXACT = 0.1, 1e-5
# A start whose relative residual is above this is far off, and begins with the loss's majorant.
_FAR_RESIDUAL = 1e-3
# The majorant's weight after each full step, over that before: it is gone within a few steps.
_MAJORANT_DECAY = 0.3
# mu after a full and easy step, over that before. Faster falls get steps refused.
_DECREASE = 0.2
# A fast-falling residual cuts it by up to this much more, which keeps the rate superlinear.
_EXTRA_DECREASE = 0.1
# A quadratic that is to be solved in one step keeps only this share of it.
_DECREASE_FOR_A_QUADRATIC = 1e-8
# Its least growth after any other step, which undoes a good part of one fall.
_GROWTH = 2
# The most effort of an easy step: one that would still be cheap with less than half the damping.
_EASY_EFFORT = 0.4
# After so many full steps the damping is what holds the run back, and dearer steps are worth it.
_MANY_FULL_STEPS = 30
# A Hessian that seems indefinite gets this many roundings at least, in case they are the cause.
_ROUNDINGS = 64
# A search that cuts the step below this has met a wall, and says no more about curvature.
_LEAST_TELLING_SIZE = 1e-6
# A Jacobian's factor resolves curvature far below rounding, so mu may fall to eps to this power.
_LEAST_POWER_WITH_A_JACOBIAN = 1.5
# A coordinate's entry in the metric falls by at most this a step. One whose curvature collapses, as
# a decay rate's does when it overshoots, would otherwise be free to run off along the plateau.
_METRIC_MEMORY = 0.5
# Damp relative changes too, by up to this factor: a parameter should not move by decades at once.
_MOST_EXTRA_DAMPING = 100


class Damping(NamedTuple):
    regularization: Array
    """mu: the subproblem's Hessian is the model's plus `mu M`. Zero before the first step."""
    majorant_weight: Array
    """From 0, the loss's curvature, to 1, `Loss.majorant`. Negative before the first step."""
    easy_residual: Array
    """The scaled residual at a step's start. `adapt` zeroes it unless that step was easy."""
    full_steps: Array
    """How many there have been in a row."""

    @property
    def was_easy(self) -> Array:
        """Whether the last step was, once `adapt` has seen it."""
        return self.easy_residual > 0


class EarlierMetric(NamedTuple):
    """The last step's metric, and the point that it belongs to."""

    diagonal: Array
    x: Array


def first(x: Array) -> Damping:
    """As it is before the first step."""
    zero = jnp.zeros((), x.dtype)
    return Damping(
        regularization=zero, majorant_weight=zero - 1, easy_residual=zero, full_steps=zero
    )


def at(
    iterate: Iterate, last: Damping, forcing_factor: float | None, in_one_go: Array | bool
) -> Damping:
    """The damping for a step from `iterate`, given the last's."""
    relative_residual, residual = iterate.relative_residual, iterate.stationarity.scaled_residual
    eps, fall = epsilon(residual), ratio(residual, _DECREASE * last.easy_residual, otherwise=1)
    mu = jnp.where(
        last.regularization > 0,
        last.regularization * jnp.clip(fall, _EXTRA_DECREASE, 1),
        relative_residual * (_FIRST_IF_EXACT if forcing_factor == 0 else _FIRST),
    )
    assert iterate.metric is not None
    least = eps if iterate.metric.jacobian is None else eps**_LEAST_POWER_WITH_A_JACOBIAN
    mu = jnp.clip(jnp.where(in_one_go, _DECREASE_FOR_A_QUADRATIC * mu, mu), least, eps**-2)
    first_weight = jnp.minimum(relative_residual / _FAR_RESIDUAL, 1)
    weight = jnp.where(last.majorant_weight < 0, first_weight, last.majorant_weight)
    return Damping(mu, weight, easy_residual=residual, full_steps=last.full_steps)


def adapt(
    used: Damping, problem: Problem, iterate: Iterate, solution: Solution, size: Array
) -> Damping:
    """Less damping after a full step; more after any other.

    A solver on the dual finds less damping harder, and holds it back by reporting an `effort`.
    """
    full = (size > 0.5) & ~solution.indefinite
    effort = solution.effort / jnp.maximum(used.full_steps / _MANY_FULL_STEPS, 1) ** 2
    easy = full & (effort <= _EASY_EFFORT)
    lowered = used.regularization * jnp.clip(effort, _DECREASE, 1)

    direction = solution.y - iterate.point.x
    length_squared = dot(direction, iterate.diagonal * direction)
    model_curvature = ratio(predicted_gain(problem, iterate, solution), length_squared)
    # This much more curvature would have cut the step about as the search did.
    missing = model_curvature * (1 / jnp.maximum(size, _LEAST_TELLING_SIZE) - 1) / 2
    missing = jnp.fmax(missing, jnp.where(solution.indefinite, _ROUNDINGS * epsilon(size), 0))
    raised = jnp.maximum(_GROWTH * used.regularization, missing)

    return Damping(
        # If the search lengthened the step by a factor, mu was too large by that factor.
        regularization=jnp.where(full, lowered, raised) / jnp.maximum(size, 1),
        majorant_weight=jnp.where(full, _MAJORANT_DECAY * used.majorant_weight, 1),
        easy_residual=jnp.where(easy, used.easy_residual, 0),
        full_steps=jnp.where(full, used.full_steps + 1, 0),
    )


def can_fall(iterate: Iterate, used: Damping, adapted: Damping) -> Array:
    """Whether less damping may still help. It has not if it fell without any progress."""
    in_vain = (iterate.idle_steps > 0) & (adapted.regularization < used.regularization)
    return (adapted.regularization > epsilon(iterate.point.x)) & ~in_vain


def metric_at(
    iterate: Iterate, earlier: EarlierMetric | None
) -> tuple[Array, EarlierMetric | None]:
    """The diagonal that mu multiplies: M itself, unless earlier metrics are remembered."""
    x, diagonal = iterate.point.x, iterate.diagonal
    if earlier is None:
        return diagonal, None
    # For a coordinate that has grown, it is the cost of a relative change that is remembered.
    shrinkage = jnp.minimum(ratio(jnp.abs(earlier.x), jnp.abs(x), otherwise=1), 1)
    diagonal = jnp.maximum(diagonal, _METRIC_MEMORY * earlier.diagonal * shrinkage**2)
    # In this metric, equal relative changes cost the same.
    relative = ratio(jnp.mean(diagonal * x * x), x * x)
    return jnp.clip(relative, diagonal, _MOST_EXTRA_DAMPING * diagonal), EarlierMetric(diagonal, x)
