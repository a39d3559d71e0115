"""The method of multipliers: test x and y, minimise the augmented Lagrangian, and move y.

If that stalls short of the constraints, or x runs away, `feasibility.py` looks for a feasible
point. That gives a verdict, or the method starts again from there with larger weights.
"""

import jax.numpy as jnp
from jax import Array

from jaxprox.lagrangian.diagnosis import (
    diagnose,
    doubts_of_success,
    note_prox,
    note_symptoms,
)
from jaxprox.lagrangian.function import Lagrangian
from jaxprox.lagrangian.moves import take_round
from jaxprox.lagrangian.opening import Start
from jaxprox.lagrangian.optimality import Optimality, measure_optimality
from jaxprox.lagrangian.scales import measure_scales
from jaxprox.lagrangian.state import RoundState, describe, first_state, starts_afresh_after_interior
from jaxprox.lagrangian.terms import take_terms
from jaxprox.lagrangian.verdict import (
    Best,
    is_drifting,
    judge,
    note_point,
)
from jaxprox.loop import display, history
from jaxprox.loop.bar import PathCount, report_solve
from jaxprox.loop.settings import Settings
from jaxprox.methods.base import Report
from jaxprox.numerics.vectors import ratio
from jaxprox.objective.flat_tail import Journey
from jaxprox.objective.metric import measure_metric
from jaxprox.objective.problem import Problem
from jaxprox.result import Result, Stats, Status, first_that_applies
from jaxprox.tracing.control import count, scan, select, while_loop
from jaxprox.tracing.pytree import is_invalid

# An assessment takes a gradient and two Hessian products, beside the metric.
_ASSESSMENT_COST = 3


def run(
    problem: Problem, x0: Array, settings: Settings, y0: Array | None = None, *, many: bool = False
) -> Result:
    """Solve a problem whose g is a `Split`. The result holds all the multipliers as one array.

    `many` says that there are enough such problems to be worth a longer compilation.
    """

    def advance(state: RoundState) -> RoundState:
        running = state.running
        state, start, found, ran_away = _assess(problem, settings, state, first.schedule.x)
        if settings.progress:
            parts = describe(problem, state)
            display.show(parts, state.steps, found.fun, found.residual, running, state.status)
        state, active = _recorded(state, found), running & state.running
        back_to_x0 = ran_away
        if starts_afresh_after_interior(problem, x0) and not problem.first_stage:
            back_to_x0 |= state.opened
        moved = take_round(
            problem, state, start._replace(active=active & ~back_to_x0), found, y0 is not None
        )
        change = moved.schedule.x - state.schedule.x
        return moved._replace(
            schedule=select(back_to_x0, first.schedule, moved.schedule),
            past=state.past.after_round(start.scales, moved.schedule.x),
            last_step=jnp.where(active & jnp.any(change != 0), change, state.last_step),
            steps=state.steps + count(active),
        )

    first = first_state(problem, x0, y0, settings, many)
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


def _assess(
    given: Problem, settings: Settings, state: RoundState, x0: Array
) -> tuple[RoundState, Start, Optimality, Array]:
    """`state` with the status at its x, what was found there, and whether x has run away."""
    (problem, terms), schedule, first = take_terms(given), state.schedule, state.steps == 0
    point, default_rule = problem.evaluate(schedule.x), settings.tol is None
    metric, products = measure_metric(problem, point, state.metric, state.steps, state.running)
    scales = measure_scales(problem, terms, point, metric, state.past)
    found = measure_optimality(problem, terms, point, schedule.estimate, scales, settings.tol)
    unsettled = schedule.descending | is_drifting(state.progress, point.x, found)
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
    # After each of these, the errors seen so far are no mark to beat.
    afresh = (state.steps <= 1) | state.opened | verdict.search | state.search.ended
    budget = state.budget and state.budget.reviewed(found, afresh)
    if budget is not None:
        is_lost = (budget.left < 0) & (status == count(Status.RUNNING))
        status = jnp.where(is_lost, count(Status.STALLED), status)
    if default_rule:
        claimed = state.running & (status == count(Status.CONVERGED))
        lagrangian = Lagrangian(problem, terms, schedule.estimate, scales.row_weights)
        journey = Journey(x0, progress.first_fun - found.fun, state.last_step)
        doubts, spent = doubts_of_success(lagrangian, point, metric, scales, journey, claimed)
        status, products = first_that_applies(doubts, status), products + spent
    state = state._replace(
        progress=progress,
        budget=budget,
        search=state.search.started(verdict.search),
        metric=metric.without_hessian(),
        symptoms=note_prox(symptoms, given, point, schedule.estimate, scales),
        work=state.work.plus_products(products + _ASSESSMENT_COST * problem.gradient_cost),
        status=jnp.where(is_invalid((given, settings)), count(Status.INVALID_INPUT), status),
    )
    start = Start(point, schedule.estimate, scales, metric.hessian, first, state.running)
    return state, start, found, verdict.ran_away


def _recorded(state: RoundState, found: Optimality) -> RoundState:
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
