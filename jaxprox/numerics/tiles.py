"""A symmetric matrix whose order is known only at run time, and its Cholesky factor.

Shapes are fixed under `jit`. So the matrix is kept as the square tiles of its lower triangle, row
after row, and every loop runs over only those in use.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox.numerics.vectors import LinearMap
from jaxprox.tracing.control import count, fori_loop, when

SIDE = 128
"""Enough for matrix products at full speed."""


class Tiled(NamedTuple):
    tiles: Array
    rows: Array
    columns: Array
    """These two say where each tile is."""
    used: Array

    @classmethod
    def of(cls, tile: Callable[[Array, Array], Array], order: Array, like: Array) -> "Tiled":
        """Tiles for this `order` or more, in a matrix that multiplies vectors `like` this one."""
        rows, columns = map(count, np.tril_indices(len(like) // SIDE))

        def fill(place: Array, tiles: Array) -> Array:
            return _put(tiles, place, tile(_get(rows, place), _get(columns, place)))

        used = _place(lax.div(order + (SIDE - 1), count(SIDE)), count())
        none = jnp.zeros((len(rows), SIDE, SIDE), like.dtype)
        return cls(fori_loop(count(), used, fill, none), rows, columns, used)

    def inverse(self, diagonal: Array) -> LinearMap:
        """That of the matrix plus a `diagonal`; NaN unless the sum is positive definite.

        Beyond the tiles in use it is the identity.
        """
        factor = self._factorize(diagonal.reshape(-1, SIDE))

        def eliminate(number: Array, pieces: Array) -> Array:
            """Down the factor and then up its transpose, in one loop that is compiled once."""
            down = number < self.used
            place = jnp.where(down, number, 2 * self.used - 1 - number)
            i, j, tile = (_get(each, place) for each in (self.rows, self.columns, factor))
            tile = jnp.where(down == (i > j), tile, tile.T)
            target, known = jnp.where(down, i, j), _get(pieces, jnp.where(down, j, i))
            left = jnp.where(i == j, 0, _get(pieces, target)) - tile @ known
            return _put(pieces, target, left)

        return lambda b: fori_loop(count(), 2 * self.used, eliminate, b.reshape(-1, SIDE)).ravel()

    def _factorize(self, diagonal: Array) -> Array:
        """With minus its inverse transpose in place of each tile on the diagonal."""

        def finish(place: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
            (factor, pivots), i, j = found, _get(self.rows, place), _get(self.columns, place)

            def subtract(k: Array, left: Array) -> Array:
                return left - _get(factor, _place(i, k)) @ _get(factor, _place(j, k)).T

            def add_pivot(last: tuple[Array, Array]) -> tuple[Array, Array]:
                left, pivots = last[0] + jnp.diag(_get(diagonal, i)), last[1]
                pivot = lax.linalg.cholesky(left, symmetrize_input=False)
                return -jnp.eye(SIDE, dtype=left.dtype), _put(pivots, i, pivot)

            left = fori_loop(count(), j, subtract, _get(factor, place))
            left, pivots = when(i == j, add_pivot, (left, pivots))
            # A product with the inverse would be too coarse for a nearly singular matrix.
            tile = lax.linalg.triangular_solve(_get(pivots, j), left, lower=True, transpose_a=True)
            return _put(factor, place, tile), pivots

        pivots = jnp.zeros((len(diagonal), SIDE, SIDE), diagonal.dtype)
        return fori_loop(count(), self.used, finish, (self.tiles, pivots))[0]


def _place(row: Array, column: Array) -> Array:
    return (row * (row + 1) >> 1) + column


def _get(array: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def _put(array: Array, index: Array, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)
