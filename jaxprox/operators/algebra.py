"""The operators behind `A.T`, `A.H`, `c * A` and `A @ B`."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxprox.operators.base import (
    Operator,
    gram_spectrum,
    row_squares,
    scaled,
    spectrum_shape,
    times_on_left,
    times_on_right,
    transposed,
)
from jaxprox.operators.convert import as_operator, is_array_like
from jaxprox.operators.diagonal import Diagonal, Identity
from jaxprox.tracing.arrays import Numbers, Shape, as_numbers, is_complex, promoted, real_dtype
from jaxprox.tracing.pairs import adjoint, as_complex, conjugate, in_width_of, squared_modulus
from jaxprox.tracing.pytree import floats


class Transposed(Operator):
    """`A^T`."""

    A: Operator

    @property
    def shape(self) -> tuple[int, int]:
        return self.A.shape[1], self.A.shape[0]

    def matvec(self, x: Array) -> Array:
        return self._flip(self.A.rmatvec(self._flip(self._operand(x, self.shape[1]))))

    def rmatvec(self, y: Array) -> Array:
        return self._flip(self.A.matvec(self._flip(self._operand(y, self.shape[0]))))

    def _flip(self, array: Array) -> Array:
        """What turns the adjoint into this operator, if it is applied on both sides."""
        return conjugate(array)

    @property
    def T(self) -> Operator:
        return self.A

    @property
    def orthonormal_rows(self) -> bool:
        return self.A.orthonormal_rows and self.shape[0] == self.shape[1]

    def column_squares(self, weights: Array) -> Array | None:
        return row_squares(self.A, weights)

    @property
    def explicit(self) -> bool:
        return self.A.explicit

    def columns(self, indices: Array | None = None) -> Array:
        rows = self.A.columns()
        return (rows if indices is None else rows[indices]).T


class Adjoint(Transposed):
    """`A^H`."""

    def _flip(self, array: Array) -> Array:
        return array

    @property
    def T(self) -> Operator:
        return Transposed(self)

    @property
    def H(self) -> Operator:
        return self.A

    def columns(self, indices: Array | None = None) -> Array:
        return conjugate(super().columns(indices))


class Scaled(Operator):
    """`factor * A`."""

    factor: Numbers = floats()
    A: Operator

    _complex_fields = ("factor",)

    def _prepare(self) -> None:
        if self.factor.ndim != 0:
            raise ValueError(
                f"c * A needs a scalar c, not shape {self.factor.shape}; scale rows with "
                "Diagonal(c) @ A and columns with A @ Diagonal(c)"
            )

    @property
    def shape(self) -> tuple[int, int]:
        return self.A.shape

    def matvec(self, x: Array) -> Array:
        return self._times(self.A.matvec(x))

    def rmatvec(self, y: Array) -> Array:
        return self._replace(factor=conjugate(self.factor))._times(self.A.rmatvec(y))

    @property
    def T(self) -> Operator:
        return self._replace(A=self.A.T)

    def column_squares(self, weights: Array) -> Array | None:
        return self.A.column_squares(self._times_square(weights))

    @property
    def explicit(self) -> bool:
        return self.A.explicit

    def columns(self, indices: Array | None = None) -> Array:
        return self._times(self.A.columns(indices))

    def _times(self, array: Array) -> Array:
        # A NumPy scalar is float64, and should not widen a float32 operator.
        array = as_complex(array) if is_complex(self.factor) else array
        return self.factor.astype(array.dtype) * array

    def _times_square(self, array: Array) -> Array:
        if is_complex(self.factor):
            return squared_modulus(in_width_of(array.dtype, self.factor)) * array
        return self._times(self._times(array))


class Product(Operator):
    """`left @ right`, applied one factor after the other."""

    left: Operator
    right: Operator

    def _prepare(self) -> None:
        self._set(left=as_operator(self.left), right=as_operator(self.right))
        if self.left.shape[1] != self.right.shape[0]:
            raise ValueError(
                f"cannot multiply operators of shapes {self.left.shape} and {self.right.shape}"
            )

    @property
    def shape(self) -> tuple[int, int]:
        return self.left.shape[0], self.right.shape[1]

    def matvec(self, x: Array) -> Array:
        return self.left.matvec(self.right.matvec(self._operand(x, self.shape[1])))

    def rmatvec(self, y: Array) -> Array:
        return self.right.rmatvec(self.left.rmatvec(self._operand(y, self.shape[0])))

    @property
    def T(self) -> Operator:
        return self._replace(left=self.right.T, right=self.left.T)

    @property
    def orthonormal_rows(self) -> bool:
        return self.left.orthonormal_rows and self.right.orthonormal_rows

    def column_squares(self, weights: Array) -> Array | None:
        # The square of a product is the product of the squares only if no entry is a sum.
        if not (_is_diagonal(self.left) or _is_diagonal(self.right)):
            return None
        inner = self.left.column_squares(weights)
        return None if inner is None else self.right.column_squares(inner)

    @property
    def explicit(self) -> bool:
        left, right = self.left, self.right
        return (_is_diagonal(left) and right.explicit) or (left.explicit and _is_diagonal(right))

    def columns(self, indices: Array | None = None) -> Array:
        if self.right.explicit:
            return self.left.matvec(self.right.columns(indices))
        columns = self.left.columns(indices)
        diagonal = self.right.matvec(jnp.ones(self.shape[1], columns.dtype))
        columns, diagonal = promoted(columns, diagonal if indices is None else diagonal[indices])
        return columns * diagonal[None]


@row_squares.register
def _transposed_row_squares(A: Transposed, weights: Array) -> Array | None:
    return A.A.column_squares(weights)


@gram_spectrum.register
def _identity_spectrum(A: Identity, grid: Shape, dtype: DTypeLike) -> Array:
    return jnp.ones(spectrum_shape(grid, dtype), real_dtype(dtype))


@gram_spectrum.register
def _scaled_spectrum(A: Scaled, grid: Shape, dtype: DTypeLike) -> Array | None:
    spectrum = gram_spectrum(A.A, grid, dtype)
    return None if spectrum is None else A._times_square(spectrum)


@transposed.register
def _transposed(A: Operator, conjugated: bool) -> Operator:
    return Adjoint(A) if conjugated else Transposed(A)


@scaled.register
def _scaled(A: Operator, factor: Numbers) -> Operator:
    return Scaled(factor, A)


@times_on_right.register
def _times_on_right(A: Operator, other: Any) -> Operator | Array:
    return A.matvec(other) if is_array_like(other) else Product(A, other)


@times_on_left.register
def _times_on_left(A: Operator, other: Any) -> Operator | Array:
    if is_array_like(other):
        return adjoint(A.rmatvec(adjoint(as_numbers(other, "an operator's operand"))))
    return Product(other, A)


def _is_diagonal(A: Operator) -> bool:
    return _is_diagonal(A.A) if isinstance(A, Scaled) else isinstance(A, Diagonal | Identity)
