"""What each round minimises, and how its outcome sets the next."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.lagrangian.newton import Descent, Goal
from jaxprox.lagrangian.optimality import Optimality
from jaxprox.lagrangian.scales import Scales
from jaxprox.numerics.vectors import epsilon
from jaxprox.tracing.control import select

# The first weight, over the stiffness: the terms already shape the step, and their kinks are mild.
FIRST_WEIGHT = 10
# The first damping, over the stiffness, which keeps the first step within x's length.
_FIRST_DAMPING = 1
# A warm start has this many times the weight, and the damping over its square.
_WARMTH = 100
# The weight grows by this factor after a round that left more than this share of the mismatch.
_WEIGHT_GROWTH, _FAST_FALL = 10, 0.1
# It falls below 1 only while rounds do not finish, and then to no less than this.
_LEAST_WEIGHT = 1e-4
# At eps to this power, Newton's systems keep about a third of the digits.
_GREATEST_WEIGHT_POWER = -0.7
# A round may leave an imbalance of this share of the mismatch, as x would hardly gain by more.
_IMBALANCE_PER_MISMATCH = 0.3
# No round aims below this share of the tolerance.
_FINAL_AIM = 0.3
# A mismatch is progress if it is below this share of the least so far.
_MISMATCH_FALL = 0.9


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
    """Whether the last round lowered that."""
    descending: Array
    """Whether it was cut short while the value still fell."""

    @classmethod
    def first(cls, x: Array, multipliers: Array) -> "Schedule":
        """Multipliers that are not all zero come from a nearby problem, and so x does too."""
        cold = cls.start(x, multipliers, FIRST_WEIGHT)
        warm = cold._replace(weight=cold.weight * _WARMTH, damping=cold.damping / _WARMTH**2)
        return select(jnp.any(multipliers != 0), warm, cold)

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
            descending=jnp.array(False),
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
        absolute=_FINAL_AIM * found.aim,
        stiffness=found.probe_stiffness,
    )
    weights = schedule.weight * scales.row_weights
    return Round(schedule.x, schedule.multipliers, weights, schedule.damping, scales, goal)


def adapt(last: Schedule, scales: Scales, found: Optimality, descent: Descent) -> Schedule:
    """The schedule after an ordinary round."""
    at, mismatch = descent.at, scales.row_length(descent.at.mismatch)
    # With too little weight a nonconvex Lagrangian has no minimum near the constraints.
    ran_away = descent.concave & (mismatch > 2 * descent.first_mismatch + scales.length)
    accepted = descent.finished & ~ran_away
    nearer = accepted & (mismatch < _MISMATCH_FALL * last.least_mismatch)
    slow = accepted & (mismatch > _FAST_FALL * last.mismatch) & (found.agreement_excess > 1)
    # The weights fall as x grows, which must not let a ray leave the constraints.
    slow |= descent.grown & (mismatch > 2 * descent.first_mismatch)
    # The weights magnify the rounding of c, which in the end is all that keeps x from stationary.
    # They stay up while they are needed and lower the mismatch.
    noisy = descent.stuck & (found.stationarity_excess > found.agreement_excess) & ~(nearer & slow)
    # Large weights make the kinks sharp, and each then cuts a step short.
    crawls = last.descending & ~(descent.finished | descent.grown | descent.concave)
    eases, rises = noisy | crawls, slow | ran_away
    growth = jnp.where(eases, 1 / _WEIGHT_GROWTH, jnp.where(rises, _WEIGHT_GROWTH, 1))
    least = jnp.where(crawls, _LEAST_WEIGHT, jnp.minimum(last.weight, 1))
    return Schedule(
        x=jnp.where(ran_away, last.x, at.x),
        estimate=jnp.where(ran_away, last.estimate, at.multipliers),
        multipliers=jnp.where(accepted, at.multipliers, last.multipliers),
        weight=jnp.clip(growth * last.weight, least, epsilon(at.x) ** _GREATEST_WEIGHT_POWER),
        damping=jnp.where(ran_away, _FIRST_DAMPING, descent.damping),
        mismatch=jnp.where(accepted, mismatch, last.mismatch),
        least_mismatch=jnp.where(nearer, mismatch, last.least_mismatch),
        advanced=nearer,
        descending=~descent.finished & ~ran_away,
    )
