"""FISTA's momentum."""

import jax.numpy as jnp
from jax import Array


def next_momentum(momentum: Array, restart: Array) -> tuple[Array, Array]:
    """The next term of Nesterov's sequence, and the weight to extrapolate with."""
    momentum = jnp.where(restart, 1, momentum)
    following = (1 + jnp.sqrt(1 + 4 * momentum**2)) / 2
    return following, (momentum - 1) / following
