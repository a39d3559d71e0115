"""A column of ones beside a matrix."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.operators.base import Operator
from jaxprox.operators.moments import column_means, column_statistic, squares_about
from jaxprox.operators.offsets import restore_offset, split_offset
from jaxprox.tracing.arrays import is_floating, per_row, promoted


class BesideOnes(Operator):
    """`[stored + 1 offset^T, 1]`, where an offset of None is zero."""

    _stored: Operator
    _offset: Array | None

    @property
    def shape(self) -> tuple[int, int]:
        return self._stored.shape[0], self._stored.shape[1] + 1

    def matvec(self, x: Array) -> Array:
        x = self._operand(x, self.shape[1])
        image, x = promoted(self._stored.matvec(x[:-1]), x)
        # The two large terms cancel each other before they meet the small one.
        level = x[-1:]
        if self._offset is not None:
            level += jnp.sum(per_row(self._offset_like(x), x) * x[:-1], axis=0, keepdims=True)
        return image + level

    def rmatvec(self, y: Array) -> Array:
        y = self._operand(y, self.shape[0])
        image, y = promoted(self._stored.rmatvec(y), y)
        total = jnp.sum(y, axis=0, keepdims=True)
        if self._offset is not None:
            image += per_row(self._offset_like(y), y) * total
        return jnp.concatenate([image, total])

    def column_squares(self, weights: Array) -> Array | None:
        if self._offset is None:
            squares = self._stored.column_squares(weights)
        else:
            squares = squares_about(self._stored, weights, -jax.lax.stop_gradient(self._offset))
        return None if squares is None else jnp.hstack(promoted(squares, jnp.sum(weights)))

    @property
    def explicit(self) -> bool:
        return self._stored.explicit

    def columns(self, indices: Array | None = None) -> Array:
        if indices is None:
            return jnp.pad(self._columns_of_matrix(None), ((0, 0), (0, 1)), constant_values=1)
        last = self._stored.shape[1]
        indices = jnp.where(indices < 0, indices + last + 1, indices)
        columns = self._columns_of_matrix(jnp.minimum(indices, last - 1))
        return jnp.where(indices[None] >= last, 1, columns)

    def _columns_of_matrix(self, indices: Array | None) -> Array:
        columns = self._stored.columns(indices)
        if self._offset is None:
            return columns
        offset = self._offset_like(columns)
        return columns + (offset if indices is None else offset[indices])[None]

    def _offset_like(self, array: Array) -> Array:
        # A derivative in the matrix belongs to the stored part, or it would count twice.
        return jnp.asarray(jax.lax.stop_gradient(self._offset), array.dtype)


class WithIntercept(BesideOnes):
    """`[A, 1]`: the last entry (or row) of x is an intercept.

    The penalty sees that entry like any other; give it a weight of zero to leave it free.

    A column of a dense or sparse matrix that lies far from zero, such as a Unix time, is held as
    an offset and the differences from it. Pass NumPy or SciPy data as they are, and the differences
    keep their digits in float32 too. A JAX array is copied only if it has such a column or is
    traced, and a sparse matrix stays sparse.
    """

    _stored: Operator = dataclasses.field(init=False)
    _offset: Array | None = dataclasses.field(init=False)

    def __init__(self, A: Any) -> None:
        split = split_offset(A)
        self._set(_stored=split.stored, _offset=split.offset)

    @property
    def A(self) -> Operator:
        """The matrix without the column of ones."""
        return restore_offset(self._stored, self._offset)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Release 0.1.0 pickled the matrix whole.
        self._set(**(vars(WithIntercept(state["A"])) if "A" in state else state))


def parts_beside_ones(A: BesideOnes) -> tuple[Operator, Array | None]:
    """The matrix that `A` stores, and the offset that it adds to each column."""
    return A._stored, A._offset


def centred(A: WithIntercept, weights: Array | None, enabled: Array) -> tuple[Operator, Array]:
    """`[A.A - 1 centre^T, 1]` and `centre`, without a copy of the matrix.

    `centre` is the columns' mean under the row `weights` if `enabled`, and otherwise zero. No
    derivative passes through it. The operator maps `(w, b + centre @ w)` to what `A` maps `(w, b)`
    to. Without `weights` or any floats in `A`, `centre` has JAX's default dtype.
    """
    stored, offset, weights = jax.lax.stop_gradient((A._stored, A._offset, weights))
    if weights is None:
        dtype = next((leaf.dtype for leaf in jax.tree.leaves(stored) if is_floating(leaf)), float)
        weights = jnp.ones(A.shape[0], dtype)
    mean = column_statistic(column_means, stored, weights)
    offset = jnp.zeros_like(mean) if offset is None else offset.astype(mean.dtype)
    operator = BesideOnes(A._stored, jnp.where(enabled, -mean, offset))
    return operator, jnp.where(enabled, offset + mean, 0)
