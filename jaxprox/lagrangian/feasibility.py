"""The search for a feasible point, which follows a stall short of the constraints or a runaway.

Its rounds minimise the squared violations alone. It ends at a feasible point, from which the method
starts again; or with a violation that no round can lower, which makes the problem infeasible.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.lagrangian.optimality import relative_tolerance, row_rounding
from jaxprox.lagrangian.scales import Scales
from jaxprox.lagrangian.terms import Split
from jaxprox.numerics.vectors import epsilon, mean, sums
from jaxprox.objective.metric import prox_step
from jaxprox.objective.problem import Problem
from jaxprox.tracing.control import count

DAMPING_POWER = 0.75
"""Its rounds are damped by eps to this power. More would hide the way along a narrow wedge."""

# The search goes on while each round leaves less than this share of the violation.
_FALL = 0.9
# A violation shows nothing within this many times its rounding, where steps gain too little to see.
_BEYOND_ROUNDING = 8
# However much rounding excuses, the rows' pulls must cancel to this share.
_CANCELLED = 1 / 16
# A step this many times as long as the violation moves x even when that is near its rounding.
LONG_STEP = 4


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

    def units_of_rows(self, scales: Scales) -> Array:
        """The weights of the squared violations, but for a common factor.

        Balanced rows show best whether there is a feasible point. If there is none, the point to
        return is the least violating in the user's units.
        """
        return jnp.where(self.hopeless, jnp.exp(mean(jnp.log(scales.rows))), scales.rows)


def review(
    search: Search,
    problem: Problem,
    terms: Split,
    before: Scales,
    after: Scales,
    x: Array,
    finished: Array,
    seen_feasible: Array,
) -> Search:
    """The search after a round that has ended at x, given the scales at the round's two ends."""
    c, outside, units = terms.linearize(x), after.outside, before.rows
    rounding = row_rounding(c.value, after)
    old, new, noise, beyond_rounding, visible = sums(
        units * before.outside**2,
        units * outside**2,
        units * rounding**2,
        units * abs(outside) * (abs(outside) - _BEYOND_ROUNDING * rounding),
        largest=(abs(outside) - rounding,),
    )
    old, new, noise = jnp.sqrt(old), jnp.sqrt(new), jnp.sqrt(noise)
    # The violation is real if neither rounding nor the objective's pull explains it.
    real = (beyond_rounding > 0) & (new > epsilon(x) * before.length)
    unbalanced = _unbalanced(problem, x, c.pull(units * outside), before)
    stationary = unbalanced <= jnp.minimum(
        relative_tolerance(x) ** 0.5 * new + noise, _CANCELLED * new
    )

    goes_on = (new < _FALL * old) & ((visible > 0) | ~finished)
    hopeless = search.running & ~goes_on & (_FALL * new <= old) & real & stationary & finished
    # A nonlinear c may have a local minimum of the violation, and feasible points elsewhere.
    hopeless &= ~seen_feasible
    running = search.running & ~search.hopeless & (goes_on | hopeless)
    return search._replace(
        running=running, ended=search.running & ~running, hopeless=search.hopeless | hopeless
    )


def _unbalanced(problem: Problem, x: Array, pull: Array, scales: Scales) -> Array:
    """The size of the part of the rows' `pull` that the kept penalty's domain does not hold."""
    step = prox_step(problem.penalty, scales.columns / LONG_STEP)
    # As its step vanishes, the prox tends to the projection on the domain.
    nearest = problem.penalty.prox(x - step * pull, step * epsilon(x) ** 2 / scales.stiffness)
    return scales.force_of((x - nearest) / step)
