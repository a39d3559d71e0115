"""Choosing the working set: the support, and the coordinates likeliest to join it.

The set is one of rows of x, each of which goes with a column of A.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.numerics.search import accelerating
from jaxprox.numerics.vectors import epsilon, number_true
from jaxprox.penalties import Penalty
from jaxprox.tracing.control import count, short_loop

# A zero joins if this multiple of its gradient would move it. On a path that gradient is the last
# solve's, so this lies between trusting it and the strong rule of Tibshirani and others.
_MARGIN = 1.04
# A gradient that is up to date needs to allow only for the step that is about to be taken.
_FRESH_MARGIN = 1.03
# Far from the solution most zeros would move. The set then holds this many rows, or this multiple
# of the support if that is more, and so reaches any size in a few rounds.
_FIRST_SIZE, _GROWTH = 64, 2
# The search for a margin that gives so many rows ends once it fills this share of the room.
_FULL_ENOUGH = 0.75
# It seldom takes more than a few trials, unless ties or a constraint make the count jump.
_USUAL_TRIALS, _MAX_TRIALS = 6, 40


class Screen(NamedTuple):
    members: Array
    """A mask of the rows of x."""
    complete: Array
    """Whether every row that the gradient would move is a member."""


class _Search(NamedTuple):
    margin: Array
    too_low: Array
    too_high: Array
    members: Array
    trials: Array
    running: Array


def support(x: Array) -> Array:
    """A mask of the rows of x that are not zero."""
    return _any_in_row(x != 0)


def screen(penalty: Penalty, x: Array, gradient: Array, limit: Array | int) -> Screen:
    """The rows to work on: the whole support, and others while there are fewer than `limit`.

    Only the prox is asked, so any penalty serves, and groups join whole.
    """
    nonzero, one = support(x), jnp.ones((), x.dtype)
    kept = number_true(nonzero).astype(x.dtype)
    most = jnp.maximum(_GROWTH * kept, _FIRST_SIZE)
    most = jnp.maximum(jnp.minimum(most, jnp.asarray(limit, x.dtype)), kept)
    least = kept + _FULL_ENOUGH * (most - kept)

    def attempt(last: _Search) -> _Search:
        margin = last.margin
        members = nonzero | _would_move(penalty, margin * gradient)
        size = number_true(members).astype(x.dtype)
        many, few = size > most, (size < least) & (last.trials > 0)
        too_low = jnp.where(few, margin, last.too_low)
        too_high = jnp.where(many, margin, last.too_high)
        running = (many | few) & (last.trials < _MAX_TRIALS) & (margin > epsilon(x) ** 2)
        following = jnp.where(
            too_low > 0, jnp.sqrt(too_low) * jnp.sqrt(too_high), accelerating(too_high)
        )
        return _Search(
            margin=jnp.where(running, following, jnp.where(few, too_high, margin)),
            too_low=too_low,
            too_high=too_high,
            # If no margin suits, too many rows are better than too few.
            members=jnp.where(few, last.members, members),
            trials=last.trials + 1,
            running=running,
        )

    start = _Search(_MARGIN * one, 0 * one, one, nonzero, count(), jnp.array(True))
    end = short_loop(lambda search: search.running, attempt, start, _USUAL_TRIALS)
    return Screen(end.members, complete=end.margin >= 1)


def trim(penalty: Penalty, x: Array, gradient: Array, members: Array) -> Array:
    """The `members` that still deserve a place, now that their gradient is up to date."""
    return members & (support(x) | _would_move(penalty, _FRESH_MARGIN * gradient))


def _would_move(penalty: Penalty, gradient: Array) -> Array:
    """The rows that this gradient would take off zero. That is the same for any step size."""
    return _any_in_row(penalty.prox(-gradient, jnp.ones((), gradient.dtype)) != 0)


def _any_in_row(flags: Array) -> Array:
    return flags if flags.ndim == 1 else jnp.any(flags, axis=1)
