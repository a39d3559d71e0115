"""A column of ones beside a matrix."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxprox.operators.base import Operator
from jaxprox.operators.convert import as_operator


class WithIntercept(Operator):
    """`[A, 1]`, without copying A: the last entry (or row) of x is an intercept.

    The penalty sees that entry like any other; give it a weight of zero to leave it free.
    """

    A: Any

    def _prepare(self) -> None:
        self._set(A=as_operator(self.A))

    @property
    def shape(self) -> tuple[int, int]:
        return self.A.shape[0], self.A.shape[1] + 1

    def matvec(self, x: Array) -> Array:
        x = self._operand(x, self.shape[1])
        return self.A.matvec(x[:-1]) + x[-1]

    def rmatvec(self, y: Array) -> Array:
        y = self._operand(y, self.shape[0])
        return jnp.concatenate([self.A.rmatvec(y), jnp.sum(y, axis=0, keepdims=True)])

    def column_squares(self, weights: Array) -> Array | None:
        squares = self.A.column_squares(weights)
        return None if squares is None else jnp.append(squares, jnp.sum(weights))

    @property
    def explicit(self) -> bool:
        return self.A.explicit

    def columns(self, indices: Array | None = None) -> Array:
        if indices is None:
            return jnp.pad(self.A.columns(), ((0, 0), (0, 1)), constant_values=1)
        last = self.A.shape[1]
        indices = jnp.where(indices < 0, indices + last + 1, indices)
        return jnp.where(indices >= last, 1, self.A.columns(jnp.minimum(indices, last - 1)))
