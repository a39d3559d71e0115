"""Conjugate gradients that report failure and negative curvature."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.numerics.vectors import LinearMap, dot, dot_in_a_loop, ratio
from jaxprox.tracing.control import count, while_in_blocks

# Steps between tests on an accelerator.
_BLOCK = 4


class CGResult(NamedTuple):
    """`steps` counts applications of the map; `indefinite` says a curvature was not positive."""

    x: Array
    steps: Array
    indefinite: Array


class _State(NamedTuple):
    x: Array
    residual: Array
    direction: Array
    energy: Array
    steps: Array
    indefinite: Array
    running: Array


def conjugate_gradients(
    linear_map: LinearMap,
    rhs: Array,
    *,
    tolerance: Any,
    max_steps: Any,
    diagonal: Array | None = None,
    active: Any = True,
    downhill: bool = False,
) -> CGResult:
    """Solve a symmetric system from zero, to a residual norm of `tolerance`.

    `diagonal` is a preconditioner. On negative curvature the iterate so far comes back or, with
    `downhill`, that plus the step which the curvature would give if it were positive.
    """

    def precondition(residual: Array) -> Array:
        return residual if diagonal is None else residual / diagonal

    def step(state: _State) -> _State:
        image = linear_map(state.direction)
        curvature = dot_in_a_loop(state.direction, image)
        moving = curvature > 0
        length = state.energy / jnp.abs(curvature)
        descending = moving | (curvature < 0) if downhill else moving
        x = jnp.where(descending, state.x + length * state.direction, state.x)
        residual = state.residual - length * image
        energy = dot_in_a_loop(residual, precondition(residual))
        direction = precondition(residual) + ratio(energy, state.energy) * state.direction
        steps = state.steps + 1
        running = moving & (dot_in_a_loop(residual, residual) > tolerance**2) & (steps < max_steps)
        return _State(x, residual, direction, energy, steps, ~moving, running)

    direction = precondition(rhs)
    running = active & (dot(rhs, rhs) > tolerance**2)
    start = _State(
        jnp.zeros_like(rhs),
        rhs,
        direction,
        dot(rhs, direction),
        count(),
        jnp.array(False),
        running,
    )
    end = while_in_blocks(lambda state: state.running, step, start, _BLOCK)
    return CGResult(end.x, end.steps, end.indefinite)
