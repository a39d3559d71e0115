"""The three kinds of round that move x and y: interior, opening and semismooth."""

import jax.numpy as jnp
from jax import Array

from jaxprox.lagrangian.feasibility import feasibility_round, review
from jaxprox.lagrangian.function import Lagrangian
from jaxprox.lagrangian.interior import interior_round
from jaxprox.lagrangian.newton import descend
from jaxprox.lagrangian.opening import Proposal, Start
from jaxprox.lagrangian.optimality import Optimality
from jaxprox.lagrangian.scales import Scales
from jaxprox.lagrangian.schedule import FIRST_WEIGHT, Schedule, adapt, next_round
from jaxprox.lagrangian.state import RoundState
from jaxprox.lagrangian.terms import take_terms
from jaxprox.loop.state import PUT_OFF
from jaxprox.objective.problem import Problem
from jaxprox.objective.work import Work
from jaxprox.tracing.control import count, only_when, select, when, while_loop

# Each time that the method starts again, it has this many times the weight.
_RESTART_GROWTH = 100.0


def take_round(
    problem: Problem, state: RoundState, start: Start, found: Optimality, warm: bool
) -> RoundState:
    """The first kind of round that is due and moves x: interior, opening or semismooth."""
    state = state._replace(opened=jnp.array(False))
    if take_terms(problem)[1].structure.interior_after is not None:
        state = _interior_round(problem, state, start, warm)
    elif state.opening is None:
        return _newton_round(problem, state, start.scales, found, start.active)
    if state.opening is not None:
        rest = start._replace(active=start.active & ~state.opened)
        state, opened = _opening_round(problem, state, rest, found)
        state = state._replace(opened=state.opened | opened)
    due = start.active & ~state.opened
    if problem.first_stage:
        return state._replace(status=jnp.where(due, PUT_OFF, state.status))
    return when(due, lambda state: _newton_round(problem, state, start.scales, found, due), state)


def _interior_round(given: Problem, state: RoundState, start: Start, warm: bool) -> RoundState:
    problem, terms = take_terms(given)
    effort = state.work.products + (0 if state.opening is None else state.opening.effort)
    due = start.active & state.interior_left & ~state.search.running
    due &= effort >= (terms.structure.interior_after or 0)

    def propose(x: Array) -> Proposal:
        here = start._replace(point=start.point._replace(x=x), active=due)
        return interior_round(problem, terms, here, warm)

    no, schedule = jnp.array(False), state.schedule
    nothing = Proposal(schedule.x, schedule.estimate, no, no, count(), Work.none())
    proposal = only_when(due, propose, schedule.x, nothing)
    moved = Schedule.start(proposal.x, proposal.multipliers, FIRST_WEIGHT)
    opening = state.opening and state.opening._replace(
        active=state.opening.active & ~proposal.sound
    )
    return state._replace(
        schedule=select(proposal.sound, moved, schedule),
        interior_left=state.interior_left & ~due,
        opening=opening,
        opened=proposal.sound,
        work=state.work.plus(proposal.work),
    )


def _opening_round(
    given: Problem, state: RoundState, start: Start, found: Optimality
) -> tuple[RoundState, Array]:
    """`state` after a round of the opening, and whether that has moved x."""

    def propose(carry: tuple[RoundState, Array, Array]) -> tuple[RoundState, Array, Array]:
        state, _, due = carry
        assert state.opening is not None
        # Whatever does not depend on the carry, XLA would compute even when no round is due.
        point = start.point._replace(x=state.schedule.x)
        scales = start.scales._replace(stiffness=jnp.where(due, start.scales.stiffness, 1))
        here = start._replace(point=point, scales=scales, active=due)
        proposal, opening = state.opening.take_round(*take_terms(given), here)
        moved = Schedule.start(proposal.x, proposal.multipliers, FIRST_WEIGHT)
        schedule = select(proposal.sound, moved, state.schedule)
        state = state._replace(
            schedule=schedule,
            opening=opening,
            work=state.work.plus(proposal.work),
        )
        return state, proposal.sound, jnp.array(False)

    assert state.opening is not None
    opening = state.opening.reviewed(found)
    first = state._replace(opening=opening), jnp.array(False), start.active & opening.active
    return while_loop(lambda carry: carry[2], propose, first)[:2]


def _newton_round(
    given: Problem, state: RoundState, scales: Scales, found: Optimality, active: Array
) -> RoundState:
    (problem, terms), last, search = take_terms(given), state.schedule, state.search
    seeking = feasibility_round(problem, last.x, scales, search)
    plan = select(search.running, seeking, next_round(last, scales, found))
    lagrangian = Lagrangian(problem, terms, plan.multipliers, plan.weights)
    descent = descend(lagrangian, plan.x, plan.damping, plan.scales, plan.goal, active)

    weight = FIRST_WEIGHT * _RESTART_GROWTH ** search.attempts.astype(last.x.dtype)
    restart = Schedule.start(descent.at.x, plan.multipliers, weight)
    schedule = select(search.running, restart, adapt(last, scales, found, descent))
    reviewed = review(search, plan, descent, scales, state.progress.seen_feasible)
    return state._replace(
        schedule=schedule,
        search=select(active, reviewed, search),
        budget=state.budget and state.budget.less(descent.effort),
        work=state.work.plus(descent.work),
    )
