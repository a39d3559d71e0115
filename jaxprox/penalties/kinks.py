"""A piecewise linear penalty as a sum of kinks.

A *kink* adds `high * (z - at)` to the right of `at`, and `low * (z - at)` to its left. So its
multiplier lies from `low` to `high`. An infinite slope makes it a bound, and two make it an
equation. A row of a box has two kinks.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.penalties import L1, BoundedL1, Box, NonNegative, Penalty, Pinball, Zero
from jaxprox.penalties.blockwise import Blockwise
from jaxprox.penalties.weights import finite_part, is_pinned
from jaxprox.tracing.control import count

Kink = tuple[Any, Any, Any]


class Kinks(NamedTuple):
    """Arrays with a column for each entry that is penalised, its *row*. Spare kinks are flat."""

    at: Array
    low: Array
    high: Array

    @property
    def exist(self) -> Array:
        return self.low < self.high

    @property
    def finite_sides(self) -> Array:
        """For the right side of each kink and then the left, whether a row may lie there."""
        return jnp.isfinite(jnp.stack([self.high, self.low])) & self.exist[None]

    def side_of(self, pushed: Array) -> Array:
        """Where the prox leaves each row, given `y + r beyond`: 1 right, -1 left and 0 held."""
        return jnp.where((pushed >= self.high) | ~self.exist, count(1), -count(pushed <= self.low))

    def violation(self, beyond: Array) -> Array:
        """How far rows that are so far `beyond` the kinks lie on a side of infinite slope."""
        return jnp.where(jnp.isinf(self._slope(beyond)), abs(beyond), 0)

    def value(self, beyond: Array, price: Array | float = 0.0) -> Array:
        """What each kink adds there, with `price` in place of an infinite slope."""
        slope = self._slope(beyond)
        return jnp.where(jnp.isinf(slope), price * abs(beyond), slope * beyond)

    def nearest_subgradient(self, beyond: Array, wanted: Array) -> Array:
        """A multiplier for each kink, whose sum over a row is as near `wanted` as it can be."""
        low = jnp.where(beyond > 0, self.high, self.low)
        high = jnp.where(beyond < 0, self.low, self.high)
        least = jnp.clip(0, low, high)
        left, shares = wanted - by_row(least), []
        for own, own_low, own_high in zip(least, low, high, strict=True):
            shares.append(jnp.clip(own + left, own_low, own_high))
            left -= shares[-1] - own
        return jnp.stack(shares)

    def _slope(self, beyond: Array) -> Array:
        return jnp.where(beyond > 0, self.high, self.low)


def by_row(array: Array) -> Array:
    """The sum over each row's kinks. They are few, and `jnp.sum` would take a kernel."""
    return sum(array[1:], array[0])


def _bounds(lower: Array, upper: Array) -> list[Kink]:
    is_equation, has_upper = lower == upper, upper < jnp.inf
    has_lower = (lower > -jnp.inf) & ~is_equation
    above = jnp.where(is_equation, -jnp.inf, 0), jnp.where(has_upper, jnp.inf, 0)
    return [
        (jnp.where(has_upper, upper, 0), *above),
        (jnp.where(has_lower, lower, 0), jnp.where(has_lower, -jnp.inf, 0), 0),
    ]


def _pinball(h: Pinball) -> list[Kink]:
    lam, quantile = jnp.broadcast_arrays(h.lam, h.quantile)
    low = jnp.where(is_pinned(lam), -jnp.inf, finite_part(lam) * (quantile - 1))
    return [(0, low, jnp.where(is_pinned(lam), jnp.inf, finite_part(lam) * quantile))]


# By exact type, since a subclass may have another prox.
_KINKS: dict[type, Callable[[Any], list[Kink]]] = {
    Zero: lambda h: [],
    NonNegative: lambda h: [(0, -jnp.inf, 0)],
    Box: lambda h: _bounds(*jnp.broadcast_arrays(h.lower, h.upper)),
    L1: lambda h: [(0, -h.lam, h.lam)],
    BoundedL1: lambda h: [(0, -h.lam, h.lam), *_bounds(*jnp.broadcast_arrays(h.lower, h.upper))],
    Pinball: _pinball,
}


def has_only_kinks(h: Penalty) -> bool:
    """Whether `kinks_of` takes it."""
    return all(map(has_only_kinks, h._parts())) if isinstance(h, Blockwise) else type(h) in _KINKS


def kinks_of(h: Penalty, like: Array) -> Kinks:
    """Those of a penalty on arrays like this, whose entries are taken in order."""
    if isinstance(h, Blockwise):
        parts = [kinks_of(*each) for each in h._pieces(like)]
        most = max(len(part.at) for part in parts)
        padded = [[jnp.pad(a, ((0, most - len(a)), (0, 0))) for a in part] for part in parts]
        return Kinks(*(jnp.concatenate(each, axis=1) for each in zip(*padded, strict=True)))

    def for_each_row(numbers: tuple) -> Array:
        full = [jnp.broadcast_to(each, like.shape).astype(like.dtype).ravel() for each in numbers]
        return jnp.stack(full)

    return Kinks(*map(for_each_row, zip(*(_KINKS[type(h)](h) or [(0, 0, 0)]), strict=True)))
