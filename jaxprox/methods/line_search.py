"""The default step's way from x to the subproblem's solution, and the search along it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.inner.base import InnerSolver, Solution, Subproblem
from jaxprox.methods.base import Iterate
from jaxprox.methods.choices import Parts
from jaxprox.numerics.armijo import armijo_search
from jaxprox.numerics.vectors import dot, epsilon, norms
from jaxprox.objective.datafit import Datafit
from jaxprox.objective.problem import Problem
from jaxprox.tracing.control import count, select, when, while_loop
from jaxprox.tracing.pytree import OwnState

# A step is bent along the valley if going straight would lose this share of its first-order gain,
_LOSS_WORTH_BENDING = 0.25
# and that gain is this many times the objective's rounding, which a second difference magnifies.
_CLEAR_OF_NOISE = 1e3


class Arc(NamedTuple):
    """The way `x + t (solution.y - x) + t^2 (end - solution.y)`, for t from 0 to 1."""

    solution: Solution
    end: Array
    inner: OwnState
    """The inner solver's next state."""


def solve_for_arc(
    problem: Problem, inner: InnerSolver, iterate: Iterate, subproblem: Subproblem, state: OwnState
) -> Arc:
    """Solve once; and if a model's predictions bend along that step, again with the bend."""
    x, bend = subproblem.x, subproblem.model.bend
    if bend is None:
        solution, state = inner.solve(subproblem, state, iterate.active)
        return Arc(solution, solution.y, state)

    def solve(carry: tuple[Arc, Array, Array, Array]) -> tuple[Arc, Array, Array, Array]:
        arc, pull, passes, active = carry
        bent = subproblem._replace(gradient=subproblem.gradient + pull)
        found, state = inner.solve(bent, arc.inner, active)
        found = found._replace(image=None, work=found.work.plus(arc.solution.work))
        first = passes == 0
        lost, pull = when(first, lambda _: bend(found.y - x), (jnp.zeros((), x.dtype), pull))
        gain = predicted_gain(problem, iterate, found)
        clear = gain > _CLEAR_OF_NOISE * iterate.stationarity.objective_noise
        solution = select(first, found, arc.solution._replace(work=found.work))
        again = first & clear & (lost > _LOSS_WORTH_BENDING * gain)
        return Arc(solution, found.y, state), pull, passes + 1, again

    # It is a loop so that the inner solver is compiled once.
    start = Arc(Solution.zero_step(x), x, state), jnp.zeros_like(x), count(), iterate.active
    arc = while_loop(lambda carry: carry[-1], solve, start)[0]
    # A correction longer than the step itself is beyond the reach of second-order terms.
    root, straight = jnp.sqrt(subproblem.metric), arc.solution.y
    correction, length = norms(root * (arc.end - straight), root * (straight - x))
    return arc._replace(end=jnp.where(correction <= length, arc.end, straight))


def line_search(
    problem: Problem, parts: Parts, iterate: Iterate, arc: Arc
) -> tuple[Array, Array, Array | int]:
    """The step size, the point reached, and the products spent."""
    point, straight = iterate.point, arc.solution.y
    direction = straight - point.x
    value_at, products = parts.evaluator.along(
        problem, point, direction, arc.solution.image, iterate.cache
    )

    def point_at(size: Array) -> Array:
        bend = 0 if arc.end is straight else size * (arc.end - straight)
        x = point.x + size * (direction + bend)
        if parts.lengthens:
            x = when(size > 1, problem.nearest, x)
        # A full step lands on the subproblem's solution itself, with its exact zeros.
        return jnp.where(size == 1, arc.end, x)

    slope = predicted_gain(problem, iterate, arc.solution)
    size, x = armijo_search(
        point_at,
        lambda size, x: point.fun - value_at(size, x),
        point.x,
        slope=slope,
        noise=_noise(problem, iterate, slope),
        # The loop takes the problem's scale from the first step.
        may_lengthen=iterate.steps > 0 if parts.lengthens else None,
        active=iterate.active,
    )
    return size, x, products


def predicted_gain(problem: Problem, iterate: Iterate, solution: Solution) -> Array:
    """The fall of g plus the linearised f, from x to `solution.y`."""
    point = iterate.point
    penalty_rise = problem.penalty.finite_value(solution.y) - point.penalty_value
    return jnp.maximum(-dot(point.gradient, solution.y - point.x) - penalty_rise, 0)


def _noise(problem: Problem, iterate: Iterate, slope: Array) -> Array:
    point, rounding = iterate.point, iterate.stationarity.objective_noise
    if isinstance(problem.f, Datafit) or problem.f.offers(point.x).forward:
        return rounding
    # A custom gradient, such as an adaptive ODE solver's, may not quite be that of the values.
    # So in the second half of their digits it has the last word.
    doubt = epsilon(slope) ** 0.5 * jnp.abs(point.smooth)
    return rounding + jnp.where(slope < doubt, doubt, 0)
