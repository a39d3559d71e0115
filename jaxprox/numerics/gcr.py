"""Generalised conjugate residuals, for a system that is not symmetric but has a near inverse."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.numerics.vectors import LinearMap, norm, ratio, sums
from jaxprox.tracing.control import count, while_loop

# A step has made headway if it leaves less than this share of the residual.
_FALL = 0.9


class _State(NamedTuple):
    x: Array
    residual: Array
    left: Array
    """Its norm."""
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
        squares, along = sums(image * image, state.residual * image)
        inverse_norm = ratio(1, jnp.sqrt(squares))
        direction, image, length = (inverse_norm * each for each in (direction, image, along))
        residual = state.residual - length * image
        left = norm(residual)
        here = (jnp.arange(max_steps, dtype=state.steps.dtype) == state.steps)[:, None]
        return _State(
            x=state.x + length * direction,
            residual=residual,
            left=left,
            # A residual that has hardly changed would give the same direction again.
            source=jnp.where(left < _FALL * state.left, residual, image),
            directions=jnp.where(here, direction[None], state.directions),
            images=jnp.where(here, image[None], state.images),
            steps=state.steps + 1,
        )

    def running(state: _State) -> Array:
        return active & (state.steps < max_steps) & (state.left > tolerance * size)

    size = norm(rhs)
    none = jnp.zeros((max_steps, rhs.size), rhs.dtype)
    return while_loop(
        running, step, _State(jnp.zeros_like(rhs), rhs, size, rhs, none, none, count())
    ).x
