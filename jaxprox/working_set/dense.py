"""The working columns of a dense matrix, each copied once into a row of a buffer.

A is stored by rows, so a column is slow to read. Before each step the working set is copied again,
from the buffer to float32 `segments`, which the inner iteration multiplies by.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox.inner.primal_ssn import MAX_DENSE_SIZE
from jaxprox.numerics import tiles
from jaxprox.numerics.vectors import number_true, sums, take_rows
from jaxprox.objective.problem import Problem
from jaxprox.operators import Dense, Operator
from jaxprox.penalties.restriction import run_length
from jaxprox.tracing.control import count, when
from jaxprox.working_set import segments
from jaxprox.working_set.buffer import Buffered
from jaxprox.working_set.columns import (
    Columns,
    Direct,
    Narrowed,
    Offer,
    Spread,
    Stored,
    Submatrix,
    Units,
    counts_before,
    in_strides,
    inverse_of,
    largest_working_set,
    positions,
    primal_columns,
    root_mean_squares,
)
from jaxprox.working_set.direct import (
    COST_PER_ENTRY,
    break_even,
    in_tiles,
    suits_interior_steps,
    whole_matrix,
)

# A lasso's support is at most A's rows, and one of groups a few times that: this is room for both.
_COLUMNS_PER_ROW, _LEAST_CAPACITY = 6, 512
# The buffer keeps columns that have left the working set too, up to this many times its size.
_MOST_KEPT = 1.5
# The working columns take at most this share of A's memory, which leaves room for a Hessian.
_MEMORY_SHARE = 0.8
# But there is room for the `primal_columns` if they have no more entries than this.
_FEW_ENTRIES = 2**21
# Missing columns are copied this many at a time; few are wasted, and few passes are needed.
_COPY_BLOCK = 16
# A product with the buffer goes in blocks of about this many entries, which stay in the cache.
_PRODUCT_BLOCK_ENTRIES = 2**14
# As a whole matrix, a working set is factorised up to four times A's rows, within these limits.
_DIRECT_SIZE, _LEAST_DIRECT_SIZE = 512, 256
# In tiles, unused room costs no time, so there are up to this many columns for each row.
_TILED_PER_ROW = 2
# Up to this order, a whole matrix is factorised sooner than a few tiles.
_LEAST_TILED = 384
# A working set is wide with over this many columns for each row.
_WIDE = 2
# Longer groups are not kept whole, as the segments would be too coarse.
_LONGEST_RUN = 32


class DenseStore(NamedTuple):
    buffer: Array
    """Row k is A's column `owners[k]`. From `used` on, rows are idle and `owners` is A's width."""
    owners: Array
    places: Array
    """The row for each of A's columns; one past the last, if it has none."""
    used: Array
    holds_members: Array
    members: Array
    """A mask of A's columns: the working set."""
    segments: tuple[Array, ...]


@dataclasses.dataclass(frozen=True)
class DenseColumns(Columns[DenseStore]):
    A: Operator
    column_rms: Array
    outputs: int
    run: int
    """Columns join the working set in runs of this many."""
    most_wanted: int
    primal_columns: int
    by_interior_steps: bool

    @classmethod
    def of(cls, problem: Problem, x: Array) -> "DenseColumns":
        run, rms = run_length(problem.penalty, x), root_mean_squares(problem, x)
        run = run if run <= _LONGEST_RUN else 1
        sizes = largest_working_set(problem, x), primal_columns(problem)
        return cls(problem.A, rms, x.size // len(x), run, *sizes, suits_interior_steps(problem, x))

    @property
    def capacity(self) -> int:
        rows, columns = self.A.shape
        # A full buffer is held beside a float32 copy of itself.
        buffer_share = self.column_rms.dtype.itemsize / (self.column_rms.dtype.itemsize + 4)
        affordable = int(_MEMORY_SHARE * buffer_share * columns)
        if rows * self.primal_columns <= _FEW_ENTRIES:
            affordable = max(affordable, self.primal_columns)
        useful = min(_COLUMNS_PER_ROW * rows, int(_MOST_KEPT * self.most_wanted))
        return min(affordable, max(useful, _LEAST_CAPACITY))

    @property
    def _segment_sizes(self) -> list[int]:
        most, (rows, columns) = min(self.capacity, self.most_wanted), self.A.shape
        return segments.sizes(most, rows, self.run, at_least=most == columns)

    @property
    def room(self) -> int:
        return sum(self._segment_sizes)

    @property
    def has_ample_room(self) -> bool:
        return self.most_wanted <= self.capacity

    @property
    def direct_room(self) -> int:
        enough = max(4 * self.A.shape[0], _LEAST_DIRECT_SIZE)
        most = min(enough, _DIRECT_SIZE // self.outputs, self.capacity)
        if self.by_interior_steps:
            return min(self.room, max(most, min(_TILED_PER_ROW * self.A.shape[0], MAX_DENSE_SIZE)))
        return max(most - most % self.run, 1)

    @property
    def _is_tiled(self) -> bool:
        return self.by_interior_steps and self.direct_room > _LEAST_TILED

    @property
    def _block(self) -> int:
        return min(max(_PRODUCT_BLOCK_ENTRIES // self.A.shape[0], _COPY_BLOCK), self.capacity)

    def empty(self) -> DenseStore:
        rows, columns = self.A.shape
        # A last block may run past the capacity.
        length = self.capacity + max(self._block, _COPY_BLOCK)
        return DenseStore(
            buffer=jnp.zeros((length, rows), self.column_rms.dtype),
            owners=jnp.full(length, columns, jnp.int32),
            places=jnp.full(columns, length, jnp.int32),
            used=count(),
            holds_members=jnp.array(True),
            members=jnp.zeros(columns, bool),
            segments=tuple(jnp.zeros((size, rows), jnp.float32) for size in self._segment_sizes),
        )

    def load(self, store: DenseStore, members: Array, active: Array) -> DenseStore:
        members = self._in_runs(members)
        size, missing = sums(count(members), count(members & (store.places == len(store.owners))))
        fits = size <= self.capacity
        needed = active & fits & (missing > 0)

        def copy(old: tuple) -> tuple:
            """Append the missing members. A buffer too full for that is emptied first."""
            buffer, owners, places, used = old
            full, length = used + missing > self.capacity, len(owners)
            used, total = jnp.where(full, 0, used), jnp.where(full, size, missing)
            joins = members & (full | (places == length))
            places = jnp.where(joins, used + counts_before(joins), jnp.where(full, length, places))
            owners = inverse_of(places, length)
            buffer = self._append(buffer, owners, used, count(needed) * total)
            return buffer, owners, places, used + total

        return DenseStore(*when(needed, copy, store[:4]), fits, store.members, store.segments)

    def _append(self, buffer: Array, owners: Array, at: Array, total: Array) -> Array:
        def write(start: Array, buffer: Array) -> Array:
            indices = segments.rows_from(owners, start, _COPY_BLOCK)
            rows = self.A.columns(jnp.minimum(indices, self.A.shape[1] - 1)).T.astype(buffer.dtype)
            return lax.dynamic_update_slice_in_dim(buffer, rows, start, 0)

        return in_strides(at, at + total, _COPY_BLOCK, write, buffer)

    def _in_runs(self, members: Array) -> Array:
        """With every run that they touch made whole. An intercept is a short run at the end."""
        if self.run == 1:
            return members
        padded = jnp.pad(members, (0, -len(members) % self.run))
        return jnp.repeat(padded.reshape(-1, self.run).any(axis=1), self.run)[: len(members)]

    def stored(self, store: DenseStore) -> Stored:
        A = Spread(Buffered(store.buffer, store.used, self._block), store.owners, self.A.shape[1])
        share = store.used.astype(self.column_rms.dtype) / self.A.shape[1]
        return Stored(A, share, store.holds_members, store.places < len(store.owners))

    def choose(self, store: DenseStore, members: Array) -> DenseStore:
        return store._replace(members=members)

    def offer(self, store: DenseStore, units: Units) -> tuple[Offer, DenseStore]:
        width, whole_runs = self.A.shape[1], self.run > 1
        members = self._in_runs(store.members)
        side = tiles.SIDE if self._is_tiled else 1
        length = self.direct_room + -self.direct_room % side
        size, order = number_true(members), positions(members, max(self.room, length))
        places = take_rows(store.places, order, len(store.owners))
        scales = take_rows(1 / self.column_rms, order, 1)

        def unit_rows(start: Array, length: int) -> Array:
            own = functools.partial(segments.rows_from, start=start, length=length)
            return take_rows(store.buffer, own(places)) * own(scales)[:, None]

        fits = store.holds_members & (size <= self.room)
        size_in_segments = jnp.where(fits, size, 0)
        filled = segments.fill(store.segments, size_in_segments, unit_rows)
        unit_columns = segments.Segmented(filled, size_in_segments)
        share = unit_columns.in_use.astype(scales.dtype) / width
        narrowed = Narrowed(unit_columns, 1 / scales[: self.room], units)
        fast = Submatrix(narrowed, order[: self.room], share, whole_runs, fits)
        direct = self._direct(store, order[:length], places[:length], size)
        return Offer([fast], direct), store._replace(segments=filled)

    def _direct(self, store: DenseStore, indices: Array, places: Array, size: Array) -> Direct:
        height, width = self.A.shape
        columns = functools.partial(take_rows, store.buffer)
        fits = store.holds_members & (size <= self.direct_room)
        # Tiles pay for the columns in use, and a whole matrix for its padding too.
        paid, dtype = size if self._is_tiled else len(places), store.buffer.dtype
        order = jnp.asarray(paid, dtype) * self.outputs
        product = COST_PER_ENTRY * height * size.astype(dtype)

        def part() -> Submatrix:
            share = jnp.asarray(paid, dtype) / width
            return Submatrix(Dense(columns(places)).T, indices, share, self.run > 1)

        form = in_tiles(columns, places, size) if self._is_tiled else whole_matrix
        # A set that does not fit goes to the dual soon if that is the smaller problem, else late.
        otherwise = jnp.where(size > _WIDE * height, -jnp.inf, jnp.inf).astype(dtype)
        forming = jnp.where(fits, height * order**2 / 2, otherwise)
        enough = break_even(forming, order**3 / 3, product)
        return Direct(part, form if self.by_interior_steps else None, enough, fits)
