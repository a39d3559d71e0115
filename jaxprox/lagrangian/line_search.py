"""A line search for a function whose curvature jumps, as it does where a row becomes active."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.numerics.search import SUFFICIENT_DECREASE, Search
from jaxprox.numerics.vectors import ratio
from jaxprox.tracing.control import count, select, while_loop

# The search ends where the slope is this share of the first.
_FLAT_SLOPE = 0.3
# A trial keeps this share of the bracket from its ends, so that the bracket must shrink.
_MARGIN = 1e-3
# The share of the bracket to try when its far end gives no usable slope.
_BLIND_SHARE = 0.2
# From this many trials on, one that is too high at least halves the bracket.
_TRIALS_BEFORE_HALVING = 3
# Blind trials have cut the step by 1e-17 by then.
_MAX_TRIALS = 25


class Trial(NamedTuple):
    """The function at one step size. Its value is NaN if no step could start there."""

    size: Array
    value: Array
    slope: Array


class _Bracket(NamedTuple):
    found: Search
    low: Trial
    high: Trial
    next_size: Array
    running: Array


def search_line(
    try_size: Callable[[Array], tuple[Trial, Any]],
    origin: Trial,
    outcome: Any,
    *,
    noise: Array,
    active: Array,
    nearly_full: float = 1.0,
) -> Search:
    """About the lowest point up to size 1, or else zero with the `outcome` that was given.

    `noise` is the rounding error of a value. If the full step is not finite, the size `nearly_full`
    takes its place.
    """
    flat = -_FLAT_SLOPE * origin.slope + noise

    def narrow(bracket: _Bracket) -> _Bracket:
        size, trials = bracket.next_size, bracket.found.trials + 1
        here, outcome = try_size(size)
        lower = here.value <= origin.value + SUFFICIENT_DECREASE * size * origin.slope + noise
        done = lower & (here.slope <= flat) & ((size >= nearly_full) | (here.slope >= -flat))
        low, high = select(lower & (here.slope < 0), (here, bracket.high), (bracket.low, here))
        found = select(lower, Search(size, outcome, trials), bracket.found._replace(trials=trials))
        following = _between(low, high)
        # An exponential looks like a kink just short of the far end, again and again.
        creeps = ~lower & (trials >= _TRIALS_BEFORE_HALVING)
        following = jnp.where(creeps, jnp.minimum(following, (low.size + high.size) / 2), following)
        if nearly_full < 1:
            following = jnp.where((size == 1) & jnp.isnan(here.value), nearly_full, following)
        return _Bracket(found, low, high, following, ~done & (trials < _MAX_TRIALS))

    first = _Bracket(Search(origin.size, outcome, count()), origin, origin, origin.size + 1, active)
    return while_loop(lambda bracket: bracket.running, narrow, first).found


def _between(low: Trial, high: Trial) -> Array:
    """The minimiser of a function that is straight up to a kink, and a parabola from there."""
    width, turn = high.size - low.size, high.slope - low.slope
    curved = ratio(2 * (high.value - low.value - low.slope * width), turn * width)
    curved = jnp.where(curved > 0, jnp.minimum(curved, 1), 1)
    share = jnp.clip(1 - curved * high.slope / turn, _MARGIN, 1 - _MARGIN)
    return low.size + width * jnp.where((high.slope > 0) & (share > 0), share, _BLIND_SHARE)
