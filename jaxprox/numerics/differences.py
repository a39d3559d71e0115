"""A directional derivative by finite differences: the last resort, and only ever for curvature."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.numerics.vectors import dot, epsilon, ratio
from jaxprox.tracing.control import count, while_loop

# The step is eps to this power of x. That is shorter than is best for central differences, so that
# it also suits a function that varies on a far smaller scale than x.
_STEP_POWER = 0.4
# A coordinate counts as at least eps to this power of the largest, whose rounding it may meet.
_FLOOR_POWER = 0.3


class _Sides(NamedTuple):
    ahead: Array
    behind: Array
    step: Array
    evaluations: Array
    done: Array


def directional_difference(
    function: Callable[[Array], Array],
    x: Array,
    value: Array,
    direction: Array,
    is_resolved: Callable[[Array, Array], Array],
) -> Array:
    """The derivative along `direction` of a function of vectors, whose value at x is `value`.

    The step is relative to x, so that units do not matter. But x may be tiny by chance. If
    `is_resolved(change in x, change in value)` says that rounding hid the change, a second step
    takes x to be of order one. Where one side is outside the function's domain, the other serves.
    """
    eps, size = epsilon(x), jnp.max(jnp.abs(direction))
    unit = ratio(direction, size)
    magnitudes = jnp.abs(x) + eps**_FLOOR_POWER * jnp.max(jnp.abs(x))

    def step_for(magnitudes: Array) -> Array:
        return eps**_STEP_POWER * ratio(dot(magnitudes, jnp.abs(unit)), dot(unit, unit))

    # A loop, so that the function is compiled once.
    def evaluate(sides: _Sides) -> _Sides:
        forwards = sides.evaluations % 2 == 0
        step = step_for(jnp.where(sides.evaluations < 2, magnitudes, magnitudes + 1))
        found = function(x + jnp.where(forwards, step, -step) * unit)
        ahead = jnp.where(forwards, found, sides.ahead)
        change, sides_used = _across(ahead, value, found)
        resolved = is_resolved(sides_used * step * unit, change)
        done = ~forwards & (resolved | (sides.evaluations > 2))
        return _Sides(ahead, found, step, sides.evaluations + 1, done)

    start = _Sides(value, value, jnp.zeros_like(size), count(), size == 0)
    end = while_loop(lambda sides: ~sides.done, evaluate, start)
    change, sides_used = _across(end.ahead, value, end.behind)
    return size * ratio(change, sides_used * end.step)


def _across(ahead: Array, here: Array, behind: Array) -> tuple[Array, Array]:
    """The change over the sides that are finite, and their number."""
    has_ahead, has_behind = (jnp.isfinite(jnp.sum(side)) for side in (ahead, behind))
    change = jnp.where(has_ahead, ahead, here) - jnp.where(has_behind, behind, here)
    return change, has_ahead.astype(here.dtype) + has_behind.astype(here.dtype)
