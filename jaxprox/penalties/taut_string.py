"""The constant blocks of the minimiser of `||x - v||^2 / 2` plus a price on each rise and fall.

With `u = cumsum(x - v)`, x is optimal when `-fall <= u <= rise`, with equality wherever x falls or
rises: the partial sums of x are a string pulled taut in a tube around those of v. Between two
points where it touches the tube, it also touches wherever the straight line leaves the tube
furthest, above and below. So every block can be split at once, in rounds of whole-array operations
that suit `vmap` and a GPU. About `log n` rounds are usual, and n always suffice.

Arrays on edges have an entry for each pair of neighbours. `jumps` is 1 at a rise, -1 at a fall and
0 inside a block.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox.tracing.control import while_loop


def block_starts(jumps: Array) -> Array:
    """For each coordinate, the position at which its block starts."""
    return lax.cummax(jnp.where(jnp.pad(jumps, (1, 0)) != 0, jnp.arange(jumps.size + 1), 0))


def block_means(values: Array, starts: Array) -> Array:
    """For each coordinate, the mean of `values` over its block."""
    sums = jax.ops.segment_sum(values, starts, values.size, indices_are_sorted=True)
    sizes = jax.ops.segment_sum(jnp.ones_like(values), starts, values.size, indices_are_sorted=True)
    return sums[starts] / sizes[starts]


def _centred(v: Array, starts: Array, pulls: Array) -> tuple[Array, Array]:
    # Relative to each block's first entry, a large offset in v costs no digits.
    origin = lax.stop_gradient(v)[starts]
    return origin, v - origin + jnp.diff(jnp.pad(pulls, 1))


def block_values(v: Array, starts: Array, pulls: Array) -> Array:
    """The minimiser for given blocks; `pulls` is u between blocks and zero inside them."""
    origin, centred = _centred(v, starts, pulls)
    return origin + block_means(centred, starts)


def find_jumps(v: Array, rise: Array, fall: Array, known: Array) -> Array:
    """The jumps of the minimiser, given some `known` ones. Prices may be infinite."""
    v, rise, fall = lax.stop_gradient((v, rise, fall))

    def furthest(excess: Array, jumps: Array, starts: Array) -> Array:
        excess = jnp.where(jumps == 0, excess, 0)
        worst = jax.ops.segment_max(excess, starts, v.size, indices_are_sorted=True)[starts]
        # The compiler may compute `excess` twice, with a difference in the last bit.
        return (excess > 0) & (excess >= worst * (1 - float(jnp.finfo(v.dtype).eps)))

    def split(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rounds, jumps, _ = state
        starts = block_starts(jumps)
        _, centred = _centred(v, starts, jnp.where(jumps > 0, rise, jnp.where(jumps < 0, -fall, 0)))
        sums = jnp.cumsum(block_means(centred, starts) - centred)
        u = (sums - jnp.pad(sums, (1, 0))[starts])[:-1]
        rises = furthest(u - rise, jumps, starts[:-1])
        falls = furthest(-u - fall, jumps, starts[:-1])
        return rounds + 1, jnp.where(rises, 1, jnp.where(falls, -1, jumps)), jnp.any(rises | falls)

    if v.size < 2:
        return known
    start = (jnp.array(0), known.astype(jnp.int32), jnp.array(True))
    return while_loop(lambda state: state[2] & (state[0] < v.size), split, start)[1]
