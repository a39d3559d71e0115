"""Weights that may be infinite, as the adaptive lasso's are. These pin what they weigh at zero.

No arithmetic sees an infinite weight: its product with zero is NaN, in a value or a derivative.
"""

from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxprox.numerics.vectors import exact_sum
from jaxprox.penalties.base import Penalty
from jaxprox.penalties.guards import Rules, check_real, promoting
from jaxprox.tracing.arrays import Numbers
from jaxprox.tracing.pytree import floats


def is_pinned(weights: Array) -> Array:
    return weights == jnp.inf


def finite_part(weights: Array) -> Array:
    """`weights`, with zero in place of infinity."""
    return jnp.where(is_pinned(weights), 0, weights)


def scale(weights: Array, factor: Numbers) -> Array:
    """`weights * factor`, in which an infinite weight stays infinite for any factor."""
    return jnp.where(is_pinned(weights), jnp.inf, finite_part(weights) * factor)


def pin(x: Array, weights: Array) -> Array:
    """x, with zero where its weight is infinite. NaN stays."""
    return jnp.where(is_pinned(weights) & ~jnp.isnan(x), 0, x)


def infinite_if_moved(value: Array, weights: Array, x: Array) -> Array:
    """`value`, or infinity if an entry of x with an infinite weight is not zero."""
    return value + jnp.where(jnp.any(is_pinned(weights) & (x != 0)), jnp.inf, 0)


def weighted_sum(weights: Array, sizes: Array) -> Array:
    """`sum(weights * sizes)`, where infinity times zero is zero."""
    moved = is_pinned(weights) & (sizes != 0)
    return exact_sum(finite_part(weights) * sizes + jnp.where(moved, jnp.inf, 0))


class Weighted(Penalty):
    """A penalty whose strength `lam` holds weights from zero to infinity."""

    lam: Numbers = floats()

    def _violations(self) -> Rules:
        return {"lam must not be negative": self.lam < 0}

    def finite_value(self, x: Array) -> Array:
        return self._replace(lam=finite_part(self.lam))(x)

    @promoting()
    def scaled(self, factor: Numbers) -> Self:
        """This penalty with `lam` multiplied by `factor`. Weights of zero or infinity stay so."""
        check_real(factor, "the factor on lam")
        factor = jnp.asarray(factor)
        lam = scale(self.lam, finite_part(factor))
        return self._replace(lam=jnp.where(is_pinned(factor) & (self.lam > 0), jnp.inf, lam))
