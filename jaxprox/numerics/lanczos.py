"""The least eigenvalue of a symmetric map."""

import jax.numpy as jnp
from jax import Array

from jaxprox.numerics.vectors import LinearMap, dot, epsilon, norm, ratio
from jaxprox.tracing.control import scan


def least_eigenvalue(linear_map: LinearMap, start: Array, steps: int) -> Array:
    """Estimate `min(0, least eigenvalue)`, from above, with `steps` applications of the map.

    Lost orthogonality only repeats Ritz values, so no basis is stored.
    """

    def step(carry: tuple[Array, Array, Array], _: None) -> tuple[tuple, tuple[Array, Array]]:
        previous, vector, coupling = carry
        image = linear_map(vector)
        diagonal = dot(vector, image)
        rest = image - diagonal * vector - coupling * previous
        # Past an invariant subspace only rounding is left, and the recurrence runs on with zeros.
        coupling = jnp.where(norm(rest) > epsilon(rest) ** 0.5 * norm(image), norm(rest), 0)
        return (vector, ratio(rest, coupling), coupling), (diagonal, coupling)

    first = (jnp.zeros_like(start), ratio(start, norm(start)), jnp.zeros((), start.dtype))
    _, (diagonal, coupling) = scan(step, first, length=steps)
    tridiagonal = jnp.diag(diagonal) + jnp.diag(coupling[:-1], 1) + jnp.diag(coupling[:-1], -1)
    return jnp.minimum(jnp.linalg.eigvalsh(tridiagonal)[0], 0)
