"""Dense matrices on the few coordinates of a long x that can move."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.numerics.vectors import LinearMap, put_rows, take_rows

# Such a matrix takes 200 MB in float64, and a summary needs a dozen and factorises a few.
_LARGEST_ORDER = 5000
# Products are taken this many at a time, since each may hold a copy of the data.
_BATCH = 16


class Support(NamedTuple):
    """Some entries of an array like x. None stands for all, and one past the last for padding."""

    indices: Array | None
    like: Array

    def take(self, array: Array) -> Array:
        """These entries of what broadcasts to x, as a vector."""
        flat = jnp.broadcast_to(array, self.like.shape).ravel()
        return flat if self.indices is None else take_rows(flat, self.indices)

    def embed(self, vector: Array) -> Array:
        """An array like x with these entries, and zeros in the others."""
        if self.indices is not None:
            vector = put_rows(jnp.zeros_like(self.like).ravel(), self.indices, vector)
        return vector.reshape(self.like.shape)

    def images(self, linear_map: LinearMap, columns: Array) -> Array:
        """What a map from arrays like x to vectors makes of each column."""

        def image(column: Array) -> Array:
            return linear_map(self.embed(column))

        if columns.shape[1] <= _BATCH:
            return jax.vmap(image, 1, 1)(columns)
        return jax.lax.map(image, columns.T, batch_size=_BATCH).T

    def times(self, linear_map: LinearMap, columns: Array) -> Array:
        """The matrix of a map between arrays like x, on these entries, times `columns`."""
        return self.images(lambda v: self.take(linear_map(v)), columns)

    def form(self, symmetric: LinearMap, basis: Array) -> Array:
        """That matrix in another basis."""
        return basis.T @ self.times(symmetric, basis)


def check_size(rows: int, columns: int, what: str, advice: str = "") -> None:
    """Raise unless there is room for a dense matrix of this shape, whose rows are `what`."""
    if rows * columns > _LARGEST_ORDER**2:
        raise ValueError(
            f"summarize: the face is too large for a dense matrix. It has {rows:,} {what}, which "
            f"takes {rows:,} x {columns:,} entries, and the limit is {_LARGEST_ORDER:,} squared."
            f"{advice}"
        )
