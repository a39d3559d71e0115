"""Recognising an objective that falls for ever, towards a value that it never reaches.

A level of a Poisson model with no counts gives such a tail: `c + exp(x)`. Far down it the gradient
passes any tolerance, and the curvature vanishes with it. So the test takes the way that x has come,
and finds the part of it that has no curvature, by one step of inverse iteration. If g leaves that
direction open, f's slope along it decides.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.numerics import face
from jaxprox.numerics.vectors import dot, epsilon, number_true, sums
from jaxprox.objective.metric import DENSE_HESSIAN_SIZE
from jaxprox.objective.problem import Point, Problem
from jaxprox.objective.slope_profile import dies_away, downhill_slopes
from jaxprox.penalties import Penalty
from jaxprox.tracing.control import count, while_loop

# Inverse iteration is shifted by eps to this power, and finds a part that is this share of the way.
_SHIFT_POWER, _LEAST_SHARE = 0.5, 1e-3
# A direction is flat if its curvature, in the metric, is below eps to this power.
_FLAT_POWER = 0.3
# A way whose mean curvature, in the metric, is below this may have a flat part.
_LOW_MEAN_CURVATURE = 0.1
# g leaves a direction open if it lets this share of its squared length pass.
_OPEN = 0.8
# The largest float to this power is beyond any bound, and its square is in range.
_FAR_POWER = 0.45


class Journey(NamedTuple):
    """How a run came to its last point."""

    start: Array
    fall: Array
    """Of the objective, since the start."""
    last_step: Array


class Approach(NamedTuple):
    """What that journey shows of a tail."""

    way: Array
    """The part of it that g does not oppose."""
    length: Array
    """Of the whole way."""
    last_step: Array
    fades: Array
    """The coordinates whose own Newton steps are long. A plain f's metric fades along with them."""
    any_fades: Array
    moving: Array | None
    """For a large plain f, the coordinates whose last step was long. Its metric lags behind f."""
    suspect: Array
    """Whether anything points to a tail, so that the test is worth its cost."""

    def inverse_iteration(self, step: Array) -> face.RightSide:
        """The system whose solution is the way with its flat part magnified."""
        force = jnp.where(self.fades, 0, self.way / step)
        tolerance = jnp.where(self.suspect, _LEAST_SHARE * dot(force, self.way) ** 0.5, jnp.inf)
        return face.RightSide(-force, epsilon(force) ** _SHIFT_POWER, tolerance)


def approach_to(
    problem: Problem, point: Point, diagonal: Array, journey: Journey, thorough: Array | bool = True
) -> Approach:
    """`diagonal` is the metric. If `thorough`, no step need have shown the tail."""
    x, (start, fall, last_step) = point.x, journey
    # On `exp(x)` a Newton step changes x by this share, right up to underflow.
    long = -1 / math.log(float(jnp.finfo(x.dtype).tiny))
    began_here = fall <= epsilon(x) ** 0.5 * jnp.abs(point.fun)
    way = x if problem.is_datafit else jnp.where(began_here, x, x - start)
    (length,) = sums(jnp.abs(way))
    whole, way = way, unopposed_part(problem.g, way, length)
    # A ridge leaves a trace of every direction.
    way = jnp.where(jnp.abs(way) > epsilon(x) ** 2 * jnp.abs(whole), way, 0)
    fades = (jnp.abs(point.gradient) > long * diagonal * jnp.abs(way)) & (not problem.is_datafit)
    moving = jnp.abs(last_step) > long * jnp.abs(way)
    looks_far_out = _has_faded_samples(problem, point) if problem.is_datafit else began_here
    signs = fades | moving | (thorough & looks_far_out)
    is_large_function = not problem.is_datafit and x.size > DENSE_HESSIAN_SIZE
    if is_large_function:
        # CG may leave the tail alone in the last steps, so the way as a whole must show it.
        signs |= fall < _LOW_MEAN_CURVATURE * dot(way, diagonal * way)
    counts = sums(*((flags & (way != 0)).astype(x.dtype) for flags in (fades, signs)))
    return Approach(
        way=way,
        length=length,
        last_step=last_step,
        fades=fades,
        any_fades=counts[0] > 0,
        moving=moving if is_large_function else None,
        suspect=counts[1] > 0,
    )


def _has_faded_samples(problem: Problem, point: Point) -> Array:
    curvature = problem.loss_curvature(point.image)
    return jnp.min(curvature) < epsilon(curvature) ** 0.5 / curvature.size * jnp.abs(point.smooth)


def tail_directions(
    g: Penalty, x: Array, approach: Approach, magnified: Array, step: Array
) -> Array:
    """Directions in which a tail may lie, stacked, or zeros. `step` is one over the metric.

    Where many directions are flat, the last step is likelier to lie among those that fall.
    """
    way, fades = approach.way, approach.fades

    def project_way(line: Array) -> tuple[Array, Array]:
        line = jnp.where(fades, 0, line)
        opened = unopposed_part(g, line, approach.length)
        if not g.convex:
            # From afar it looks level everywhere, even if it grows as a logarithm.
            opened = jnp.where(jax.grad(g.finite_value)(x) == 0, opened, 0)
        along, whole, passed = sums(way * line / step, line**2 / step, opened**2 / step)
        is_open = (along > 0) & (passed > _OPEN * whole)
        return along / whole, jnp.where(is_open, along / whole * opened, 0)

    lines = [magnified, approach.last_step]
    if approach.moving is not None:
        lines.append(jnp.where(approach.moving, way, 0))
    factors, parts = jax.vmap(project_way)(jnp.stack(lines))
    # Inverse iteration has divided the flattest part by its curvature.
    is_flat = factors[0] < epsilon(way) ** _FLAT_POWER
    # Where f fades as a whole, so does the metric, and the way itself is the best guess.
    number = jax.lax.broadcasted_iota(jnp.int32, parts.shape, 0)
    as_it_is = fades[None] | ((number == 1) & approach.any_fades & ~is_flat)
    # The last line is for when the metric lags, and so cannot tell what is flat.
    directions = jnp.where(as_it_is, way[None], jnp.where(is_flat | (number == 2), parts, 0))
    return jnp.where(approach.suspect, directions, 0)


def unopposed_part(penalty: Penalty, direction: Array, length: Array) -> Array:
    """The nearest direction in which the penalty stops rising, however weak or wide it is.

    Seen from far enough, and with a long enough step, the prox is the projection on those.
    `length` need give only the direction's order of magnitude.
    """
    far = float(jnp.finfo(direction.dtype).max) ** _FAR_POWER
    length += 1 / far
    # A longer step would leap over the plateau of a penalty that levels off.
    step = jnp.asarray(far**2 if penalty.convex else far, direction.dtype)
    return penalty.prox(direction * (far / length), step) * (length * (1 / far))


def has_a_tail(problem: Problem, point: Point, directions: Array) -> tuple[Array, Array]:
    """Whether f has a tail through `point` along any of `directions`, and the products spent."""
    smooth = problem._replace(g=problem.penalty)

    def follow(last: tuple[Array, Array]) -> tuple[Array, Array]:
        left, products = last
        slopes, spent = downhill_slopes(smooth, point, directions[len(directions) - left])
        return jnp.where(dies_away(slopes, point.smooth), -1, left - 1), products + spent

    # The count of directions that are left to try turns negative at a tail.
    first = len(directions) * count(number_true(directions != 0) > 0), count()
    left, products = while_loop(lambda last: last[0] > 0, follow, first)
    return left < 0, products
