"""The stopping rule, from x and the multipliers y alone.

x is *stationary* if it is a fixed point of g's prox along the gradient of `f + y . c`. It *agrees*
with y if `c(x)` is a fixed point of h's prox along y: for a constraint, that is feasibility and
complementarity at once.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.lagrangian.scales import Scales
from jaxprox.lagrangian.terms import Split
from jaxprox.linalg.vectors import dot, epsilon, norm, ratio
from jaxprox.objective.metric import prox_step
from jaxprox.objective.problem import Point, Problem
from jaxprox.objective.stopping import measure_stationarity
from jaxprox.penalties import Penalty

# Errors are of first order in the objective, so this leaves it eight digits and one to spare.
_TOLERANCE = 1e-9
# float32 cannot reach that, and its multipliers are good to about this many roundings.
_TOLERANCE_ROUNDINGS = 64
# Constraints are met to this many roundings if they can be, since people test them absolutely.
_VIOLATION_ROUNDINGS = 1024
# The loose rule allows this many times the tolerance in the gap and the violation;
_SLACK = 30
# and this in stationarity, which is of second order wherever there is curvature.
_STATIONARITY_SLACK = {"float32": 30, "float64": 1000}
# The roundings that a sum of many terms is taken to be off by.
_ROUNDINGS = 16


class Optimality(NamedTuple):
    """What the stopping rule makes of x and y. An excess is an error over its tolerance."""

    fun: Array
    residual: Array
    violation: Array
    stationarity_excess: Array
    agreement_excess: Array
    violation_excess: Array
    """By the loose rule, whatever `tol` is."""
    loose_excess: Array
    """By the loose rule, which asks for the objective's digits and no more."""
    imbalance: Array
    force: Array
    """What stationarity is measured against."""

    @property
    def excess(self) -> Array:
        """At most 1 at a solution, and NaN if anything is."""
        return jnp.maximum(self.stationarity_excess, self.agreement_excess) + 0 * self.fun

    @property
    def converged(self) -> Array:
        return self.excess <= 1

    @property
    def nearly_optimal(self) -> Array:
        return self.loose_excess <= 1

    @property
    def feasible(self) -> Array:
        return self.violation_excess <= 1


def relative_tolerance(x: Array) -> float:
    return max(_TOLERANCE, _TOLERANCE_ROUNDINGS * epsilon(x))


def imbalance(penalty: Penalty, x: Array, gradient: Array, scales: Scales, force: Array) -> Array:
    """The part of `gradient` that g does not hold, by a prox step that takes `force` a length."""
    step = prox_step(penalty, scales.columns * (force / scales.length))
    return scales.force_of((x - penalty.prox(x - step * gradient, step)) / step)


def measure_optimality(
    problem: Problem,
    terms: Split,
    point: Point,
    multipliers: Array,
    *,
    scales: Scales,
    tol: Array | None,
    first_fun: Array,
) -> Optimality:
    """Test against `tol` or, if that is None, by the default rule."""
    x, c, h = point.x, terms.linearize(point.x), terms.h
    relative, values = relative_tolerance(x), h.term_values(c.value)
    energy = jnp.abs(point.smooth) + jnp.abs(point.penalty_value) + jnp.sum(jnp.abs(values))
    gradient, outside = point.gradient + c.pull(multipliers), h.outside(c.value)

    # Where all forces vanish at the solution, curvature gives the scale. An objective that is
    # running away must not raise it.
    force = scales.force_of(point.gradient) + scales.row_force(multipliers)
    force += jnp.sqrt(scales.curvature * jnp.minimum(energy, jnp.abs(first_fun)))
    rounded = scales.gradient_terms + (scales.stiffness - scales.curvature) * scales.length
    force += _ROUNDINGS * epsilon(x) / relative * rounded
    force = jnp.maximum(force, epsilon(x) * scales.stiffness * scales.length)
    unbalanced = imbalance(problem.penalty, x, gradient, scales, force)

    paper = measure_stationarity(problem, point._replace(gradient=gradient), None, tol, x)
    disagreement = norm(c.value - h.prox(c.value + multipliers, jnp.ones_like(multipliers)))
    violation = jnp.max(jnp.stack([norm(own) for own in h.by_term(outside)]))
    residual = jnp.hypot(paper.residual, disagreement)
    mismatch, bound, gap = _disagreement(terms, c.value, multipliers, scales, force)
    allowed = relative * energy
    allowed += _ROUNDINGS * epsilon(x) * scales.row_force(multipliers) * scales.length
    stationarity = unbalanced / (relative * force)
    violation_excess = _row_excess(outside, c.value, scales, relative) / _SLACK
    loose = [
        stationarity / _STATIONARITY_SLACK[x.dtype.name],
        ratio(gap, _SLACK * allowed),
        violation_excess,
    ]
    if tol is None:
        agreement = [
            _row_excess(mismatch, c.value, scales, relative),
            _row_excess(outside, c.value, scales, _VIOLATION_ROUNDINGS * epsilon(x)),
            ratio(bound, allowed),
        ]
    else:
        share = jnp.maximum(tol, epsilon(x) ** 2) / 2**0.5
        stationarity = jnp.maximum(paper.residual / share, jnp.where(paper.converged, 0, 2))
        agreement = [disagreement / share, violation / share]
    return Optimality(
        fun=point.fun + jnp.sum(values),
        residual=residual,
        violation=violation,
        stationarity_excess=stationarity,
        agreement_excess=functools.reduce(jnp.maximum, agreement),
        violation_excess=violation_excess,
        loose_excess=functools.reduce(jnp.maximum, loose),
        imbalance=unbalanced,
        force=force,
    )


def _disagreement(
    terms: Split, rows: Array, multipliers: Array, scales: Scales, force: Array
) -> tuple[Array, Array, Array]:
    """The mismatch in each row, a bound on its effect on the objective, and the duality gap."""
    h, weights = terms.h, scales.rows * (scales.stiffness + force / scales.length)
    z = h.prox(rows + multipliers / weights, 1 / weights)
    mismatch, rise = rows - z, h.term_values(rows) - h.term_values(z)
    bound = dot(jnp.abs(multipliers), jnp.abs(mismatch)) + jnp.sum(jnp.abs(rise))
    gap = jnp.abs(jnp.sum(rise) - dot(multipliers, mismatch)) + dot(weights * mismatch, mismatch)
    return mismatch, bound, gap


def _row_excess(errors: Array, rows: Array, scales: Scales, relative: float) -> Array:
    rounding = _ROUNDINGS * epsilon(rows) * (jnp.abs(rows) + scales.length / jnp.sqrt(scales.rows))
    allowed = relative * scales.row_sizes + rounding
    return jnp.max(jnp.abs(errors) / allowed, initial=0) + 0 * jnp.sum(errors)
