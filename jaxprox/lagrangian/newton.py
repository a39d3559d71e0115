"""Minimising an augmented Lagrangian: proximal Newton steps, with its generalised Hessian.

The step has the parts of that in `methods/default.py`, and the same inner solver. Its search
and damping differ: here a short step is a sign of a kink, not of a poor model.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.lagrangian.budget import ALLOWANCE
from jaxprox.lagrangian.function import Evaluated, Lagrangian
from jaxprox.lagrangian.line_search import Trial, search_line
from jaxprox.lagrangian.optimality import ROUNDINGS, imbalance
from jaxprox.lagrangian.scales import Scales
from jaxprox.lagrangian.systems import Solvers, solve_model
from jaxprox.numerics.search import Search
from jaxprox.numerics.vectors import dot, epsilon
from jaxprox.objective.work import Work
from jaxprox.tracing.control import count, while_loop

# After this many steps the scales are measured again, as x may have gone far.
_MAX_STEPS = 30
# The same once x is this many times as long.
_MAX_GROWTH = 100
# The damping after a full step over that before; and after an indefinite model or a failed search.
_RELIEF, _GROWTH = 0.2, 10
# The damping rises by this factor after a step that the search cut to less than this share.
_SHORT_GROWTH, _SHORT_STEP = 3, 0.1
# But only up to this: kinks cut a step however it is damped, and more would leave a gradient step.
_MOST_FOR_KINKS = 0.3
# The least damping, over the curvature, after the model was found indefinite.
_LEAST_SHIFT = 1e-3
# A run is stuck after this many steps that cut neither the value, nor the imbalance to this share.
_PATIENCE, _FALL = 3, 0.7


class Goal(NamedTuple):
    """A minimisation may end once the `imbalance` is `per_mismatch * mismatch + absolute`."""

    per_mismatch: Array
    absolute: Array
    stiffness: Array
    """For the prox step of `imbalance`."""


class Descent(NamedTuple):
    """The state of a minimisation."""

    at: Evaluated
    damping: Array
    """The multiple of the stiffness that is added to the Hessian."""
    imbalance: Array
    least_imbalance: Array
    idle_steps: Array
    first_mismatch: Array
    finished: Array
    """Whether the goal is met, or the run is `stuck`."""
    stuck: Array
    """Whether rounding has put an end to progress short of the goal."""
    grown: Array
    """Whether x has outgrown the scales."""
    concave: Array
    """Whether any model was indefinite."""
    work: Work
    """Its `inner_steps` are Newton steps."""
    effort: Array
    running: Array


def descend(
    lagrangian: Lagrangian,
    x: Array,
    damping: Array,
    scales: Scales,
    goal: Goal,
    densely: Array,
    active: Array,
) -> Descent:
    """Take Newton steps from x until the goal is met or the scales are stale."""
    problem = lagrangian.problem
    solvers = Solvers.of(problem, lagrangian.terms, x.size)
    blur = epsilon(x) * scales.row_force(lagrangian.weights * scales.row_sizes)

    def imbalance_at(at: Evaluated) -> Array:
        return scales.force_of(
            imbalance(problem.penalty, at.x, at.gradient, scales, goal.stiffness)
        )

    def step(last: Descent) -> Descent:
        solution = solve_model(
            lagrangian, last.at, scales, last.damping, last.imbalance, densely, last.running
        )
        noise = _noise(last.at, scales)
        usable = last.running & ~solution.indefinite
        size, at, trials = _search_towards(lagrangian, last.at, solution.y, noise, usable)

        left = imbalance_at(at)
        allowed = goal.per_mismatch * scales.row_length(at.mismatch) + goal.absolute
        reached = left <= allowed
        gains = (at.value < last.at.value - noise) | (left < _FALL * last.least_imbalance)
        idle_steps = jnp.where(gains, 0, last.idle_steps + count(usable))
        # Rounding x moves the multipliers by the weights, and no further step can help that.
        stuck = (idle_steps >= _PATIENCE) | (~gains & (size == 1) & (left <= blur))
        work = last.work.plus(solution.work._replace(inner_steps=1))
        effort = last.effort + solvers.effort_of(solution.work, x.size, densely)
        spent = (work.inner_steps >= _MAX_STEPS) | (effort > ALLOWANCE // 2)
        stuck |= spent & ~(at.value < first.value - _MAX_STEPS * noise)
        spent |= ~densely & solvers.is_dense_due(count(work.products), count())
        grown = scales.length_of(at.x) > _MAX_GROWTH * scales.length
        damping = _adapt(last.damping, size, solution.indefinite, scales)
        return Descent(
            at=at,
            # The stiffness falls as x grows, and the next step might overflow.
            damping=jnp.where(grown, jnp.maximum(damping, 1 / _MAX_GROWTH), damping),
            imbalance=left,
            least_imbalance=jnp.minimum(left, last.least_imbalance),
            idle_steps=idle_steps,
            first_mismatch=last.first_mismatch,
            finished=reached | stuck,
            stuck=stuck & ~reached,
            grown=grown,
            concave=last.concave | solution.indefinite,
            work=work.plus_products(trials * problem.gradient_cost),
            effort=effort,
            running=~(reached | stuck | grown | spent),
        )

    first, no = lagrangian.evaluate(x), jnp.array(False)
    start = Descent(
        at=first,
        damping=damping,
        imbalance=(left := imbalance_at(first)),
        least_imbalance=left,
        idle_steps=count(),
        first_mismatch=scales.row_length(first.mismatch),
        finished=no,
        stuck=no,
        grown=no,
        concave=no,
        work=Work.none().plus_products(problem.gradient_cost),
        effort=count(),
        running=active,
    )
    return while_loop(lambda state: state.running, step, start)


def _search_towards(
    lagrangian: Lagrangian, start: Evaluated, y: Array, noise: Array, active: Array
) -> Search:
    """The slope of g is taken as that of its chord, which lies above it."""
    direction = y - start.x
    rise = lagrangian.problem.penalty.finite_value(y) - start.point.penalty_value

    def try_size(size: Array) -> tuple[Trial, Evaluated]:
        # A full step lands on y itself, with its exact zeros.
        at = lagrangian.evaluate(jnp.where(size == 1, y, start.x + size * direction))
        value = jnp.where(at.is_finite, at.value, jnp.nan)
        return Trial(size, value, dot(at.gradient, direction) + rise), at

    slope = jnp.minimum(dot(start.gradient, direction) + rise, 0)
    origin = Trial(jnp.zeros_like(rise), start.value, slope)
    return search_line(try_size, origin, start, noise=noise, active=active)


def _noise(at: Evaluated, scales: Scales) -> Array:
    """The rounding error of the augmented Lagrangian's value."""
    force = scales.force_of(at.point.gradient) + scales.row_force(at.multipliers)
    size = jnp.abs(at.point.smooth) + jnp.abs(at.point.penalty_value) + jnp.abs(at.value)
    # The roundings of x's entries are independent, so they add as squares.
    return ROUNDINGS * epsilon(size) * (size + force * scales.length / at.x.size**0.5)


def _adapt(damping: Array, size: Array, indefinite: Array, scales: Scales) -> Array:
    """Less damping after a full step, and more after a very short one."""
    raised = jnp.where((size < _SHORT_STEP) & (damping < _MOST_FOR_KINKS), _SHORT_GROWTH, 1)
    factor = jnp.where(size == 1, _RELIEF, raised)
    least = jnp.where(indefinite, _LEAST_SHIFT * scales.curvature / scales.stiffness, 0)
    damping = jnp.where(size > 0, factor * damping, jnp.maximum(_GROWTH * damping, least))
    return jnp.clip(damping, epsilon(damping), 1 / epsilon(damping))
