"""What each round minimises, and how its outcome sets the next."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.lagrangian.newton import Descent, Goal
from jaxprox.lagrangian.optimality import Optimality, relative_tolerance
from jaxprox.lagrangian.scales import Scales
from jaxprox.linalg.vectors import epsilon, probe, ratio
from jaxprox.objective.problem import Problem

# The first weight, over the stiffness: the terms already shape the step, and their kinks are mild.
FIRST_WEIGHT = 10
# The first damping, over the stiffness, which keeps the first step within x's length.
_FIRST_DAMPING = 1
# The weight grows by this factor after a round that left more than this share of the mismatch.
_WEIGHT_GROWTH, _FAST_FALL = 10, 0.1
# At eps to this power, Newton's systems keep about a third of the digits.
_GREATEST_WEIGHT_POWER = -0.7
# A round may leave an imbalance of this share of the mismatch, as x would hardly gain by more.
_IMBALANCE_PER_MISMATCH = 0.3
# No round aims below this share of the tolerance.
_FINAL_AIM = 0.3
# A mismatch is progress if it is below this share of the least so far.
_MISMATCH_FALL = 0.9
# The search for a feasible point starts this share of x's length away, as x may be on a saddle.
_NUDGE = 1e-3


class Schedule(NamedTuple):
    """The state of the method of multipliers."""

    x: Array
    estimate: Array
    """The multipliers that go with x."""
    multipliers: Array
    """Those of the next round: the estimate of the last round that finished."""
    weight: Array
    """r, over the stiffness."""
    damping: Array
    mismatch: Array
    """At the end of the last round that finished."""
    least_mismatch: Array
    advanced: Array
    """Whether the last round lowered that, or was still on its way."""

    @classmethod
    def start(cls, x: Array, multipliers: Array, weight: Array | float) -> "Schedule":
        zero = jnp.zeros((), x.dtype)
        worst = zero + jnp.finfo(x.dtype).max
        return cls(
            x=x,
            estimate=multipliers,
            multipliers=multipliers,
            weight=zero + weight,
            damping=zero + _FIRST_DAMPING,
            mismatch=worst,
            least_mismatch=worst,
            advanced=jnp.array(True),
        )


class Round(NamedTuple):
    """One minimisation of an augmented Lagrangian."""

    x: Array
    multipliers: Array
    weights: Array
    damping: Array
    scales: Scales
    goal: Goal


def next_round(schedule: Schedule, scales: Scales, found: Optimality) -> Round:
    """An ordinary round, from a point where the stopping rule has `found` this."""
    goal = Goal(
        per_mismatch=_IMBALANCE_PER_MISMATCH * scales.stiffness,
        absolute=_FINAL_AIM * ratio(found.imbalance, found.stationarity_excess),
        force=found.force,
    )
    weights = schedule.weight * scales.stiffness * scales.rows
    return Round(schedule.x, schedule.multipliers, weights, schedule.damping, scales, goal)


def feasibility_round(problem: Problem, x: Array, scales: Scales) -> Round:
    """A round that minimises the squared violations, in the user's units.

    Its weights are so large that the objective is lost in their rounding.
    """
    even = jnp.broadcast_to(jnp.exp(jnp.mean(jnp.log(scales.rows))), scales.rows.shape)
    stiffness = scales.stiffness / epsilon(x)
    force = stiffness * scales.length
    nudge = _NUDGE * scales.length * probe(0, x) * jax.lax.rsqrt(x.size * scales.columns)
    return Round(
        x=problem.project(x + nudge),
        multipliers=jnp.zeros_like(even),
        weights=stiffness * even,
        damping=jnp.full_like(force, _FIRST_DAMPING),
        scales=scales._replace(rows=even, stiffness=stiffness),
        goal=Goal(relative_tolerance(x) * stiffness, epsilon(x) * force, force),
    )


def is_least_violating(plan: Round, descent: Descent) -> Array:
    """Whether a feasibility round has ended where the violation is stationary."""
    force = plan.scales.row_force(descent.at.multipliers)
    return descent.finished & (descent.imbalance <= relative_tolerance(force) ** 0.5 * force)


def adapt(last: Schedule, scales: Scales, found: Optimality, descent: Descent) -> Schedule:
    """The schedule after an ordinary round."""
    at, mismatch = descent.at, scales.row_length(descent.at.mismatch)
    # With too little weight a nonconvex Lagrangian has no minimum near the constraints.
    ran_away = descent.concave & (mismatch > 2 * descent.first_mismatch + scales.length)
    accepted = descent.finished & ~ran_away
    slow = accepted & (mismatch > _FAST_FALL * last.mismatch) & (found.agreement_excess > 1)
    # The weights magnify the rounding of c, which in the end is all that keeps x from stationary.
    noisy = descent.stuck & (found.stationarity_excess > found.agreement_excess)
    growth = jnp.where(noisy, 1 / _WEIGHT_GROWTH, jnp.where(slow | ran_away, _WEIGHT_GROWTH, 1))
    nearer = accepted & (mismatch < _MISMATCH_FALL * last.least_mismatch)
    return Schedule(
        x=jnp.where(ran_away, last.x, at.x),
        estimate=jnp.where(ran_away, last.estimate, at.multipliers),
        multipliers=jnp.where(accepted, at.multipliers, last.multipliers),
        weight=jnp.clip(growth * last.weight, 1, epsilon(at.x) ** _GREATEST_WEIGHT_POWER),
        damping=jnp.where(ran_away, _FIRST_DAMPING, descent.damping),
        mismatch=jnp.where(accepted, mismatch, last.mismatch),
        least_mismatch=jnp.where(nearer, mismatch, last.least_mismatch),
        advanced=nearer | (~descent.finished & ~ran_away),
    )
