"""Causes that overrule the way the rounds ended. `loop/diagnosis.py` does this for one penalty."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.lagrangian.function import Lagrangian
from jaxprox.lagrangian.optimality import Optimality
from jaxprox.lagrangian.scales import Scales
from jaxprox.lagrangian.terms import Split
from jaxprox.loop.diagnosis import is_beside_a_pole
from jaxprox.loop.status import Causes, Ends
from jaxprox.numerics import face
from jaxprox.numerics.vectors import epsilon, number_true, probe, sums
from jaxprox.objective.flat_tail import (
    Journey,
    approach_to,
    has_a_tail,
    tail_directions,
    unopposed_part,
)
from jaxprox.objective.metric import Metric, prox_step
from jaxprox.objective.problem import Point, Problem
from jaxprox.objective.tiny_data import hides_a_slope
from jaxprox.penalties.custom import has_own_prox, is_broken_at
from jaxprox.result import Status
from jaxprox.tracing.control import count, select, when

# A term opposes a step if it holds back this share of the change in any row.
_OPPOSED = 1e-3
_MAX_CG_STEPS = 100


class _Terrain(NamedTuple):
    """f at a point, with the greatest entries of its gradient and metric."""

    value: Array
    slope: Array
    curvature: Array


class Symptoms(NamedTuple):
    """What the rounds have shown of those causes."""

    start: _Terrain
    lowest: Array
    """The least f at a feasible point,"""
    plunges: Array
    """and whether that was beside a pole. On the way down, a cusp looks like one."""
    out_of_range: Array
    """Whether squares have been out of the dtype's range at every point."""
    tiny_rows: Array
    """Whether a row was violated whose squares underflow."""
    broken_steps: Array

    @classmethod
    def none(cls, x: Array) -> "Symptoms":
        zero, no = jnp.zeros((), x.dtype), jnp.array(False)
        return cls(
            _Terrain(zero, zero, zero),
            zero + jnp.finfo(x.dtype).max,
            no,
            jnp.array(True),
            no,
            count(),
        )


def note_symptoms(
    problem: Problem,
    seen: Symptoms,
    point: Point,
    metric: Metric,
    scales: Scales,
    found: Optimality,
    first: Array,
) -> Symptoms:
    """Take note of a point."""
    assert metric.out_of_range is not None
    overflows = jnp.isnan(found.excess) & point.is_finite & jnp.isfinite(found.violation)
    # The step that tests stationarity must not vanish.
    overflows |= scales.unit * found.probe_stiffness > 0.25 / float(jnp.finfo(point.x.dtype).tiny)
    underflows = (scales.slope == 0) & (point.gradient != 0)
    seen = seen._replace(
        out_of_range=seen.out_of_range
        & ((number_true(metric.out_of_range | underflows) > 0) | overflows),
        tiny_rows=seen.tiny_rows
        | (number_true((scales.row_norms == 0) & (abs(scales.outside) > 0)) > 0),
    )
    return _note_steepness(seen, point, metric, found, first) if problem.may_have_poles else seen


def _note_steepness(
    seen: Symptoms, point: Point, metric: Metric, found: Optimality, first: Array
) -> Symptoms:
    here = _Terrain(point.smooth, *sums(largest=(jnp.abs(point.gradient), metric.diagonal)))
    start = select(first, here, seen.start)
    plunges = is_beside_a_pole(
        here.slope,
        start.slope,
        fall=start.value - here.value,
        promised=here.slope * (here.slope / here.curvature),
    )
    # Constraints can push x up a quadratic's side, which is steep too but no more curved.
    plunges &= (epsilon(here.value) ** 0.5 * here.curvature > start.curvature) & (found.unrest > 1)
    counts = found.feasible & (here.value < seen.lowest)
    return seen._replace(
        start=start,
        lowest=jnp.where(counts, here.value, seen.lowest),
        plunges=jnp.where(counts, plunges, seen.plunges),
    )


def note_prox(
    problem: Problem,
    terms: Split,
    seen: Symptoms,
    point: Point,
    y: Array,
    scales: Scales,
    idle: Array,
) -> Symptoms:
    """Count the first point, and `idle` ones, where a user's prox or its Jacobian is not finite."""
    if not has_own_prox((terms.kept, terms.h.penalties)):
        return seen
    c, weights = terms.linearize(point.x), scales.row_weights
    step = prox_step(problem.penalty, scales.metric)
    broken = is_broken_at(problem.penalty, point.x - step * (point.gradient + c.pull(y)), step)
    broken |= is_broken_at(terms.h, c.value + y / weights, 1 / weights)
    counts = broken & (idle | (seen.broken_steps == 0))
    return seen._replace(broken_steps=seen.broken_steps + count(counts))


def likely_causes(seen: Symptoms, ends: Ends, point: Point) -> Causes:
    """What the symptoms would mean, were the run to end for these reasons."""
    stuck = (ends.stalled | ends.nonfinite) & ~(ends.converged | ends.infeasible)
    # Rounding may carry x across a pole, and on to a minimum that is far higher.
    crossed = (seen.lowest < 0) & (point.smooth > seen.lowest / 2)
    return Causes(
        seen.out_of_range | (stuck & seen.tiny_rows),
        (stuck | crossed) & seen.plunges,
        seen.broken_steps,
    )


def doubts_of_success(
    lagrangian: Lagrangian,
    point: Point,
    metric: Metric,
    scales: Scales,
    journey: Journey,
    claimed: Array,
) -> tuple[dict[Status, Array], Array]:
    """The statuses that may withdraw a success that is `claimed`, and the products spent."""
    problem, products = lagrangian.problem, count()
    doubts = {Status.OUT_OF_RANGE: hides_a_slope(problem, point, claimed)}
    if problem.may_have_tails:
        doubts[Status.UNBOUNDED], products = when(
            claimed,
            lambda _: _is_on_a_tail(lagrangian, point, metric.diagonal, scales, journey),
            (jnp.array(False), products),
        )
    return doubts, products


def _is_on_a_tail(
    lagrangian: Lagrangian, point: Point, diagonal: Array, scales: Scales, journey: Journey
) -> tuple[Array, Array]:
    """Whether f falls for ever from `point` with no term to oppose it, and the products spent."""
    problem, x, at = lagrangian.problem, point.x, lagrangian.evaluate(point.x)
    approach = approach_to(problem, point._replace(gradient=at.gradient), diagonal, journey)
    step = prox_step(problem.penalty, diagonal)
    system = face.System.of(
        hessian=lagrangian.hessian(at, scales.offset),
        jacobian=problem.penalty.prox_jacobian(x - step * at.gradient, step),
        step=step,
        error=at.gradient,
        separable=problem.penalty.separable,
    )
    sides = [approach.inverse_iteration(step)]
    (found,) = face.solve_each_by_cg(system, sides, min(_MAX_CG_STEPS, 4 * x.size))
    directions = tail_directions(problem.g, x, approach, found.direction, step)
    directions = jax.vmap(lambda each: _if_unopposed(lagrangian.terms, x, approach.way, each))(
        directions
    )
    endless, products = has_a_tail(problem, point, directions)
    return endless, products + (found.cg_steps + 1) * problem.gradient_cost


def _if_unopposed(terms: Split, x: Array, way: Array, direction: Array) -> Array:
    """`direction`, or zero if a term holds back more of it than its error could explain."""
    push = terms.linearize(x).push
    change, size = push(direction), jnp.abs(push(way * probe(0, x)))
    held_back = jnp.abs(change - unopposed_part(terms.h, change, *sums(jnp.abs(change))))
    return jnp.where(jnp.any(held_back > _OPPOSED * (size + jnp.abs(change))), 0, direction)
