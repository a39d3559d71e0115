"""Centred and scaled columns, applied as a correction to each product."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.operators.base import Operator
from jaxprox.operators.moments import column_means, has_entries, moment
from jaxprox.operators.offsets import Split, restore_offset, split_offset
from jaxprox.operators.sparse import Sparse
from jaxprox.tracing.arrays import Numbers, as_numbers, holds_complex, is_complex, per_row, promoted
from jaxprox.tracing.pairs import by_parts
from jaxprox.tracing.pytree import floats

# A column whose spread is within this many roundings of its mean holds no information.
_CONSTANT_SPREAD = 4


class Standardized(Operator):
    """`(A - mean) / scale`, column by column, as a correction to products with the matrix A.

    `mean` and `scale` are the columns' means and standard deviations (without Bessel's
    correction) under the sample `weights`. A column that is constant over the samples of positive
    weight becomes zero, and its `scale` is 1. For an intercept, wrap this in `WithIntercept`.

    A column far from zero keeps its digits as it does in `WithIntercept`, and a sparse matrix stays
    sparse.
    """

    _stored: Operator
    _offset: Array | None
    weights: Numbers = floats()
    _stored_mean: Array
    scale: Array
    _varies: Array

    def __init__(self, A: Any, weights: Numbers = None) -> None:
        split = split_offset(A)
        self._set(_stored=split.stored, _offset=split.offset, weights=weights)
        self._set(_stored_mean=None, scale=None, _varies=None)
        self.__post_init__()
        mean, scale, varies = _statistics(split, self.weights)
        self._set(_stored_mean=mean, scale=scale, _varies=varies)

    @property
    def A(self) -> Operator:
        """The raw matrix."""
        return restore_offset(self._stored, self._offset)

    @property
    def mean(self) -> Array:
        """The mean of each raw column."""
        if self._offset is None:
            return self._stored_mean
        return jax.lax.stop_gradient(self._offset) + self._stored_mean

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Release 0.1.0 pickled the matrix whole, and its statistics go with that.
        renamed = {"A": "_stored", "mean": "_stored_mean"}
        self._set(_offset=None)
        self._set(**{renamed.get(name, name): value for name, value in state.items()})

    def _prepare(self) -> None:
        if not has_entries(self._stored):
            raise TypeError(
                f"Standardized needs a dense or sparse matrix, not {type(self._stored).__name__}"
            )
        if holds_complex(self._stored):
            raise TypeError("Standardized needs a real matrix, but A is complex")
        if self.weights is not None and self.weights.shape != self.shape[:1]:
            raise ValueError(
                f"Standardized: weights has shape {self.weights.shape}, but A has shape "
                f"{self.shape}: give one weight for each row"
            )

    def _violations(self) -> dict[str, Any]:
        if self.weights is None:
            return {}
        return {
            "weights must not be negative": self.weights < 0,
            "weights must not all be zero": (self.weights == 0).all(),
        }

    def unstandardize(self, x: Numbers, intercept: Numbers = 0.0) -> tuple[Array, Array]:
        """The coefficients and intercept that give the same predictions from the raw matrix."""
        raw, shift = self._raw_and_shift(x, self.mean)
        intercept, shift = promoted(as_numbers(intercept, "intercept"), shift)
        return raw, jnp.subtract(*jnp.broadcast_arrays(intercept, shift))

    @property
    def shape(self) -> tuple[int, int]:
        return self._stored.shape

    def matvec(self, x: Array) -> Array:
        if is_complex(x := self._operand(x, self.shape[1])):
            return by_parts(self.matvec, x)
        raw, shift = self._raw_and_shift(x, self._stored_mean)
        return self._stored.matvec(raw) - shift[None]

    def rmatvec(self, y: Array) -> Array:
        if is_complex(y := self._operand(y, self.shape[0])):
            return by_parts(self.rmatvec, y)
        y, mean, inverse_scale = promoted(y, self._stored_mean, self._inverse_scale())
        centred = self._stored.rmatvec(y) - per_row(mean, y) * jnp.sum(y, axis=0, keepdims=True)
        return per_row(inverse_scale, y) * centred

    def column_squares(self, weights: Array) -> Array:
        squares = moment(self._stored, weights, self._stored_mean, 2)
        return squares * self._inverse_scale().astype(squares.dtype) ** 2

    @property
    def explicit(self) -> bool:
        return self._stored.explicit

    def columns(self, indices: Array | None = None) -> Array:
        chosen = slice(None) if indices is None else indices
        centred = self._stored.columns(indices) - self._stored_mean[None, chosen]
        return centred * self._inverse_scale()[None, chosen]

    def _raw_and_shift(self, x: Numbers, mean: Array) -> tuple[Array, Array]:
        """`x / scale`, and its product with `mean`."""
        x = self._operand(x, self.shape[1])
        x, mean, inverse_scale = promoted(x, mean, self._inverse_scale())
        raw = per_row(inverse_scale, x) * x
        return raw, jnp.matmul(mean, raw, precision="highest")

    def _inverse_scale(self) -> Array:
        return jnp.where(self._varies, 1 / self.scale, 0)


def standardization(A: Standardized) -> tuple[Operator, Array, Array]:
    """The matrix that `A` stores, what it subtracts from each column, and the factor on each."""
    return A._stored, A._stored_mean, A._inverse_scale()


@jax.jit
def _statistics(split: Split, weights: Array | None) -> tuple[Array, Array, Array]:
    """Each stored column's mean, its scale, and whether it varies."""
    A = split.stored
    dtype = (A.values if isinstance(A, Sparse) else A.columns()).dtype
    weights = jnp.ones(A.shape[0], dtype) if weights is None else weights.astype(dtype)
    mean = column_means(A, weights)
    variance = moment(A, weights, mean, 2) / jnp.sum(weights)
    rounding = float(jnp.finfo(dtype).eps) * abs(mean)
    if split.offset is not None:
        rounding = jnp.maximum(rounding, split.epsilon * abs(split.offset + mean))
    constant = variance <= (_CONSTANT_SPREAD * rounding) ** 2
    return mean, jnp.sqrt(jnp.where(constant, 1, variance)), ~constant
