"""The inverse of a Hessian that may be ill conditioned, or singular.

Forming `A^T D A` squares A's condition number. So the matrix is formed twice, as in Cholesky QR:
the first gives a basis in which the second is near the identity, and so keeps its digits.
"""

import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
from jax import Array

from jaxprox.numerics.vectors import epsilon, finite_or_zero

# The first matrix is shifted by eps to this power, which exceeds its rounding.
_SHIFT_POWER = 0.5
# Curvature below eps to these powers is rounding: in a sum of squares, and in any other Hessian.
_FLAT_POWER_OF_SQUARES, _FLAT_POWER = 1.25, 0.75


def whitened(basis: Array, hessian: Array) -> Array:
    """The basis for the second matrix, given the first; NaN if that has negative curvature."""
    hessian = jax.lax.stop_gradient(hessian)
    shift = epsilon(hessian) ** _SHIFT_POWER * jnp.maximum(jnp.diagonal(hessian), 1)
    factor = jnp.linalg.cholesky(hessian + jnp.diag(shift))
    return jsl.solve_triangular(factor, basis.T, lower=True).T


def flat_level(like: Array, sum_of_squares: bool) -> float:
    """The eigenvalue of the second matrix below which a direction has no curvature."""
    power = _FLAT_POWER_OF_SQUARES if sum_of_squares else _FLAT_POWER
    return epsilon(like) ** (power - _SHIFT_POWER)


@jax.custom_jvp
def pseudoinverse(matrix: Array, flat: Array) -> tuple[Array, Array, Array]:
    """The inverse on eigenvalues above `flat`; the other eigenvectors, among zeros; the rank."""
    # LAPACK may never return from a matrix that is not finite.
    values, vectors = jnp.linalg.eigh(finite_or_zero(matrix))
    kept = values > flat
    inverse = (vectors * jnp.where(kept, 1 / jnp.where(kept, values, 1), 0)[None]) @ vectors.T
    rank = jnp.sum(kept, dtype=matrix.dtype)
    return inverse + jnp.sum(0 * matrix), jnp.where(kept[None], 0, vectors), rank


@pseudoinverse.defjvp
def _pseudoinverse_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    # The eigenvalues are all near one, so the eigenvectors have no useful derivative.
    inverse, *others = found = pseudoinverse(*primals)
    return found, (-inverse @ tangents[0] @ inverse, *map(jnp.zeros_like, others))
