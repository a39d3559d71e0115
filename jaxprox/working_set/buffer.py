"""Products with the first rows of a buffer, whose number is known only at run time."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxprox.operators import Dense, Operator
from jaxprox.tracing.control import by_platform, count
from jaxprox.tracing.pytree import static
from jaxprox.working_set.columns import in_strides
from jaxprox.working_set.segments import rows_from


class Buffered(Operator):
    """The matrix whose columns are the buffer's rows. Those not in use cost nothing."""

    buffer: Array
    used: Array
    block: int = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.buffer.shape[1], self.buffer.shape[0]

    def _block_of(self, array: Array, start: Array) -> Array:
        return rows_from(array, start, self.block)

    def _by_blocks(self, add: Callable, at_once: Callable, zeros: Array) -> Array:
        # An accelerator would make the host wait at each block.
        return by_platform(lambda: in_strides(count(), self.used, self.block, add, zeros), at_once)

    def matvec(self, x: Array) -> Array:
        def add(start: Array, total: Array) -> Array:
            rows = Dense(self._block_of(self.buffer, start))
            return total + rows.rmatvec(self._block_of(x, start))

        zeros = jnp.zeros((self.shape[0], *x.shape[1:]), x.dtype)
        return self._by_blocks(add, lambda: Dense(self.buffer).rmatvec(x), zeros)

    def rmatvec(self, y: Array) -> Array:
        def fill(start: Array, result: Array) -> Array:
            products = Dense(self._block_of(self.buffer, start)).matvec(y)
            return lax.dynamic_update_slice_in_dim(result, products, start, 0)

        zeros = jnp.zeros((self.shape[1], *y.shape[1:]), y.dtype)
        return self._by_blocks(fill, lambda: Dense(self.buffer).matvec(y), zeros)
