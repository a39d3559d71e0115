"""What every linear operator offers to the solvers."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxprox.tracing.arrays import Numbers, Shape, as_floats, promoted
from jaxprox.tracing.pytree import Pytree


class Operator(Pytree):
    """A linear map. A subclass lists its fields and defines `shape`, `matvec` and `rmatvec`.

    `A @ B`, `c * A` and `A.T` are operators too, and `A @ array` is `A.matvec(array)`.
    """

    # Makes NumPy leave `scalar * A` and `array @ A` to the methods below.
    __array_ufunc__ = None

    @property
    def shape(self) -> tuple[int, int]:
        """(rows, columns)."""
        raise NotImplementedError

    def matvec(self, x: Array) -> Array:
        """`A x`, for x of shape (columns,) or (columns, k)."""
        raise NotImplementedError

    def rmatvec(self, y: Array) -> Array:
        """`A^T y`, for y of shape (rows,) or (rows, k)."""
        raise NotImplementedError

    @property
    def orthonormal_rows(self) -> bool:
        """Whether `A A^T = I`, which makes the prox of a datafit cost two products."""
        return False

    def column_squares(self, weights: Array) -> Array | None:
        """About `weights @ A**2`, an entry a column; None to have it estimated from products."""
        return None

    @property
    def explicit(self) -> bool:
        """Whether the operator is held as a dense matrix, so that `columns` is cheap."""
        return False

    def columns(self, indices: Array | None = None) -> Array:
        """The given columns (by default all) of an `explicit` operator, as a dense matrix."""
        raise NotImplementedError

    def _operand(self, array: Numbers, length: int) -> Array:
        """`array` as floats, checked: broadcasting and indexing would let a wrong length pass."""
        array = as_floats(array, "an operator's operand")
        if array.ndim > 2 or array.shape[:1] != (length,):
            raise ValueError(
                f"an operator of shape {self.shape} cannot take shape {array.shape}: "
                f"this product needs ({length},) or ({length}, k)"
            )
        return array

    @property
    def T(self) -> "Operator":
        """The transpose."""
        return transposed(self)

    def __matmul__(self, other: Any) -> Any:
        return times_on_right(self, other)

    def __rmatmul__(self, other: Any) -> Any:
        return times_on_left(self, other)

    def __mul__(self, factor: Numbers) -> "Operator":
        return scaled(self, factor)

    __rmul__ = __mul__

    def __neg__(self) -> "Operator":
        return self * -1.0


@functools.singledispatch
def row_squares(A: Operator, weights: Array) -> Array | None:
    """The transpose's `column_squares`. An operator that has a formula for it registers that."""
    if not A.explicit:
        return None
    matrix, weights = promoted(A.columns(), weights)
    return jnp.sum(matrix**2 * weights[None], axis=1)


@functools.singledispatch
def gram_spectrum(A: Operator, grid: Shape, dtype: DTypeLike) -> Array | None:
    """The factors by which `A^T A` multiplies the `rfft2` of an image of shape `grid`.

    None, unless A is known to be a periodic convolution of such images.
    """
    return None


# The results of these four are subclasses of `Operator`, so `algebra.py` registers their bodies.


@functools.singledispatch
def transposed(A: Operator) -> Operator:
    """`A.T`."""
    raise NotImplementedError


@functools.singledispatch
def scaled(A: Operator, factor: Numbers) -> Operator:
    """`factor * A`."""
    raise NotImplementedError


@functools.singledispatch
def times_on_right(A: Operator, other: Any) -> Operator | Array:
    """`A @ other`."""
    raise NotImplementedError


@functools.singledispatch
def times_on_left(A: Operator, other: Any) -> Operator | Array:
    """`other @ A`."""
    raise NotImplementedError
