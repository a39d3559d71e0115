"""The working columns of a dense matrix, each copied once into a row of a buffer.

A is stored by rows, so a column is slow to read.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxprox.linalg.vectors import number_true
from jaxprox.operators import Dense, Operator
from jaxprox.tracing.control import count, fori_loop, when
from jaxprox.tracing.pytree import static
from jaxprox.working_set.columns import (
    Columns,
    Narrowed,
    Option,
    Part,
    Spread,
    Stored,
    Units,
    blocks,
    positions,
    size_ladder,
)

# A lasso's support is at most A's rows, and one of groups a few times that: this is room for both.
_COLUMNS_PER_ROW, _LEAST_CAPACITY = 6, 512
# The working columns take at most this share of A's memory, which leaves room for the vectors.
_MEMORY_SHARE = 0.9
# Missing columns are copied this many at a time; few are wasted, and few passes are needed.
_COPY_BLOCK = 16
# A product with the buffer goes in blocks of about this many entries, which stay in the cache.
_PRODUCT_BLOCK_ENTRIES = 2**14
# Above this share in use, one product with the whole buffer is quicker than those blocks.
_WELL_FILLED = 0.45
# A pass over A costs as much as a product with this share of its columns in the buffer,
_SHARE_WORTH_A_PASS = 0.3
# or as copying this share there, where they slow every later product.
_COPIES_WORTH_A_PASS = 0.012
# The smallest size that is compiled: a shorter product would be hardly any quicker.
_LEAST_SIZE = 96
# Each size of working set adds over half a second of compiling.
_SIZES, _FINER_SIZES = 4, 5
# A lasso's working set is seldom more than this many times A's rows.
_ROOM = 1.1
# The most unknowns to factorise on a working set; four times A's rows do for a lasso.
_EXACT_SIZE, _LEAST_EXACT_SIZE = 512, 256


class DenseStore(NamedTuple):
    buffer: Array
    """Row k is A's column `owners[k]`. From `used` on, rows are idle and `owners` is A's width."""
    owners: Array
    used: Array
    members: Array
    """A mask of the buffer's rows that are in the working set."""
    size: Array
    """The number of members wanted, which may be more than the buffer holds."""


@dataclasses.dataclass(frozen=True)
class DenseColumns(Columns[DenseStore]):
    A: Operator
    column_rms: Array
    outputs: int
    grouped: bool
    """Whether the penalty keeps or drops groups of coordinates."""
    for_a_path: bool = False

    def in_finer_sizes(self) -> Self:
        return dataclasses.replace(self, for_a_path=True)

    @property
    def capacity(self) -> int:
        rows, columns = self.A.shape
        # A full buffer is held beside a float32 copy of itself.
        buffer_share = self.column_rms.dtype.itemsize / (self.column_rms.dtype.itemsize + 4)
        affordable = int(_MEMORY_SHARE * buffer_share * columns)
        return min(affordable, max(_COLUMNS_PER_ROW * rows, _LEAST_CAPACITY))

    @property
    def _block(self) -> int:
        return min(max(_PRODUCT_BLOCK_ENTRIES // self.A.shape[0], _COPY_BLOCK), self.capacity)

    @property
    def _ladder(self) -> list[int]:
        """The sizes of working set, close together where the support is likely to be."""
        rows, capacity = self.A.shape[0], self.capacity
        sizes = _FINER_SIZES if self.for_a_path else _SIZES
        if self.grouped or 2 * max(rows, _LEAST_SIZE) >= capacity:
            return size_ladder(capacity, _LEAST_SIZE, sizes)
        likely = max(int(_ROOM * rows), 2 * _LEAST_SIZE)
        # A single solve spends little time on small sets, whereas a path spends half its lams.
        least = _LEAST_SIZE if self.for_a_path else max(likely // 4, _LEAST_SIZE)
        return [*size_ladder(likely, least, sizes - 1), capacity]

    def empty(self) -> DenseStore:
        rows, columns = self.A.shape
        # A last block may run past the capacity.
        length = self.capacity + max(self._block, _COPY_BLOCK)
        return DenseStore(
            buffer=jnp.zeros((length, rows), self.column_rms.dtype),
            owners=jnp.full(length, columns, jnp.int32),
            used=count(),
            members=jnp.zeros(length, bool),
            size=count(),
        )

    def load(self, store: DenseStore, members: Array, active: Array) -> DenseStore:
        size = number_true(members)
        missing = size - number_true(_is_member(store, members))
        needed = active & (missing > 0) & (size <= self.capacity)
        store = when(needed, lambda store: self._copy(store, members, missing, needed), store)
        return store._replace(size=size)

    def beats_a_pass(self, store: DenseStore, members: Array) -> Array:
        missing = number_true(members) - number_true(_is_member(store, members))
        width = self.A.shape[1]
        room = min(self.capacity, int(_SHARE_WORTH_A_PASS * width))
        return (missing <= int(_COPIES_WORTH_A_PASS * width)) & (store.used + missing <= room)

    def choose(self, store: DenseStore, members: Array) -> DenseStore:
        chosen = _is_member(store, members)
        size = jnp.where(store.size <= self.capacity, number_true(chosen), store.size)
        return store._replace(members=chosen, size=size)

    def _copy(self, store: DenseStore, members: Array, missing: Array, active: Array) -> DenseStore:
        """Append the members that are not stored. A buffer too full for that is emptied first."""
        width, full = self.A.shape[1], store.used + missing > self.capacity
        owners, used = jnp.where(full, width, store.owners), jnp.where(full, 0, store.used)
        wanted = members.at[owners].set(False, mode="drop")
        new, total = positions(wanted, len(owners)), number_true(wanted)

        def append(block: Array, buffer: Array) -> Array:
            indices = lax.dynamic_slice_in_dim(new, block * _COPY_BLOCK, _COPY_BLOCK)
            columns = self.A.columns(jnp.minimum(indices, width - 1)).T.astype(buffer.dtype)
            return lax.dynamic_update_slice_in_dim(buffer, columns, used + block * _COPY_BLOCK, 0)

        buffer = fori_loop(
            count(), count(active) * blocks(total, _COPY_BLOCK), append, store.buffer
        )
        places = jnp.arange(len(owners), dtype=jnp.int32)
        owners = jnp.where(places < used, owners, new[jnp.maximum(places - used, 0)])
        return store._replace(buffer=buffer, owners=owners, used=used + total)

    def fast_options(self, store: DenseStore, units: Units) -> list[Option]:
        places = positions(store.members, self.capacity)

        def narrowed(size: int) -> Part:
            rows, part = self._rows_at(store, places[:size])
            assert part.indices is not None
            rms = self.column_rms.at[part.indices].get(mode="fill", fill_value=1)
            unit_rows = (rows * (1 / rms)[:, None]).astype(jnp.float32)
            return part._replace(A=Narrowed(Dense(unit_rows).T, rms, units))

        return [
            Option(store.size <= size, functools.partial(narrowed, size)) for size in self._ladder
        ]

    @property
    def exact_size(self) -> int:
        enough = max(4 * self.A.shape[0], _LEAST_EXACT_SIZE)
        return max(min(enough, _EXACT_SIZE // self.outputs, self.capacity), 1)

    def exact_option(self, store: DenseStore) -> Option:
        size, places = self.exact_size, positions(store.members, self.capacity)

        def make() -> Part:
            rows, part = self._rows_at(store, places[:size])
            return part._replace(A=Dense(rows).T)

        return Option(store.size <= size, make)

    def stored(self, store: DenseStore) -> Stored:
        A = Spread(_Buffered(store.buffer, store.used, self._block), store.owners, self.A.shape[1])
        share = store.used.astype(self.column_rms.dtype) / self.A.shape[1]
        return Stored(A, store.owners, share, has_members=store.size <= self.capacity)

    def _rows_at(self, store: DenseStore, places: Array) -> tuple[Array, Part]:
        """These rows of the buffer, with zeros for a place past its end."""
        width = self.A.shape[1]
        rows = store.buffer.at[places].get(mode="fill", fill_value=0)
        indices = store.owners.at[places].get(mode="fill", fill_value=width)
        return rows, Part(None, indices, len(places) / width)


def _is_member(store: DenseStore, members: Array) -> Array:
    return members.at[store.owners].get(mode="fill", fill_value=False)


class _Buffered(Operator):
    """The matrix whose columns are the buffer's rows. Those not in use cost nothing."""

    buffer: Array
    used: Array
    block: int = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.buffer.shape[1], self.buffer.shape[0]

    def _block_of(self, array: Array, index: Array) -> Array:
        return lax.dynamic_slice_in_dim(array, index * self.block, self.block)

    def _by_fill(self, by_blocks: Callable, at_once: Callable, zeros: Array) -> Array:
        """A block is copied before its product, so a well-filled buffer is quicker taken whole."""

        def on_a_cpu() -> Array:
            full = self.used > int(_WELL_FILLED * len(self.buffer))
            passes = count(~full) * blocks(self.used, self.block)
            return when(full, lambda _: at_once(), fori_loop(count(), passes, by_blocks, zeros))

        # An accelerator would make the host wait at each block.
        return lax.platform_dependent(cpu=on_a_cpu, default=at_once)

    def matvec(self, x: Array) -> Array:
        def add(index: Array, total: Array) -> Array:
            rows = Dense(self._block_of(self.buffer, index))
            return total + rows.rmatvec(self._block_of(x, index))

        zeros = jnp.zeros((self.shape[0], *x.shape[1:]), x.dtype)
        return self._by_fill(add, lambda: Dense(self.buffer).rmatvec(x), zeros)

    def rmatvec(self, y: Array) -> Array:
        def fill(index: Array, result: Array) -> Array:
            products = Dense(self._block_of(self.buffer, index)).matvec(y)
            return lax.dynamic_update_slice_in_dim(result, products, index * self.block, 0)

        zeros = jnp.zeros((self.shape[1], *y.shape[1:]), y.dtype)
        return self._by_fill(fill, lambda: Dense(self.buffer).matvec(y), zeros)
