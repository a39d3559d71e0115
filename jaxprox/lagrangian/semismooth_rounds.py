"""Rounds that minimise an augmented Lagrangian by semismooth Newton steps, and then move y."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.lagrangian.feasibility import DAMPING_POWER, LONG_STEP
from jaxprox.lagrangian.function import Lagrangian
from jaxprox.lagrangian.moves import Move, Outcome, Start
from jaxprox.lagrangian.newton import Descent, Goal, descend
from jaxprox.lagrangian.optimality import relative_tolerance
from jaxprox.lagrangian.scales import Scales
from jaxprox.lagrangian.systems import Solvers
from jaxprox.lagrangian.terms import Split
from jaxprox.numerics.vectors import epsilon, probe
from jaxprox.objective.problem import Problem
from jaxprox.tracing.control import select

# The first weight, over the stiffness: the terms already shape the step, and their kinks are mild.
_FIRST_WEIGHT = 10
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
# Each time that the method starts again, it has this many times the weight.
_RESTART_GROWTH = 100.0
# A round of the search starts this share of x's length away, as x may be on a saddle.
_NUDGE = 1e-3
# Its weights are this many times those at which the objective would move x by one rounding.
_MARGIN = 100


class _Plan(NamedTuple):
    """One minimisation of an augmented Lagrangian."""

    x: Array
    multipliers: Array
    weights: Array
    damping: Array
    scales: Scales
    goal: Goal


class SemismoothRounds(NamedTuple):
    """The state between rounds."""

    multipliers: Array
    """Those of the next round: the estimate of the last round that finished."""
    weight: Array
    """r, over the stiffness."""
    damping: Array
    mismatch: Array
    """At the end of the last round that finished."""
    least_mismatch: Array
    descending: Array
    """Whether the last round was cut short while the value still fell."""
    densely: Array
    """Whether CG has given way to dense factorisations."""
    begun: Array

    @classmethod
    def first(cls, multipliers: Array, weight: Array | float = _FIRST_WEIGHT) -> "SemismoothRounds":
        zero, no = jnp.zeros((), multipliers.dtype), jnp.array(False)
        worst = zero + jnp.finfo(zero.dtype).max
        return cls(multipliers, zero + weight, zero + _FIRST_DAMPING, worst, worst, no, no, no)

    @property
    def name(self) -> str:
        return "augmented Lagrangian"

    def is_due(self, terms: Split, start: Start) -> bool:
        return True

    def take_round(
        self, problem: Problem, terms: Split, start: Start
    ) -> tuple[Move, "SemismoothRounds"]:
        last, search = (
            self._taking_over(start, Solvers.of(problem, terms, start.point.x.size)),
            start.search,
        )
        plan = select(search.running, _search_plan(problem, start), last._plan(start))
        lagrangian = Lagrangian(problem, terms, plan.multipliers, plan.weights)
        descent = descend(
            lagrangian, plan.x, plan.damping, plan.scales, plan.goal, last.densely, start.active
        )

        weight = _FIRST_WEIGHT * _RESTART_GROWTH ** search.attempts.astype(plan.x.dtype)
        restart = self.first(plan.multipliers, weight)._replace(densely=last.densely)
        outcome = Outcome.of(descent.effort, finished=descent.finished, advanced=True)
        found = Move(
            descent.at.x, plan.multipliers, outcome, descent.work, last.damping, start.active
        )
        return select(search.running, (found, restart), last._adapted(start, descent, found))

    def _taking_over(self, start: Start, solvers: Solvers) -> "SemismoothRounds":
        """First multipliers that are not all zero come from a nearby problem, and so x does too."""
        warm = start.first & jnp.any(start.multipliers != 0)
        return self._replace(
            multipliers=jnp.where(self.begun, self.multipliers, start.multipliers),
            weight=jnp.where(warm, self.weight * _WARMTH, self.weight),
            damping=jnp.where(warm, self.damping / _WARMTH**2, self.damping),
            densely=self.densely | solvers.is_dense_due(start.spent, start.idle_rounds),
        )

    def _plan(self, start: Start) -> _Plan:
        scales = start.scales
        goal = Goal(
            per_mismatch=_IMBALANCE_PER_MISMATCH * scales.stiffness,
            absolute=_FINAL_AIM * start.found.aim,
            stiffness=start.found.probe_stiffness,
        )
        weights = self.weight * scales.row_weights
        return _Plan(start.point.x, self.multipliers, weights, self.damping, scales, goal)

    def _adapted(
        self, start: Start, descent: Descent, move: Move
    ) -> tuple[Move, "SemismoothRounds"]:
        """The move that an ordinary round makes, and the state after it."""
        scales, found, at = start.scales, start.found, descent.at
        mismatch = scales.row_length(at.mismatch)
        # With too little weight a nonconvex Lagrangian has no minimum near the constraints.
        ran_away = descent.concave & (mismatch > 2 * descent.first_mismatch + scales.length)
        accepted, descending = descent.finished & ~ran_away, ~descent.finished & ~ran_away
        nearer = accepted & (mismatch < _MISMATCH_FALL * self.least_mismatch)
        slow = accepted & (mismatch > _FAST_FALL * self.mismatch) & (found.agreement_excess > 1)
        # The weights fall as x grows, which must not let a ray leave the constraints.
        slow |= descent.grown & (mismatch > 2 * descent.first_mismatch)
        # The weights magnify the rounding of c, which in the end is all that keeps x from
        # stationary. They stay up while they are needed and lower the mismatch.
        noisy = descent.stuck & (found.stationarity_excess > found.agreement_excess)
        # Large weights make the kinks sharp, and each then cuts a step short.
        crawls = self.descending & ~(descent.finished | descent.grown | descent.concave)
        eases, rises = (noisy & ~(nearer & slow)) | crawls, slow | ran_away
        growth = jnp.where(eases, 1 / _WEIGHT_GROWTH, jnp.where(rises, _WEIGHT_GROWTH, 1))
        least = jnp.where(crawls, _LEAST_WEIGHT, jnp.minimum(self.weight, 1))

        x, y = select(ran_away, (start.point.x, start.multipliers), (at.x, at.multipliers))
        outcome = move.outcome._replace(advanced=nearer | descending, descending=descending)
        return move._replace(x=x, multipliers=y, outcome=outcome), SemismoothRounds(
            multipliers=jnp.where(accepted, at.multipliers, self.multipliers),
            weight=jnp.clip(growth * self.weight, least, epsilon(x) ** _GREATEST_WEIGHT_POWER),
            damping=jnp.where(ran_away, _FIRST_DAMPING, descent.damping),
            mismatch=jnp.where(accepted, mismatch, self.mismatch),
            least_mismatch=jnp.where(nearer, mismatch, self.least_mismatch),
            descending=descending,
            densely=self.densely,
            begun=jnp.array(True),
        )


def _search_plan(problem: Problem, start: Start) -> _Plan:
    """A round whose weights are so large that the objective is lost in their rounding."""
    x, scales, eps = start.point.x, start.scales, epsilon(start.point.x)
    rows, stiffness = start.search.units_of_rows(scales), _MARGIN / eps * scales.stiffness
    nudge = _NUDGE * scales.length * probe(0, x) * jax.lax.rsqrt(x.size * scales.columns)
    return _Plan(
        # Halfway, as f may have no gradient on a bound.
        x=jnp.where(start.search.hopeless, x, (x + problem.project(x + nudge)) / 2),
        multipliers=jnp.zeros_like(rows),
        weights=stiffness * rows,
        damping=jnp.full_like(stiffness, eps**DAMPING_POWER),
        scales=scales._replace(rows=rows, stiffness=stiffness),
        goal=Goal(
            per_mismatch=relative_tolerance(x) * stiffness,
            absolute=scales.stiffness * scales.length,
            stiffness=stiffness / LONG_STEP,
        ),
    )
