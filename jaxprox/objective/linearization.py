"""A nonlinear model's Jacobian J at one point, which takes the place of a datafit's A."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.numerics.vectors import LinearMap, as_matrix, epsilon, sums
from jaxprox.objective.problem import Problem
from jaxprox.tracing import varying

# J is formed only if it has at most this many entries: 256 MB in float64.
_MOST_ENTRIES = 2**25
# Pivots can overstate the least eigenvalue, so each must keep eps to this power of its entry.
_CLEAR_PIVOT_POWER = 0.25
# For so small a J, one pass of sums is several times as fast as a batched matrix product.
_FEW_COLUMNS, _FEW_SAMPLES = 6, 1024

Weighing = Callable[[Array], LinearMap]
"""Gives the map D, for some predictions."""


class Jacobian(NamedTuple):
    predictions: Array
    columns: Array
    """The transpose of J, whose long axis is then the last."""
    gram: Array
    """`J^T D J` with the loss's majorant for D, whose diagonal is the metric."""

    @classmethod
    def at(cls, problem: Problem, x: Array) -> "Jacobian":
        predictions, push = _linearized(problem, x)
        columns, weights = as_matrix(push, x).T, problem.loss_majorant(predictions).reshape(1, -1)
        return cls(predictions, columns, weighted_gram(columns, weights))

    @classmethod
    def blank(cls, problem: Problem, x: Array) -> "Jacobian":
        """Zeros, as a loop's first carry."""
        predictions = jnp.zeros(problem.loss.shape, x.dtype)
        columns = jnp.zeros((x.size, predictions.size), x.dtype)
        return cls(predictions, columns, jnp.zeros((x.size, x.size), x.dtype))

    def push(self, v: Array) -> Array:
        """`J v`, in the shape of the predictions."""
        return (v.ravel() @ self.columns).reshape(self.predictions.shape)

    def pull(self, w: Array) -> Array:
        """`J^T w`, as a vector."""
        return self.columns @ w.ravel()

    def gram_product(self, weighing: Weighing) -> LinearMap:
        """`J^T D J`, by two products, which keep the digits that the matrix would lose."""
        weigh = weighing(self.predictions)
        return lambda v: self.pull(weigh(self.push(v))).reshape(v.shape)


def weighted_gram(columns: Array, weights: Array) -> Array:
    """`J^T D J`, from the transpose of J and a row with the diagonal of D."""
    size, weighted = len(columns), weights * columns
    if not 0 < size <= _FEW_COLUMNS or columns.shape[1] > _FEW_SAMPLES:
        return weighted @ columns.T
    pairs = [(i, j) for i in range(size) for j in range(i + 1)]
    entries = dict(zip(pairs, sums(*(weighted[i] * columns[j] for i, j in pairs)), strict=True))
    return jnp.array([[entries[max(i, j), min(i, j)] for j in range(size)] for i in range(size)])


def gram_factor(gram: Array) -> tuple[Array, Array]:
    """The upper Cholesky factor, and whether it shows the columns to be clearly independent."""
    factor = jnp.linalg.cholesky(gram, upper=True)
    least_pivots = epsilon(gram) ** _CLEAR_PIVOT_POWER * jnp.diagonal(gram)
    return factor, jnp.all(jnp.diagonal(factor) ** 2 > least_pivots)


def has_room_for_jacobian(problem: Problem, x: Array) -> bool:
    return not problem.products_only and x.size * math.prod(problem.loss.shape) <= _MOST_ENTRIES


def gram_product(problem: Problem, x: Array, weighing: Weighing) -> LinearMap:
    """`J^T D J` without forming J."""
    predictions, push = _linearized(problem, x)
    pull, weigh = jax.linear_transpose(push, x), weighing(predictions)
    return lambda v: pull(weigh(push(v)))[0]


def _linearized(problem: Problem, x: Array) -> tuple[Array, LinearMap]:
    predictions, push = jax.linearize(problem.model_fit.predict, x)
    return predictions, lambda v: push(varying.like(x, v))
