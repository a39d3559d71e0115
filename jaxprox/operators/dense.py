"""Dense matrices."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox.operators.base import Operator
from jaxprox.tracing.arrays import Numbers, Shape, is_complex, is_traced, promoted, view
from jaxprox.tracing.pairs import adjoint, by_parts, real_product, times
from jaxprox.tracing.pytree import floats

# A column whose range is this share of its size keeps about three digits of it in float32.
_LEAST_RELATIVE_RANGE = 1e-4


class Dense(Operator):
    """A dense matrix. `Datafit` wraps one for you."""

    matrix: Numbers = floats()

    _complex_fields = ("matrix",)

    def __post_init__(self) -> None:
        _warn_if_narrowing_flattens(self.matrix)
        super().__post_init__()

    def _prepare(self) -> None:
        check_matrix_shape(self.matrix.shape)

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[-2:]

    def matvec(self, x: Array) -> Array:
        x = self._operand(x, self.shape[1])
        if is_complex(x) and not is_complex(self.matrix):
            return by_parts(self.matvec, x)
        matrix, x = promoted(self.matrix, x)
        return jnp.matmul(matrix, x, precision="highest")

    def rmatvec(self, y: Array) -> Array:
        y = self._operand(y, self.shape[0])
        if is_complex(y) and not is_complex(self.matrix):
            return by_parts(self.rmatvec, y)
        matrix, y = promoted(self.matrix, y)
        # On a CPU this is far faster than `matrix.T @ y`.
        return adjoint(jnp.matmul(adjoint(y), matrix, precision="highest"))

    def column_squares(self, weights: Array) -> Array:
        matrix, weights = promoted(self.matrix, weights)
        # XLA fuses this sum. It would store `matrix**2` for a product, or for a loop over weights.
        return jnp.sum(real_product(times(weights.real[:, None], matrix), matrix), axis=0)

    @property
    def explicit(self) -> bool:
        return True

    def columns(self, indices: Array | None = None) -> Array:
        return self.matrix if indices is None else self.matrix[:, indices]


def _warn_if_narrowing_flattens(matrix: Numbers) -> None:
    """Warn of a column of Unix times, say. After the cast no solver could tell what was lost."""
    if isinstance(matrix, jax.Array) or is_traced(matrix) or jnp.result_type(float) != np.float32:
        return
    host = view(matrix, "Dense's matrix")
    if host.ndim != 2 or host.size == 0 or host.dtype == np.float32 or is_complex(host):
        return
    low, high = host.min(axis=0).astype(float), host.max(axis=0).astype(float)
    with np.errstate(invalid="ignore", over="ignore"):
        flat = np.flatnonzero((low < high) & (high - low < _LEAST_RELATIVE_RANGE * abs(high)))
    if flat.size:
        warnings.warn(
            f"float32 loses most of the variation in column {flat[0]} of A, which lies far from "
            "zero. Centre it, pass the array to operators.WithIntercept, or enable jax_enable_x64.",
            RuntimeWarning,
            stacklevel=2,
        )


def check_matrix_shape(shape: Shape) -> None:
    """Raise unless `shape` is that of a matrix with some rows and columns."""
    if len(shape) != 2 or 0 in shape:
        raise ValueError(f"A must be a non-empty matrix, but has shape {shape}")
