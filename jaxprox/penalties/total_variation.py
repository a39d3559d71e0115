"""Total variation in one dimension."""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxprox.penalties.guards import alike, nan_if_any
from jaxprox.penalties.taut_string import Splitting, block_starts, block_values, find_jumps
from jaxprox.penalties.weights import Weighted, finite_part, scale, weighted_sum
from jaxprox.tracing.arrays import Numbers, Shape, is_complex


def _sure_jumps(v: Array, price: Array, mass: Array | None) -> Array:
    """Edges that cost nothing, or whose gap is more than its two ends can move."""
    padded = jnp.pad(price, 1)
    reach = padded[:-1] + padded[1:]
    reach = reach if mass is None else reach / mass
    gaps = jnp.diff(v)
    sure = (price == 0) | (jnp.abs(gaps) > reach[:-1] + reach[1:])
    return jnp.where(sure, jnp.where(gaps < 0, -1, 1), 0)


def split(v: Array, price: Array, mass: Array | None = None) -> Splitting:
    """Where the prox jumps, for a price on each edge."""
    return find_jumps(v, price, price, _sure_jumps(v, price, mass), mass)


class TotalVariation(Weighted):
    """`sum(lam * |x[i + 1] - x[i]|)` along the raveled x, with an exact prox.

    `lam` is a scalar or a weight for each of the n - 1 differences; an infinite one ties its
    two coordinates together. The prox takes a step for each coordinate. A complex x has no
    such prox, and is solved with multipliers.

    >>> TotalVariation(1.0).prox(jnp.array([0.0, 1.0, 5.0, 6.0])).tolist()
    [1.0, 1.0, 5.0, 5.0]
    """

    def __call__(self, x: Array) -> Array:
        flat, lam = alike(jnp.ravel(x), self.lam)
        return weighted_sum(lam, jnp.abs(jnp.diff(flat)))

    def prox(self, v: Array, step: Numbers = 1.0) -> Array:
        flat, step, lam = alike(jnp.ravel(v), step, self.lam)
        if is_complex(flat):
            raise TypeError(
                "TotalVariation of a complex x has no prox, so only minimize, path and "
                "cross_validate take it"
            )
        # In units of the shortest step no mass is above 1, so no product with v overflows.
        shortest = lax.stop_gradient(jnp.min(step)) if step.ndim else step
        mass = 1 / (step.ravel() * (1 / shortest)) if step.ndim else None
        price = jnp.broadcast_to(scale(lam, shortest), (flat.size - 1,))
        jumps = split(flat, price, mass).jumps
        starts = block_starts(jumps)

        def values(signs: Array) -> Array:
            return block_values(flat, starts, signs.astype(flat.dtype) * finite_part(price), mass)

        # A free edge's direction matters only to the derivative in lam, and is that of x, not v.
        settled = jnp.sign(jnp.diff(lax.stop_gradient(values(jumps))))
        x = values(jnp.where(price == 0, settled, jumps.astype(flat.dtype)))
        return nan_if_any(x, flat, step, lam).reshape(v.shape)

    def pool(self, metric: Array) -> Array:
        return metric

    def penalized(self, shape: Shape) -> Array:
        # A large strength makes x constant, not zero.
        return jnp.zeros(shape, bool)

    def check_shape(self, shape: Shape) -> None:
        if self.lam.shape not in ((), (count := math.prod(shape) - 1,)):
            raise ValueError(
                f"TotalVariation's lam has shape {self.lam.shape}, but must be a scalar or hold a "
                f"weight for each of the {count} differences of x of shape {shape}"
            )
