"""Interior steps on the subproblem, for a penalty that is piecewise quadratic in each coordinate.

Each step factorises the Hessian plus a diagonal. They number 5 to 20 whatever its condition, where
an active-set method would factorise again for each coordinate that joins or leaves the face. They
take no products: what rounding leaves is mended by the next subproblem.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array

from jaxprox.inner.base import Solution, Subproblem
from jaxprox.inner.central_path import Direction, Slacks, near_the_path
from jaxprox.numerics.vectors import LinearMap, epsilon, sums
from jaxprox.objective.work import Work
from jaxprox.penalties.kinks import Kinks, by_row
from jaxprox.penalties.pieces import pieces_of
from jaxprox.tracing.control import count, fori_loop, while_loop

ShiftedInverse: TypeAlias = Callable[[Array], LinearMap]
"""For any diagonal, the inverse of its sum with the model Hessian."""

# The first mu is what a coordinate would gain by so many of its own Newton steps, plus this share
# of a typical coordinate. With less, the early steps are short.
_OWN_STEPS, _USUAL_MOVE = 10, 0.05
# The steps have settled once the gap is this share of the gain, and likewise the first imbalance.
_SETTLED = 0.05
_MAX_STEPS = 60
# The Hessian may magnify what the last prox changes by about this, over the metric.
_MAGNIFICATION = 10


class _Point(NamedTuple):
    beyond: Array
    """From each kink to its coordinate."""
    step: Array
    multipliers: Array
    slacks: Slacks
    left: Array
    """The share of the first point's imbalance, which a full step would cancel."""


def solve_by_interior_steps(
    subproblem: Subproblem, inverse: ShiftedInverse, active: Array
) -> Solution:
    """The subproblem's solution, for a vector x and a model Hessian that is convex."""
    x, penalty, metric = subproblem.x, subproblem.penalty, jnp.asarray(subproblem.metric)
    pieces, eps = pieces_of(penalty, x), epsilon(x)
    assert pieces is not None
    kinks, ridge = pieces
    gradient = subproblem.gradient + ridge * x
    # Rounding may have taken this much from the Hessian's least eigenvalue.
    shift = ridge + (subproblem.regularization + 2 * x.size**0.5 * eps) * metric
    first = _first_point(kinks, x, gradient, metric)
    first_imbalance = gradient + by_row(first.multipliers)

    def on_the_kinks(at: _Point) -> Array:
        z = x + at.step
        return penalty.prox(z + (by_row(at.multipliers) + ridge * z) / metric, 1 / metric)

    def iterate(last: tuple[_Point, Array, Array, Array]) -> tuple[_Point, Array, Array, Array]:
        now, _, steps, _ = last
        weights = now.slacks.weights(kinks, metric[None] / eps**2)
        solve = inverse(by_row(weights) + shift)
        at = _moved(kinks, now, _direction(kinks, now, now.left * first_imbalance, weights, solve))

        imbalance, missed = at.left * first_imbalance, on_the_kinks(at) - (x + at.step)
        squared, curvature = sums(
            imbalance * (imbalance / metric) + _MAGNIFICATION**2 * missed * metric * missed,
            (imbalance - gradient - by_row(at.multipliers)) * at.step,
        )
        error_norm, gap = jnp.sqrt(squared), at.slacks.mu * at.slacks.room.size
        # A small error alone says little about flat directions.
        settled = (gap <= _SETTLED * curvature / 2) & (at.left <= _SETTLED)
        done = settled & (error_norm <= subproblem.accuracy.absolute)
        done |= at.slacks.mu < eps * first.slacks.mu
        return at, error_norm, steps + 1, ~done & (error_norm > 0) & (steps + 1 < _MAX_STEPS)

    start = first, first.left, count(), active
    end, error_norm, steps, _ = while_loop(lambda last: last[-1], iterate, start)
    failed = jnp.isnan(error_norm)
    y = jnp.where(failed, x, on_the_kinks(end))
    return Solution(y, error_norm, indefinite=failed, effort=0 * first.left, work=Work(steps))


def _first_point(kinks: Kinks, x: Array, gradient: Array, metric: Array) -> _Point:
    """The nearer x is to the solution, the smaller is mu, and the fewer are the steps."""
    beyond = x[None] - kinks.at
    y = kinks.nearest_subgradient(beyond, -gradient)
    imbalance = gradient + by_row(y)
    squares, steepest = sums(metric * x * x, largest=(abs(imbalance) / jnp.sqrt(metric),))
    gain = steepest * (_OWN_STEPS * steepest + _USUAL_MOVE * jnp.sqrt(squares / x.size))
    y, slacks = near_the_path(kinks, y + metric[None] * beyond, metric, gain, y)
    return _Point(beyond, jnp.zeros_like(x), y, slacks, jnp.ones_like(gain))


def _direction(
    kinks: Kinks, now: _Point, imbalance: Array, weights: Array, solve: LinearMap
) -> Direction:
    """Mehrotra's predictor and then his corrector, with one factor."""

    def improve(index: Array, last: Direction) -> Direction:
        wanted = jnp.where(index > 0, now.slacks.corrected_excess(kinks, last, 0.0), 0)
        missed = now.beyond + wanted[1] - wanted[0]
        dx = -solve(imbalance + by_row(weights * missed))
        return now.slacks.direction(kinks, dx, weights * (missed + dx[None]), wanted)

    return fori_loop(0, 2, improve, now.slacks.no_direction(now.step))


def _moved(kinks: Kinks, now: _Point, way: Direction) -> _Point:
    return _Point(
        beyond=now.beyond + way.size * way.dx[None],
        step=now.step + way.size * way.dx,
        multipliers=now.multipliers + way.size * way.dy,
        slacks=now.slacks.moved(kinks, way),
        left=(1 - way.size) * now.left,
    )
