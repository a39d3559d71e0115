"""Operators that are a sparse matrix with its columns scaled and shifted."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.operators import Diagonal, Operator, Sparse, Standardized
from jaxprox.operators.algebra import Product, Scaled
from jaxprox.operators.intercept import BesideOnes, parts_beside_ones
from jaxprox.operators.sparse import ColumnOrder, Entries, band_of, column_order_of, entries_of
from jaxprox.operators.standardized import standardization


class SparseForm(NamedTuple):
    """`entries @ diag(scale) + 1 shift^T`. A column of ones has no entries, and a shift of 1."""

    entries: Entries
    column_order: ColumnOrder
    scale: Array
    shift: Array
    band: int | None
    """That of `band_of`, unless there is a shift."""

    def times(self, factors: Array) -> "SparseForm":
        return self._replace(scale=self.scale * factors, shift=self.shift * factors)


@functools.singledispatch
def sparse_form(A: Operator) -> SparseForm | None:
    """`A` in this form, if it has one."""
    return None


@sparse_form.register
def _(A: Sparse) -> SparseForm | None:
    if type(A) is not Sparse or A.values.size == 0:
        return None
    zeros = jnp.zeros(A.shape[1], A.values.dtype)
    return SparseForm(entries_of(A), column_order_of(A), zeros + 1, zeros, band_of(A))


@sparse_form.register
def _(A: BesideOnes) -> SparseForm | None:
    stored, offset = parts_beside_ones(A)
    if (form := sparse_form(stored)) is None:
        return None
    shift = form.shift if offset is None else form.shift + offset
    scale = jnp.pad(form.scale, (0, 1))
    return form._replace(scale=scale, shift=jnp.pad(shift, (0, 1), constant_values=1), band=None)


@sparse_form.register
def _(A: Standardized) -> SparseForm | None:
    stored, mean, inverse_scale = standardization(A)
    form = sparse_form(stored)
    return form and form._replace(shift=form.shift - mean, band=None).times(inverse_scale)


@sparse_form.register
def _(A: Scaled) -> SparseForm | None:
    form = sparse_form(A.A)
    return form and form.times(A.factor)


@sparse_form.register
def _(A: Product) -> SparseForm | None:
    form = sparse_form(A.left)
    return form.times(A.right.d) if form and isinstance(A.right, Diagonal) else None
