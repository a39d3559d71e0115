"""The first half of the loop's body: evaluate x, test it, and decide the status."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.loop.progress import judge, note_point, outdate_best, prefer_if_lower
from jaxprox.loop.state import LoopState, Setup
from jaxprox.objective.hidden_descent import Descent, find_hidden_descent, is_lost_in_cancellation
from jaxprox.objective.metric import Metric, hessian_point, measure_metric
from jaxprox.objective.problem import Point
from jaxprox.objective.stopping import Stationarity, measure_stationarity
from jaxprox.objective.work import Work
from jaxprox.result import Status
from jaxprox.tracing.control import count, select, when

# How often a method that estimates its points has the metric measured afresh.
_STEPS_BETWEEN_METRICS = 50


class Assessment(NamedTuple):
    """What the loop has found out about its x."""

    point: Point
    metric: Metric | None
    stationarity: Stationarity
    products: Array
    descent: Descent | None = None
    """The outcome of the default rule's last test."""

    def without_hessian(self) -> "Assessment":
        return self._replace(metric=self.metric and self.metric.without_hessian())


def assess(
    setup: Setup, state: LoopState, running: Array, *, exactly: bool = False
) -> tuple[LoopState, Assessment]:
    """`state` with the status at its x. With `exactly`, no estimate stands in for the gradient."""
    estimate = None if exactly else setup.stepper.estimate(state.memory)
    if estimate is None:
        found = _evaluate(setup, state, running)
    else:
        found = _evaluate_if_needed(setup, state, estimate, running)

    progress = note_point(state.progress, found.point, found.stationarity)
    patience = setup.stepper.patience
    status = judge(progress, found.point, found.stationarity, patience, setup.default_rule)
    state = state._replace(
        metric=found.without_hessian().metric,
        progress=progress,
        work=state.work.plus_products(found.products),
        status=jnp.where(setup.invalid, count(Status.INVALID_INPUT), status),
    )
    return _confirm_success(setup, state, found, running) if setup.default_rule else (state, found)


def _evaluate(setup: Setup, state: LoopState, running: Array) -> Assessment:
    """From x alone: a cached `A x` could drift, and give a small residual at a wrong point."""
    problem, metric, products = setup.problem, state.metric, count()
    point = problem.evaluate(state.x)
    if metric is not None:
        metric, products = measure_metric(problem, point, metric, state.steps, running)
    stationarity = measure_stationarity(problem, point, metric, setup.settings.tol, state.x0)
    return Assessment(point, metric, stationarity, products + problem.gradient_cost)


def _evaluate_if_needed(
    setup: Setup, state: LoopState, estimate: Point, running: Array
) -> Assessment:
    """Go by the method's own estimate, as long as that could not end the run."""
    problem, tol = setup.problem, setup.settings.tol
    stationarity = measure_stationarity(problem, estimate, state.metric, tol, state.x0)
    stale = (state.steps == 0) | jnp.any(state.x != estimate.x)
    metric_due = (state.metric is not None) & (state.steps % _STEPS_BETWEEN_METRICS == 0)
    could_end = stationarity.converged | stationarity.within_rounding
    return when(
        running & (stale | metric_due | could_end),
        lambda _: _evaluate(setup, state, running).without_hessian(),
        Assessment(estimate, state.metric, stationarity, count()),
    )


def _confirm_success(
    setup: Setup, state: LoopState, found: Assessment, running: Array
) -> tuple[LoopState, Assessment]:
    """Withdraw a claim of success if there is hidden descent, or if rounding could hide some."""
    problem, point, metric = setup.problem, found.point, found.metric
    claimed = running & state.has_status(Status.CONVERGED)

    def test(_: object) -> tuple[Descent, Array]:
        assert metric is not None
        hessian = problem.hessian(hessian_point(point, metric))
        descent = find_hidden_descent(
            problem,
            point,
            diagonal=metric.diagonal,
            hessian=hessian,
            stationarity=found.stationarity,
            lowest=state.progress.best.fun,
            active=claimed,
        )
        blind = is_lost_in_cancellation(point, metric.diagonal, hessian)
        work = descent.work.plus_products(problem.gradient_cost)
        return descent._replace(work=work), blind & ~found.stationarity.converged

    no = jnp.array(False)
    descent, blind = when(claimed, test, (Descent(point.x, no, Work.none()), no))
    patient = state.progress.idle_steps < setup.stepper.patience
    status = jnp.where(blind | descent.found, count(Status.STALLED), state.status)
    status = jnp.where(descent.found & patient, count(Status.RUNNING), status)
    progress = state.progress
    progress = select(claimed, prefer_if_lower(progress, point, found.stationarity), progress)
    progress = select(descent.found & patient, outdate_best(progress), progress)
    state = state.plus_work(descent.work)._replace(status=status, progress=progress)
    return state, found._replace(descent=descent)
