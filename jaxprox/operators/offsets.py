"""Keeping the digits of columns that lie far from zero, such as Unix times.

A matrix is held as `stored + 1 offset^T`. Any offset gives the same matrix; a good one leaves small
numbers in `stored`, which survive a cast to float32 and whose products do not cancel.
"""

import contextlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox.operators.base import Operator
from jaxprox.operators.convert import as_operator, is_array_like
from jaxprox.operators.dense import Dense, check_matrix_shape
from jaxprox.operators.sparse import (
    Entries,
    Sparse,
    entries_of,
    from_entries,
    is_sparse,
    read_entries,
)
from jaxprox.tracing.arrays import (
    Numbers,
    as_floats,
    is_complex,
    is_floating,
    is_traced,
    namespace,
    to_device,
    view,
)
from jaxprox.tracing.sharding import partitioned_automatically

# A column nearer to zero than this many spreads loses at most five bits as it is.
_FAR_SPREADS = 32
# The share of a column that must agree. The rest may be junk, in rows of weight zero.
_BULK = 0.75
# Enough rows to tell the bulk from the junk, and few enough that sorting them costs little.
_SAMPLE_SIZE = 63
_GOLDEN_RATIO = (1 + 5**0.5) / 2


class Split(NamedTuple):
    """The matrix `stored + 1 offset^T`."""

    stored: Operator
    offset: Array | None
    """Zero but in far columns. None for an operator that is not a real matrix."""
    epsilon: float
    """The relative rounding of the entries as they were given, before any narrowing."""


def split_offset(A: Any) -> Split:
    """Split anything that `as_operator` takes. Derivatives pass through `stored` alone."""
    # Values that are known stay known inside a trace, so that the host can look at them.
    with contextlib.nullcontext() if is_traced(A) else jax.ensure_compile_time_eval():
        if is_sparse(A):
            return _split_sparse(read_entries(A))
        if is_array_like(A) and not callable(A):
            return _split_dense(view(A, "Dense's matrix"))
        # A subclass may do more than hold its matrix, and a stack of matrices has no one offset.
        if type(A) is Dense and A.matrix.ndim == 2:
            return _split_dense(A.matrix)
        if type(A) is Sparse and A.values.ndim == 1:
            return _split_sparse(entries_of(A))
    return Split(as_operator(A), None, 0.0)


def restore_offset(stored: Operator, offset: Array | None) -> Operator:
    """The matrix that was split."""
    if offset is None or not (is_traced(offset) or np.any(np.asarray(offset))):
        return stored
    if isinstance(stored, Dense):
        return stored._replace(matrix=stored.matrix + offset[..., None, :])
    assert isinstance(stored, Sparse)
    by_entry = jnp.take_along_axis(offset, entries_of(stored).columns, axis=-1, mode="clip")
    return stored._replace(values=stored.values + by_entry)


def _split_dense(matrix: Numbers) -> Split:
    check_matrix_shape(matrix.shape)
    if is_complex(matrix):
        return Split(Dense(matrix), None, 0.0)
    dtype = matrix.dtype if is_floating(matrix) else np.dtype(float)
    offset: Numbers
    if _is_in_host_memory(matrix):
        host = np.asarray(matrix)
        offset = _offset_of(host[_sampled_rows(len(host))].astype(dtype))
        stored = to_device(host, "A", dtype, minus=offset) if offset.any() else matrix
    else:
        stored = as_floats(matrix, "A")
        offset = _device_offset(jax.lax.stop_gradient(stored))
        stored = stored - offset[None] if is_traced(offset) or offset.any() else stored
    return Split(Dense(stored), to_device(offset, "A"), _epsilon(matrix))


def _is_in_host_memory(matrix: Numbers) -> bool:
    """Whether NumPy can read `matrix` where it is, and a new array may go wherever JAX likes."""
    if not isinstance(matrix, jax.Array):
        return True
    if is_traced(matrix) or matrix.committed:
        return False
    return all(device.platform == "cpu" for device in matrix.devices())


@jax.jit
def _device_offset(matrix: Array) -> Array:
    return partitioned_automatically(lambda A: _offset_of(A[_sampled_rows(len(A))]), matrix)


def _split_sparse(entries: Entries) -> Split:
    if is_complex(entries.values):
        return Split(from_entries(entries), None, 0.0)
    offset: Numbers
    if is_traced(entries):
        offset = _full_columns_offset(entries)
        stored = entries._replace(values=entries.values - entries.by_column(offset))
    else:
        known = _on_host(entries)
        offset = _nearly_full_columns_offset(known)
        stored = _subtracted(known, offset) if offset.any() else entries
    return Split(from_entries(stored), to_device(offset, "A"), _epsilon(entries.values))


def _on_host(entries: Entries) -> Entries:
    """The entries in NumPy, without their padding."""
    values, rows, columns = (np.asarray(part) for part in entries[:3])
    end = np.searchsorted(rows, entries.shape[0])
    return Entries(values[:end], rows[:end], columns[:end], entries.shape)


def _nearly_full_columns_offset(entries: Entries) -> np.ndarray:
    (height, width), dtype = entries.shape, entries.values.dtype
    candidates = np.flatnonzero(np.bincount(entries.columns, minlength=width) >= _BULK * height)
    rows = _sampled_rows(height)
    chosen = np.isin(entries.rows, rows) & np.isin(entries.columns, candidates)
    sample = np.zeros((len(rows), len(candidates)), dtype)
    places = (
        rows.searchsorted(entries.rows[chosen]),
        candidates.searchsorted(entries.columns[chosen]),
    )
    sample[places] = entries.values[chosen]
    offset = np.zeros(width, dtype)
    offset[candidates] = _offset_of(sample)
    return offset


def _subtracted(entries: Entries, offset: np.ndarray) -> Entries:
    """The entries less `offset`, with new ones in the few gaps of the far columns."""
    far = np.flatnonzero(offset)
    in_far = offset[entries.columns] != 0
    gaps = np.ones((entries.shape[0], len(far)), bool)
    gaps[entries.rows[in_far], far.searchsorted(entries.columns[in_far])] = False
    gap_rows, gap_slots = np.nonzero(gaps)
    places = entries.rows.searchsorted(gap_rows)
    columns = np.insert(entries.columns, places, far[gap_slots])
    values = np.insert(entries.values, places, 0) - offset[columns]
    return Entries(values, np.insert(entries.rows, places, gap_rows), columns, entries.shape)


def _full_columns_offset(entries: Entries) -> Array:
    """A trace cannot add entries, so there only a column without gaps can take an offset."""
    (height, width), values = entries.shape, jax.lax.stop_gradient(entries.values)
    offset, most = jnp.zeros(width, values.dtype), min(width, len(values) // height)
    if most == 0:
        return offset
    full = entries.column_sums(jnp.ones_like(entries.columns)) == height
    candidates = jnp.flatnonzero(full, size=most, fill_value=width)
    rows = _sampled_rows(height)
    places = entries.by_row(_slots(rows, height)), entries.by_column(_slots(candidates, width))
    inside = entries.rows < height
    sample = jnp.zeros((len(rows), most), values.dtype)
    sample = sample.at[places].add(jnp.where(inside, values, 0), mode="drop")
    return offset.at[candidates].set(_offset_of(sample), mode="drop")


def _slots(chosen: Numbers, length: int) -> Array:
    """Where in `chosen` each index below `length` is; past its end for one that is not there."""
    return jnp.full(length, len(chosen)).at[chosen].set(jnp.arange(len(chosen)), mode="drop")


def _sampled_rows(height: int) -> np.ndarray:
    """Sorted, distinct rows, spread evenly but with no period that the data could share."""
    if height <= _SAMPLE_SIZE:
        return np.arange(height)
    return np.unique((np.arange(_SAMPLE_SIZE) * _GOLDEN_RATIO % 1 * height).astype(int))


def _offset_of(sample: Numbers) -> Numbers:
    """Each column's median if the bulk of its non-zero entries is near that, and otherwise zero."""
    xp = namespace(sample)
    sample = xp.where(xp.isfinite(sample), sample, 0)
    median = xp.sort(sample, axis=0)[len(sample) // 2]
    # Halved, so that the difference cannot overflow.
    near = abs(sample / 2 - median[None] / 2) < abs(median[None]) / (2 * _FAR_SPREADS)
    agreeing, present = (mask.sum(axis=0, dtype=np.float32) for mask in (near, sample != 0))
    return xp.where(agreeing >= _BULK * present, median, 0).astype(sample.dtype)


def _epsilon(array: Numbers) -> float:
    return float(jnp.finfo(array.dtype if is_floating(array) else np.float64).eps)
