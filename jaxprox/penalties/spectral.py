"""What the penalties on eigenvalues and singular values share."""

import jax.numpy as jnp
from jax import Array


def product(left: Array, right: Array) -> Array:
    return jnp.matmul(left, right, precision="highest")


def finite(x: Array) -> Array:
    # LAPACK may never return from a matrix that is not finite.
    return jnp.where(jnp.isfinite(x), x, 0)


def nan_unless_finite(result: Array, x: Array) -> Array:
    return jnp.where(jnp.all(jnp.isfinite(x)), result, jnp.nan)
