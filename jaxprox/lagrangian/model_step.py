"""What a step to the minimiser of a `Program` gains, and how much of it to take."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.lagrangian.line_search import Trial, search_line
from jaxprox.lagrangian.moves import Start
from jaxprox.lagrangian.program import Position, Program
from jaxprox.numerics.vectors import dot, epsilon, sums
from jaxprox.objective.problem import Problem
from jaxprox.tracing.control import select

NEARLY_FULL = 0.99
"""A step that ends on a bound where f has no gradient, as an entropy's may, is cut to this."""

# The roundings that a computed value is taken to be off by.
_ROUNDINGS = 4
# A coordinate that cannot reach zero stops within this share of a rounding of a typical one.
_NEGLIGIBLE = 0.1


class ModelStep(NamedTuple):
    length: Array
    length_of_x: Array
    """At its end."""
    curvature: Array
    """The damped Hessian times the step twice. The `gain` is at least this."""
    gain: Array
    """The fall in the objective, were f linear."""
    noise: Array
    """The rounding error of a value."""

    @classmethod
    def to(cls, end: Position, program: Program, start: Start) -> "ModelStep":
        scales, kinks, centre = program.scales, program.kinks, program.centre
        squared, of_x, slope, curvature = sums(
            scales.columns * end.step**2,
            scales.columns * (program.x + end.step) ** 2,
            centre.gradient * end.step,
            (end.gradient - centre.gradient) * end.step,
        )
        # At twice the multipliers, a price on the violation is exact.
        before = kinks.value(centre.beyond, price=2 * abs(end.y))
        after = kinks.value(centre.beyond + program.c.push(end.step)[None])
        fall, of_rows = sums(before - after, end.y * (end.y / scales.rows[None]))
        force = scales.force + jnp.sqrt(of_rows)
        size = abs(start.point.smooth) + force * scales.length / end.step.size**0.5
        noise = _ROUNDINGS * epsilon(size) * size
        return cls(jnp.sqrt(squared), jnp.sqrt(of_x), curvature, fall - slope, noise)


def step_size(
    problem: Problem, start: Start, target: Array, step: ModelStep, active: Array
) -> tuple[Array, Array]:
    """The size, and the trials that it took. The penalties count as their chord, which is above."""
    point, direction = start.point, target - start.point.x
    gain = jnp.maximum(step.gain, step.curvature)
    rise = -gain - dot(point.gradient, direction)

    def try_size(size: Array) -> tuple[Trial, None]:
        there = problem.evaluate(part_of_the_way(start, target, size))
        value, slope = (
            there.smooth - point.smooth + size * rise,
            dot(there.gradient, direction) + rise,
        )
        # The search for a feasible point needs only a finite f.
        value, slope = select(start.search.running, (-size * gain, 0 * gain), (value, slope))
        return Trial(size, jnp.where(there.is_finite, value, jnp.nan), slope), None

    origin = Trial(jnp.zeros_like(gain), jnp.zeros_like(gain), -gain)
    found = search_line(
        try_size, origin, None, noise=step.noise, active=active, nearly_full=NEARLY_FULL
    )
    return found.size, found.trials


def part_of_the_way(start: Start, target: Array, size: Array) -> Array:
    """A full step lands on `target` itself, with its exact zeros."""
    x, scales = start.point.x, start.scales
    # Were it to go on falling, it would pass its own minimum, however near zero that is.
    negligible = _NEGLIGIBLE * epsilon(x) * scales.extent / x.size**0.5
    stays = (size == 0) | ((target == 0) & (jnp.sqrt(scales.columns) * abs(x) <= negligible))
    return jnp.where(size == 1, target, jnp.where(stays, x, x + size * (target - x)))
