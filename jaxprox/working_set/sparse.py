"""The working columns of a sparse matrix, copied into tiles of a few entries of one column.

A sum over a tile is plain arithmetic, where one over single entries would be a slow scatter.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox.numerics import cholesky
from jaxprox.numerics.vectors import outer, sums, take_rows
from jaxprox.objective.problem import Problem
from jaxprox.operators import Operator
from jaxprox.tracing.arrays import per_row
from jaxprox.tracing.control import by_platform, count, fori_loop, select, when
from jaxprox.tracing.pytree import static
from jaxprox.working_set.columns import (
    Columns,
    Direct,
    Offer,
    Spread,
    Stored,
    Submatrix,
    Units,
    blocks,
    largest_working_set,
    positions,
)
from jaxprox.working_set.direct import LEAST_ITERATIONS, break_even, in_a_band, suits_interior_steps
from jaxprox.working_set.sparse_form import SparseForm, sparse_form

# Entries in a tile. Longer tiles would be mostly padding for the rare columns of text data.
_TILE = 8
# Tiles that are copied, or multiplied, in one pass of a loop.
_BLOCK = 2048
# Every stored column is worked on, so the store starts afresh once it is this many times too big.
_MOST_SURPLUS = 2
# Products are so cheap that an iteration's time goes on its vectors. So with room for more columns
# than the first number, there is a second size that is smaller by the other.
_MUCH_ROOM, _SMALLER_BY = 4096, 8
# A Hessian product takes as long as this many operations for each entry, of about this share of A.
_COST_PER_ENTRY, _USUAL_SHARE = 80, 0.2


class Tiles(NamedTuple):
    """Tile t holds `values[t]`, in `rows[t]` of the stored column `places[t]`."""

    values: Array
    rows: Array
    places: Array
    used: Array


class SparseStore(NamedTuple):
    tiles: Tiles
    owners: Array
    """The column of A at each place, padded with A's width."""
    mask: Array
    """Of A's columns: those that have a place."""
    size: Array
    fits: Array
    """Whether the members are all stored."""


@dataclasses.dataclass(frozen=True)
class SparseColumns(Columns[SparseStore]):
    form: SparseForm
    by_column: Array
    starts: Array
    """These two are a `ColumnOrder`."""
    most_wanted: int
    direct: Direct | None
    """On all of A, if its Hessian is banded."""

    @classmethod
    def of(cls, problem: Problem, x: Array) -> "SparseColumns":
        form = sparse_form(problem.A)
        assert form is not None
        by_column, starts = form.column_order
        # An intercept's column has no entries.
        starts = jnp.pad(starts, (0, len(form.scale) + 1 - len(starts)), mode="edge")
        most = largest_working_set(problem, x)
        return cls(form, by_column, starts, most, _if_banded(problem, form, x))

    @property
    def capacity(self) -> int:
        """In tiles. With `by_column` they take about as much memory as A."""
        return max(len(self.by_column) // _TILE, _BLOCK)

    @property
    def _width(self) -> int:
        return len(self.form.scale)

    @property
    def room(self) -> int:
        return min(self._width, self.capacity, self.most_wanted)

    @property
    def has_ample_room(self) -> bool:
        return self.room == self.most_wanted

    @property
    def factorises_all(self) -> bool:
        return self.direct is not None

    def empty(self) -> SparseStore:
        # A last block may run past the capacity.
        length = self.capacity + _BLOCK
        tiles = Tiles(
            values=jnp.zeros((length, _TILE), self.form.scale.dtype),
            rows=jnp.zeros((length, _TILE), jnp.int32),
            places=jnp.zeros(length, jnp.int32),
            used=count(),
        )
        owners = jnp.full(self.room, self._width, jnp.int32)
        return SparseStore(
            tiles, owners, jnp.zeros(self._width, bool), size=count(), fits=jnp.array(True)
        )

    def load(self, store: SparseStore, members: Array, active: Array) -> SparseStore:
        missing = members & ~store.mask
        size, tiles = self._demand(members)
        more_columns, more_tiles = self._demand(missing)
        fits = (size <= self.room) & (tiles <= self.capacity)
        afresh = (
            (store.tiles.used + more_tiles > self.capacity)
            | (store.size + more_columns > self.room)
            | (store.size > _MOST_SURPLUS * size)
        )
        needed = active & fits & (afresh | (more_columns > 0))

        def copy(store: SparseStore) -> SparseStore:
            kept = store.size, store.tiles.used, store.owners
            none = count(), count(), jnp.full_like(store.owners, self._width)
            size, used, owners = select(afresh, none, kept)
            mask = members | (store.mask & ~afresh)
            store = SparseStore(store.tiles._replace(used=used), owners, mask, size, store.fits)
            return self._append(store, jnp.where(afresh, members, missing), needed)

        return when(needed, copy, store)._replace(fits=fits)

    def _demand(self, wanted: Array) -> tuple[Array, ...]:
        """The places and tiles that these columns take."""
        tiles = jnp.where(wanted, blocks(jnp.diff(self.starts), _TILE), 0)
        return sums(count(wanted), tiles)

    def _append(self, store: SparseStore, wanted: Array, active: Array) -> SparseStore:
        entries, new = self.form.entries, positions(wanted, len(store.owners))
        first, last = (self.starts.at[new + side].get(mode="clip") for side in (0, 1))
        ends = jnp.cumsum(blocks(last - first, _TILE), dtype=jnp.int32)
        begins = jnp.pad(ends[:-1], (1, 0))

        def copy(block: Array, tiles: Tiles) -> Tiles:
            numbers = block * _BLOCK + jnp.arange(_BLOCK, dtype=jnp.int32)
            which = jnp.searchsorted(ends, numbers, side="right").astype(jnp.int32)
            start = first[which] + _TILE * (numbers - begins[which])
            order = start[:, None] + jnp.arange(_TILE, dtype=jnp.int32)[None]
            inside = (order < last[which][:, None]) & (numbers < ends[-1])[:, None]
            sources, column = self.by_column[order], new[which]
            values = entries.values[sources] * self.form.scale[column][:, None]
            at = tiles.used + block * _BLOCK
            return tiles._replace(
                values=_write(tiles.values, jnp.where(inside, values, 0), at),
                rows=_write(tiles.rows, jnp.where(inside, entries.rows[sources], 0), at),
                places=_write(tiles.places, store.size + which, at),
            )

        tiles = fori_loop(count(), count(active) * blocks(ends[-1], _BLOCK), copy, store.tiles)
        places = jnp.arange(len(new), dtype=jnp.int32)
        return store._replace(
            tiles=tiles._replace(used=tiles.used + ends[-1]),
            owners=jnp.where(places < store.size, store.owners, new[abs(places - store.size)]),
            size=store.size + jnp.sum(wanted, dtype=jnp.int32),
        )

    def offer(self, store: SparseStore, units: Units) -> tuple[Offer, SparseStore]:
        """In full precision: scattered reads and writes are no quicker in float32."""
        sizes = [self.room // _SMALLER_BY] * (self.room > _MUCH_ROOM) + [self.room]
        parts = [self._part(store, size) for size in sizes]
        return Offer(parts, self.direct), store

    def stored(self, store: SparseStore) -> Stored:
        part = self._part(store, self.room)
        assert part.A is not None
        A = Spread(part.A, store.owners, self._width)
        return Stored(A, jnp.asarray(part.share), store.fits, store.mask)

    def _part(self, store: SparseStore, size: int) -> Submatrix:
        indices = store.owners[:size]
        shift = take_rows(self.form.shift, indices)
        share = store.tiles.used.astype(shift.dtype) * (_TILE / len(self.by_column))
        A = _Tiled(store.tiles, shift, self.form.entries.shape[0])
        return Submatrix(A, indices, share, fits=store.fits & (store.size <= size))


def _if_banded(problem: Problem, form: SparseForm, x: Array) -> Direct | None:
    if form.band is None or not suits_interior_steps(problem, x):
        return None
    product = _COST_PER_ENTRY * len(form.entries.values)
    costs = (2 * form.band + 1) * product, cholesky.cost(x.size, form.band) + 2 * product
    fits = form.entries.widest_row() <= form.band
    enough = jnp.where(fits, break_even(*costs, _USUAL_SHARE * product), LEAST_ITERATIONS)
    return Direct(Submatrix, in_a_band(form.band, x), enough, fits)


def _write(array: Array, block: Array, at: Array) -> Array:
    return lax.dynamic_update_slice_in_dim(array, block.astype(array.dtype), at, 0)


class _Tiled(Operator):
    """The stored columns, plus `1 shift^T`."""

    tiles: Tiles
    shift: Array
    height: int = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.height, len(self.shift)

    def _over_tiles(self, add: Callable[[Tiles, Array], Array], start: Array) -> Array:
        """`add(tiles, total)` over those in use. Any others get a place past the last."""

        def add_from(first: Array, length: int, total: Array, skips_zeros: bool = False) -> Array:
            values, rows, places = (
                lax.dynamic_slice_in_dim(array, first, length, allow_negative_indices=False)
                for array in self.tiles[:3]
            )
            in_use = first + jnp.arange(length, dtype=jnp.int32) < self.tiles.used
            places = jnp.where(in_use, places, self.shape[1])
            if skips_zeros:
                rows = jnp.where(in_use[:, None] & (values != 0), rows, self.height)
            return add(Tiles(values, rows, places, self.tiles.used), total)

        def by_blocks() -> Array:
            passes = blocks(self.tiles.used, _BLOCK)
            return fori_loop(count(), passes, lambda i, t: add_from(i * _BLOCK, _BLOCK, t), start)

        def at_once() -> Array:
            # Atomic adds to one place take turns, and all the padding is in row 0.
            return add_from(count(), len(self.tiles.places), start, skips_zeros=True)

        # An accelerator would make the host wait at each block.
        return by_platform(by_blocks, at_once)

    def matvec(self, x: Array) -> Array:
        def add(tiles: Tiles, total: Array) -> Array:
            picked = take_rows(x, tiles.places)
            terms = jnp.expand_dims(tiles.values, tuple(range(2, x.ndim + 1))) * picked[:, None]
            return _add_at(total, tiles.rows.ravel(), terms.reshape(-1, *x.shape[1:]))

        level = jnp.tensordot(self.shift, x, axes=1)[None]
        return self._over_tiles(add, jnp.broadcast_to(level, (self.height, *x.shape[1:])))

    def rmatvec(self, y: Array) -> Array:
        def add(tiles: Tiles, total: Array) -> Array:
            values, rows = tiles.values, tiles.rows
            terms = (per_row(values[:, k], y) * _pick(y, rows[:, k]) for k in range(_TILE))
            return _add_at(total, tiles.places, jnp.asarray(sum(terms)))

        return self._over_tiles(add, outer(self.shift, jnp.sum(y, axis=0)))


def _pick(array: Array, indices: Array) -> Array:
    return array.at[indices].get(mode="clip", wrap_negative_indices=False)


def _add_at(array: Array, indices: Array, terms: Array) -> Array:
    return array.at[indices].add(terms, mode="drop", wrap_negative_indices=False)
