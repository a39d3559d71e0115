"""What a semismooth step on a `Program` shows: which kinks switch sides, and the error left."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.lagrangian.program import Position, Program, Sizes
from jaxprox.numerics.vectors import epsilon, ratio, sums
from jaxprox.tracing.control import count

# The steps on one face and its neighbours; and the switches that never count as a cycle.
_MAX_STEPS, _FEW_SWITCHES = 10, 16
# Errors should be eps to these powers of their terms, for a row and for the imbalance.
_ROW_POWER, _FORCE_POWER = 0.9, 0.7
# Once they stop falling, they may be eps to this power times as large.
_STALLED_POWER = -0.3


class Face(NamedTuple):
    """A point, with a side for each kink: 1 if its row is to the right, -1 left, and 0 held."""

    at: Position
    side: Array
    steps: Array
    switches: Array
    """The kinks that the last step has moved to another side."""
    error: Array
    """Over its tolerance."""

    @classmethod
    def of(cls, at: Position, side: Array) -> "Face":
        return cls(at, side, count(), count(), jnp.full((), jnp.inf, at.step.dtype))

    def position(self, program: Program) -> Position:
        """The point, with the slope of its side as the multiplier of each kink that is not held."""
        free = jnp.where(self.side > 0, program.kinks.high, program.kinks.low)
        return program.with_multipliers(self.at, jnp.where(self.side == 0, self.at.y, free))


def after_step(
    program: Program, last: Face, at: Position, sizes: Sizes
) -> tuple[Face, Array, Array]:
    """The face at the end of a step, whether that solves the problem, and whether to go on."""
    scales, kinks, eps = program.scales, program.kinks, epsilon(at.step)
    off = eps**_ROW_POWER * (sizes.step + eps**0.5 * scales.length) + program.slack * sizes.step
    # The rows and the gradient were rounded at the start, and so may disagree by that much.
    rows = (scales.in_rows(off) + eps * scales.row_sizes)[None]
    force = eps**_FORCE_POWER * sizes.gradient + eps**_ROW_POWER * sizes.y
    force += program.damping * off + scales.curvature * (off + eps * scales.extent)

    # A kink switches only by more than rounding could cause, or a degenerate one would for ever.
    slack = (force / at.step.size**0.5 * jnp.sqrt(scales.rows))[None]
    freed = count(at.y > kinks.high + slack) - count(at.y < kinks.low - slack)
    crossed = kinks.exist & (last.side.astype(at.y.dtype) * at.beyond < -rows)
    side = jnp.where(last.side == 0, freed, jnp.where(crossed, 0, last.side))
    missed = jnp.where(side == 0, ratio(abs(at.beyond), rows), 0)
    counted = side != last.side, last.side == 0, kinks.exist & (last.side != 0)
    switches, held, free, error = sums(*map(count, counted), largest=(missed,))
    error = jnp.where(switches > 0, jnp.inf, jnp.maximum(error, ratio(sizes.imbalance, force)))

    settled = (switches == 0) & ((error <= 1) | ~(error < last.error / 2))
    # At first, so many switches would show that the guess was worth nothing.
    before = jnp.where(last.steps == 0, jnp.minimum(held, free), last.switches)
    cycles = (2 * switches > before) & (switches > _FEW_SWITCHES)
    face = Face(at, side, last.steps + 1, switches, error)
    solved = settled & (error <= eps**_STALLED_POWER)
    return face, solved, ~settled & ~cycles & (face.steps < _MAX_STEPS)
