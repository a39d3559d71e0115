"""A point near the central path of a `Program`, and Mehrotra's step from it.

Arrays for the two sides of each kink are stacked: the right side, and then the left.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.lagrangian.kinks import Kinks
from jaxprox.lagrangian.program import Position, Program
from jaxprox.numerics.vectors import ratio, sums
from jaxprox.tracing.control import count

# A step goes this share of the way to the boundary.
_TO_BOUNDARY = 0.99


class Direction(NamedTuple):
    """The change in each part of an `Interior`."""

    dx: Array
    dy: Array
    excess: Array
    room: Array
    size: Array
    """The longest step, up to 1, that stays inside."""


class Interior(NamedTuple):
    """A point whose `excess * room` is about mu on every side of finite slope."""

    at: Position
    excess: Array
    """How far the row is on each side of the kink. Their difference tends to `at.beyond`."""
    room: Array
    """From the multiplier to each side's slope."""
    mu: Array
    side: Array
    """That of the `Face` which the steps seem bound for."""

    def weights(self, kinks: Kinks, r: Array) -> Array:
        """W, between zero and r."""
        compliance = self.excess / self.room
        return jnp.where(kinks.exist, 1 / (compliance[0] + compliance[1] + 1 / r), 0)

    def corrected_excess(self, kinks: Kinks, predictor: Direction, r: Array) -> Array:
        """The excess that the corrector aims at, were the room to stay."""
        reached = _mu(kinks, *self._moved(predictor))
        # Until the pull of r has faded, y has far to go, and needs room for that.
        pull = sums(predictor.dy * (predictor.dy / r))[0] / predictor.dy.size
        mu = jnp.maximum(self.mu * ratio(reached, self.mu) ** 3, jnp.minimum(pull, self.mu))
        wanted = (mu - predictor.excess * predictor.room) / self.room
        return jnp.where(kinks.finite_sides, wanted, 0)

    def direction(self, kinks: Kinks, dx: Array, dy: Array, wanted: Array) -> Direction:
        """The whole of a Newton step that aims at the `wanted` excess."""
        room = jnp.where(kinks.finite_sides, jnp.stack([-dy, dy]), 0)
        excess = wanted - self.excess - self.excess / self.room * room
        shrinkage = jnp.maximum(-room / self.room, ratio(-excess, self.excess))
        size = _TO_BOUNDARY / jnp.maximum(sums(largest=(shrinkage,))[0], _TO_BOUNDARY)
        return Direction(dx, dy, excess, room, size)

    def after_step(self, kinks: Kinks, at: Position, way: Direction) -> tuple["Interior", Array]:
        """The next point, and whether it agrees with this one on the face."""
        excess, room = self._moved(way)
        # Of each pair one tends to zero, and it falls by the greater share (Tapia's indicator).
        leaves = kinks.finite_sides & (room / self.room < ratio(excess, self.excess))
        right = leaves[0] & ~(leaves[1] & (room[1] < room[0]))
        side = jnp.where(right | ~kinks.exist, count(1), -count(leaves[1]))
        mu = _mu(kinks, excess, room)
        agrees = (sums(count(side != self.side))[0] == 0) & (mu <= self.mu / 2)
        return Interior(at, excess, room, mu, side), agrees

    def _moved(self, way: Direction) -> tuple[Array, Array]:
        return self.excess + way.size * way.excess, self.room + way.size * way.room


def near_the_path(program: Program, mu: Array) -> Interior:
    """A first point. Smoothing the prox makes it central, however far off a bound is."""
    kinks, finite, at = program.kinks, program.kinks.finite_sides, program.centre
    pushed = program.scales.row_weights[None] * at.beyond
    gap = jnp.where(finite, jnp.stack([kinks.high - pushed, pushed - kinks.low]), 0)
    spread = (jnp.sqrt(program.scales.row_weights) * jnp.sqrt(mu))[None, None]
    # The positive root of `room^2 - gap room = spread^2`, without cancellation.
    larger = abs(gap) / 2 + jnp.hypot(gap / 2, spread)
    room = jnp.where(gap > 0, larger, spread * (spread / larger))
    room *= jnp.where(finite[0] & finite[1], (kinks.high - kinks.low) / (room[0] + room[1]), 1)[
        None
    ]
    y = jnp.where(finite[0], kinks.high - room[0], jnp.where(finite[1], kinks.low + room[1], at.y))
    room, excess = jnp.where(finite, room, 1), jnp.where(finite, mu / room, 0)
    mu = _mu(kinks, excess, room)
    return Interior(program.with_multipliers(at, y), excess, room, mu, program.side)


def _mu(kinks: Kinks, excess: Array, room: Array) -> Array:
    return ratio(*sums(excess * room, kinks.finite_sides.astype(room.dtype)))
