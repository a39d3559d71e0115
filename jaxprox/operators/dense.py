"""Dense matrices."""

import jax.numpy as jnp
from jax import Array

from jaxprox.operators.base import Operator
from jaxprox.tracing.arrays import Numbers
from jaxprox.tracing.pytree import floats


class Dense(Operator):
    """A dense matrix. `Datafit` wraps one for you."""

    matrix: Numbers = floats()

    def _prepare(self) -> None:
        if self.matrix.ndim != 2 or 0 in self.matrix.shape:
            raise ValueError(f"A must be a non-empty matrix, but has shape {self.matrix.shape}")

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[-2:]

    def matvec(self, x: Array) -> Array:
        return jnp.matmul(self.matrix, self._operand(x, self.shape[1]), precision="highest")

    def rmatvec(self, y: Array) -> Array:
        y = self._operand(y, self.shape[0])
        # On a CPU this is far faster than `matrix.T @ y`.
        return jnp.matmul(y.T, self.matrix, precision="highest").T

    def column_squares(self, weights: Array) -> Array:
        # XLA fuses this sum, whereas `weights @ matrix**2` would store a squared copy.
        return jnp.sum(weights[:, None] * self.matrix**2, axis=0)

    @property
    def explicit(self) -> bool:
        return True

    def columns(self, indices: Array | None = None) -> Array:
        return self.matrix if indices is None else self.matrix[:, indices]
