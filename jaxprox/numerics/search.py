"""Searches along a line."""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxprox.numerics.vectors import epsilon, ratio
from jaxprox.tracing.control import count, short_loop, while_loop

T = TypeVar("T")

SUFFICIENT_DECREASE = 1e-4
"""The share of the predicted gain that a step must achieve: Armijo's usual choice."""

# A near-exact search ends when the slope is this share of the first, as nonlinear CG needs.
_FLAT_SLOPE = 0.1
# Its secant steps keep this share of the bracket from each end, so that the bracket must shrink.
_BRACKET_MARGIN = 0.1
# Until there is a bracket, a trial goes at most this many times as far as the last.
_MAX_EXTENSION = 4
# It nearly always takes under five trials; this cap ends one that rounding has spoiled.
_MAX_SECANT_TRIALS = 20


class Search(NamedTuple, Generic[T]):
    """`size` is zero if no trial passed; `outcome` is that of the last trial."""

    size: Array
    outcome: T
    trials: Array


def accelerating(size: Array) -> Array:
    """Halve at first, then shrink ever faster, so that a wild step costs few trials."""
    return size * jnp.minimum(0.5, jnp.sqrt(size))


def backtrack(
    trial: Callable[[Array], tuple[Array, Any]],
    shrink: Callable[[Array], Array],
    dtype: Any,
    *,
    outcome: Any = None,
    active: Any = True,
    least_size: Array | None = None,
    max_trials: int = 10_000,
) -> Search:
    """The first of the sizes 1, shrink(1), ... at which `trial(size)` gives `(True, outcome)`.

    The `outcome` argument comes back if the search is not active. It gives up once a size has
    failed that is at most `least_size`, by default eps squared.
    """
    one = jnp.ones((), dtype)
    least = epsilon(one) ** 2 if least_size is None else least_size

    def attempt(last: Search) -> Search:
        passed, outcome = trial(-last.size)
        may_go_on = (last.trials + 1 < max_trials) & (-last.size > least)
        size = jnp.where(passed, -last.size, jnp.where(may_go_on, -shrink(-last.size), 0))
        return Search(size, outcome, last.trials + 1)

    # A size that is still to be tried is carried as its negative.
    first = Search(jnp.where(active & (least < 1), -one, 0), outcome, count())
    return short_loop(lambda search: search.size < 0, attempt, first)


class _Bracket(NamedTuple):
    ends: Array
    """A size and the slope there: below the minimum, and above it."""
    size: Array
    trials_left: Array


def near_exact_search(
    rise_at: Callable[[Array], Array], *, slope: Array, first_size: Array, active: Array
) -> Array:
    """Minimise a convex function along a line, by secants of its slope. Gives the size.

    The slope is `slope` at zero, and `rise_at(size)` more further on. Uphill, or where
    that is not finite, the size is zero.
    """

    def narrow(last: _Bracket) -> _Bracket:
        size, rise = last.size, rise_at(last.size)
        here = jnp.stack([size, slope + rise])
        replaces = (here[1] < 0) == jnp.array([True, False])
        ends = jnp.where(replaces[:, None], here[None], last.ends)
        (low, low_slope), (high, high_slope) = ends
        share = jnp.clip(low_slope / (low_slope - high_slope), _BRACKET_MARGIN, 1 - _BRACKET_MARGIN)
        beyond = size * jnp.minimum(_MAX_EXTENSION, ratio(-slope, rise, _MAX_EXTENSION))
        following = jnp.where(jnp.isfinite(high), low + share * (high - low), beyond)
        left = jnp.where(jnp.abs(here[1]) > -_FLAT_SLOPE * slope, last.trials_left - 1, 0)
        size, sound = jnp.where(left > 0, following, size), jnp.isfinite(rise)
        return _Bracket(ends, jnp.where(sound, size, 0), jnp.where(sound, left, 0))

    zero, descends = jnp.zeros_like(slope), active & (slope < 0)
    ends = jnp.array([[zero, slope], [zero + jnp.inf, zero]])
    first = _Bracket(ends, jnp.where(descends, first_size, 0), _MAX_SECANT_TRIALS * count(descends))
    return while_loop(lambda bracket: bracket.trials_left > 0, narrow, first).size
