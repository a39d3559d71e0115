"""Rays of descent, which show that a problem with an affine c is unbounded if it is feasible.

Each test holds to a few roundings. So a problem that passes is within rounding of an unbounded one.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.lagrangian.optimality import ROUNDINGS
from jaxprox.lagrangian.program import Program
from jaxprox.numerics.vectors import epsilon, ratio, sums
from jaxprox.objective.problem import Point, Problem

# A ray may leave its rows by this many roundings, and a near miss by eps to this power.
_ROW_ROUNDINGS, _NEARLY_POWER = 64, 0.3
# A coordinate that makes up this share of the step has no curvature, or one that cancels to this.
_SHARE = 0.01


class Ray(NamedTuple):
    """What a step shows, were it to go on for ever."""

    is_open: Array
    """Whether the model would stay flat, and the constraints would hardly be in the way."""
    is_near: Array
    """Whether it would also keep falling;"""
    is_found: Array
    """and the constraints would not be in the way at all."""


def follow(program: Program, start: Point, step: Array, length: Array, is_quadratic: bool) -> Ray:
    """`length` is that of the `step`."""
    scales, kinks, eps = program.scales, program.kinks, epsilon(step)
    unit = ratio(step, length)
    # Beside the typical curvature, that of a coordinate in other units may look like none.
    is_large = scales.columns * unit**2 >= _SHARE**2
    slope, curvature, of_large = sums(
        program.centre.gradient * unit,
        program.hessian(unit) * unit,
        jnp.where(is_large, abs(program.diagonal) * unit**2, 0),
    )
    is_flat = curvature <= ROUNDINGS * eps * scales.curvature
    is_flat &= (of_large == 0) | (curvature <= _SHARE * of_large)

    change = program.c.push(unit)[None]
    blocked = ratio(kinks.violation(change), scales.in_rows(jnp.ones_like(length))[None])
    of_penalties, blocked = sums(kinks.value(change), largest=(blocked,))
    noise = ROUNDINGS * eps * (scales.force + scales.curvature * scales.extent)
    falls = is_flat & (slope + of_penalties < -noise)
    if not is_quadratic:
        # The ray is flat only to rounding, and that curvature must not undo its slope.
        reach = -(slope + of_penalties) / (ROUNDINGS * eps * scales.curvature)
        far = _mean_slope(program.problem, start, unit, jnp.clip(reach, length, length / eps**2))
        falls &= far + of_penalties < (slope + of_penalties) / 2
    is_open = is_flat & (blocked <= eps**_NEARLY_POWER) & (length > eps**0.75 * scales.length)
    return Ray(is_open, is_open & falls, falls & (blocked <= _ROW_ROUNDINGS * eps))


def _mean_slope(problem: Problem, start: Point, direction: Array, reach: Array) -> Array:
    x = start.x + reach * direction
    return (problem.smooth(x, problem.image(x)) - start.smooth) / reach
