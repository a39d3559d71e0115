"""Opening rounds: cheap steps that come before Newton's, for as long as they make progress.

They only propose points. The stopping rule tests those like any other.
"""

from typing import NamedTuple, Protocol, Self

import jax.numpy as jnp
from jax import Array

from jaxprox.lagrangian.moves import Move, Outcome, Start
from jaxprox.lagrangian.optimality import Optimality
from jaxprox.lagrangian.terms import Split
from jaxprox.objective.problem import Problem
from jaxprox.objective.work import Work
from jaxprox.tracing.control import count

RELAXATION = 1.8
"""ADMM converges for any below 2, and as a rule the sooner the nearer."""

# An opening goes on while the error falls by this factor each time its effort grows by that.
_FALL, _EFFORT_GROWTH = 3, 3
# The effort that it is given beyond that, and in all.
_GRACE, _MOST_EFFORT = 1000, 200_000


class Proposal(NamedTuple):
    """Where a round ends."""

    x: Array
    multipliers: Array
    sound: Array
    """If not, the round is undone, and is the last."""
    last: Array
    effort: Array
    """The number of times that h's prox was taken."""
    work: Work


class Scheme(Protocol):
    """A kind of opening, as the arrays that it keeps between rounds."""

    def take_round(self, problem: Problem, terms: Split, start: Start) -> tuple[Proposal, Self]:
        """No loop runs unless `start.active`."""


class Opening(NamedTuple):
    """The state between rounds."""

    scheme: Scheme
    active: Array
    effort: Array
    excess_to_beat: Array
    deadline: Array

    @classmethod
    def of(cls, scheme: Scheme, x: Array) -> "Opening":
        worst = jnp.full((), jnp.finfo(x.dtype).max, x.dtype)
        return cls(scheme, jnp.array(True), count(), worst, count(_GRACE))

    @property
    def name(self) -> str:
        return type(self.scheme).__name__

    def is_due(self, terms: Split, start: Start) -> Array:
        return self.active

    def _reviewed(self, found: Optimality) -> "Opening":
        """No longer active, if progress has slowed."""
        # A feasible start has small errors, however far it is from the answer.
        better = (found.loose_excess * _FALL < self.excess_to_beat) & (self.effort > 0)
        deadline = jnp.where(better, _EFFORT_GROWTH * self.effort + _GRACE, self.deadline)
        return self._replace(
            active=self.active & (self.effort < jnp.minimum(deadline, _MOST_EFFORT)),
            excess_to_beat=jnp.where(better, found.loose_excess, self.excess_to_beat),
            deadline=deadline,
        )

    def take_round(self, problem: Problem, terms: Split, start: Start) -> tuple[Move, "Opening"]:
        reviewed = self._reviewed(start.found)
        start = start._replace(active=start.active & reviewed.active)
        found, scheme = self.scheme.take_round(problem, terms, start)
        sound = found.sound & start.active
        outcome, zero = Outcome.of(advanced=True, final=True), jnp.zeros_like(self.excess_to_beat)
        move = Move(
            found.x, found.multipliers, outcome, Work.none().plus(found.work), zero, made=sound
        )
        return move, reviewed._replace(
            scheme=scheme, active=sound & ~found.last, effort=self.effort + found.effort
        )
