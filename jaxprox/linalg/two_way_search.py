"""A search along a path that shortens a step which fails, and lengthens one which does well."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.linalg.search import SUFFICIENT_DECREASE, accelerating
from jaxprox.linalg.vectors import epsilon, ratio
from jaxprox.tracing.control import select, while_loop

# An exact Newton step gains half of what its slope predicts. One that gains more was too short.
_TOO_SHORT = 0.55
# A doubling must add this share to the gain, or the step would run far out on a plateau.
_WORTH_DOUBLING = 1e-3
# This ends the doubling on an unbounded problem.
_LONGEST = 2.0**30


class _Sample(NamedTuple):
    size: Array
    fall: Array
    """Of the objective, from size zero."""


class _State(NamedTuple):
    best: _Sample
    """Its size is zero until a trial has passed."""
    x: Array
    shorter: _Sample
    """The best before that."""
    next_size: Array
    """Zero at the end."""
    is_last: Array


def two_way_search(
    trial: Callable[[Array], tuple[Array, Array]],
    start: Array,
    *,
    slope: Array,
    noise: Array,
    may_lengthen: Array | bool,
    active: Array,
) -> tuple[Array, Array]:
    """A size that passes Armijo's test and the point there, or else zero and `start`.

    `trial(size)` gives a point and the objective's fall to it, which is about `size * slope`.
    """

    def advance(state: _State) -> _State:
        size, best = state.next_size, state.best
        x, fall = trial(size)
        here, shortening = _Sample(size, fall), best.size == 0
        margin = noise + jnp.where(state.is_last, 0, _WORTH_DOUBLING * best.fall)
        passed = jnp.where(
            shortening,
            fall >= SUFFICIENT_DECREASE * size * slope - noise,
            fall > best.fall + margin,
        )
        too_short = may_lengthen & (size == 1) & (fall > _TOO_SHORT * slope + noise)
        doubles = jnp.where(shortening, too_short, size < _LONGEST)
        shorter = jnp.where(size > epsilon(size) ** 2, accelerating(size), 0)
        otherwise = jnp.where(shortening, shorter, _vertex(state.shorter, best, here))
        next_size = jnp.where(passed, jnp.where(doubles, 2 * size, 0), otherwise)
        return _State(
            *select(passed, (here, x, best), (best, state.x, state.shorter)),
            next_size=jnp.where(state.is_last, 0, next_size),
            is_last=~passed & ~shortening,
        )

    none = _Sample(jnp.zeros_like(slope), jnp.zeros_like(slope))
    first = _State(none, start, none, active.astype(slope.dtype), jnp.array(False))
    end = while_loop(lambda state: state.next_size > 0, advance, first)
    return end.best.size, end.x


def _vertex(before: _Sample, middle: _Sample, beyond: _Sample) -> Array:
    """The top of the parabola through three samples, or zero if they show none."""
    left, right = middle.size - before.size, beyond.size - middle.size
    rise, drop = right * (middle.fall - before.fall), left * (middle.fall - beyond.fall)
    top = middle.size + ratio(right * rise - left * drop, 2 * (rise + drop), jnp.inf)
    return jnp.where(top < beyond.size, top, 0)
