"""What every linear operator offers to the solvers."""

from typing import Any

from jax import Array

from jaxprox.tracing.arrays import Numbers, as_floats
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

    def _row_squares(self, weights: Array) -> Array | None:
        """The transpose's `column_squares`."""
        return (self.columns() ** 2 * weights).sum(axis=1) if self.explicit else None

    def _operand(self, array: Numbers, length: int) -> Array:
        """`array` as floats, checked: broadcasting and indexing would let a wrong length pass."""
        array = as_floats(array, "an operator's operand")
        if array.ndim > 2 or array.shape[:1] != (length,):
            raise ValueError(
                f"an operator of shape {self.shape} cannot take shape {array.shape}: "
                f"this product needs ({length},) or ({length}, k)"
            )
        return array

    # The operators that these methods build derive from this class, hence the late imports.

    @property
    def T(self) -> "Operator":
        """The transpose."""
        from jaxprox.operators.algebra import Transposed

        return Transposed(self)

    def __matmul__(self, other: Any) -> Any:
        from jaxprox.operators.algebra import Product
        from jaxprox.operators.convert import is_array_like

        return self.matvec(other) if is_array_like(other) else Product(self, other)

    def __rmatmul__(self, other: Any) -> Any:
        from jaxprox.operators.algebra import Product
        from jaxprox.operators.convert import is_array_like

        if is_array_like(other):
            return self.rmatvec(as_floats(other, "an operator's operand").T).T
        return Product(other, self)

    def __mul__(self, factor: Numbers) -> "Operator":
        from jaxprox.operators.algebra import Scaled

        return Scaled(factor, self)

    __rmul__ = __mul__

    def __neg__(self) -> "Operator":
        return self * -1.0
