"""Generalised conjugate residuals, for a system that is not symmetric but has a near inverse."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.numerics.vectors import LinearMap, dot, norm, ratio
from jaxprox.tracing.control import count, while_loop

# A step has made headway if it leaves less than this share of the residual.
_FALL = 0.9


class _State(NamedTuple):
    x: Array
    residual: Array
    source: Array
    """What the next direction is made from."""
    directions: Array
    images: Array
    """Of the directions, and orthonormal."""
    steps: Array


def conjugate_residuals(
    linear_map: LinearMap,
    rhs: Array,
    *,
    precondition: LinearMap,
    tolerance: float,
    max_steps: int,
    active: Array,
) -> Array:
    """Solve for a vector, to a residual of `tolerance` times `rhs`. It stores two for each step."""

    def step(state: _State) -> _State:
        direction = precondition(state.source)
        image = linear_map(direction)
        overlaps = state.images @ image
        direction, image = direction - overlaps @ state.directions, image - overlaps @ state.images
        inverse_norm = ratio(1, norm(image))
        direction, image = inverse_norm * direction, inverse_norm * image
        length = dot(state.residual, image)
        residual = state.residual - length * image
        return _State(
            x=state.x + length * direction,
            residual=residual,
            # A residual that has hardly changed would give the same direction again.
            source=jnp.where(norm(residual) < _FALL * norm(state.residual), residual, image),
            directions=state.directions.at[state.steps].set(direction),
            images=state.images.at[state.steps].set(image),
            steps=state.steps + 1,
        )

    def running(state: _State) -> Array:
        return active & (state.steps < max_steps) & (norm(state.residual) > tolerance * norm(rhs))

    none = jnp.zeros((max_steps, rhs.size), rhs.dtype)
    return while_loop(running, step, _State(jnp.zeros_like(rhs), rhs, rhs, none, none, count())).x
