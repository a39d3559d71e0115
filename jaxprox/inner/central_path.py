"""A point near the central path of a problem with `Kinks`, and Mehrotra's step from it.

Arrays for the two sides of each kink are stacked: the right side, and then the left.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.numerics.vectors import ratio, sums
from jaxprox.penalties.kinks import Kinks

# A step goes this share of the way to the boundary.
_TO_BOUNDARY = 0.99


class Direction(NamedTuple):
    """The change in x, in the multipliers y, and in each part of the `Slacks`."""

    dx: Array
    dy: Array
    excess: Array
    room: Array
    size: Array
    """The longest step, up to 1, that stays inside."""


class Slacks(NamedTuple):
    """Positive pairs whose product `excess * room` is about mu, on every side of finite slope."""

    excess: Array
    """How far the row is on each side of the kink. Their difference tends to the true distance."""
    room: Array
    """From the multiplier to each side's slope."""
    mu: Array

    @classmethod
    def of(cls, kinks: Kinks, excess: Array, room: Array) -> "Slacks":
        mu = ratio(*sums(excess * room, kinks.finite_sides.astype(room.dtype)))
        return cls(excess, room, mu)

    @classmethod
    def near(
        cls, kinks: Kinks, y: Array, beyond: Array, mu: Array, weights: Array
    ) -> tuple[Array, "Slacks"]:
        """A first point: the multipliers y, moved inside their intervals, and their slacks.

        `beyond` is from each kink to its row, and `weights` are the rows' typical curvatures.
        """
        margin = mu / (abs(beyond) + (jnp.sqrt(mu) / jnp.sqrt(weights))[None])
        margin = jnp.minimum(margin, (kinks.high - kinks.low) / 2)
        above, below = kinks.high - y, y - kinks.low
        shift = jnp.maximum(margin - below, 0) - jnp.maximum(margin - above, 0)
        room = jnp.where(kinks.finite_sides, jnp.stack([above - shift, below + shift]), 1)
        return y + shift, cls(jnp.where(kinks.finite_sides, mu / room, 0), room, mu)

    def weights(self, kinks: Kinks, r: Array) -> Array:
        """What each kink adds to the diagonal of Newton's system: from zero to r."""
        compliance = self.excess / self.room
        return jnp.where(kinks.exist, 1 / (compliance[0] + compliance[1] + 1 / r), 0)

    def no_direction(self, x: Array) -> Direction:
        zeros = jnp.zeros_like(self.room)
        return Direction(jnp.zeros_like(x), zeros[0], zeros, zeros, jnp.zeros_like(self.mu))

    def corrected_excess(
        self, kinks: Kinks, predictor: Direction, reached: Array, least_mu: Array | float = 0.0
    ) -> Array:
        """The excess that the corrector aims at, given the mu that the predictor has `reached`."""
        mu = jnp.maximum(self.mu * ratio(reached, self.mu) ** 3, least_mu)
        wanted = (mu - predictor.excess * predictor.room) / self.room
        return jnp.where(kinks.finite_sides, wanted, 0)

    def direction(self, kinks: Kinks, dx: Array, dy: Array, wanted: Array) -> Direction:
        """The whole of a Newton step that aims at the `wanted` excess."""
        room = jnp.where(kinks.finite_sides, jnp.stack([-dy, dy]), 0)
        excess = wanted - self.excess - self.excess / self.room * room
        shrinkage = jnp.maximum(-room / self.room, ratio(-excess, self.excess))
        size = _TO_BOUNDARY / jnp.maximum(sums(largest=(shrinkage,))[0], _TO_BOUNDARY)
        return Direction(dx, dy, excess, room, size)

    def moved(self, kinks: Kinks, way: Direction) -> "Slacks":
        return self.of(kinks, self.excess + way.size * way.excess, self.room + way.size * way.room)
