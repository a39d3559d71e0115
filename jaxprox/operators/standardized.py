"""Centred and scaled columns, applied as a correction to each product."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.operators.base import Operator
from jaxprox.operators.convert import as_operator
from jaxprox.operators.sparse import Sparse
from jaxprox.tracing.arrays import Numbers, as_floats, per_row
from jaxprox.tracing.control import fori_loop
from jaxprox.tracing.pytree import floats

# A column whose spread is within this many roundings of its mean holds no information.
_CONSTANT_SPREAD = 4


class Standardized(Operator):
    """`(A - mean) / scale`, column by column, without copying or densifying the matrix A.

    `mean` and `scale` are the columns' means and standard deviations (without Bessel's
    correction) under the sample `weights`. A column that is constant over the samples of positive
    weight becomes zero, and its `scale` is 1. For an intercept, wrap this in `WithIntercept`.

    The statistics are accurate however large the mean. A product, though, subtracts the mean
    afterwards and so loses `log10(mean / scale)` digits: centre such columns beforehand if the
    dtype cannot spare them.
    """

    A: Any
    weights: Numbers = floats()
    mean: Array
    scale: Array
    _varies: Array

    def __init__(self, A: Any, weights: Numbers = None) -> None:
        self._set(A=as_operator(A), weights=weights, mean=None, scale=None, _varies=None)
        self.__post_init__()
        mean, scale, varies = _statistics(self.A, self.weights)
        self._set(mean=mean, scale=scale, _varies=varies)

    def _prepare(self) -> None:
        if not (self.A.explicit or isinstance(self.A, Sparse)):
            raise TypeError(
                f"Standardized needs a dense or sparse matrix, not {type(self.A).__name__}"
            )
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
        x = self._operand(x, self.shape[1])
        raw = per_row(self._inverse_scale(), x) * x
        shift = jnp.matmul(self.mean, raw, precision="highest")
        return raw, as_floats(intercept, "intercept") - shift

    @property
    def shape(self) -> tuple[int, int]:
        return self.A.shape

    def matvec(self, x: Array) -> Array:
        raw, intercept = self.unstandardize(x)
        return self.A.matvec(raw) + intercept

    def rmatvec(self, y: Array) -> Array:
        y = self._operand(y, self.shape[0])
        centred = self.A.rmatvec(y) - per_row(self.mean, y) * jnp.sum(y, axis=0)
        return per_row(self._inverse_scale(), y) * centred

    def column_squares(self, weights: Array) -> Array:
        return _moment(self.A, weights, self.mean, 2) * self._inverse_scale() ** 2

    @property
    def explicit(self) -> bool:
        return self.A.explicit

    def columns(self, indices: Array | None = None) -> Array:
        chosen = slice(None) if indices is None else indices
        return (self.A.columns(indices) - self.mean[chosen]) * self._inverse_scale()[chosen]

    def _inverse_scale(self) -> Array:
        return jnp.where(self._varies, 1 / self.scale, 0)


@jax.jit
def _statistics(A: Operator, weights: Array | None) -> tuple[Array, Array, Array]:
    """Each column's mean, its scale, and whether it varies."""
    dtype = (A.values if isinstance(A, Sparse) else A.columns()).dtype
    weights = jnp.ones(A.shape[0], dtype) if weights is None else weights.astype(dtype)
    total = jnp.sum(weights)
    # Measured from one of its own entries, a constant column's mean is exact.
    mean = A.rmatvec(jax.nn.one_hot(jnp.argmax(weights), A.shape[0], dtype=dtype))
    # The second pass removes the rounding of the first, which is large if that entry is an outlier.
    mean = fori_loop(0, 2, lambda _, mean: mean + _moment(A, weights, mean, 1) / total, mean)
    variance = _moment(A, weights, mean, 2) / total
    constant = variance <= (_CONSTANT_SPREAD * jnp.finfo(dtype).eps * mean) ** 2
    return mean, jnp.sqrt(jnp.where(constant, 1, variance)), ~constant


def _moment(A: Operator, weights: Array, centre: Array, power: int) -> Array:
    """`weights @ (A - centre)**power`, subtracting first so that nothing large cancels."""
    if not isinstance(A, Sparse):
        return jnp.sum(weights[:, None] * (A.columns() - centre) ** power, axis=0)
    entry_weights = A._by_row(weights)
    stored = A._column_sums(entry_weights * (A.values - A._by_column(centre)) ** power)
    unstored_weight = jnp.sum(weights) - A._column_sums(entry_weights)
    # In a full column that difference is all rounding, which a large centre would magnify.
    full = A._column_sums((entry_weights != 0).astype(int)) == jnp.count_nonzero(weights)
    unstored_weight -= jax.lax.stop_gradient(jnp.where(full, unstored_weight, 0))
    return stored + unstored_weight * (-centre) ** power
