"""The step towards the minimiser of a `Program`: how much of it to take, and what it shows."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.lagrangian import rays
from jaxprox.lagrangian.interior import Solution
from jaxprox.lagrangian.line_search import Trial, search_line
from jaxprox.lagrangian.moves import Start
from jaxprox.lagrangian.optimality import ROUNDINGS
from jaxprox.lagrangian.program import Plan, Position, Program
from jaxprox.numerics.vectors import dot, epsilon, sums
from jaxprox.objective.problem import Problem
from jaxprox.objective.work import Work
from jaxprox.tracing.control import count, select

NEARLY_FULL = 0.99
"""A step that ends on a bound where f has no gradient, as an entropy's may, is cut to this."""

# A coordinate that cannot reach zero stops within this share of a rounding of a typical one.
_NEGLIGIBLE = 0.1
# A step of over this many times x's length leaves more rounding than another round would.
_MOST_EXACT_STEP = 4
# A step without damping may be eps to this power of x's length. Any more may be along a ray.
_LONGEST_POWER = -0.25


class ModelStep(NamedTuple):
    x: Array
    """Where it ends."""
    sound: Array
    """Whether the program was solved well enough."""
    size: Array
    """The share of the way to its solution; zero unless that is `sound`."""
    length: Array
    curvature: Array
    """The damped Hessian times the whole step twice, which the gain is at least."""
    noise: Array
    """The rounding error of a value."""
    is_exact: Array
    """Whether the program was the problem itself."""
    ray: rays.Ray
    work: Work

    @classmethod
    def of(
        cls, program: Program, plan: Plan, start: Start, solution: Solution, is_quadratic: bool
    ) -> "ModelStep":
        problem, scales, end, no = program.problem, program.scales, solution.end, jnp.array(False)
        squared, of_x, slope, curvature = sums(
            scales.columns * end.step**2,
            scales.columns * (program.x + end.step) ** 2,
            program.centre.gradient * end.step,
            (end.gradient - program.centre.gradient) * end.step,
        )
        length, (fall, noise) = jnp.sqrt(squared), _fall_and_noise(program, start, end)
        is_near = length < scales.length * epsilon(length) ** _LONGEST_POWER

        # The violation always has a minimum, so even unfinished steps have lowered it.
        lowers_violation = plan.seeking & (plan.give > 0) & jnp.isfinite(length)
        sound = solution.useful | solution.solved | lowers_violation
        sound &= ~plan.recedes & (is_near | (program.damping > 0) | problem.is_bounded_below)
        size, trials = sound.astype(length.dtype), count()
        if is_quadratic:
            # Steps that rounding has defeated may still end at the best point that will be seen.
            improves = start.found.feasible & is_near & (fall - slope > curvature / 2 + noise)
            x = jnp.where(sound | (improves & plan.is_ordinary), solution.x, program.x)
        else:
            gain = jnp.maximum(fall - slope, curvature)
            size, trials = _search(problem, start, solution.x, gain, noise, start.active & sound)
            x = _part_of_the_way(start, solution.x, size)

        ray = rays.Ray(no, no, no)
        if not problem.is_bounded_below:
            ray = rays.follow(program, start.point, end.step, length, is_quadratic)
        is_exact = (
            sound & (program.damping == 0) & (squared <= _MOST_EXACT_STEP**2 * of_x) & is_quadratic
        )
        products = len(program.row_probes) * (start.hessian is None) + trials
        work = Work(solution.steps, count(), products * problem.gradient_cost)
        return cls(x, sound, size, length, curvature, noise, is_exact, ray, work)


def _fall_and_noise(program: Program, start: Start, end: Position) -> tuple[Array, Array]:
    """The fall in the penalties, and the rounding error of the objective."""
    scales, kinks, beyond = program.scales, program.kinks, program.centre.beyond
    # At twice the multipliers, a price on the violation is exact.
    before = kinks.value(beyond, price=2 * abs(end.y))
    after = kinks.value(beyond + program.c.push(end.step)[None])
    fall, of_rows = sums(before - after, end.y * (end.y / scales.rows[None]))
    force = scales.force + jnp.sqrt(of_rows)
    size = abs(start.point.smooth) + force * scales.length / end.step.size**0.5
    return fall, ROUNDINGS * epsilon(size) * size


def _search(
    problem: Problem, start: Start, target: Array, gain: Array, noise: Array, active: Array
) -> tuple[Array, Array]:
    """The step size, and the trials that it took. `gain` is what a linear f would allow.

    The penalties count as their chord, which lies above them.
    """
    point, direction = start.point, target - start.point.x
    rise = -gain - dot(point.gradient, direction)

    def try_size(size: Array) -> tuple[Trial, None]:
        there = problem.evaluate(_part_of_the_way(start, target, size))
        value, slope = (
            there.smooth - point.smooth + size * rise,
            dot(there.gradient, direction) + rise,
        )
        # The search for a feasible point needs only a finite f.
        value, slope = select(start.search.running, (-size * gain, 0 * gain), (value, slope))
        return Trial(size, jnp.where(there.is_finite, value, jnp.nan), slope), None

    origin = Trial(jnp.zeros_like(gain), jnp.zeros_like(gain), -gain)
    found = search_line(try_size, origin, None, noise=noise, active=active, nearly_full=NEARLY_FULL)
    return found.size, found.trials


def _part_of_the_way(start: Start, target: Array, size: Array) -> Array:
    """A full step lands on `target` itself, with its exact zeros."""
    x, scales = start.point.x, start.scales
    # Were it to go on falling, it would pass its own minimum, however near zero that is.
    negligible = _NEGLIGIBLE * epsilon(x) * scales.extent / x.size**0.5
    stays = (size == 0) | ((target == 0) & (jnp.sqrt(scales.columns) * abs(x) <= negligible))
    return jnp.where(size == 1, target, jnp.where(stays, x, x + size * (target - x)))
