"""What every kind of round is given, and what it gives back."""

from typing import NamedTuple, Protocol, Self

import jax.numpy as jnp
from jax import Array

from jaxprox.lagrangian.feasibility import Search
from jaxprox.lagrangian.optimality import Optimality
from jaxprox.lagrangian.scales import Scales
from jaxprox.lagrangian.terms import Split
from jaxprox.objective.problem import Point, Problem
from jaxprox.objective.work import Work
from jaxprox.tracing.control import count


class Start(NamedTuple):
    """Where a round begins, with what the assessment has found there."""

    point: Point
    multipliers: Array
    scales: Scales
    hessian: Array | None
    """That of f, if it was formed."""
    found: Optimality
    search: Search
    first: Array
    idle_rounds: Array
    spent: Array
    """The products with f, and the effort of an opening, so far."""
    active: Array
    cache: None = None
    """The loop passes one to every step. Rounds keep nothing of f's data."""


class Outcome(NamedTuple):
    """What a round tells the next assessment."""

    effort: Array
    """As `budget.py` counts it."""
    finished: Array
    """Whether it has minimised what it set out to."""
    advanced: Array
    """Whether it has made headway that the errors need not show."""
    descending: Array
    """Whether it was cut short while the objective still fell."""
    final: Array
    """Whether more rounds would add little, so that its point need only be nearly optimal."""
    wants_search: Array
    """Whether the search for a feasible point should start or, if it has, go on as it was."""
    continues: Array
    """Whether the next round counts as part of this one."""
    along_a_ray: Array
    """Whether the objective falls for ever along its step, with no constraint in the way."""

    @classmethod
    def of(cls, effort: Array | int = 0, **flags: Array | bool) -> "Outcome":
        """With these flags, and the others false."""
        flags = dict.fromkeys(cls._fields[1:], False) | flags
        return cls(count(effort), **{name: jnp.asarray(flag) for name, flag in flags.items()})


class Move(NamedTuple):
    """Where a round ends."""

    x: Array
    multipliers: Array
    outcome: Outcome
    work: Work
    damping: Array
    made: Array
    """If not, the next kind of round takes its turn."""

    @classmethod
    def none(cls, start: Start) -> "Move":
        x, no = start.point.x, jnp.array(False)
        return cls(x, start.multipliers, Outcome.of(), Work.none(), jnp.zeros((), x.dtype), no)


class Kind(Protocol):
    """A kind of round, as the arrays that it keeps from one to the next."""

    @property
    def name(self) -> str:
        """For `progress=True`."""

    def is_due(self, terms: Split, start: Start) -> Array | bool:
        """Whether it wants this round."""

    def take_round(self, problem: Problem, terms: Split, start: Start) -> tuple[Move, Self]:
        """No loop runs unless `start.active`."""
