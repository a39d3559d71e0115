"""Forming a datafit's Hessian as a matrix, from the columns of A."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxprox.numerics.vectors import LinearMap, number_true
from jaxprox.operators import Operator
from jaxprox.tracing.control import count, fori_loop, scan

# Enough rows for a matrix product at full speed, and few enough to stay in the cache.
_ROW_BLOCK = 1024


def gram_matrix(A: Operator, weights: Array | None) -> Array:
    """`A^T diag(weights) A`, for an `explicit` A."""
    if weights is not None and skips_rows(A):
        return _in_blocks(A, weights)
    columns = A.columns() if weights is None else A.columns() * jnp.sqrt(weights)[:, None]
    return columns.T @ columns


def skips_rows(A: Operator) -> bool:
    """Whether rows of zero weight cost `gram_matrix` nothing."""
    # With several devices the rows may be sharded, and to pick some would gather them all.
    return A.shape[0] >= 2 * _ROW_BLOCK and jax.device_count() == 1


def gram_matrix_of_outputs(A: Operator, weigh: LinearMap, outputs: int, dtype: DTypeLike) -> Array:
    """`A^T weigh A` on a raveled matrix x, where `weigh` mixes only the outputs of one sample."""
    columns = A.columns()
    height, width = columns.shape

    def rows_of_output(unit: Array) -> Array:
        coupling = weigh(jnp.broadcast_to(unit, (height, outputs)))
        return columns.T @ (columns[:, :, None] * coupling[:, None, :]).reshape(height, -1)

    by_output = scan(
        lambda _, unit: (None, rows_of_output(unit)), None, jnp.eye(outputs, dtype=dtype)
    )[1]
    return by_output.swapaxes(0, 1).reshape(width * outputs, -1)


def _in_blocks(A: Operator, weights: Array) -> Array:
    """Block by block of rows, skipping those of zero weight, such as a fold holds out."""
    height, width = A.shape
    half, kept = width // 2, weights != 0
    rows = jnp.flatnonzero(kept, size=height + _ROW_BLOCK, fill_value=height)

    def add(index: Array, totals: tuple[Array, Array]) -> tuple[Array, Array]:
        chosen = jax.lax.dynamic_slice_in_dim(rows, index * _ROW_BLOCK, _ROW_BLOCK)
        roots = jnp.sqrt(weights.at[chosen].get(mode="fill", fill_value=0))
        block = A.columns().at[chosen].get(mode="fill", fill_value=0) * roots[:, None]
        # By symmetry, a quarter of the matrix need not be multiplied out.
        left, right = block[:, :half], block[:, half:]
        return totals[0] + left.T @ block, totals[1] + right.T @ right

    zeros = jnp.zeros((half, width), weights.dtype), jnp.zeros((width - half,) * 2, weights.dtype)
    top, corner = fori_loop(count(), -(-number_true(kept) // _ROW_BLOCK), add, zeros)
    return jnp.block([[top], [top[:, half:].T, corner]])
