"""The stopping rule, from x and the multipliers y alone.

x is *stationary* if it is a fixed point of g's prox along the gradient of `f + y . c`. It *agrees*
with y if `c(x)` is a fixed point of h's prox along y: for a constraint, that is feasibility and
complementarity at once.

Each error is allowed a share of a size that does not change when the problem is shifted, and a few
roundings of the terms that it is computed from.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.lagrangian.scales import Scales
from jaxprox.lagrangian.terms import Split
from jaxprox.numerics.vectors import dot, epsilon, largest_sizes, norm, ratio, sums
from jaxprox.objective.metric import prox_step
from jaxprox.objective.problem import Point, Problem
from jaxprox.objective.stopping import measure_stationarity
from jaxprox.penalties import Penalty

ROUNDINGS = 4
"""Those that a computed value is taken to be off by."""

# Errors are of first order in the objective, so this leaves it eight digits and one to spare.
_TOLERANCE = 1e-9
# float32 cannot reach that, and its multipliers are good to about this many roundings.
_TOLERANCE_ROUNDINGS = 64
# The loose rule allows this many times the tolerance in the gap;
_SLACK = 30
# and this in stationarity, which is of second order wherever there is curvature.
_STATIONARITY_SLACK = {"float32": 30, "float64": 1000}
# The share of the reach by which a row may miss its constraint: strictly, since people test
# constraints absolutely, and by the loose rule.
_ROW_TOLERANCES = {"float32": (1e-6, 1e-6), "float64": (2e-13, 1e-9)}
# A row whose terms all vanish is met to this many roundings of x's typical entry.
_VANISHING_ROW = {"float32": 0.05, "float64": 32}
# x is at rest, if not yet accurate, with this share of the forces or this many times the noise.
_AT_REST, _NOISE_AT_REST = 1e-3, 10
# Huge multipliers that cancel could hide any slope. They excuse at most this share of the forces.
_MOST_EXCUSED = 0.01
# Rounds aim at this share of the gradient's noise, which bounds it and might hide a slope.
_AIM_IN_NOISE = 0.1
# The prox step that tests stationarity takes the whole force eps to this power of x's length.
_PROBE_POWER = 0.3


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
    unrest: Array
    """The imbalance, over one that is small beside the forces or within their rounding."""
    outward_slope: Array
    """The imbalance times x: about what the objective would change by, were x to double."""
    aim: Array
    """The imbalance that rounds should try for."""
    probe_stiffness: Array
    """For `imbalance`."""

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

    def withheld(self, unsettled: Array) -> "Optimality":
        """Short of either rule, if `unsettled`."""
        least = jnp.where(unsettled, 2, 0).astype(self.fun.dtype)
        return self._replace(
            stationarity_excess=jnp.maximum(self.stationarity_excess, least),
            loose_excess=jnp.maximum(self.loose_excess, least),
        )

    @property
    def feasible(self) -> Array:
        return self.violation_excess <= 1


def relative_tolerance(x: Array) -> float:
    return max(_TOLERANCE, _TOLERANCE_ROUNDINGS * epsilon(x))


def imbalance(
    penalty: Penalty, x: Array, gradient: Array, scales: Scales, stiffness: Array
) -> Array:
    """The part of `gradient` that g does not hold, by a prox step with this `stiffness`."""
    step = prox_step(penalty, scales.columns * stiffness)
    return (x - penalty.prox(x - step * gradient, step)) / step


def measure_optimality(
    problem: Problem,
    terms: Split,
    point: Point,
    multipliers: Array,
    scales: Scales,
    tol: Array | None,
) -> Optimality:
    """Test against `tol` or, if that is None, by the default rule."""
    x, c, h = point.x, terms.linearize(point.x), terms.h
    relative, values = relative_tolerance(x), h.term_values(c.value)
    gradient, outside = point.gradient + c.pull(multipliers), scales.outside

    share, noise = relative * scales.force, _gradient_noise(multipliers, scales)
    force = (share + noise) / relative
    aim = share + _AIM_IN_NOISE * noise
    # A longer step would end at a bound, and so hide how far x has still to go.
    probe_stiffness = aim / (relative * epsilon(x) ** _PROBE_POWER * scales.length)
    left = imbalance(problem.penalty, x, gradient, scales, probe_stiffness)
    unbalanced, outward_slope = sums((left * jax.lax.rsqrt(scales.columns)) ** 2, left * x)
    unbalanced = jnp.sqrt(unbalanced)

    mismatch, bound, gap = _disagreement(terms, c.value, multipliers, scales, force)
    # Rows that share a set count together: along its boundary, a mismatch is of second order.
    slackness = h.pool(multipliers * (mismatch - h.charged(mismatch)))
    rounding = row_rounding(c.value, scales)
    strict_rows, loose_rows = (
        rounding + each * scales.in_rows(scales.reach) for each in _ROW_TOLERANCES[x.dtype.name]
    )
    energy, value_noise = _energy(terms, point, values, rounding, scales)
    violation_excess, strict_excess, slackness_excess = largest_sizes(
        _over(outside, loose_rows),
        _over(outside, strict_rows),
        _over(slackness, h.pool(jnp.abs(multipliers) * loose_rows)),
    )
    gap_excess = ratio(gap, _SLACK * relative * energy + value_noise)
    loose_agreement = [violation_excess, slackness_excess, gap_excess]
    loose_stationarity = unbalanced / (_STATIONARITY_SLACK[x.dtype.name] * share + noise)

    paper = measure_stationarity(problem, point._replace(gradient=gradient), None, tol, x)
    disagreement = norm(c.value - h.prox(c.value + multipliers, jnp.ones_like(multipliers)))
    violation = jnp.max(jnp.stack([norm(own) for own in h.by_term(outside)]))
    if tol is None:
        stationarity = unbalanced / (share + noise)
        allowed = relative * energy + value_noise + dot(jnp.abs(multipliers), rounding)
        agreement = [*loose_agreement, strict_excess, ratio(bound, allowed)]
    else:
        each = jnp.maximum(tol, epsilon(x) ** 2) / 2**0.5
        stationarity = jnp.maximum(paper.residual / each, jnp.where(paper.converged, 0, 2))
        aim = ratio(unbalanced, stationarity)
        agreement = [disagreement / each, violation / each]
    return Optimality(
        fun=point.fun + jnp.sum(values),
        residual=jnp.hypot(paper.residual, disagreement),
        violation=violation,
        stationarity_excess=stationarity,
        agreement_excess=functools.reduce(jnp.maximum, agreement),
        violation_excess=violation_excess,
        loose_excess=functools.reduce(jnp.maximum, loose_agreement, loose_stationarity),
        unrest=unbalanced / (_AT_REST * scales.force + _NOISE_AT_REST * noise),
        outward_slope=outward_slope,
        aim=aim,
        probe_stiffness=probe_stiffness,
    )


def row_rounding(rows: Array, scales: Scales) -> Array:
    """The error that rounding may leave in each row of c."""
    vanishing = _VANISHING_ROW[rows.dtype.name] * scales.in_rows(scales.extent)
    return epsilon(rows) * (ROUNDINGS * (scales.row_sizes + jnp.abs(rows)) + vanishing)


def _gradient_noise(multipliers: Array, scales: Scales) -> Array:
    """The error that rounding may leave in the Lagrangian's gradient."""
    eps = ROUNDINGS * epsilon(multipliers)
    of_rows = jnp.minimum(eps * scales.row_force(multipliers), _MOST_EXCUSED * scales.force)
    return eps * scales.gradient_terms + of_rows


def _energy(
    terms: Split, point: Point, values: Array, rounding: Array, scales: Scales
) -> tuple[Array, Array]:
    """The size of the objective, and the error in it that rounding excuses.

    That is only the rounding of f. What rounding costs in a penalty with a large weight is a real
    loss, unless the whole objective is nothing but rounding, as for an exact fit.
    """
    h, eps = terms.h, ROUNDINGS * epsilon(rounding)
    # A constant in f, such as a shift brings, is no part of what f could still gain.
    of_f = jnp.fmin(jnp.abs(point.smooth), scales.slope**2 / scales.curvature)
    kept, values = of_f + jnp.abs(point.penalty_value), jnp.abs(values)
    noise = eps * norm(point.gradient * point.x) + scales.curvature * (eps * scales.length) ** 2
    least = noise + eps * scales.slope * scales.length / point.x.size**0.5
    nil = jnp.abs(h.term_values(rounding)) + jnp.abs(h.term_values(-rounding))
    exact = (kept <= least) & jnp.all(values <= nil)
    return kept + jnp.sum(values), jnp.where(exact, jnp.inf, noise)


def _disagreement(
    terms: Split, rows: Array, multipliers: Array, scales: Scales, force: Array
) -> tuple[Array, Array, Array]:
    """The mismatch in each row, a bound on its effect on the objective, and the duality gap."""
    h, weights = terms.h, scales.rows * (scales.stiffness + force / scales.length)
    z = h.prox(rows + multipliers / weights, 1 / weights)
    mismatch, rise = rows - z, h.term_values(rows) - h.term_values(z)
    at_most, signed, squares = sums(
        jnp.abs(multipliers * mismatch), multipliers * mismatch, weights * mismatch * mismatch
    )
    return mismatch, at_most + jnp.sum(jnp.abs(rise)), jnp.abs(jnp.sum(rise) - signed) + squares


def _over(errors: Array, allowed: Array) -> Array:
    return jnp.where(errors == 0, 0, errors / allowed)
