"""The constant blocks of the minimiser of `sum(mass (x - v)^2) / 2` plus a price on each jump.

With `u = cumsum(mass (x - v))`, x is optimal when `-fall <= u <= rise`, with equality wherever x
falls or rises: the partial sums of x are a string pulled taut in a tube around those of v.

Each round finds every place where x crosses the mean of its block, in all blocks at once, and
splits them there. As in a quicksort about the mean, each part has at most half of its block's
mass, or half of its summed distance from the least or the greatest value. So the rounds number
O(log n + log(range of x / its rounding)) whatever the signal, and about `log2 n` in practice. They
are made of whole-array operations, which suit `vmap` and a GPU.

Arrays on edges have an entry for each pair of neighbours. `jumps` is 1 at a rise, -1 at a fall and
0 inside a block. A `mass` of None is 1 throughout.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox.penalties.guards import divide
from jaxprox.tracing.control import count, fori_loop, while_in_blocks, while_loop

# The tube is wider by this many roundings, so that noise does not split a block that runs along it.
_SLACK = 2
# On an accelerator. Most signals take one or two such blocks.
_ROUNDS_IN_A_BLOCK = 4


def block_starts(jumps: Array) -> Array:
    """For each coordinate, the position at which its block starts."""
    positions = jnp.arange(jumps.size + 1, dtype=jnp.int32)
    return lax.cummax(jnp.where(jnp.pad(jumps, (1, 0)) != 0, positions, 0))


def _weigh(values: Array, mass: Array | None) -> Array:
    return values if mass is None else mass * values


def _block_sums(values: Array, starts: Array) -> Array:
    return jax.ops.segment_sum(values, starts, values.size, indices_are_sorted=True)[starts]


def _block_sizes(starts: Array) -> Array:
    return _block_sums(jnp.ones_like(starts), starts)


def _running_sums(values: Array, starts: Array) -> Array:
    sums = jnp.cumsum(values)
    return sums - jnp.pad(sums, (1, 0))[starts]


def block_means(values: Array, starts: Array, mass: Array | None = None) -> Array:
    """For each coordinate, the sum of `values` over its block, divided by the block's mass."""
    total = _block_sizes(starts).astype(values.dtype) if mass is None else _block_sums(mass, starts)
    return _block_sums(values, starts) / total


def _centred(v: Array, starts: Array, pulls: Array, mass: Array | None) -> tuple[Array, Array]:
    """A constant origin in each block, so that an offset in v costs no digits, and the forces."""
    # An entry of little mass may lie far from its block's value.
    origin = v[starts] if mass is None else block_means(mass * v, starts, mass)
    origin = lax.stop_gradient(origin)
    return origin, _weigh(v - origin, mass) + jnp.diff(jnp.pad(pulls, 1))


def block_values(v: Array, starts: Array, pulls: Array, mass: Array | None = None) -> Array:
    """The minimiser for given blocks; `pulls` is u between blocks and zero inside them."""
    origin, forces = _centred(v, starts, pulls, mass)
    return origin + block_means(forces, starts, mass)


def _tension(forces: Array, starts: Array, mass: Array | None) -> Array:
    """u on each edge, if x were constant on each block."""
    u = _running_sums(_weigh(block_means(forces, starts, mass), mass) - forces, starts)
    # The rounding of a long block's mean piles up along it. Left there, it would split one entry
    # after another off the end.
    ends = starts + _block_sizes(starts) - 1
    passed = jnp.arange(1, u.size + 1, dtype=starts.dtype) - starts
    covered = passed.astype(u.dtype) if mass is None else _running_sums(mass, starts)
    return (u - u[ends] * jnp.clip(divide(covered, covered[ends]), 0, 1))[:-1]


def _drag(lower: Array, upper: Array) -> Array:
    """The path `z[k] = clip(z[k - 1], lower[k], upper[k])`, whose first bounds must be equal.

    Two clips in a row are one clip, so each pass doubles the number that an entry stands for.
    """

    def double(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        span, lower, upper = state

        def from_earlier(bound: Array) -> Array:
            # What wraps around meets bounds that are equal by now, and has no effect.
            return jnp.clip(jnp.roll(bound, span), lower, upper)

        return 2 * span, from_earlier(lower), from_earlier(upper)

    def undecided(state: tuple[Array, Array, Array]) -> Array:
        span, lower, upper = state
        return (span < lower.size) & jnp.any(lower < upper)

    start, passes = (count(1), lower, upper), (lower.size - 1).bit_length()
    # An accelerator takes every pass sooner than it could ask the host whether to stop.
    return lax.platform_dependent(
        cpu=lambda: while_loop(undecided, double, start)[1],
        default=lambda: fori_loop(0, passes, lambda _, state: double(state), start)[1],
    )


def _turns(path: Array) -> Array:
    """For each inner point, 1 where `path` first reaches a peak, -1 a trough, and otherwise 0."""
    up, down = path[1:] > path[:-1], path[1:] < path[:-1]
    # The last bit of each move's rank holds its direction, so one scan finds that of the next.
    ranks = 2 * jnp.arange(up.size, dtype=jnp.int32) + up.astype(jnp.int32)
    none = 2 * up.size
    following = lax.cummin(jnp.where(up | down, ranks, none), reverse=True)[1:]
    then_up = following % 2 == 1
    peaks, troughs = up[:-1] & ~then_up & (following < none), down[:-1] & then_up
    return peaks.astype(jnp.int32) - troughs.astype(jnp.int32)


class Splitting(NamedTuple):
    jumps: Array
    rounds: Array
    running: Array


@jax.jit  # Traced once for all of a solver's calls.
def find_jumps(
    v: Array, rise: Array, fall: Array, known: Array, mass: Array | None = None
) -> Splitting:
    """The jumps of the minimiser, given some `known` ones. Prices may be infinite."""
    v, rise, fall, mass = lax.stop_gradient((v, rise, fall, mass))

    def split(state: Splitting) -> Splitting:
        jumps, starts = state.jumps, block_starts(state.jumps)
        pulls = jnp.where(jumps > 0, rise, jnp.where(jumps < 0, -fall, 0))
        _, forces = _centred(v, starts, pulls, mass)
        u = _tension(forces, starts, mass)
        sizes = jnp.abs(u) + jnp.abs(forces[:-1]) + jnp.abs(forces[1:])
        slack = _SLACK * float(jnp.finfo(v.dtype).eps) * sizes
        # Seen from each block's chord, a point that moves only when a wall of the tube pushes it
        # turns just where the string does.
        walls = u - rise - slack, u + fall + slack
        turns = _turns(_drag(*(jnp.pad(jnp.where(jumps == 0, wall, 0), 1) for wall in walls)))
        found = jnp.where(jumps == 0, turns, 0)
        return Splitting(jumps + found, state.rounds + 1, jnp.any(found != 0))

    start = Splitting(known.astype(jnp.int32), count(), jnp.array(True))
    if v.size < 2:
        return start
    return while_in_blocks(lambda state: state.running, split, start, _ROUNDS_IN_A_BLOCK)
