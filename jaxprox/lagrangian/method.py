"""The method of multipliers, as a method of the outer loop. Each of its steps is a *round*."""

import dataclasses
from typing import ClassVar, NamedTuple, Self

from jax import Array

from jaxprox.lagrangian.dense_opening import DenseOpening
from jaxprox.lagrangian.dual_opening import DualOpening
from jaxprox.lagrangian.fourier_opening import FourierOpening
from jaxprox.lagrangian.gradient_opening import GradientOpening
from jaxprox.lagrangian.interior_rounds import InteriorRounds
from jaxprox.lagrangian.moves import Kind, Move, Outcome, Start
from jaxprox.lagrangian.opening import Opening, Scheme
from jaxprox.lagrangian.semismooth_rounds import SemismoothRounds
from jaxprox.lagrangian.systems import FACTORISED_SIZE
from jaxprox.lagrangian.terms import Split, take_terms
from jaxprox.methods.base import Method, Report, Step, Stepper, make_stepper
from jaxprox.objective.problem import Problem
from jaxprox.penalties import Penalty
from jaxprox.tracing.control import only_when, select
from jaxprox.tracing.pytree import static


class Multipliers(Method):
    """What the default method becomes when g is a `Split`."""

    warm: bool = static(default=False)
    """Whether x and the multipliers come from a nearby problem."""
    many: bool = static(default=False)
    """Whether there are enough such problems to be worth a longer compilation."""

    uses_metric: ClassVar[bool] = True
    centres_columns: ClassVar[bool] = False


class Memory(NamedTuple):
    kinds: tuple[Kind, ...]
    """In the order in which they are offered each round."""
    outcome: Outcome


@dataclasses.dataclass(frozen=True)
class Rounds(Stepper[Memory]):
    """Each round is of the first kind that is due and makes its move."""

    method: Multipliers
    problem: Problem
    """f, with the penalty that is kept."""
    terms: Split
    names: str = ""

    def init(self, x: Array) -> Memory:
        structure, y = self.terms.structure, self.init_multipliers(x)
        kinds: list[Kind] = []
        if structure.interior_after is not None:
            kinds.append(InteriorRounds.first(x, self.method.warm))
        if not structure.interior_at_once:
            scheme = self._opening(x, y)
            kinds += [] if scheme is None else [Opening.of(scheme, x)]
            kinds.append(SemismoothRounds.first(y))
        return Memory(tuple(kinds), Outcome.of(advanced=True))

    def _opening(self, x: Array, y: Array) -> Scheme | None:
        if (dual := DualOpening.if_suited(self.problem, x)) is not None:
            return dual
        if x.size <= FACTORISED_SIZE:
            return DenseOpening.if_suited(x, y) if self.method.many else None
        return FourierOpening.if_suited(self.problem, self.terms, x) or GradientOpening.blank(x, y)

    def init_multipliers(self, x: Array) -> Array:
        return self.terms.no_multipliers(x)

    def step(self, iterate: Start, memory: Memory) -> tuple[Step, Memory]:
        if len(memory.kinds) == 1:
            move, kind = memory.kinds[0].take_round(self.problem, self.terms, iterate)
            kinds = [kind]
        else:
            move, kinds = self._first_move(iterate, memory.kinds)
        step = Step.to(move.x, Report(regularization=move.damping), move.work)
        return step._replace(multipliers=move.multipliers), Memory(tuple(kinds), move.outcome)

    def _first_move(self, start: Start, kinds: tuple[Kind, ...]) -> tuple[Move, list[Kind]]:
        openings = [kind for kind in kinds if isinstance(kind, Opening)]
        start = start._replace(spent=start.spent + sum(each.effort for each in openings))
        move, after = Move.none(start), []
        for kind in kinds:
            due = start.active & ~move.made & kind.is_due(self.terms, start)
            own, kind = self._round_if(due, kind, start)
            move = select(own.made, own, move)._replace(work=move.work.plus(own.work))
            after.append(kind)
        return move, after

    def _round_if(self, due: Array, kind: Kind, start: Start) -> tuple[Move, Kind]:
        def take_round(inputs: tuple[Array, Array]) -> tuple[Move, Kind]:
            x, stiffness = inputs
            point, scales = start.point._replace(x=x), start.scales._replace(stiffness=stiffness)
            here = start._replace(point=point, scales=scales, active=due)
            return kind.take_round(self.problem, self.terms, here)

        # All that is costly in a round depends on one of these two.
        inputs = start.point.x, start.scales.stiffness
        return only_when(due, take_round, inputs, (Move.none(start), kind))

    def has_ended_a_step(self, memory: Memory) -> Array:
        return ~memory.outcome.continues

    def describe(self) -> str:
        return self.names

    def with_penalty(self, g: Penalty) -> Self:
        problem, terms = take_terms(self.problem._replace(g=g))
        return dataclasses.replace(self, problem=problem, terms=terms)

    def rescaled_multipliers(self, multipliers: Array, factor: Array) -> Array:
        return self.terms.scaled_multipliers(multipliers, factor)


@make_stepper.register
def _(method: Multipliers, problem: Problem, x: Array) -> Rounds:
    rounds = Rounds(method, *take_terms(problem))
    return dataclasses.replace(rounds, names=", ".join(kind.name for kind in rounds.init(x).kinds))
