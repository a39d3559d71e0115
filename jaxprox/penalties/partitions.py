"""Ways to divide coordinates into groups, with the reductions that group penalties need."""

import numbers

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox.numerics.vectors import row_sums
from jaxprox.tracing.arrays import Numbers, as_real, is_traced
from jaxprox.tracing.pytree import Pytree, static

# Along longer runs a vectorised product beats a running sum.
_SHORT_RUN = 32


class Partition(Pytree):
    """Reductions take an array from `arrange`, and return a vector with an entry a group."""

    def arrange(self, x: Array) -> Array:
        """x, reshaped for the reductions."""
        raise NotImplementedError

    def sum(self, arranged: Array) -> Array:
        raise NotImplementedError

    def sums(self, *arranged: Array) -> tuple[Array, ...]:
        """`sum` of each, in a form that may be quicker to compile but cannot be transposed."""
        return tuple(map(self.sum, arranged))

    def max(self, arranged: Array) -> Array:
        """The largest of zero and each group's entries."""
        raise NotImplementedError

    def spread(self, values: Array) -> Array:
        """Each group's entry of `values`, in a shape that broadcasts to an arranged array."""
        raise NotImplementedError

    def align(self, weights: Array) -> Array:
        """A scalar or a weight for each group, in a shape that broadcasts to a reduction."""
        return weights

    def rescale(self, arranged: Array) -> tuple[Array | float, Array, Array]:
        """A constant unit for each group, `arranged` in those units, and its norms in them."""
        units: Array | float = 1.0
        # Squares overflow float32 from 1e19, which a long step reaches. float64 saves the pass.
        if arranged.dtype != jnp.float64:
            sizes = self.max(jnp.abs(lax.stop_gradient(arranged)))
            units = jnp.where(sizes > 0, sizes, 1)
            arranged = arranged / self.spread(units)
        (squares,) = self.sums(arranged * arranged)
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
        # On a CPU, a product starts far sooner than a reduction along short rows.
        return jnp.matmul(arranged, jnp.ones(self.size, arranged.dtype), precision="highest")

    def sums(self, *arranged: Array) -> tuple[Array, ...]:
        return row_sums(*arranged) if self.size <= _SHORT_RUN else super().sums(*arranged)

    def max(self, arranged: Array) -> Array:
        return jnp.max(arranged, axis=1, initial=0)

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
        return jnp.zeros_like(arranged).at[self.index.ravel()].max(arranged)

    def spread(self, values: Array) -> Array:
        return values[self.index.ravel()]

    def align(self, weights: Array) -> Array:
        return jnp.pad(weights, (0, self.index.size - weights.size)) if weights.ndim else weights


def _read_ids(groups: Numbers, name: str) -> Array | np.ndarray:
    """Integers in the width that they came in: a cast could merge ids or change their order."""
    ids = as_real(groups, name)
    if jnp.issubdtype(ids.dtype, jnp.integer):
        return ids if is_traced(ids) else np.asarray(ids)
    if not is_traced(ids) and ids.dtype != bool:
        # Integers that are held as objects, or that no one dtype spans, were read as floats.
        exact = np.asarray(groups, dtype=object)
        if all(isinstance(entry, numbers.Integral) for entry in exact.flat):
            return exact
    raise TypeError(f"{name} must hold integers, not {ids.dtype}")


def as_partition(groups: Numbers, name: str) -> Partition:
    """The partition given by a group size, or by an integer id for each coordinate."""
    if isinstance(groups, Partition):
        return groups
    ids = _read_ids(groups, name)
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
