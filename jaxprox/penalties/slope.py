"""The sorted l1 norm."""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxprox.penalties.guards import Rules, alike, divide, largest, nan_if_any
from jaxprox.penalties.moduli import by_modulus
from jaxprox.penalties.taut_string import (
    Splitting,
    block_means,
    block_starts,
    block_values,
    find_jumps,
)
from jaxprox.penalties.weights import Weighted, finite_part, pin, weighted_sum
from jaxprox.tracing.arrays import Numbers, Shape


def split_decreasing(y: Array) -> Splitting:
    """Where the non-increasing sequence nearest to y falls."""
    y = lax.stop_gradient(y)
    # Ties that are already in order stay apart, which makes equal weights act just as l1 does.
    ordered = lax.cummin(y)[:-1] >= lax.cummax(y, reverse=True)[1:]
    rise, fall = jnp.array(jnp.inf, y.dtype), jnp.zeros((), y.dtype)
    return find_jumps(y, rise, fall, jnp.where(ordered, -1, 0))


def _sorted_sizes(x: Array) -> Array:
    return jnp.sort(jnp.abs(jnp.ravel(x)), descending=True)


@by_modulus
class SLOPE(Weighted):
    """`sum(lam[i] * |x|_(i))`, where `|x|_(i)` is the i-th largest magnitude in x.

    `lam` holds a weight for each coordinate, in non-increasing order. A scalar gives l1. An
    infinite weight pins the largest magnitude, and so all of x, at zero.

    >>> SLOPE([2.0, 1.0, 1.0]).prox(jnp.array([-4.0, 4.0, 0.5])).tolist()
    [-2.5, 2.5, 0.0]
    """

    def _prepare(self) -> None:
        if self.lam.ndim > 1:
            raise ValueError(f"SLOPE: lam must be a scalar or a vector, not shape {self.lam.shape}")

    def _violations(self) -> Rules:
        lam = self.lam.reshape(-1)
        return {**super()._violations(), "lam must not increase": lam[1:] > lam[:-1]}

    def __call__(self, x: Array) -> Array:
        x, lam = alike(jnp.ravel(x), self.lam)
        return weighted_sum(lam, _sorted_sizes(x))

    def prox(self, v: Array, step: Numbers = 1.0) -> Array:
        flat, step, lam = alike(jnp.ravel(v), step, self.lam)
        thresholds = jnp.broadcast_to(step * finite_part(lam), flat.shape)
        order = jnp.argsort(-jnp.abs(lax.stop_gradient(flat)))
        signs = jnp.where(flat[order] < 0, -1, 1).astype(flat.dtype)
        shrunk = signs * flat[order] - thresholds
        starts = block_starts(split_decreasing(shrunk).jumps)
        sizes = block_values(shrunk, starts, jnp.zeros_like(flat[1:]))
        dropped = (sizes <= 0) & (block_means(thresholds, starts) > 0)
        ranked = jnp.where(dropped, 0, signs * sizes)
        x = jnp.zeros_like(flat).at[order].set(ranked, unique_indices=True)
        return nan_if_any(pin(x, jnp.max(lam)), flat, thresholds).reshape(v.shape)

    def penalized(self, shape: Shape) -> Array:
        return jnp.broadcast_to(jnp.any(self.lam > 0), shape)

    def lambda_max(self, gradient: Array) -> Array:
        flat, lam = alike(jnp.ravel(gradient), self.lam)
        budget = jnp.cumsum(jnp.broadcast_to(lam, flat.shape))
        return largest(divide(jnp.cumsum(_sorted_sizes(flat)), finite_part(budget)))

    def check_shape(self, shape: Shape) -> None:
        if self.lam.shape not in ((), (math.prod(shape),)):
            raise ValueError(
                f"SLOPE's lam has shape {self.lam.shape}, which does not fit x of shape {shape}"
            )
