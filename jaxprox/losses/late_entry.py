"""Sums over risk sets that samples join late.

Subtracting those who have yet to enter would cancel every digit if their risks were large. Instead
each sample's run of ranked positions is cut into *windows*, one for each bit of its length. The
windows of one level all come from those of the level below, so a sum takes O(m log m) additions.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.losses.risk_sets import Ranking
from jaxprox.tracing.control import scan, transpose


class _Level(NamedTuple):
    """The windows of one width. The sum over each is relative to the least top u within it."""

    width: Array
    start: Array
    """Of each sample's window; past the last position if it has none of this width."""
    own: Array
    """`exp(u - least top)` for that window."""
    left: Array
    right: Array
    """The factors on the two halves of each window of the next level."""


class Windows(NamedTuple):
    """The matrix of `w_j exp(u_j - top_i)`, for each sample j in the risk set of position i."""

    levels: _Level
    factors: Array
    """The weights, and all of the derivative in u."""

    @classmethod
    def of(cls, ranking: Ranking, u: Array, weights: Array, top: Array) -> "Windows":
        fixed = jax.lax.stop_gradient(u)
        # Only a sample of weight zero can lie above a top, and it must not overflow.
        highest = math.log(float(jnp.finfo(u.dtype).max)) / 2

        def level(least: Array, width: Array) -> tuple[Array, _Level]:
            start, ahead = _starts(ranking, width), jnp.roll(least, -width)
            own = jnp.exp(jnp.minimum(fixed - _at(least, start, jnp.inf), highest))
            both = jnp.minimum(least, ahead)
            return both, _Level(width, start, own, jnp.exp(both - least), jnp.exp(both - ahead))

        return cls(scan(level, top, _widths(len(u)))[1], weights * jnp.exp(u - fixed))

    def spread(self, hazard: Array) -> Array:
        """Each sample's risk, times the sum of `hazard` over the risk sets that hold it."""

        def add(carry: tuple[Array, Array], level: _Level) -> tuple[tuple[Array, Array], None]:
            total, sums = carry
            wider = level.left * sums + level.right * jnp.roll(sums, -level.width)
            return (total + level.own * _at(sums, level.start, 0), wider), None

        return self.factors * scan(add, (jnp.zeros_like(hazard), hazard), self.levels)[0][0]

    def gather(self, v: Array) -> Array:
        """The sum of the risks times v over each risk set."""
        return transpose(self.spread, len(v), v)


def highest_at_risk(ranking: Ranking, u: Array, least: Array) -> Array:
    """The largest u in each risk set, or `least` if that is empty."""

    def narrow(top: Array, width: Array) -> tuple[Array, None]:
        halves = jnp.maximum(top, jnp.roll(top, width))
        return halves.at[_starts(ranking, width)].max(u, mode="drop"), None

    return scan(narrow, jnp.full_like(u, least), _widths(len(u)), reverse=True)[0]


def _widths(size: int) -> Array:
    return 1 << jnp.arange(size.bit_length(), dtype=jnp.int32)


def _starts(ranking: Ranking, width: Array) -> Array:
    """A run's narrower windows come first."""
    length = ranking.length
    assert length is not None
    return jnp.where(length & width, ranking.first_tied + (length & (width - 1)), len(length))


def _at(values: Array, positions: Array, outside: float) -> Array:
    return values.at[positions].get(mode="fill", fill_value=outside)
