"""Sparse matrices, as lists of entries."""

import functools
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox.operators.base import Operator
from jaxprox.tracing.arrays import as_floats, per_row
from jaxprox.tracing.pytree import static


class Sparse(Operator):
    """A SciPy sparse matrix of any format, or a JAX BCOO or BCSR. `Datafit` wraps one for you.

    Duplicate entries are summed. The compiled program depends on the shape and the number of
    entries alone. To differentiate in the values, build a BCOO from them. On a GPU the order of
    the additions, and so the last digits of a product, can vary between runs.
    """

    values: Array
    # Sorted by row, and distinct but for padding, which comes last and lies outside the matrix.
    _rows: Array
    _columns: Array
    _shape: tuple[int, int] = static()

    def __init__(self, matrix: Any) -> None:
        if not is_sparse(matrix):
            raise TypeError(
                f"Sparse needs a SciPy sparse matrix, a BCOO or a BCSR, not {type(matrix).__name__}"
            )
        shape = tuple(map(int, matrix.shape))
        if len(shape) != 2 or 0 in shape:
            raise ValueError(f"A must be a non-empty matrix, but has shape {shape}")
        if max(shape) >= 2**31:
            raise ValueError(f"A has shape {shape}, too large for 32-bit indices")
        values, rows, columns = (_scipy_entries if _is_scipy(matrix) else _jax_entries)(matrix)
        self._set(values=values, _rows=rows, _columns=columns, _shape=shape)

    def __repr__(self) -> str:
        return f"Sparse(shape={self.shape})"

    @property
    def shape(self) -> tuple[int, int]:
        return self._shape

    def matvec(self, x: Array) -> Array:
        picked = self._by_column(self._operand(x, self.shape[1]))
        return self._row_sums(per_row(self.values, picked) * picked)

    def rmatvec(self, y: Array) -> Array:
        picked = self._by_row(self._operand(y, self.shape[0]))
        return self._column_sums(per_row(self.values, picked) * picked)

    def column_squares(self, weights: Array) -> Array:
        return self._column_sums(self.values**2 * self._by_row(weights))

    def _row_squares(self, weights: Array) -> Array:
        return self._row_sums(self.values**2 * self._by_column(weights))

    def _by_row(self, array: Array) -> Array:
        """For each entry, the element of `array` at its row."""
        return jnp.take(array, self._rows, axis=0, mode="clip")

    def _by_column(self, array: Array) -> Array:
        """For each entry, the element of `array` at its column."""
        return jnp.take(array, self._columns, axis=0, mode="clip")

    def _row_sums(self, entries: Array) -> Array:
        return jax.ops.segment_sum(entries, self._rows, self.shape[0], indices_are_sorted=True)

    def _column_sums(self, entries: Array) -> Array:
        return jax.ops.segment_sum(entries, self._columns, self.shape[1])


def is_sparse(value: Any) -> bool:
    """Whether `value` is a sparse matrix of SciPy's or JAX's."""
    # Whoever holds such a matrix has imported its module, and nobody else should wait for that.
    module = sys.modules.get("jax.experimental.sparse")
    return _is_scipy(value) or (module is not None and isinstance(value, module.BCOO | module.BCSR))


def _is_scipy(value: Any) -> bool:
    module = sys.modules.get("scipy.sparse")
    return module is not None and module.issparse(value)


def _scipy_entries(matrix: Any) -> tuple[Array, Array, Array]:
    # Floats first, as narrow integers would overflow when duplicates are summed.
    dtype = matrix.dtype if matrix.dtype.kind in "fc" else float
    # `astype` copies, which keeps the summing in place away from the caller's matrix.
    compressed = matrix.astype(dtype, copy=True).tocsr()
    compressed.sum_duplicates()
    entries = compressed.tocoo(copy=False)
    with jax.ensure_compile_time_eval():
        rows, columns = (
            jnp.asarray(index.astype(np.int32)) for index in (entries.row, entries.col)
        )
    return as_floats(entries.data, "A"), rows, columns


def _jax_entries(matrix: Any) -> tuple[Array, Array, Array]:
    matrix = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
    if matrix.n_batch or matrix.n_dense:
        matrix = matrix.update_layout(n_batch=0, n_dense=0)
    return _merge_duplicates(as_floats(matrix.data, "A"), matrix.indices, matrix.shape)


@functools.partial(jax.jit, static_argnames="shape")
def _merge_duplicates(
    values: Array, indices: Array, shape: tuple[int, int]
) -> tuple[Array, Array, Array]:
    """Sort the entries and sum duplicates, padding so that their number stays the same."""
    outside = jnp.array(shape, jnp.int32)
    indices = indices.astype(jnp.int32)
    indices = jnp.where(indices < 0, indices + outside, indices)
    indices = jnp.where(jnp.any(indices >= outside, axis=1, keepdims=True), outside, indices)
    order = jnp.lexsort((indices[:, 1], indices[:, 0]))
    values, indices = values[order], indices[order]
    slots = jnp.cumsum(jnp.any(jnp.diff(indices, axis=0, prepend=indices[:1]) != 0, axis=1))
    merged = jnp.broadcast_to(outside, indices.shape).at[slots].set(indices)
    return jnp.zeros_like(values).at[slots].add(values), merged[:, 0], merged[:, 1]
