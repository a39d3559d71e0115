"""The first half of the loop's body with multipliers: test x and y, and decide the status.

If the rounds stall short of the constraints, or x runs away, they turn to the search for a feasible
point. That gives a verdict, or the method starts again from there.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.lagrangian.budget import Budget
from jaxprox.lagrangian.diagnosis import (
    Symptoms,
    doubts_of_success,
    likely_causes,
    note_prox,
    note_symptoms,
)
from jaxprox.lagrangian.feasibility import Search, review
from jaxprox.lagrangian.function import Lagrangian
from jaxprox.lagrangian.method import Multipliers, Rounds
from jaxprox.lagrangian.moves import Outcome, Start
from jaxprox.lagrangian.optimality import Optimality, measure_optimality
from jaxprox.lagrangian.progress import (
    Best,
    Progress,
    has_wandered,
    is_drifting,
    judge,
    note_point,
    start_progress,
)
from jaxprox.lagrangian.scales import Past, Scales, measure_scales
from jaxprox.lagrangian.terms import Split
from jaxprox.loop import history
from jaxprox.loop.state import PUT_OFF, Assessment, LoopState, Rule, Setup, rule_for
from jaxprox.loop.status import decide_status
from jaxprox.objective.flat_tail import Journey
from jaxprox.objective.metric import DENSE_HESSIAN_SIZE, Metric, measure_metric
from jaxprox.objective.problem import Point
from jaxprox.result import Result, Status, first_that_applies
from jaxprox.tracing.control import count, select

# An assessment takes a gradient and two Hessian products, beside the metric.
_ASSESSMENT_COST = 3


class Record(NamedTuple):
    """What one assessment leaves for the next."""

    progress: Progress
    search: Search
    symptoms: Symptoms
    budget: Budget
    scales: Scales
    past: Past
    x: Array
    last_step: Array
    """The last change in x that was not zero."""
    ran_away: Array
    """Whether x has, and was taken back to x0 in place of a round."""

    @classmethod
    def none(cls, x: Array, y: Array) -> "Record":
        return cls(
            progress=start_progress(x, y),
            search=Search.none(),
            symptoms=Symptoms.none(x),
            budget=Budget.first(x),
            scales=Scales.none(x, y),
            past=Past.none(x),
            x=x,
            last_step=jnp.zeros_like(x),
            ran_away=jnp.array(False),
        )

    @property
    def best(self) -> Best:
        return self.progress.best


class Duals(NamedTuple):
    """What a result holds in place of `multipliers`, until it has its derivatives."""

    multipliers: Array
    """All of them, as one array."""
    scales: Scales


@rule_for.register
def _(method: Multipliers) -> Rule:
    return Rule(Record.none, assess, conclude)


def assess(setup: Setup, state: LoopState, running: Array) -> tuple[LoopState, Assessment]:
    """`state` with the status at its x and multipliers."""
    problem, terms, last, y = setup.problem, _terms(setup), state.progress, state.multipliers
    assert state.metric is not None and y is not None
    point, past = problem.evaluate(state.x), last.past.after_round(last.scales, state.x)
    metric, products = measure_metric(problem, point, state.metric, state.steps, running)
    scales = measure_scales(problem, terms, point, metric, past)
    found = measure_optimality(problem, terms, point, y, scales, setup.settings.tol)

    record, status = _judge(setup, state, point, metric, scales, found)
    last_step = jnp.where(jnp.any(point.x != last.x), point.x - last.x, last.last_step)
    record = record._replace(scales=scales, past=past, x=point.x, last_step=last_step)
    if setup.default_rule:
        claimed = running & (status == count(Status.CONVERGED))
        lagrangian = Lagrangian(problem, terms, y, scales.row_weights)
        journey = Journey(state.x0, record.progress.first_fun - found.fun, last_step)
        doubts, spent = doubts_of_success(lagrangian, point, metric, scales, journey, claimed)
        status, products = first_that_applies(doubts, status), products + spent

    # So far out, rounding would hide any violation. The search begins at x0 instead.
    x, y_next = select(record.ran_away, (state.x0, jnp.zeros_like(y)), (point.x, y))
    state = state._replace(
        x=x,
        multipliers=y_next,
        metric=metric.without_hessian(),
        progress=record,
        work=state.work.plus_products(products + _ASSESSMENT_COST * problem.gradient_cost),
        status=jnp.where(setup.invalid, count(Status.INVALID_INPUT), status),
    )
    start = Start(
        point=point,
        multipliers=y,
        scales=scales,
        hessian=metric.hessian,
        found=found,
        search=Search.none() if problem.first_stage else record.search,
        first=state.steps == 0,
        idle_rounds=record.progress.idle_rounds,
        spent=count(state.work.products),
        active=~record.ran_away,
    )
    return state, Assessment(start, found.fun, found.residual)


def _judge(
    setup: Setup, state: LoopState, point: Point, metric: Metric, scales: Scales, found: Optimality
) -> tuple[Record, Array]:
    """The record with this point noted, and the status."""
    problem, terms, last, y = setup.problem, _terms(setup), state.progress, state.multipliers
    assert y is not None
    outcome = select(last.ran_away, Outcome.of(wants_search=True), state.memory.outcome)
    first, search = state.steps == 0, Search.none()
    if not problem.first_stage:
        ends_of_round = last.scales, scales, point.x
        seen_feasible = last.progress.seen_feasible
        search = review(
            last.search, problem, terms, *ends_of_round, outcome.finished, seen_feasible
        )
        # A round that has not minimised the violation can end a search only by success.
        resumed = last.search._replace(ended=jnp.array(False))
        search = select(outcome.wants_search & ~found.feasible, resumed, search)
    unsettled = outcome.descending | is_drifting(last.progress, point.x, found)
    wandered = has_wandered(last.progress, point.x, found, scales)
    here = Best(point.x, y, found.withheld(setup.default_rule & (unsettled | wandered)))
    progress = note_point(
        last.progress, here, search, first=first, advanced=outcome.advanced, wandered=wandered
    )
    progress, verdict = judge(
        progress, here, scales, search, outcome, first=first, default_rule=setup.default_rule
    )

    ends, budget = verdict.ends, last.budget
    if terms.structure.is_program and point.x.size > DENSE_HESSIAN_SIZE:
        # After each of these, the errors seen so far are no mark to beat.
        afresh = (state.steps <= 1) | outcome.final | verdict.search | search.ended
        budget = budget.less(outcome.effort).reviewed(found, afresh)
        ends = ends._replace(stalled=ends.stalled | (budget.left < 0))
    symptoms = note_symptoms(problem, last.symptoms, point, metric, scales, found, first)
    symptoms = note_prox(problem, terms, symptoms, point, y, scales, progress.idle_rounds > 0)
    status = decide_status(ends, likely_causes(symptoms, ends, point), setup.settings.tol)
    if problem.first_stage:
        status = jnp.where(verdict.search & (status == count(Status.RUNNING)), PUT_OFF, status)
    record = last._replace(
        progress=progress,
        search=search.started(verdict.search),
        symptoms=symptoms,
        budget=budget,
        ran_away=verdict.ran_away,
    )
    return record, status


def conclude(setup: Setup, state: LoopState) -> Result:
    """The best point of a run that has ended."""
    x, multipliers, found = state.progress.best
    return Result(
        x=x,
        fun=found.fun,
        residual=found.residual,
        status=state.status,
        stats=state.stats,
        history=None if state.table is None else history.as_history(state.table, state.steps),
        multipliers=Duals(multipliers, state.progress.scales),  # type: ignore[arg-type]
        _violation=found.violation,
    )


def _terms(setup: Setup) -> Split:
    assert isinstance(setup.stepper, Rounds)
    return setup.stepper.terms
