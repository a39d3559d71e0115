"""Weighted statistics of an operator's columns, without a copy of it and without cancellation."""

from collections.abc import Callable
from typing import TypeVar

import chex
import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.operators.base import Operator
from jaxprox.operators.sparse import Sparse, entries_of
from jaxprox.tracing.arrays import promoted
from jaxprox.tracing.control import fori_loop, in_turn

T = TypeVar("T")

SMALL_MATRIX_SIZE = 4096
"""A copy of a matrix this small takes about as much memory as the solver's own state."""


def has_entries(A: Operator) -> bool:
    """Whether the entries of `A` can be read, as `moment` needs."""
    return A.explicit or isinstance(A, Sparse)


def column_statistic(function: Callable[[Operator, Array], T], A: Operator, weights: Array) -> T:
    """`function(A, weights)` as a constant. A batch makes no copy of a large A for each problem."""
    if A.explicit and A.shape[0] * A.shape[1] > SMALL_MATRIX_SIZE:
        return in_turn(function, A, weights)
    return function(*jax.lax.stop_gradient((A, weights)))


def column_means(A: Operator, weights: Array) -> Array:
    """The weighted means, exact for a constant column if `A` has entries; zero without weight."""
    total = jnp.sum(weights)
    shares = weights / jnp.where(total == 0, 1, total)
    if not has_entries(A):
        return A.rmatvec(shares)
    # Measured from one of its own entries, a constant column's mean is exact.
    heaviest = jax.nn.one_hot(jnp.argmax(weights), A.shape[0], dtype=weights.dtype)
    start = A.rmatvec(jnp.where(total == 0, 0, heaviest))
    # The second pass removes the rounding of the first, which is large if that entry is an outlier.
    return fori_loop(0, 2, lambda _, mean: mean + moment(A, shares, mean, 1), start)


def squares_about(A: Operator, weights: Array, centre: Array) -> Array | None:
    """The `column_squares` of `A - 1 centre^T`."""
    if has_entries(A):
        return moment(A, weights, centre, 2)
    if (squares := A.column_squares(weights)) is None:
        return None
    squares, sums, total, centre = promoted(squares, A.rmatvec(weights), jnp.sum(weights), centre)
    # This can cancel to rounding, or to less than zero where `squares` is an estimate.
    expanded = squares - centre * (2 * sums - centre * total)
    return jnp.maximum(abs(expanded), float(jnp.finfo(squares.dtype).eps) * squares)


def moment(A: Operator, weights: Array, centre: Array, power: int) -> Array:
    """`weights @ (A - centre)**power` for a power of 1 or 2, subtracting before anything else."""
    chex.assert_shape(weights, A.shape[:1])
    chex.assert_shape(centre, A.shape[1:])
    if not isinstance(A, Sparse):
        matrix, weights, centre = promoted(A.columns(), weights, centre)
        return jnp.sum(_weighted_power(weights[:, None], matrix - centre[None], power), axis=0)
    entries = entries_of(A)
    values, weights, centre = promoted(entries.values, weights, centre)
    terms = _weighted_power(entries.by_row(weights), values - entries.by_column(centre), power)
    return entries.column_sums(terms) + _weighted_power(_gap_weights(A, weights), -centre, power)


def _weighted_power(weights: Array, values: Array, power: int) -> Array:
    # The weight comes first, so that junk of weight zero cannot overflow.
    return weights * values if power == 1 else weights * values * values


def _gap_weights(A: Sparse, weights: Array) -> Array:
    """For each column, the weight of the rows in which it has no entry."""
    entries = entries_of(A)
    entry_weights = entries.by_row(weights)
    gaps = jnp.sum(weights) - entries.column_sums(entry_weights)
    # In a full column that difference is all rounding, which a large centre would magnify.
    full = entries.column_sums((entry_weights != 0).astype(int)) == jnp.count_nonzero(weights)
    rounding = full | ((gaps < 0) & jnp.all(weights >= 0))
    return gaps - jax.lax.stop_gradient(jnp.where(rounding, gaps, 0))
