"""Ways to divide coordinates into groups, with the reductions that group penalties need."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox.tracing.arrays import Numbers, as_indices, is_traced
from jaxprox.tracing.pytree import Pytree, static


class Partition(Pytree):
    """Reductions take an array from `arrange`, and return a vector with an entry a group."""

    def arrange(self, x: Array) -> Array:
        """x, reshaped for the reductions."""
        raise NotImplementedError

    def sum(self, arranged: Array) -> Array:
        raise NotImplementedError

    def max(self, arranged: Array) -> Array:
        raise NotImplementedError

    def spread(self, values: Array) -> Array:
        """Each group's entry of `values`, in a shape that broadcasts to an arranged array."""
        raise NotImplementedError

    def align(self, weights: Array) -> Array:
        """A scalar or a weight for each group, in a shape that broadcasts to a reduction."""
        return weights

    def mean(self, arranged: Array) -> Array:
        return self.sum(arranged) / jnp.maximum(self.sum(jnp.ones_like(arranged)), 1)

    def shared(self, arranged: Array) -> Array:
        """The value in each group of an array that is constant within groups."""
        return self.mean(arranged)

    def rescale(self, arranged: Array) -> tuple[Any, Array, Array]:
        """A constant unit for each group, `arranged` in those units, and its norms in them."""
        units: Any = 1.0
        # Squares overflow float32 from 1e19, which a long step reaches. float64 saves the pass.
        if arranged.dtype != jnp.float64:
            units = self.max(jnp.abs(lax.stop_gradient(arranged)))
            units = jnp.where(units > 0, units, 1)
            arranged = arranged / self.spread(units)
        squares = self.sum(arranged * arranged)
        # The derivative of a square root at zero would turn a zero tangent into NaN.
        norms = jnp.where(squares == 0, 0, jnp.sqrt(jnp.where(squares == 0, 1, squares)))
        return units, arranged, norms

    def norms(self, arranged: Array) -> Array:
        units, _, norms = self.rescale(arranged)
        return units * norms


class Consecutive(Partition):
    """Runs of `size` coordinates, reduced along the rows of a matrix."""

    size: int = static()

    def arrange(self, x: Array) -> Array:
        return x.reshape(-1, self.size)

    def sum(self, arranged: Array) -> Array:
        return jnp.sum(arranged, axis=1)

    def max(self, arranged: Array) -> Array:
        return jnp.max(arranged, axis=1)

    def mean(self, arranged: Array) -> Array:
        return jnp.mean(arranged, axis=1)

    def shared(self, arranged: Array) -> Array:
        return arranged[:, 0]

    def spread(self, values: Array) -> Array:
        return values[:, None]


class Labelled(Partition):
    """`index` numbers each coordinate's group from zero, without gaps.

    Reductions have an entry for each coordinate, the surplus ones empty, so that the number of
    groups does not shape the program.
    """

    index: Array

    def arrange(self, x: Array) -> Array:
        return x.ravel()

    def sum(self, arranged: Array) -> Array:
        return jax.ops.segment_sum(arranged, self.index.ravel(), self.index.size)

    def max(self, arranged: Array) -> Array:
        return jax.ops.segment_max(arranged, self.index.ravel(), self.index.size)

    def spread(self, values: Array) -> Array:
        return values[self.index.ravel()]

    def align(self, weights: Array) -> Array:
        return jnp.pad(weights, (0, self.index.size - weights.size)) if weights.ndim else weights


def as_partition(groups: Numbers, name: str) -> Partition:
    """The partition given by a group size, or by an integer id for each coordinate."""
    if isinstance(groups, Partition):
        return groups
    ids = as_indices(groups, name)
    if ids.ndim == 0:
        if is_traced(ids):
            raise TypeError(f"{name} is a traced size; make it static, or give an id a coordinate")
        if ids < 1:
            raise ValueError(f"{name} must be a size of at least 1, not {ids}")
        return Consecutive(int(ids))
    if is_traced(ids):
        index = jnp.unique(ids, return_inverse=True, size=ids.size)[1]
        return Labelled(index.reshape(ids.shape).astype(jnp.int32))
    ranks = np.unique(ids, return_inverse=True)[1].reshape(ids.shape)
    with jax.ensure_compile_time_eval():
        return Labelled(jax.device_put(ranks.astype(np.int32)))
