"""A line search for a function whose curvature jumps, as it does where a row becomes active."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.lagrangian.function import Evaluated, Lagrangian
from jaxprox.numerics.search import SUFFICIENT_DECREASE
from jaxprox.numerics.vectors import dot, ratio
from jaxprox.tracing.control import count, select, while_loop

# The search ends where the slope is this share of the first.
_FLAT_SLOPE = 0.3
# A trial keeps this share of the bracket from its ends, so that the bracket must shrink.
_MARGIN = 1e-3
# The share of the bracket to try when its far end gives no usable slope.
_BLIND_SHARE = 0.2
# Blind trials have cut the step by 1e-17 by then.
_MAX_TRIALS = 25


class _End(NamedTuple):
    size: Array
    value: Array
    slope: Array


class Search(NamedTuple):
    """`size` is zero, and `at` the start, if no trial passed."""

    at: Evaluated
    size: Array
    trials: Array


class _Bracket(NamedTuple):
    found: Search
    low: _End
    high: _End
    next_size: Array
    running: Array


def search_towards(
    lagrangian: Lagrangian, start: Evaluated, y: Array, noise: Array, active: Array
) -> Search:
    """About the lowest point from `start` to y. `noise` is the rounding error of a value.

    The slope of g is taken as that of its chord, which lies above it.
    """
    direction = y - start.x
    rise = lagrangian.problem.penalty.finite_value(y) - start.point.penalty_value
    first_slope = jnp.minimum(dot(start.gradient, direction) + rise, 0)
    flat = -_FLAT_SLOPE * first_slope + noise

    def narrow(bracket: _Bracket) -> _Bracket:
        size, trials = bracket.next_size, bracket.found.trials + 1
        # A full step lands on y itself, with its exact zeros.
        at = lagrangian.evaluate(jnp.where(size == 1, y, start.x + size * direction))
        here = _End(size, at.value, dot(at.gradient, direction) + rise)
        enough = start.value + SUFFICIENT_DECREASE * size * first_slope + noise
        lower = at.is_finite & (at.value <= enough)
        done = lower & (here.slope <= flat) & ((size == 1) | (here.slope >= -flat))
        low, high = select(lower & (here.slope < 0), (here, bracket.high), (bracket.low, here))
        found = select(lower, Search(at, size, trials), bracket.found._replace(trials=trials))
        return _Bracket(found, low, high, _between(low, high), ~done & (trials < _MAX_TRIALS))

    zero = jnp.zeros_like(rise)
    origin = _End(zero, start.value, first_slope)
    first = _Bracket(Search(start, zero, count()), origin, origin, zero + 1, active)
    return while_loop(lambda bracket: bracket.running, narrow, first).found


def _between(low: _End, high: _End) -> Array:
    """The minimiser of a function that is straight up to a kink, and a parabola from there."""
    width, turn = high.size - low.size, high.slope - low.slope
    curved = ratio(2 * (high.value - low.value - low.slope * width), turn * width)
    curved = jnp.where(curved > 0, jnp.minimum(curved, 1), 1)
    share = jnp.clip(1 - curved * high.slope / turn, _MARGIN, 1 - _MARGIN)
    return low.size + width * jnp.where((high.slope > 0) & (share > 0), share, _BLIND_SHARE)
