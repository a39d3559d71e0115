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
from jaxprox.inner.central_path import Slacks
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
    step: Array
    multipliers: Array
    slacks: Slacks
    left: Array
    """The share of the first point's imbalance, which a full step would cancel."""


class _State(NamedTuple):
    point: _Point
    squared_error: Array
    """An estimate."""
    steps: Array
    running: Array


def solve_by_interior_steps(
    subproblem: Subproblem, inverse: ShiftedInverse, active: Array
) -> Solution:
    """The subproblem's solution, for a vector x and a model Hessian that is convex."""
    x, penalty, metric = subproblem.x, subproblem.penalty, jnp.asarray(subproblem.metric)
    # The zeros that pad a working set may lie outside the bounds.
    x = jnp.where(x == 0, penalty.prox(x, jnp.ones_like(metric)), x)
    pieces, eps = pieces_of(penalty, x), epsilon(x)
    assert pieces is not None
    kinks, ridge = pieces
    gradient = subproblem.gradient + ridge * x
    # Rounding may have taken this much from the Hessian's least eigenvalue.
    shift = ridge + (subproblem.regularization + 2 * x.size**0.5 * eps) * metric
    first = _first_point(kinks, x, gradient, metric)
    first_imbalance = gradient + by_row(first.multipliers)

    def iterate(last: _State) -> _State:
        weights = last.point.slacks.weights(kinks, metric[None] / eps**2)
        solve = inverse(by_row(weights) + shift)
        at = _step(kinks, x, last.point, last.point.left * first_imbalance, weights, solve)

        imbalance, slacks = at.left * first_imbalance, at.slacks
        # Of each pair, the one that is nearer zero is what the last prox will change.
        unit = metric[None, None]
        missed = jnp.minimum(slacks.excess * unit, slacks.room)
        of_forces, of_kinks, curvature = sums(
            imbalance * (imbalance / metric),
            by_row(by_row(missed * (missed / unit))),
            (imbalance - gradient - by_row(at.multipliers)) * at.step,
        )
        squared = of_forces + _MAGNIFICATION**2 * of_kinks
        # A small error alone says little about flat directions.
        settled = (slacks.mu * slacks.room.size <= _SETTLED * curvature / 2) & (at.left <= _SETTLED)
        done = settled & (jnp.sqrt(squared) <= subproblem.accuracy.absolute)
        goes_on = ~done & (slacks.mu / eps > first.slacks.mu) & (last.steps + 1 < _MAX_STEPS)
        return _State(at, squared, last.steps + 1, goes_on)

    start = _State(first, 0 * first.left, count(), active)
    end = while_loop(lambda state: state.running, iterate, start)
    z, failed = x + end.point.step, jnp.isnan(end.squared_error)
    y = penalty.prox(z + (by_row(end.point.multipliers) + ridge * z) / metric, 1 / metric)
    return Solution(
        y=jnp.where(failed, x, y),
        error_norm=jnp.sqrt(end.squared_error),
        indefinite=failed,
        effort=0 * first.left,
        work=Work(inner_steps=end.steps),
    )


def _first_point(kinks: Kinks, x: Array, gradient: Array, metric: Array) -> _Point:
    """The nearer x is to the solution, the smaller is mu, and the fewer are the steps."""
    beyond = x[None] - kinks.at
    y = kinks.nearest_subgradient(beyond, -gradient)
    imbalance = gradient + by_row(y)
    squares, steepest = sums(metric * x * x, largest=(abs(imbalance) / jnp.sqrt(metric),))
    mu = steepest * (_OWN_STEPS * steepest + _USUAL_MOVE * jnp.sqrt(squares / x.size))
    return _Point(jnp.zeros_like(x), *Slacks.near(kinks, y, beyond, mu, metric), jnp.ones_like(mu))


def _step(
    kinks: Kinks, x: Array, now: _Point, imbalance: Array, weights: Array, solve: LinearMap
) -> _Point:
    """Mehrotra's predictor and then his corrector, with one factor."""
    beyond = (x + now.step)[None] - kinks.at

    def aim(_: Array, last: tuple[Array, _Point]) -> tuple[Array, _Point]:
        wanted = last[0]
        missed = beyond + wanted[1] - wanted[0]
        dx = -solve(imbalance + by_row(weights * missed))
        way = now.slacks.direction(kinks, dx, weights * (missed + dx[None]), wanted)
        end = _Point(
            step=now.step + way.size * way.dx,
            multipliers=now.multipliers + way.size * way.dy,
            slacks=now.slacks.moved(kinks, way),
            left=(1 - way.size) * now.left,
        )
        return now.slacks.corrected_excess(kinks, way, end.slacks.mu), end

    return fori_loop(count(), count(2), aim, (jnp.zeros_like(now.slacks.room), now))[1]
