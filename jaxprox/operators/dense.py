"""Dense matrices."""

import jax.numpy as jnp
from jax import Array

from jaxprox.operators.base import Operator
from jaxprox.tracing.arrays import Numbers, Shape, promoted
from jaxprox.tracing.pytree import floats


class Dense(Operator):
    """A dense matrix. `Datafit` wraps one for you."""

    matrix: Numbers = floats()

    def _prepare(self) -> None:
        check_matrix_shape(self.matrix.shape)

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[-2:]

    def matvec(self, x: Array) -> Array:
        matrix, x = promoted(self.matrix, self._operand(x, self.shape[1]))
        return jnp.matmul(matrix, x, precision="highest")

    def rmatvec(self, y: Array) -> Array:
        matrix, y = promoted(self.matrix, self._operand(y, self.shape[0]))
        # On a CPU this is far faster than `matrix.T @ y`.
        return jnp.matmul(y.T, matrix, precision="highest").T

    def column_squares(self, weights: Array) -> Array:
        matrix, weights = promoted(self.matrix, weights)
        # XLA fuses this sum, whereas `weights @ matrix**2` would store a squared copy.
        return jnp.sum(weights[:, None] * matrix**2, axis=0)

    @property
    def explicit(self) -> bool:
        return True

    def columns(self, indices: Array | None = None) -> Array:
        return self.matrix if indices is None else self.matrix[:, indices]


def check_matrix_shape(shape: Shape) -> None:
    """Raise unless `shape` is that of a matrix with some rows and columns."""
    if len(shape) != 2 or 0 in shape:
        raise ValueError(f"A must be a non-empty matrix, but has shape {shape}")
