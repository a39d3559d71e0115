"""The search for a feasible point, which follows a stall short of the constraints or a runaway.

Its rounds minimise the squared violations alone. It ends at a feasible point, from which the method
starts again; or with a violation that no round can lower, which makes the problem infeasible.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.lagrangian.newton import Descent, Goal
from jaxprox.lagrangian.optimality import relative_tolerance, row_rounding
from jaxprox.lagrangian.scales import Scales
from jaxprox.lagrangian.schedule import Round
from jaxprox.numerics.vectors import dot, epsilon, probe
from jaxprox.objective.problem import Problem
from jaxprox.tracing.control import count

# A round starts this share of x's length away, as x may be on a saddle.
_NUDGE = 1e-3
# The search goes on while each round leaves less than this share of the violation.
_FALL = 0.9
# The weights are this many times those at which the objective would move x by one rounding.
_MARGIN = 100
# A violation shows nothing within this many times its rounding, where steps gain too little to see.
_BEYOND_ROUNDING = 8
# However much rounding excuses, the rows' pulls must cancel to this share.
_CANCELLED = 1 / 16


class Search(NamedTuple):
    """How far the search has got."""

    running: Array
    """Whether the next round belongs to it."""
    ended: Array
    """Whether the last round ended it."""
    hopeless: Array
    """Whether the violation has stopped falling. One more round then finds the point to return."""
    attempts: Array

    @classmethod
    def none(cls) -> "Search":
        no = jnp.array(False)
        return cls(running=no, ended=no, hopeless=no, attempts=count())

    def started(self, due: Array) -> "Search":
        return self._replace(running=self.running | due, attempts=self.attempts + count(due))


def feasibility_round(problem: Problem, x: Array, scales: Scales, search: Search) -> Round:
    """A round whose weights are so large that the objective is lost in their rounding.

    Balanced rows show best whether there is a feasible point. If there is none, the point to return
    is the least violating in the user's units.
    """
    even = jnp.exp(jnp.mean(jnp.log(scales.rows)))
    rows, eps = jnp.where(search.hopeless, even, scales.rows), epsilon(x)
    stiffness = _MARGIN / eps * scales.stiffness
    nudge = _NUDGE * scales.length * probe(0, x) * jax.lax.rsqrt(x.size * scales.columns)
    return Round(
        # Halfway, as f may have no gradient on a bound.
        x=jnp.where(search.hopeless, x, (x + problem.project(x + nudge)) / 2),
        multipliers=jnp.zeros_like(rows),
        weights=stiffness * rows,
        # Damping would hide the way along a narrow wedge.
        damping=jnp.full_like(stiffness, eps**0.75),
        scales=scales._replace(rows=rows, stiffness=stiffness),
        goal=Goal(
            per_mismatch=relative_tolerance(x) * stiffness,
            absolute=scales.stiffness * scales.length,
            # A step this long moves x even when the violation is near its rounding.
            stiffness=stiffness / 4,
        ),
    )


def review(
    search: Search, plan: Round, descent: Descent, scales: Scales, seen_feasible: Array
) -> Search:
    """The search after a round, which need not have been one of its own."""
    at = descent.at
    rounding, force = row_rounding(at.shifted, scales), scales.row_force(at.multipliers)
    noise = scales.row_force(plan.weights * rounding)
    # The violation is real if neither rounding nor the objective's pull explains it.
    real = dot(jnp.abs(at.multipliers), jnp.abs(at.mismatch) - _BEYOND_ROUNDING * rounding) > 0
    real &= force > _MARGIN * plan.goal.absolute
    stationary = descent.imbalance <= relative_tolerance(force) ** 0.5 * force + noise
    stationary &= descent.imbalance <= _CANCELLED * force
    before, after = scales.row_length(scales.outside), scales.row_length(at.mismatch)
    falling, steady = after < _FALL * before, _FALL * after <= before

    goes_on = falling & (jnp.any(jnp.abs(at.mismatch) > rounding) | ~descent.finished)
    hopeless = search.running & ~goes_on & steady & real & stationary & descent.finished
    # A nonlinear c may have a local minimum of the violation, and feasible points elsewhere.
    hopeless &= ~seen_feasible
    running = search.running & ~search.hopeless & (goes_on | hopeless)
    return search._replace(
        running=running, ended=search.running & ~running, hopeless=search.hopeless | hopeless
    )
