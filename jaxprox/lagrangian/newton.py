"""Minimising an augmented Lagrangian: proximal Newton steps, with its generalised Hessian.

The step has the parts of that in `methods/default.py`, and the same inner solver. Its search
and damping differ: here a short step is a sign of a kink, not of a poor model.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.curvature.base import Model
from jaxprox.inner import PrimalSSN
from jaxprox.inner.base import Accuracy, Solution, Subproblem
from jaxprox.lagrangian.banded import BandedOrCG
from jaxprox.lagrangian.budget import ALLOWANCE, effort_of
from jaxprox.lagrangian.function import Evaluated, Lagrangian
from jaxprox.lagrangian.line_search import search_towards
from jaxprox.lagrangian.optimality import imbalance
from jaxprox.lagrangian.scales import Scales
from jaxprox.methods.accuracy import LOOSEST_FORCING
from jaxprox.numerics.vectors import LinearMap, as_matrix, epsilon, finite_or_zero, probe
from jaxprox.objective.work import Work
from jaxprox.tracing.control import count, fori_loop, while_loop

FACTORISED_SIZE = 1024
"""Up to this many unknowns the Hessian is formed and factorised, and above it CG takes over."""

# The most faces that one model is solved on: by factorising, and otherwise.
_MAX_DENSE_FACES, _MAX_FACES = 8, 4
_MAX_CG_STEPS = 1000
# The most entries in the intermediate results of one batch of Hessian products.
_BATCH_ENTRIES = 2**22
# Random probes for the diagonal of `J^T W J`, which preconditions CG.
_DIAGONAL_PROBES = 8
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
# The roundings that a computed value is taken to be off by.
_ROUNDINGS = 4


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
    lagrangian: Lagrangian, x: Array, damping: Array, scales: Scales, goal: Goal, active: Array
) -> Descent:
    """Take Newton steps from x until the goal is met or the scales are stale."""
    problem = lagrangian.problem
    width = None if x.size <= FACTORISED_SIZE else lagrangian.terms.structure.width_to_try
    blur = epsilon(x) * scales.row_force(lagrangian.weights * scales.row_sizes)

    def imbalance_at(at: Evaluated) -> Array:
        return scales.force_of(
            imbalance(problem.penalty, at.x, at.gradient, scales, goal.stiffness)
        )

    def step(last: Descent) -> Descent:
        solution = _solve_model(lagrangian, last, scales)
        noise = _noise(last.at, scales)
        usable = last.running & ~solution.indefinite
        at, size, trials = search_towards(lagrangian, last.at, solution.y, noise, usable)

        left = imbalance_at(at)
        allowed = goal.per_mismatch * scales.row_length(at.mismatch) + goal.absolute
        reached = left <= allowed
        gains = (at.value < last.at.value - noise) | (left < _FALL * last.least_imbalance)
        idle_steps = jnp.where(gains, 0, last.idle_steps + count(usable))
        # Rounding x moves the multipliers by the weights, and no further step can help that.
        stuck = (idle_steps >= _PATIENCE) | (~gains & (size == 1) & (left <= blur))
        work = last.work.plus(solution.work._replace(inner_steps=1))
        effort = last.effort + effort_of(solution.work, x.size, width)
        spent = (work.inner_steps >= _MAX_STEPS) | (effort > ALLOWANCE // 2)
        stuck |= spent & ~(at.value < first.value - _MAX_STEPS * noise)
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


def _solve_model(lagrangian: Lagrangian, state: Descent, scales: Scales) -> Solution:
    """The minimiser of g plus the damped quadratic model of the rest."""
    at, x, cost = state.at, state.at.x, lagrangian.problem.gradient_cost
    hessian = lagrangian.hessian(at, scales.offset)
    unit = scales.metric

    def product(v: Array) -> Array:
        return hessian(v) + state.damping * unit * v

    def matrix() -> Array:
        return formed(product, x, at.shifted.size + at.point.image.size)

    dense = x.size <= FACTORISED_SIZE
    metric = unit if dense else unit + envelope_diagonal(lagrangian, at)
    subproblem = Subproblem(
        x=x,
        gradient=at.gradient,
        penalty=lagrangian.problem.penalty,
        model=Model(product, cost, matrix, cost * x.size),
        metric=metric,
        regularization=jnp.zeros_like(state.damping),
        accuracy=Accuracy(),
    )
    softest = jnp.mean(scales.columns / metric) ** 0.5
    accuracy = Accuracy(absolute=LOOSEST_FORCING * softest * state.imbalance)
    solver = _inner_solver(lagrangian, dense)
    return solver.solve(subproblem._replace(accuracy=accuracy), None, state.running)[0]


def _inner_solver(lagrangian: Lagrangian, dense: bool) -> PrimalSSN:
    if dense:
        return PrimalSSN(dense=True, max_steps=_MAX_DENSE_FACES)
    # An image's system is known not to be banded, and to look would take memory.
    if lagrangian.terms.image_shape:
        return PrimalSSN(max_steps=_MAX_FACES, max_cg_steps=_MAX_CG_STEPS)
    width = lagrangian.terms.structure.width_to_try
    return BandedOrCG(max_steps=_MAX_FACES, max_cg_steps=_MAX_CG_STEPS, width=width)


def formed(hessian: LinearMap, x: Array, entries: int) -> Array:
    """The matrix of a map whose intermediate results have this many `entries`."""
    batch = max(1, _BATCH_ENTRIES // (entries + x.size))
    return finite_or_zero(as_matrix(hessian, x, None if batch >= x.size else batch))


def envelope_diagonal(lagrangian: Lagrangian, at: Evaluated) -> Array:
    """An estimate of the diagonal of `J^T W J`. W over r is about its own square."""
    c, weigh = lagrangian.terms.linearize(at.x), lagrangian.envelope_hessian(at)

    def add(seed: Array, total: Array) -> Array:
        rows = probe(seed, at.shifted) / jnp.sqrt(lagrangian.weights)
        return total + c.pull(weigh(rows)) ** 2 / _DIAGONAL_PROBES

    return fori_loop(count(), count(_DIAGONAL_PROBES), add, jnp.zeros_like(at.x))


def _noise(at: Evaluated, scales: Scales) -> Array:
    """The rounding error of the augmented Lagrangian's value."""
    force = scales.force_of(at.point.gradient) + scales.row_force(at.multipliers)
    size = jnp.abs(at.point.smooth) + jnp.abs(at.point.penalty_value) + jnp.abs(at.value)
    # The roundings of x's entries are independent, so they add as squares.
    return _ROUNDINGS * epsilon(size) * (size + force * scales.length / at.x.size**0.5)


def _adapt(damping: Array, size: Array, indefinite: Array, scales: Scales) -> Array:
    """Less damping after a full step, and more after a very short one."""
    raised = jnp.where((size < _SHORT_STEP) & (damping < _MOST_FOR_KINKS), _SHORT_GROWTH, 1)
    factor = jnp.where(size == 1, _RELIEF, raised)
    least = jnp.where(indefinite, _LEAST_SHIFT * scales.curvature / scales.stiffness, 0)
    damping = jnp.where(size > 0, factor * damping, jnp.maximum(_GROWTH * damping, least))
    return jnp.clip(damping, epsilon(damping), 1 / epsilon(damping))
