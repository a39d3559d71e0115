"""What every linear operator offers to the solvers."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxprox.tracing.arrays import Numbers, Shape, as_numbers, cast_floats, is_complex, promoted
from jaxprox.tracing.pairs import squared_modulus
from jaxprox.tracing.pytree import Pytree


class Operator(Pytree):
    """A linear map. A subclass lists its fields and defines `shape`, `matvec` and `rmatvec`.

    `A @ B`, `c * A`, `A.T` and `A.H` are operators too, and `A @ array` is `A.matvec(array)`.
    Its entries and its operands may be complex.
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
        """The adjoint `A^H y`, for y of shape (rows,) or (rows, k). A real A's is its transpose."""
        raise NotImplementedError

    @property
    def orthonormal_rows(self) -> bool:
        """Whether `A A^H = I`, which makes the prox of a datafit cost two products."""
        return False

    def column_squares(self, weights: Array) -> Array | None:
        """About `weights @ abs(A)**2`, an entry a column; None to have products estimate it."""
        return None

    @property
    def explicit(self) -> bool:
        """Whether the operator is held as a dense matrix, so that `columns` is cheap."""
        return False

    def columns(self, indices: Array | None = None) -> Array:
        """The given columns (by default all) of an `explicit` operator, as a dense matrix."""
        raise NotImplementedError

    def _operand(self, array: Numbers, length: int) -> Array:
        """`array` as numbers, checked: broadcasting and indexing would let a wrong length pass."""
        array = as_numbers(array, "an operator's operand")
        if array.ndim > 2 or array.shape[:1] != (length,):
            raise ValueError(
                f"an operator of shape {self.shape} cannot take shape {array.shape}: "
                f"this product needs ({length},) or ({length}, k)"
            )
        return array

    def _is_complex(self, dtype: DTypeLike) -> bool:
        """Whether this part, those inside it aside, makes a real operand of `dtype` complex."""
        if type(self).__module__.startswith("jaxprox."):
            return any(map(is_complex, vars(self).values()))

        def product(A: Operator) -> Array:
            return cast_floats(A, dtype).matvec(jnp.zeros(self.shape[1], dtype))

        # Without their shardings, which outside a solve a product might have to name.
        parts = jax.tree.map(lambda a: jax.ShapeDtypeStruct(jnp.shape(a), jnp.result_type(a)), self)
        return is_complex(jax.eval_shape(product, parts))

    @property
    def T(self) -> "Operator":
        """The transpose, which is not conjugated."""
        return transposed(self, conjugated=False)

    @property
    def H(self) -> "Operator":
        """The adjoint: the conjugate of the transpose."""
        return transposed(self, conjugated=True)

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
    return jnp.sum(squared_modulus(matrix) * weights.real[None], axis=1)


@functools.singledispatch
def gram_spectrum(A: Operator, grid: Shape, dtype: DTypeLike) -> Array | None:
    """The factors by which `A^H A` multiplies the `rfft2` of an image of shape `grid`.

    For a complex `dtype` they are those for its `fft2`. None, unless `A^H A` is known to be a
    periodic convolution of such images.
    """
    return None


def spectrum_shape(grid: Shape, dtype: DTypeLike) -> Shape:
    """That of the transform of an image. Half of a real image's is redundant."""
    return grid if jnp.issubdtype(dtype, jnp.complexfloating) else (grid[0], grid[1] // 2 + 1)


# The results of these four are subclasses of `Operator`, so `algebra.py` registers their bodies.


@functools.singledispatch
def transposed(A: Operator, conjugated: bool) -> Operator:
    """`A.T` or `A.H`."""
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
