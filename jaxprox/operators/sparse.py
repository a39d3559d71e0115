"""Sparse matrices, as lists of entries."""

import functools
import sys
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox.operators.base import Operator, row_squares
from jaxprox.operators.dense import check_matrix_shape
from jaxprox.tracing.arrays import (
    Numbers,
    as_numbers,
    is_traced,
    per_row,
    promoted,
    to_device,
    view,
)
from jaxprox.tracing.pairs import conjugate, squared_modulus
from jaxprox.tracing.pytree import Hint, static

# The widths that a band is rounded up to. It is narrow if it fits so many times, in so much memory.
_BANDS = 16, 32, 48, 64, 96, 128, 192, 256, 384, 512
_LEAST_BLOCKS, _MOST_BAND_ENTRIES = 4, 2**23


class Entries(NamedTuple):
    """A sparse matrix's entries in NumPy or JAX arrays, sorted by row.

    They are distinct but for padding, which comes last and lies outside the matrix.
    """

    values: Numbers
    rows: Numbers
    columns: Numbers
    shape: tuple[int, int]

    def by_row(self, array: Array) -> Array:
        """For each entry, the element of `array` at its row."""
        return jnp.take(array, self.rows, axis=0, mode="clip")

    def by_column(self, array: Array) -> Array:
        """For each entry, the element of `array` at its column."""
        return jnp.take(array, self.columns, axis=0, mode="clip")

    def row_sums(self, terms: Array) -> Array:
        """The sum in each row of `terms`, which has one for each entry."""
        return jax.ops.segment_sum(terms, self.rows, self.shape[0], indices_are_sorted=True)

    def widest_row(self) -> Array:
        """How far apart two entries of a row are, at most."""
        firsts = jax.ops.segment_min(
            self.columns, self.rows, self.shape[0], indices_are_sorted=True
        )
        inside = self.rows < self.shape[0]
        return jnp.max(jnp.where(inside, self.columns - self.by_row(firsts), 0))

    def column_sums(self, terms: Array) -> Array:
        """The sum in each column of `terms`, which has one for each entry."""
        return jax.ops.segment_sum(terms, self.columns, self.shape[1])


class ColumnOrder(NamedTuple):
    positions: Array
    """Those of the entries, in order of column."""
    starts: Array
    """Where each column starts in that order, and where the last ends."""


class Sparse(Operator):
    """A SciPy sparse matrix of any format, or a JAX BCOO or BCSR. `Datafit` wraps one for you.

    Duplicate entries are summed. The compiled program depends on the shape and the number of
    entries alone; with `.of` terms, also on the width of its band, to a factor of two. To
    differentiate in the values, build a BCOO from them. On a GPU the order of the additions, and so
    the last digits of a product, can vary between runs.
    """

    values: Array
    _rows: Array
    _columns: Array
    _shape: tuple[int, int] = static()
    _column_order: Array | None = None
    _column_starts: Array | None = None
    _band: Hint = static(default=Hint(None))

    def __init__(self, matrix: Any) -> None:
        if not is_sparse(matrix):
            raise TypeError(
                f"Sparse needs a SciPy sparse matrix, a BCOO or a BCSR, not {type(matrix).__name__}"
            )
        _store(self, read_entries(matrix))

    def __repr__(self) -> str:
        return f"Sparse(shape={self.shape})"

    @property
    def shape(self) -> tuple[int, int]:
        return self._shape

    def matvec(self, x: Array) -> Array:
        entries, x = entries_of(self), self._operand(x, self.shape[1])
        return entries.row_sums(_times(self.values, entries.by_column(x)))

    def rmatvec(self, y: Array) -> Array:
        entries, y = entries_of(self), self._operand(y, self.shape[0])
        return entries.column_sums(_times(conjugate(self.values), entries.by_row(y)))

    def column_squares(self, weights: Array) -> Array:
        entries = entries_of(self)
        return entries.column_sums(_times(squared_modulus(self.values), entries.by_row(weights)))


@row_squares.register
def _row_squares(A: Sparse, weights: Array) -> Array:
    entries = entries_of(A)
    return entries.row_sums(_times(squared_modulus(A.values), entries.by_column(weights)))


def _times(values: Array, picked: Array) -> Array:
    values, picked = promoted(values, picked)
    return per_row(values, picked) * picked


def entries_of(A: Sparse) -> Entries:
    """The entries that `A` holds."""
    return Entries(A.values, A._rows, A._columns, A.shape)


def from_entries(entries: Entries) -> Sparse:
    """The operator with these entries."""
    A = object.__new__(Sparse)
    _store(A, entries)
    return A


def _store(A: Sparse, entries: Entries) -> None:
    order, starts = (None, None) if is_traced(entries.columns) else _order_by_column(entries)
    A._set(
        values=as_numbers(entries.values, "A"),
        _rows=to_device(entries.rows, "A's rows", np.int32),
        _columns=to_device(entries.columns, "A's columns", np.int32),
        _shape=entries.shape,
        _column_order=order,
        _column_starts=starts,
        _band=Hint(None if is_traced(entries[1:3]) else _narrow_band(entries)),
    )


def row_span(entries: Entries) -> int:
    """`Entries.widest_row` on the host, for entries that are not traced."""
    inside = np.searchsorted(np.asarray(entries.rows), entries.shape[0])
    rows, columns = np.asarray(entries.rows)[:inside], np.asarray(entries.columns)[:inside]
    starts = np.flatnonzero(np.diff(rows, prepend=-1))
    spans = np.maximum.reduceat(columns, starts) - np.minimum.reduceat(columns, starts)
    return int(np.max(spans, initial=0))


def _narrow_band(entries: Entries) -> int | None:
    span, width = row_span(entries), entries.shape[1]
    # Rounded up, so that another pattern of entries seldom gives another program.
    band = next(each for each in _BANDS if each >= span) if span <= _BANDS[-1] else width
    return band if _LEAST_BLOCKS * band <= width and band * width <= _MOST_BAND_ENTRIES else None


def band_of(A: Sparse) -> int | None:
    """A likely bound on how far apart two entries of a row are, if that is known and is small."""
    return A._band.value


def _order_by_column(entries: Entries) -> ColumnOrder:
    """On the host this is a counting sort, and far quicker than XLA's sort in each solve."""
    import scipy.sparse  # Slow to load, and only needed by those who have a sparse matrix.

    columns = np.asarray(entries.columns)
    size, width = len(columns), entries.shape[1] + 1  # Padding has a column of its own.
    one_a_row = scipy.sparse.csr_array(
        (np.ones(size, bool), columns, np.arange(size + 1)), (size, width)
    )
    by_column = one_a_row.tocsc()
    parts = by_column.indices, by_column.indptr[:-1]
    return ColumnOrder(*(to_device(part, "A's entries", np.int32) for part in parts))


def column_order_of(A: Sparse) -> ColumnOrder:
    """A matrix that was built inside a trace, or pickled by an earlier release, may lack it."""
    positions, starts = A._column_order, A._column_starts
    if positions is None:
        positions = jnp.argsort(A._columns, stable=False).astype(jnp.int32)
    if starts is None:
        counts = entries_of(A).column_sums(jnp.ones_like(A._columns))
        starts = jnp.cumsum(jnp.pad(counts, (1, 0)), dtype=jnp.int32)
    return ColumnOrder(positions, starts)


def read_entries(matrix: Any) -> Entries:
    """The entries of a sparse matrix. SciPy's stay in NumPy, with all their digits."""
    check_matrix_shape(shape := tuple(map(int, matrix.shape)))
    if max(shape) >= 2**31:
        raise ValueError(f"A has shape {shape}, too large for 32-bit indices")
    values, rows, columns = (_scipy_entries if _is_scipy(matrix) else _jax_entries)(matrix)
    return Entries(values, rows, columns, (shape[0], shape[1]))


def is_sparse(value: Any) -> bool:
    """Whether `value` is a sparse matrix of SciPy's or JAX's."""
    # Whoever holds such a matrix has imported its module, and nobody else should wait for that.
    module = sys.modules.get("jax.experimental.sparse")
    return _is_scipy(value) or (module is not None and isinstance(value, module.BCOO | module.BCSR))


def _is_scipy(value: Any) -> bool:
    module = sys.modules.get("scipy.sparse")
    return module is not None and module.issparse(value)


def _scipy_entries(matrix: Any) -> tuple[Numbers, Numbers, Numbers]:
    # Floats first, as narrow integers would overflow when duplicates are summed.
    dtype = matrix.dtype if matrix.dtype.kind in "fc" else float
    # `astype` copies, which keeps the summing in place away from the caller's matrix.
    compressed = matrix.astype(dtype, copy=True).tocsr()
    compressed.sum_duplicates()
    entries = compressed.tocoo(copy=False)
    return view(entries.data, "A"), entries.row, entries.col


def _jax_entries(matrix: Any) -> tuple[Numbers, Numbers, Numbers]:
    matrix = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
    if matrix.n_batch or matrix.n_dense:
        matrix = matrix.update_layout(n_batch=0, n_dense=0)
    return _merge_duplicates(as_numbers(matrix.data, "A"), matrix.indices, matrix.shape)


@functools.partial(jax.jit, static_argnames="shape")
def _merge_duplicates(
    values: Array, indices: Array, shape: tuple[int, int]
) -> tuple[Array, Array, Array]:
    """Sort the entries and sum duplicates, padding so that their number stays the same."""
    outside = jnp.array([shape], jnp.int32)
    # Clipped first, so that an index far outside the matrix cannot wrap around into it.
    indices = jnp.minimum(indices.astype(int), outside.astype(int)).astype(jnp.int32)
    indices = jnp.where(indices < 0, indices + outside, indices)
    indices = jnp.where(jnp.any(indices >= outside, axis=1, keepdims=True), outside, indices)
    order = jnp.lexsort((indices[:, 1], indices[:, 0]))
    values, indices = values[order], indices[order]
    slots = jnp.cumsum(jnp.any(jnp.diff(indices, axis=0, prepend=indices[:1]) != 0, axis=1))
    merged = jnp.broadcast_to(outside, indices.shape).at[slots].set(indices)
    return jnp.zeros_like(values).at[slots].add(values), merged[:, 0], merged[:, 1]
