"""Armijo's search: it shortens a step which fails, and may lengthen one which does well."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.numerics.search import SUFFICIENT_DECREASE, accelerating, backtrack
from jaxprox.numerics.vectors import epsilon, ratio
from jaxprox.tracing.control import select, while_loop

# An exact Newton step gains half of what its slope predicts. One that gains more was too short.
_TOO_SHORT = 0.55
# A doubling must add this share to the gain, or the step would run far out on a plateau.
_WORTH_DOUBLING = 1e-3
# This ends the doubling on an unbounded problem.
_LONGEST = 2.0**30


class _State(NamedTuple):
    samples: Array
    """A size and the objective's fall to it: for the best trial, and for the best before that.

    The sizes are zero until a trial has passed.
    """
    x: Array
    next_size: Array
    """Zero at the end."""
    is_last: Array


def armijo_search(
    point_at: Callable[[Array], Array],
    fall_to: Callable[[Array, Array], Array],
    start: Array,
    *,
    slope: Array,
    noise: Array,
    may_lengthen: Array | bool | None,
    active: Array,
) -> tuple[Array, Array]:
    """A size that passes Armijo's test and the point there, or else zero and `start`.

    `fall_to(size, point_at(size))` is the objective's fall, which is about `size * slope`. If
    `may_lengthen` is None, the program has no code for lengthening.
    """

    def is_sufficient(size: Array, fall: Array) -> Array:
        return fall >= SUFFICIENT_DECREASE * size * slope - noise

    def trial(size: Array) -> tuple[Array, None]:
        return is_sufficient(size, fall_to(size, point_at(size))), None

    if may_lengthen is None:
        size = backtrack(trial, accelerating, slope.dtype, active=active).size
        return size, jnp.where(size > 0, point_at(size), start)

    def advance(state: _State) -> _State:
        size, (best, before) = state.next_size, state.samples
        x = point_at(size)
        fall = fall_to(size, x)
        here, (best_size, best_fall) = jnp.stack([size, fall]), best
        shortening = best_size == 0
        margin = noise + jnp.where(state.is_last, 0, _WORTH_DOUBLING * best_fall)
        passed = jnp.where(shortening, is_sufficient(size, fall), fall > best_fall + margin)
        too_short = may_lengthen & (size == 1) & (fall > _TOO_SHORT * slope + noise)
        doubles = jnp.where(shortening, too_short, size < _LONGEST)
        shorter = jnp.where(size > epsilon(size) ** 2, accelerating(size), 0)
        otherwise = jnp.where(shortening, shorter, _vertex(before, best, here))
        next_size = jnp.where(passed, jnp.where(doubles, 2 * size, 0), otherwise)
        return _State(
            *select(passed, (jnp.stack([here, best]), x), (state.samples, state.x)),
            next_size=jnp.where(state.is_last, 0, next_size),
            is_last=~passed & ~shortening,
        )

    first = _State(
        jnp.zeros((2, 2), slope.dtype), start, active.astype(slope.dtype), jnp.array(False)
    )
    end = while_loop(lambda state: state.next_size > 0, advance, first)
    return end.samples[0, 0], end.x


def _vertex(before: Array, middle: Array, beyond: Array) -> Array:
    """The top of the parabola through three samples, or zero if they show none."""
    (left, gained), (right, added) = middle - before, beyond - middle
    rise, drop = right * gained, -left * added
    top = middle[0] + ratio(right * rise - left * drop, 2 * (rise + drop), jnp.inf)
    return jnp.where(top < beyond[0], top, 0)
