"""The cone of positive semidefinite matrices."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.penalties.base import Constraint
from jaxprox.penalties.guards import Rules, check_scalar, divide, rounding
from jaxprox.penalties.spectral import finite, nan_unless_finite, product
from jaxprox.tracing.arrays import Numbers, Shape, as_numbers, real_dtype
from jaxprox.tracing.pairs import adjoint, times
from jaxprox.tracing.pytree import floats


def _hermitian_part(x: Array) -> Array:
    return (x + adjoint(x)) / 2


@jax.custom_jvp
def _positive_part(v: Array) -> Array:
    values, vectors = jnp.linalg.eigh(v, symmetrize_input=False)
    # Only the smaller of the two parts is formed, so a v that needs no change keeps every digit.
    mostly_kept = values[-1] >= -values[0]
    sizes = jnp.maximum(jnp.where(mostly_kept, -values, values), 0)
    return jnp.where(mostly_kept, v, 0) + product(times(sizes[None], vectors), adjoint(vectors))


@_positive_part.defjvp
def _positive_part_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """The eigenvectors' derivatives blow up at repeated values, but cancel.

    What remains are divided differences of `max(value, 0)`, here in a form that subtracts nothing.
    """
    values, vectors = jnp.linalg.eigh(*primals, symmetrize_input=False)
    kept, sizes = jnp.maximum(values, 0), jnp.abs(values)
    slopes = divide(kept[:, None] + kept[None], sizes[:, None] + sizes[None])
    rotated = product(adjoint(vectors), product(tangents[0], vectors))
    tangent = product(product(vectors, times(slopes, rotated)), adjoint(vectors))
    return _positive_part(*primals), tangent


class PSD(Constraint):
    """x is a symmetric or Hermitian matrix with no eigenvalue below `floor`.

    The prox takes the symmetric part first. Its derivative is right for any v; the second needs
    the eigenvalues to be distinct. `PSD().of(c)` is a matrix inequality.

    >>> PSD(0.5).prox(jnp.array([[2.0, 1.0], [-1.0, -3.0]])).tolist()
    [[2.0, 0.0], [0.0, 0.5]]
    """

    floor: Numbers = floats(default=0.0)

    def _prepare(self) -> None:
        check_scalar(self, "floor")

    def _violations(self) -> Rules:
        return {"floor must be finite": abs(self.floor) == jnp.inf}

    def contains(self, x: Array) -> Array:
        x, floor = self._read(x)
        values = jnp.linalg.eigvalsh(finite(x))
        allowed = rounding(x) * (jnp.max(jnp.abs(values)) + jnp.abs(floor))
        return jnp.all(jnp.abs(x - adjoint(x)) <= allowed) & (values[0] >= floor - allowed)

    def prox(self, v: Array, step: Numbers = 1.0) -> Array:
        v, floor = self._read(v)
        shift = times(floor, jnp.eye(len(v), dtype=v.dtype))
        above = _hermitian_part(v) - shift
        return nan_unless_finite(_hermitian_part(_positive_part(finite(above))) + shift, above)

    def check_shape(self, shape: Shape) -> None:
        if len(shape) != 2 or shape[0] != shape[1]:
            raise ValueError(f"PSD needs a square matrix x, not one of shape {shape}")

    def _read(self, x: Numbers) -> tuple[Array, Array]:
        x = as_numbers(x, "x")
        self.check_shape(x.shape)
        return x, jnp.asarray(self.floor, real_dtype(x.dtype))
