"""The default rule's last test: is there descent that a diagonal metric cannot see?

Where columns are nearly collinear, as one of Unix seconds is with a column of ones, the residual
can be tiny far from the minimiser: each coordinate alone gains nothing, but together they gain
much. So before success is claimed, CG looks for a Newton step on the face. It works with products,
which keep the digits that a Gram matrix would lose.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.linalg import face
from jaxprox.linalg.search import accelerating, backtrack
from jaxprox.linalg.vectors import LinearMap, dot, epsilon, norm, ratio
from jaxprox.objective.metric import Metric, hessian_point, prox_step
from jaxprox.objective.problem import Point, Problem
from jaxprox.objective.stopping import Stationarity, root_objective
from jaxprox.objective.work import Work
from jaxprox.penalties.subgradients import sharpen
from jaxprox.tracing.control import count

# A gain counts if it is this share of the objective, or in float32 this many of its roundings.
_LEAST_GAIN, _LEAST_GAIN_ROUNDINGS = 1e-10, 64
# CG runs to this multiple of S, and so sees columns that differ in their twelfth digit;
_DEPTH = 1e-13
# but not below this many roundings, where repeated columns would look like distinct ones.
_DEPTH_ROUNDINGS = 2
# A hidden direction shows within a few dozen steps, unless the rest is ill conditioned too.
_MAX_CG_STEPS = 100
# A solution is held to within about this many roundings of x.
_X_ROUNDINGS = 2
# The sizes have fallen to 1e-7 by then.
_MAX_TRIALS = 9


class Hessian(NamedTuple):
    product: LinearMap
    cost: Array | float
    """In products with all of A."""


class Descent(NamedTuple):
    """If `found`, x is lower than any point so far."""

    x: Array
    found: Array
    work: Work


def find_hidden_descent(
    problem: Problem,
    point: Point,
    *,
    diagonal: Array,
    hessian: Hessian,
    stationarity: Stationarity,
    lowest: Array,
    active: Array,
) -> Descent:
    """Look from `point` for an objective clearly below `lowest`. `diagonal` is the metric."""
    penalty, eps, scale = problem.penalty, epsilon(point.x), root_objective(point)
    noise = stationarity.objective_noise
    clear_gain = least_gain(point) + noise

    step = prox_step(penalty, diagonal)
    v = point.x - step * point.gradient
    y = penalty.prox(v, step)
    subgradient = sharpen(penalty, y, (v - y) / step, step)
    error = point.gradient + subgradient
    newton = face.solve_by_cg(
        face.System.of(
            hessian.product, penalty.prox_jacobian(v, step), step, error, penalty.separable
        ),
        tolerance=search_depth(point, stationarity),
        max_steps=min(_MAX_CG_STEPS, 4 * point.x.size + 10),
        active=active & (scale**2 > clear_gain) & _may_be_collinear(problem),
    )
    slope = -dot(error, newton.direction)
    # Curvature may fall steeply along the step, as that of x**1.5 does near zero. So a short step
    # is stretched until its slope alone would give a clear gain: if that fails, there is none.
    stretch = 1.0 if problem.is_datafit else jnp.maximum(ratio(4 * clear_gain, slope), 1)
    # Gradients can show a gain that the objective's rounding hides. It is believed if it is in
    # the first half of the objective's digits, and more than the rounding of x would cause.
    believed = slope > eps**0.5 * scale**2 + (_X_ROUNDINGS * eps * stationarity.problem_scale) ** 2

    def trial(size: Array) -> tuple[Array, Array]:
        change = newton.direction + step * newton.subgradient_change
        x = penalty.prox(point.x + step * subgradient + size * stretch * change, step)
        gain = lowest - problem.value(x, problem.image(x))
        return (gain > clear_gain) | (believed & (size == 1) & (gain > slope / 4 - noise)), x

    search = backtrack(
        trial,
        accelerating,
        point.x.dtype,
        outcome=point.x,
        active=active & (believed | (stretch * slope > clear_gain)),
        least_size=jnp.minimum(ratio(clear_gain, stretch * slope), 0.5),
        max_trials=_MAX_TRIALS,
    )
    products = count(jnp.ceil(newton.cg_steps.astype(step.dtype) * hessian.cost))
    products += search.trials * problem.image_cost
    work = Work(cg_steps=newton.cg_steps, products=products)
    return Descent(search.outcome, search.size > 0, Work.none().plus(work))


def least_gain(point: Point) -> Array:
    """The least fall in the objective that is worth another step."""
    return max(_LEAST_GAIN, _LEAST_GAIN_ROUNDINGS * epsilon(point.x)) * root_objective(point) ** 2


def _may_be_collinear(problem: Problem) -> bool:
    """Orthonormal rows, unweighted, have no small singular values for descent to hide in."""
    return not (problem.is_datafit and problem.A.orthonormal_rows and problem.loss.weights is None)


def search_depth(point: Point, stationarity: Stationarity) -> Array:
    """The scaled residual that CG must reach. Below it, a point needs no search."""
    scale = root_objective(point)
    # Where x is large beside S, curvature as low as their ratio squared is already in play.
    needed = _LEAST_GAIN**0.5 * ratio(scale, stationarity.problem_scale)
    return scale * jnp.maximum(jnp.minimum(needed, _DEPTH), _DEPTH_ROUNDINGS * epsilon(scale))


def is_lost_in_cancellation(problem: Problem, point: Point, metric: Metric) -> Array:
    """Whether x's entries are so large, and cancel so closely, that their rounding spoils f.

    No test can then tell a minimiser from its neighbours. An exact fit is not such a case: its
    objective is all rounding, but beside predictions that are known to many digits.
    """
    x, half_the_digits = point.x, epsilon(point.x) ** 0.25
    rounding = epsilon(x) * norm(jnp.sqrt(metric.diagonal) * x)
    predictions = jnp.sqrt(jnp.abs(dot(x, problem.hessian(hessian_point(point, metric))(x))))
    return rounding > half_the_digits * (root_objective(point) + half_the_digits * predictions)
