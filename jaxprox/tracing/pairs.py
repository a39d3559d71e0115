"""Complex arrays, and the pairs of reals that the solver sees in their place.

Row i of a complex array becomes rows 2i and 2i + 1, its real and imaginary parts. So the columns
of a matrix stay apart, and the two parts of an unknown are neighbours in a working set or a band.

The arithmetic here costs a real array nothing extra, and needs no promotion of dtypes.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxprox.tracing.arrays import (
    ArraySpec,
    Numbers,
    Shape,
    is_complex,
    is_floating,
    namespace,
    real_dtype,
)


def complex_dtype(dtype: DTypeLike) -> np.dtype:
    """The complex dtype whose parts are as wide as those of `dtype`."""
    return np.promote_types(dtype, np.complex64)


def as_complex(array: Numbers) -> Any:
    return array.astype(complex_dtype(array.dtype))


def in_width_of(dtype: DTypeLike, tree: Any) -> Any:
    """`tree` in the precision of `dtype`. Real arrays stay real, and complex ones complex."""

    def cast(leaf: Any) -> Any:
        if is_complex(leaf):
            return leaf.astype(complex_dtype(dtype))
        return leaf.astype(real_dtype(dtype)) if is_floating(leaf) else leaf

    return jax.tree.map(cast, tree)


def conjugate(z: Array) -> Array:
    return z.conj() if is_complex(z) else z


def adjoint(matrix: Array) -> Array:
    return conjugate(matrix).T


def squared_modulus(z: Array) -> Array:
    """Unlike `abs(z) ** 2`, this has its second derivative at zero too."""
    return z.real**2 + z.imag**2 if is_complex(z) else z**2


def real_product(u: Array, v: Array) -> Array:
    """`Re(conj(u) v)`, entry by entry."""
    return u.real * v.real + u.imag * v.imag if is_complex(u) else u * v


def times(factor: Array, z: Array) -> Array:
    """`factor * z`, for a real factor."""
    return jax.lax.complex(factor * z.real, factor * z.imag) if is_complex(z) else factor * z


def paired_shape(shape: Shape) -> Shape:
    return (2 * shape[0], *shape[1:]) if shape else (2,)


def paired_spec(z: ArraySpec) -> jax.ShapeDtypeStruct:
    """The shape and dtype that the solver sees. Those of a real array are its own."""
    shape = paired_shape(z.shape) if is_complex(z) else z.shape
    return jax.ShapeDtypeStruct(shape, real_dtype(z.dtype))


def interleave(first: Numbers, second: Numbers) -> Any:
    """The rows of two arrays by turns. NumPy's stay in NumPy."""
    pair = namespace(first).stack([first, second], axis=min(first.ndim, 1))
    return pair.reshape(paired_shape(first.shape))


def halves(x: Array) -> tuple[Array, Array]:
    """The inverse of `interleave`."""
    pairs = x.reshape(len(x) // 2, 2, *x.shape[1:])
    return pairs[:, 0], pairs[:, 1]


def to_pairs(z: Numbers) -> Any:
    return interleave(z.real, z.imag)


def from_pairs(x: Array, shape: Shape | None = None) -> Array:
    """The inverse of `to_pairs`. The pairs do not show a `shape` of `()`."""
    z = jax.lax.complex(*halves(x))
    return z if shape is None else z.reshape(shape)


def twice(values: Numbers) -> Any:
    """A value for each complex number, as one for each of its parts."""
    return interleave(values, values)


def pair_means(x: Array) -> Array:
    """The inverse of `twice`."""
    first, second = halves(x)
    return first + (second - first) / 2


def real_matrix(A: Numbers, takes_pairs: bool) -> Any:
    """The matrix that gives the pairs of `A @ x`, from x's own pairs or from a real x."""
    if not takes_pairs:
        return to_pairs(A)
    # An imaginary part meets i times the column.
    return interleave(to_pairs(A).T, interleave(-A.imag, A.real).T).T


def by_parts(real_map: Any, z: Array) -> Array:
    """A real linear map of the columns of a matrix, applied to a complex vector or matrix."""
    image = real_map(jnp.stack([z.real, z.imag], axis=1).reshape(len(z), -1))
    return from_pairs(image.reshape(2 * len(image), *z.shape[1:]))
