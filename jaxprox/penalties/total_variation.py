"""Total variation in one dimension."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxprox.penalties.base import Penalty
from jaxprox.penalties.guards import nan_if_any
from jaxprox.penalties.taut_string import block_starts, block_values, find_jumps
from jaxprox.tracing.arrays import Numbers, Shape, as_floats
from jaxprox.tracing.pytree import floats


def _sure_jumps(v: Array, price: Array) -> Array:
    """Edges that cost nothing, or whose gap is more than its two ends can move."""
    padded = jnp.pad(price, 1)
    gaps = jnp.diff(v)
    sure = (price == 0) | (jnp.abs(gaps) > padded[:-2] + 2 * price + padded[2:])
    return jnp.where(sure, jnp.where(gaps < 0, -1, 1), 0)


class TotalVariation(Penalty):
    """`sum(lam * |x[i + 1] - x[i]|)` along the raveled x, with an exact prox.

    `lam` is a scalar or a weight for each of the n - 1 differences.

    >>> TotalVariation(1.0).prox(jnp.array([0.0, 1.0, 5.0, 6.0])).tolist()
    [1.0, 1.0, 5.0, 5.0]
    """

    lam: Numbers = floats()

    def _violations(self) -> dict[str, Any]:
        return {"lam must not be negative": self.lam < 0}

    def __call__(self, x: Array) -> Array:
        return jnp.sum(self.lam * jnp.abs(jnp.diff(jnp.ravel(x))))

    def prox(self, v: Array, step: Numbers = 1.0) -> Array:
        flat = as_floats(v, "v").ravel()
        price = jnp.broadcast_to(step * self.lam, (flat.size - 1,)).astype(flat.dtype)
        jumps = find_jumps(flat, price, price, _sure_jumps(flat, price))
        starts = block_starts(jumps)
        # A free edge's direction matters only to the derivative in lam, and is that of x, not v.
        settled = lax.stop_gradient(block_values(flat, starts, jnp.where(jumps, jumps * price, 0)))
        signs = jnp.where(price == 0, jnp.sign(jnp.diff(settled)), jumps)
        x = block_values(flat, starts, jnp.where(jumps, signs * price, 0))
        return nan_if_any(x, flat, step * self.lam).reshape(v.shape)

    def penalized(self, shape: Shape) -> Array:
        # A large strength makes x constant, not zero.
        return jnp.zeros(shape, bool)

    def check_shape(self, shape: Shape) -> None:
        if self.lam.shape not in ((), (count := math.prod(shape) - 1,)):
            raise ValueError(
                f"TotalVariation's lam has shape {self.lam.shape}, but must be a scalar or hold a "
                f"weight for each of the {count} differences of x of shape {shape}"
            )
