"""Diagonal matrices."""

from jax import Array

from jaxprox.operators.base import Operator
from jaxprox.tracing.arrays import Numbers, as_shape, per_row, promoted
from jaxprox.tracing.pairs import conjugate, squared_modulus
from jaxprox.tracing.pytree import floats, static


class Diagonal(Operator):
    """The square matrix with the vector `d` on its diagonal."""

    d: Numbers = floats()

    _complex_fields = ("d",)

    def _prepare(self) -> None:
        if self.d.ndim != 1 or self.d.size == 0:
            raise ValueError(f"Diagonal: d must be a non-empty vector, not of shape {self.d.shape}")

    @property
    def shape(self) -> tuple[int, int]:
        return self.d.shape[-1], self.d.shape[-1]

    def matvec(self, x: Array) -> Array:
        d, x = promoted(self.d, self._operand(x, self.shape[1]))
        return per_row(d, x) * x

    def rmatvec(self, y: Array) -> Array:
        return self.H.matvec(y)

    def column_squares(self, weights: Array) -> Array:
        d, weights = promoted(self.d, weights)
        return weights.real * squared_modulus(d)

    @property
    def T(self) -> Operator:
        return self

    @property
    def H(self) -> Operator:
        return self._replace(d=conjugate(self.d))


class Identity(Operator):
    """The identity matrix of order `n`."""

    n: int = static()

    def _prepare(self) -> None:
        self._set(n=as_shape(self.n, "Identity's n", ranks=(1,))[0])

    @property
    def shape(self) -> tuple[int, int]:
        return self.n, self.n

    def matvec(self, x: Array) -> Array:
        return self._operand(x, self.n)

    def rmatvec(self, y: Array) -> Array:
        return self.matvec(y)

    @property
    def orthonormal_rows(self) -> bool:
        return True

    def column_squares(self, weights: Array) -> Array:
        return weights

    @property
    def T(self) -> Operator:
        return self
