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
    """How many rows of them are in use."""

    @classmethod
    def of(cls, tile: Callable[[Array, Array], Array], order: Array, like: Array) -> "Tiled":
        """Tiles for this `order` or more, in a matrix that multiplies vectors `like` this one."""
        most, rows = len(like) // SIDE, lax.div(order + (SIDE - 1), count(SIDE))

        def fill(place: Array, tiles: Array) -> Array:
            return _put(tiles, place, tile(*_row_and_column(place, most)))

        none = jnp.zeros((most * (most + 1) // 2, SIDE, SIDE), like.dtype)
        return cls(fori_loop(count(), _place(rows, 0), fill, none), rows)

    def inverse(self, diagonal: Array) -> LinearMap:
        """That of the matrix plus a `diagonal`; NaN unless the sum is positive definite.

        Beyond the tiles in use it is the identity.
        """
        factor, used = self._factorize(diagonal.reshape(-1, SIDE)), _place(self.rows, 0)

        def eliminate(number: Array, pieces: Array) -> Array:
            """Down the factor and then up its transpose, in one loop that is compiled once."""
            down = number < 0
            place = used + jnp.where(down, number, -1 - number)
            (i, j), tile = _row_and_column(place, len(pieces)), _get(factor, place)
            tile = jnp.where(down == (i > j), tile, tile.T)
            target, known = jnp.where(down, i, j), _get(pieces, jnp.where(down, j, i))
            left = jnp.where(i == j, 0, _get(pieces, target)) - tile @ known
            return _put(pieces, target, left)

        return lambda b: fori_loop(-used, used, eliminate, b.reshape(-1, SIDE)).ravel()

    def _factorize(self, diagonal: Array) -> Array:
        """With minus its inverse transpose in place of each tile on the diagonal."""

        def finish(place: Array, last: tuple[Array, Array]) -> tuple[Array, Array]:
            (factor, pivots), (i, j) = last, _row_and_column(place, len(diagonal))

            def subtract(k: Array, left: Array) -> Array:
                return left - _get(factor, place - j + k) @ _get(factor, _place(j, k)).T

            def add_pivot(last: tuple[Array, Array]) -> tuple[Array, Array]:
                own = last[0] + jnp.diag(_get(diagonal, i))
                pivot = lax.linalg.cholesky(own, symmetrize_input=False)
                return jnp.asarray(-np.eye(SIDE), own.dtype), _put(last[1], i, pivot)

            left = fori_loop(count(), j, subtract, _get(factor, place))
            left, pivots = when(i == j, add_pivot, (left, pivots))
            # The pivot's inverse will do in a solve, but here its error could spoil later pivots.
            tile = lax.linalg.triangular_solve(_get(pivots, j), left, lower=True, transpose_a=True)
            return _put(factor, place, tile), pivots

        pivots = jnp.zeros((len(diagonal), SIDE, SIDE), diagonal.dtype)
        return fori_loop(count(), _place(self.rows, 0), finish, (self.tiles, pivots))[0]


def _place(row: Array, column: Array | int) -> Array:
    return (row * (row + 1) >> 1) + column


def _row_and_column(place: Array, most_rows: int) -> tuple[Array, Array]:
    rows, columns = map(count, np.tril_indices(most_rows))
    return _get(rows, place), _get(columns, place)


def _get(array: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def _put(array: Array, index: Array, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)
