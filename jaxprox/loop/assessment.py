"""The first half of the loop's body for one penalty: evaluate x, test it, and decide the status."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.loop.diagnosis import likely_causes, meets_broken_prox
from jaxprox.loop.progress import (
    Progress,
    fall_to,
    is_idle,
    let_next_point_win_ties,
    note_point,
    prefer_if_lower,
    reasons_to_stop,
)
from jaxprox.loop.state import PUT_OFF, Assessment, LoopState, Setup
from jaxprox.loop.status import decide_status
from jaxprox.methods.base import Iterate
from jaxprox.numerics.vectors import epsilon
from jaxprox.objective.flat_tail import Approach, Journey, approach_to, has_a_tail, tail_directions
from jaxprox.objective.hidden_descent import (
    HiddenDescent,
    find_hidden_descent,
    is_lost_in_cancellation,
    least_gain,
)
from jaxprox.objective.metric import Metric, hessian_point, measure_metric, prox_step
from jaxprox.objective.problem import Point
from jaxprox.objective.stopping import Stationarity, measure_stationarity
from jaxprox.objective.tiny_data import hides_a_slope
from jaxprox.objective.work import Work
from jaxprox.result import Status, first_that_applies
from jaxprox.tracing.control import count, select, when

# How often a method that has no use for the metric has it measured afresh, for the stopping rule.
_STEPS_BETWEEN_METRICS = 50
# A residual that has fallen to this share in one step is not at the level of rounding yet.
_FAST_FALL = 0.1


class _Findings(NamedTuple):
    """What the loop has found out about its x."""

    point: Point
    metric: Metric | None
    stationarity: Stationarity
    descent: HiddenDescent | None = None
    """The outcome of the default rule's last test."""


def assess(
    setup: Setup, state: LoopState, running: Array, *, exactly: bool = False
) -> tuple[LoopState, Assessment]:
    """`state` with the status at its x. With `exactly`, no estimate stands in for the gradient."""
    state, found = _measure(setup, state, running, exactly)
    before = state.progress
    state = _judge(setup, state, found)
    if setup.default_rule:
        state, found = _confirm_success(setup, state, found, before, running)
    x, overruled = _overrule(state, found)
    iterate = Iterate(
        point=found.point,
        stationarity=found.stationarity,
        metric=found.metric,
        cache=state.cache,
        default_rule=setup.default_rule,
        steps=state.steps,
        idle_steps=state.progress.idle_steps,
        active=~overruled,
    )
    idle = is_idle(state.progress, setup.stepper.patience)
    assessed = Assessment(iterate, found.point.fun, found.stationarity.residual, idle)
    return state._replace(x=x), assessed


def _overrule(state: LoopState, found: _Findings) -> tuple[Array, Array]:
    """Where the loop takes x without the method, and whether it does."""
    best, finite = state.progress.best.x, found.point.is_finite | state.wants_exact
    # A point whose gradient is not finite gives no step, so go halfway back to the best.
    x = found.point.x
    x = jnp.where(finite, x, jnp.where(jnp.isfinite(x), (x + best) / 2, best))
    if (descent := found.descent) is None:
        return x, ~finite
    return jnp.where(descent.found, descent.x, x), ~finite | descent.found


def _judge(setup: Setup, state: LoopState, found: _Findings) -> LoopState:
    """Take note of the point, and give the status."""
    # A Newton step is held to the same gain as the step that the last test would take.
    by_newton = setup.default_rule and not setup.method.estimates_points
    least = least_gain(found.point) if by_newton else 0.0
    before = state.progress
    broken = meets_broken_prox(
        setup.problem.penalty,
        found.point,
        found.stationarity,
        found.metric,
        jacobian=setup.method.uses_prox_jacobian,
    )
    progress = note_point(
        setup.problem,
        before,
        found.point,
        found.stationarity,
        least_gain=least,
        broken_prox=broken,
        steps_taken=state.steps,
    )
    ends = reasons_to_stop(
        setup.problem,
        progress,
        found.point,
        found.stationarity,
        patience=setup.stepper.patience,
        default_rule=setup.default_rule,
    )
    causes = likely_causes(progress.symptoms, found.point, found.stationarity)
    status = decide_status(ends, causes, setup.settings.tol)
    if setup.stepper.may_estimate:
        undecided = before, count(Status.RUNNING)
        progress, status = select(state.wants_exact, undecided, (progress, status))
    status = jnp.where(setup.invalid, count(Status.INVALID_INPUT), status)
    return state._replace(progress=progress, status=status)


def _measure(
    setup: Setup, state: LoopState, running: Array, exactly: bool
) -> tuple[LoopState, _Findings]:
    """Evaluate and test x. An estimate that could end the run asks for an exact value instead."""
    problem, stepper = setup.problem, setup.stepper
    must = state.wants_exact | _is_due_exactly(setup, state) | exactly
    evaluation, cache = stepper.evaluate(state.x, state.memory, state.cache, must, running)
    point, exact = evaluation.point, evaluation.exact
    metric, products = _measure_metric(setup, state, point, running, jnp.asarray(exact))
    found = measure_stationarity(problem, point, metric, setup.settings.tol, state.x0)
    state = state._replace(
        cache=cache,
        metric=metric and metric.without_hessian(),
        work=state.work.plus_products(evaluation.products + products),
    )
    if stepper.may_estimate:
        falling = found.residual_over_tolerance < _FAST_FALL * state.progress.residual_to_beat
        could_end = found.converged | (found.within_rounding & ~falling) | ~point.is_finite
        state = state._replace(wants_exact=running & ~must & jnp.logical_not(exact) & could_end)
        found = found._replace(
            converged=exact & found.converged, within_rounding=exact & found.within_rounding
        )
    return state, _Findings(point, metric, found)


def _is_due_exactly(setup: Setup, state: LoopState) -> Array | bool:
    if setup.method.estimates_points:
        return (state.metric is not None) & (state.steps % _STEPS_BETWEEN_METRICS == 0)
    # A Newton method's record and progress line show true residuals.
    return state.table is not None or setup.settings.progress


def _measure_metric(
    setup: Setup, state: LoopState, point: Point, running: Array, exact: Array
) -> tuple[Metric | None, Array]:
    last = state.metric
    if last is None:
        return None, count()
    if not setup.method.estimates_points:
        return measure_metric(setup.problem, point, last, state.steps, running)

    def afresh(_: object) -> tuple[Metric, Array]:
        metric, products = measure_metric(setup.problem, point, last, state.steps, running)
        return metric.without_hessian(), products

    # It would cost as much as one of this method's steps.
    return when(running & exact, afresh, (last, count()))


def _confirm_success(
    setup: Setup, state: LoopState, found: _Findings, before: Progress, running: Array
) -> tuple[LoopState, _Findings]:
    """Withdraw a claim of success if there is hidden descent, or if rounding could hide some."""
    point, metric = found.point, found.metric
    claimed = running & state.has_status(Status.CONVERGED)

    def test(_: object) -> tuple[HiddenDescent, Array, Array]:
        assert metric is not None
        hessian = setup.stepper.hessian(hessian_point(point, metric), metric, state.cache)
        approach, put_off = _approach(setup, state, found, before), jnp.array(False)
        if approach is not None and setup.problem.first_stage and setup.problem.seldom_has_tails:
            put_off, approach = approach.suspect, None
        descent = find_hidden_descent(
            setup.problem,
            point,
            diagonal=metric.diagonal,
            hessian=hessian,
            stationarity=found.stationarity,
            lowest=state.progress.best.fun,
            last_fall=fall_to(before, point),
            approach=approach,
            active=claimed,
        )
        # An objective that has fallen to the rounding of its first value has no digits to lose.
        has_digits = abs(point.fun) > epsilon(point.x) * abs(state.progress.first_fun)
        # Beside a pole, the strict bound is met by a step that rounds to nothing.
        rounds_away = (point.fun < 0) & (found.stationarity.promised_gain > least_gain(point))
        by_loose_bound = claimed & (~found.stationarity.converged | rounds_away) & has_digits
        lost = when(
            by_loose_bound,
            lambda _: is_lost_in_cancellation(setup.problem, point, metric),
            jnp.array(False),
        )
        work = descent.work.plus_products(count(by_loose_bound) * setup.problem.gradient_cost)
        cause, products = _cause_of_no_answer(setup, found, approach, descent, claimed)
        cause = jnp.where(put_off, PUT_OFF, cause)
        return descent._replace(work=work.plus_products(products)), lost, cause

    no = jnp.array(False)
    nothing = HiddenDescent(point.x, no, no, point.x, Work.none())
    descent, lost, cause = when(claimed, test, (nothing, no, count(Status.RUNNING)))
    refuted = descent.found | descent.suspected
    goes_on = refuted & (state.progress.idle_steps < setup.stepper.patience)
    status = jnp.where(lost | refuted, count(Status.STALLED), state.status)
    status = jnp.where(goes_on, count(Status.RUNNING), status)
    status = jnp.where(cause == count(Status.RUNNING), status, cause)
    progress = state.progress
    progress = select(claimed, prefer_if_lower(progress, point, found.stationarity), progress)
    progress = select(goes_on & descent.found, let_next_point_win_ties(progress), progress)
    state = state.plus_work(descent.work)._replace(status=status, progress=progress)
    return state, found._replace(descent=descent)


def _approach(
    setup: Setup, state: LoopState, found: _Findings, before: Progress
) -> Approach | None:
    """What the way to this point shows of a tail, unless f can have none."""
    if not setup.problem.may_have_tails:
        return None
    assert found.metric is not None
    point, fall = found.point, state.progress.first_fun - found.point.fun
    journey = Journey(state.x0, fall, last_step=point.x - before.best.x)
    # A success is on no tail, so from there only steps can lead onto one.
    thorough = jnp.logical_not(setup.after_a_success)
    return approach_to(setup.problem, point, found.metric.diagonal, journey, thorough)


def _cause_of_no_answer(
    setup: Setup,
    found: _Findings,
    approach: Approach | None,
    descent: HiddenDescent,
    claimed: Array,
) -> tuple[Array, Array]:
    """Why no step could make this point an answer, or else `RUNNING`; and the products spent."""
    problem, point, products = setup.problem, found.point, count()
    causes = {Status.OUT_OF_RANGE: hides_a_slope(problem, point, claimed)}
    if approach is not None:
        assert found.metric is not None
        step = prox_step(problem.penalty, found.metric.diagonal)
        directions = tail_directions(problem.g, point.x, approach, descent.magnified, step)
        causes[Status.UNBOUNDED], products = has_a_tail(problem, point, directions)
    return first_that_applies(causes, Status.RUNNING), products
