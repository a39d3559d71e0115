"""The default rule's last test: is there descent that a diagonal metric cannot see?

Where columns are nearly collinear, as one of Unix seconds is with a column of ones, the residual
can be tiny far from the minimiser: each coordinate alone gains nothing, but together they gain
much. So before success is claimed, CG looks for a Newton step on the face. It works with products,
which keep the digits that a Gram matrix would lose. Where the Hessian is at hand as a matrix, it
also shows whether x is a saddle.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.numerics import face
from jaxprox.numerics.search import Search, accelerating, backtrack
from jaxprox.numerics.vectors import LinearMap, dot, epsilon, norm, ratio, sums
from jaxprox.objective.flat_tail import Approach
from jaxprox.objective.metric import Metric, hessian_point, prox_step
from jaxprox.objective.problem import Point, Problem
from jaxprox.objective.stopping import Stationarity, root_objective
from jaxprox.objective.work import Work
from jaxprox.penalties import Penalty
from jaxprox.penalties.subgradients import sharpen
from jaxprox.tracing.control import count, fori_loop, only_when, select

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
# A plain f has no columns to keep its digits, so x's rounding may be only eps to this power of S.
_PLAIN_ROUNDING_POWER = 1 / 3


class SaddleTest(NamedTuple):
    matrix: Callable[[Array], Array]
    """Gives the Hessian, from x."""
    needed: Array
    cost: int


class Hessian(NamedTuple):
    product: LinearMap
    cost: Array | float
    """In products with all of A."""
    saddle: SaddleTest | None = None
    """If it is small and may be indefinite."""


class HiddenDescent(NamedTuple):
    """If `found`, x is lower than any point so far."""

    x: Array
    found: Array
    suspected: Array
    """Whether there are signs of a large gain all the same, so that success would be premature."""
    magnified: Array
    """The approach after inverse iteration, which shares this test's CG."""
    work: Work


class _Lead(NamedTuple):
    """A direction to search along."""

    change: Array
    """In the argument of the prox."""
    promising: Array
    believed_gain: Array
    """What a full step need only gain, if gradients vouch for it."""
    least_size: Array


def find_hidden_descent(
    problem: Problem,
    point: Point,
    *,
    diagonal: Array,
    hessian: Hessian,
    stationarity: Stationarity,
    lowest: Array,
    last_fall: Array,
    approach: Approach | None,
    active: Array,
) -> HiddenDescent:
    """Look from `point` for an objective clearly below `lowest`.

    `diagonal` is the metric, and `last_fall` is what the step to `point` gained.
    """
    penalty, eps, scale = problem.penalty, epsilon(point.x), root_objective(point)
    noise = stationarity.objective_noise
    clear_gain = least_gain(point) + noise

    step = prox_step(penalty, diagonal)
    v = point.x - step * point.gradient
    y = penalty.prox(v, step)
    subgradient = sharpen(penalty, y, (v - y) / step, step)
    error = point.gradient + subgradient
    jacobian = penalty.prox_jacobian(v, step)
    system = face.System.of(hessian.product, jacobian, step, error, penalty.separable)
    max_steps = min(_MAX_CG_STEPS, 4 * point.x.size + 10)
    due = active & (scale**2 > clear_gain) & _may_be_collinear(problem)
    depth = jnp.where(due, search_depth(point, stationarity), jnp.inf)
    sides = [face.RightSide(error, 0.0, depth)]
    if approach is not None:
        sides.append(approach.inverse_iteration(step))
    newton, *magnified = face.solve_each_by_cg(system, sides, max_steps)
    cg_steps = sum((each.cg_steps for each in magnified), newton.cg_steps)
    slope = -dot(error, newton.direction)
    # Curvature may fall steeply along the step, as that of x**1.5 does near zero. So a short step
    # is stretched until its slope alone would give a clear gain: if that fails, there is none.
    stretch = 1.0 if problem.is_datafit else jnp.maximum(ratio(4 * clear_gain, slope), 1)
    # Gradients can show a gain that the objective's rounding hides. It is believed if it is in
    # the first half of the objective's digits, and more than the rounding of x would cause.
    large_gain = eps**0.5 * scale**2 + (_X_ROUNDINGS * eps * stationarity.problem_scale) ** 2
    believed = slope > large_gain

    def search_along(lead: _Lead, active: Array, otherwise: Array) -> Search:
        def trial(size: Array) -> tuple[Array, Array]:
            x = penalty.prox(point.x + step * subgradient + size * lead.change, step)
            gain = lowest - problem.value(x, problem.image(x))
            return (gain > clear_gain) | ((size == 1) & (gain > lead.believed_gain - noise)), x

        return backtrack(
            trial,
            accelerating,
            point.x.dtype,
            outcome=otherwise,
            active=active & lead.promising,
            least_size=lead.least_size,
            max_trials=_MAX_TRIALS,
        )

    lead = _Lead(
        change=stretch * (newton.direction + step * newton.subgradient_change),
        promising=believed | (stretch * slope > clear_gain),
        believed_gain=jnp.where(believed, slope / 4, jnp.inf),
        least_size=jnp.minimum(ratio(clear_gain, stretch * slope), 0.5),
    )
    saddle, products = hessian.saddle, count()
    if saddle is None:
        search = search_along(lead, active, point.x)
    else:
        needed = active & saddle.needed
        loose = _with_loose_kinks(system, penalty, v, step) if penalty.separable else system

        def way_down(x: Array) -> Array:
            return _way_off_a_saddle(loose, saddle.matrix(x), scale)

        down = only_when(needed, way_down, point.x, jnp.zeros_like(v))
        search = _first_to_succeed(search_along, lead, down, active)
        products = count(needed) * saddle.cost
    products += count(jnp.ceil(cg_steps.astype(step.dtype) * hessian.cost))
    products += search.trials * problem.image_cost
    work = Work(cg_steps=cg_steps, products=products)
    # Kinks may have spoiled the search, or CG may have run out before it saw what Newton's steps
    # still see. A plain f can leave its quadratic model at once, so there the search decides.
    unfinished = (newton.cg_steps >= max_steps) & (last_fall > large_gain)
    suspected = (believed | unfinished) & problem.is_datafit
    flat = magnified[0].direction if magnified else point.x
    return HiddenDescent(search.outcome, search.size > 0, suspected, flat, Work.none().plus(work))


def _with_loose_kinks(system: face.System, penalty: Penalty, v: Array, step: Array) -> face.System:
    """Add to the face any coordinate that rests at a kink with no force holding it there."""
    ones = jnp.ones_like(v)
    nudge = _X_ROUNDINGS * epsilon(v) * jnp.abs(v) + float(jnp.finfo(v.dtype).tiny) ** 0.5
    sides = jax.vmap(lambda v: penalty.prox_jacobian(v, step)(ones))(
        jnp.stack([v + nudge, v - nudge])
    )
    return system._replace(projector=jnp.maximum(*sides).__mul__)


def _way_off_a_saddle(system: face.System, matrix: Array, scale: Array) -> Array:
    """A change along the most negative curvature, or zero if there is none."""
    root = system.root

    def scaled(v: Array) -> Array:
        return root * (matrix @ (root * v).ravel()).reshape(v.shape)

    curvature, unit = face.least_curvature(system._replace(hessian=scaled))
    change = unit.direction + root**2 * unit.subgradient_change
    # Far enough to gain the objective's whole size. An objective of zero has no size to go by.
    length = jnp.where(scale > 0, ratio(scale, jnp.sqrt(abs(curvature))), ratio(1, norm(change)))
    return jnp.where(curvature < -(epsilon(scale) ** 0.5), length * change, 0)


def _first_to_succeed(
    search_along: Callable[[_Lead, Array, Array], Search], lead: _Lead, down: Array, active: Array
) -> Search:
    """Along `lead`, then both ways along `down`, since a bound may block one.

    It is a loop so that f is compiled once.
    """
    zero = jnp.zeros((), down.dtype)

    def attempt(turn: Array, last: Search) -> Search:
        way = _Lead(jnp.where(turn == 1, down, -down), jnp.any(down != 0), zero + jnp.inf, zero)
        due = active & (last.size == 0)
        found = search_along(select(turn == 0, lead, way), due, last.outcome)
        return found._replace(size=last.size + found.size, trials=last.trials + found.trials)

    return fori_loop(0, 3, attempt, Search(zero, down, count()))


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
    if metric.jacobian is None:
        hessian = problem.hessian(hessian_point(point, metric))
    else:
        hessian = metric.jacobian.gram_product(problem.loss_hessian)
    size_squared, curvature = sums(metric.diagonal * x * x, x * hessian(x))
    rounding = epsilon(x) * jnp.sqrt(size_squared)
    # Where f curves downwards, as it does beside a pole, there is no fit to be exact.
    predictions = jnp.sqrt(jnp.maximum(curvature, 0))
    is_plain = not (problem.is_datafit or problem.is_model_fit)
    share = epsilon(x) ** _PLAIN_ROUNDING_POWER if is_plain else half_the_digits
    return rounding > share * root_objective(point) + half_the_digits**2 * predictions
