"""The method of multipliers: test x and y, minimise the augmented Lagrangian, and move y.

If that stalls short of the constraints, or x runs away, `feasibility.py` looks for a feasible
point. That gives a verdict, or the method starts again from there with larger weights.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.lagrangian.dense_opening import DenseOpening
from jaxprox.lagrangian.diagnosis import (
    Symptoms,
    diagnose,
    doubts_of_success,
    note_prox,
    note_symptoms,
)
from jaxprox.lagrangian.feasibility import Search, feasibility_round, review
from jaxprox.lagrangian.fourier_opening import FourierOpening
from jaxprox.lagrangian.function import Lagrangian
from jaxprox.lagrangian.gradient_opening import GradientOpening
from jaxprox.lagrangian.interior import interior_round
from jaxprox.lagrangian.newton import FACTORISED_SIZE, descend
from jaxprox.lagrangian.opening import Opening, Proposal, Scheme, Start
from jaxprox.lagrangian.optimality import Optimality, measure_optimality
from jaxprox.lagrangian.scales import Past, Scales, measure_scales
from jaxprox.lagrangian.schedule import FIRST_WEIGHT, Schedule, adapt, next_round
from jaxprox.lagrangian.terms import Split, take_terms
from jaxprox.lagrangian.verdict import (
    Best,
    Progress,
    is_drifting,
    judge,
    note_point,
    start_progress,
)
from jaxprox.loop import display, history
from jaxprox.loop.bar import PathCount, report_solve
from jaxprox.loop.settings import Settings
from jaxprox.loop.state import PUT_OFF
from jaxprox.methods.base import Report
from jaxprox.numerics.vectors import ratio
from jaxprox.objective.flat_tail import Journey
from jaxprox.objective.metric import Metric, measure_metric, start_metric
from jaxprox.objective.problem import Problem
from jaxprox.objective.work import Work
from jaxprox.result import Result, Stats, Status, first_that_applies
from jaxprox.tracing.control import count, only_when, scan, select, when, while_loop
from jaxprox.tracing.pytree import is_invalid

# Each time that the method starts again, it has this many times the weight.
_RESTART_GROWTH = 100.0
# A large feasible problem that defeats interior steps is given this many semismooth ones.
_STEPS_AFTER_INTERIOR = 50
# An assessment takes a gradient and two Hessian products, beside the metric.
_ASSESSMENT_COST = 3
# For `progress=True`.
_PARTS = "augmented Lagrangian, PrimalSSN"


class _State(NamedTuple):
    schedule: Schedule
    interior_end: Array
    """The Newton steps that had been taken when the round of interior steps ended; before, -1."""
    opening: Opening | None
    progress: Progress
    metric: Metric
    past: Past
    symptoms: Symptoms
    last_step: Array
    """The last change in x that was not zero."""
    search: Search
    opened: Array
    """Whether x came from an opening, which would spend most of the solve on further digits."""
    steps: Array
    work: Work
    status: Array
    table: Array | None

    @property
    def running(self) -> Array:
        return self.status == count(Status.RUNNING)


def run(
    problem: Problem, x0: Array, settings: Settings, y0: Array | None = None, *, many: bool = False
) -> Result:
    """Solve a problem whose g is a `Split`. The result holds all the multipliers as one array.

    `many` says that there are enough such problems to be worth a longer compilation.
    """

    def advance(state: _State) -> _State:
        running = state.running
        state, start, found, ran_away = _assess(problem, settings, state, first.schedule.x)
        if settings.progress:
            display.show(_PARTS, state.steps, found.fun, found.residual, running, state.status)
        state, active = _recorded(state, found), running & state.running
        if _starts_afresh_after_interior(problem, x0) and not problem.first_stage:
            ran_away |= state.opened
        moved = _round(
            problem, state, start._replace(active=active & ~ran_away), found, y0 is not None
        )
        change = moved.schedule.x - state.schedule.x
        return moved._replace(
            schedule=select(ran_away, first.schedule, moved.schedule),
            past=state.past.after_round(start.scales, moved.schedule.x),
            last_step=jnp.where(active & jnp.any(change != 0), change, state.last_step),
            steps=state.steps + count(active),
        )

    first = _first_state(problem, x0, y0, settings, many)
    end = while_loop(lambda state: state.running, advance, first)
    x, multipliers, found = end.progress.best
    return Result(
        x=x,
        fun=found.fun,
        residual=found.residual,
        status=diagnose(end.status, end.symptoms, default_rule=settings.tol is None),
        stats=Stats(end.steps, *map(count, end.work)),
        history=None if end.table is None else history.as_history(end.table, end.steps),
        multipliers=(multipliers,),
        _violation=found.violation,
    )


def run_path(
    problem: Problem, x0: Array, settings: Settings, lams: Array, *, many: bool = False
) -> Result:
    """The results for `g.scaled(lam)`, stacked. Each solve starts from the last success."""

    terms = take_terms(problem)[1]

    def advance(start: tuple[Array, ...], item: tuple[Array, Array]) -> tuple[tuple, Result]:
        (x, y, last_lam), (index, lam) = start, item
        scaled = problem._replace(g=problem.g.scaled(lam))
        # A penalty's multipliers grow with its strength, for as long as the face stays.
        y += (ratio(lam, last_lam, otherwise=1) - 1) * terms.h.charged(y)
        result = run(scaled, x, settings._replace(progress=False), y, many=many)
        if settings.progress:
            report_solve(settings.paths or PathCount(), index, len(lams), result.status)
        return select(result.success, (result.x, *result.multipliers, lam), start), result

    items = jnp.arange(len(lams), dtype=jnp.int32), lams
    return scan(advance, (x0, terms.no_multipliers(x0), jnp.zeros((), x0.dtype)), items)[1]


def _first_state(
    given: Problem, x0: Array, y0: Array | None, settings: Settings, many: bool
) -> _State:
    problem, terms = take_terms(given)
    x0, y0 = problem.project(x0), terms.no_multipliers(x0) if y0 is None else y0
    (metric, products), length = start_metric(problem, x0), settings.history_length
    scheme = _choose_opening(problem, terms, x0, y0, many)
    return _State(
        schedule=Schedule.first(x0, y0),
        interior_end=count(-1),
        opening=None if scheme is None else Opening.of(scheme, x0),
        progress=start_progress(x0, y0),
        metric=metric,
        past=Past.none(x0),
        symptoms=Symptoms.none(x0),
        last_step=jnp.zeros_like(x0),
        search=Search.none(),
        opened=jnp.array(False),
        steps=count(),
        work=Work.none().plus_products(products),
        status=count(Status.RUNNING),
        table=None if length is None else history.empty_table(length, x0),
    )


def _choose_opening(
    problem: Problem, terms: Split, x: Array, y: Array, many: bool
) -> Scheme | None:
    if terms.structure.interior_at_once:
        return None
    if x.size <= FACTORISED_SIZE:
        return DenseOpening.if_suited(x, y) if many else None
    return FourierOpening.if_suited(problem, terms, x) or GradientOpening.blank(x, y)


def _assess(
    given: Problem, settings: Settings, state: _State, x0: Array
) -> tuple[_State, Start, Optimality, Array]:
    """`state` with the status at its x, what was found there, and whether x has run away."""
    (problem, terms), schedule, first = take_terms(given), state.schedule, state.steps == 0
    point, default_rule = problem.evaluate(schedule.x), settings.tol is None
    metric, products = measure_metric(problem, point, state.metric, state.steps, state.running)
    scales = measure_scales(problem, terms, point, metric, state.past)
    found = measure_optimality(problem, terms, point, schedule.estimate, scales, settings.tol)
    drifting = is_drifting(state.progress, point.x, found)
    unsettled = schedule.descending | drifting
    here = Best(point.x, schedule.estimate, found.withheld(default_rule & unsettled))
    advanced = schedule.advanced | schedule.descending
    progress = note_point(state.progress, here, state.search, first=first, advanced=advanced)
    progress, verdict = judge(
        progress,
        here,
        scales,
        state.search,
        first=first,
        hurried=state.opened,
        default_rule=default_rule,
    )

    symptoms = note_symptoms(state.symptoms, point, metric, scales, found, first)
    out_of_steps = (verdict.status == count(Status.RUNNING)) & (state.steps >= settings.max_steps)
    status = jnp.where(out_of_steps, count(Status.MAX_STEPS), verdict.status)
    if terms.structure.interior_after is not None and not _starts_afresh_after_interior(given, x0):
        since = state.work.inner_steps - state.interior_end
        spent = (state.interior_end >= 0) & (since > _STEPS_AFTER_INTERIOR) & ~state.search.running
        is_lost = spent & found.feasible & ~drifting & (status == count(Status.RUNNING))
        status = jnp.where(is_lost, count(Status.STALLED), status)
    if default_rule:
        claimed = state.running & (status == count(Status.CONVERGED))
        lagrangian = Lagrangian(problem, terms, schedule.estimate, scales.row_weights)
        journey = Journey(x0, progress.first_fun - found.fun, state.last_step)
        doubts, spent = doubts_of_success(lagrangian, point, metric, scales, journey, claimed)
        status, products = first_that_applies(doubts, status), products + spent
    state = state._replace(
        progress=progress,
        search=state.search.started(verdict.search),
        metric=metric.without_hessian(),
        symptoms=note_prox(symptoms, given, point, schedule.estimate, scales),
        work=state.work.plus_products(products + _ASSESSMENT_COST * problem.gradient_cost),
        status=jnp.where(is_invalid((given, settings)), count(Status.INVALID_INPUT), status),
    )
    start = Start(point, schedule.estimate, scales, metric.hessian, first, state.running)
    return state, start, found, verdict.ran_away


def _starts_afresh_after_interior(problem: Problem, x: Array) -> bool:
    """Whether semismooth rounds are cheap enough to begin at x0, if the test refuses its point.

    They then find the least multipliers, where interior steps may find huge ones.
    """
    structure = take_terms(problem)[1].structure
    return structure.interior_at_once and structure.width is None and x.size <= FACTORISED_SIZE


def _recorded(state: _State, found: Optimality) -> _State:
    if state.table is None:
        return state
    table = history.record(
        state.table,
        state.steps,
        fun=found.fun,
        residual=found.residual,
        products=count(state.work.products),
        report=Report(regularization=state.schedule.damping),
    )
    return state._replace(table=table)


def _round(problem: Problem, state: _State, start: Start, found: Optimality, warm: bool) -> _State:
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


def _interior_round(given: Problem, state: _State, start: Start, warm: bool) -> _State:
    problem, terms = take_terms(given)
    effort = state.work.products + (0 if state.opening is None else state.opening.effort)
    due = start.active & (state.interior_end < 0) & ~state.search.running
    due &= effort >= (terms.structure.interior_after or 0)

    def propose(x: Array) -> Proposal:
        here = start._replace(point=start.point._replace(x=x), active=due)
        return interior_round(problem, terms, here, warm)

    no, schedule = jnp.array(False), state.schedule
    nothing = Proposal(schedule.x, schedule.estimate, no, no, count(), Work.none())
    proposal = only_when(due, propose, schedule.x, nothing)
    moved = Schedule.start(proposal.x, proposal.multipliers, FIRST_WEIGHT)
    work = state.work.plus(proposal.work)
    opening = state.opening and state.opening._replace(
        active=state.opening.active & ~proposal.sound
    )
    return state._replace(
        schedule=select(proposal.sound, moved, schedule),
        interior_end=jnp.where(due, work.inner_steps, state.interior_end),
        opening=opening,
        opened=proposal.sound,
        work=work,
    )


def _opening_round(
    given: Problem, state: _State, start: Start, found: Optimality
) -> tuple[_State, Array]:
    """`state` after a round of the opening, and whether that has moved x."""

    def take_round(carry: tuple[_State, Array, Array]) -> tuple[_State, Array, Array]:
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
    return while_loop(lambda carry: carry[2], take_round, first)[:2]


def _newton_round(
    given: Problem, state: _State, scales: Scales, found: Optimality, active: Array
) -> _State:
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
        work=state.work.plus(descent.work),
    )
