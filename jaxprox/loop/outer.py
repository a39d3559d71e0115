"""The outer loop, which every method runs in: look at a point, judge it, step from it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.inner.base import Work
from jaxprox.linalg.vectors import epsilon
from jaxprox.loop import display, progress
from jaxprox.loop.settings import Settings
from jaxprox.methods.base import Method, Move, Report, Situation, make_move
from jaxprox.objective.metric import measure, start_scaling
from jaxprox.objective.problem import Point, Problem
from jaxprox.objective.stopping import Gauge, gauge, resolves
from jaxprox.result import History, Result, Stats, Status
from jaxprox.tracing.control import count, select, when, while_loop
from jaxprox.tracing.pytree import is_invalid

# How often a method that estimates its points has the metric measured afresh.
_STEPS_BETWEEN_METRICS = 50


class LoopState(NamedTuple):
    """`move.x` is the next point to look at, and `move.work` all the work so far."""

    move: Move
    x0: Array
    scaling: Any
    track: progress.Track
    steps: Array
    status: Array
    rows: Any


def run(problem: Problem, method: Method, x0: Array, settings: Settings) -> Result:
    """Solve from `x0`."""
    method = method._resolve(problem, x0)

    def advance(state: LoopState) -> LoopState:
        running = state.status == Status.RUNNING
        state, point, reading = _assess(problem, method, settings, state, running)
        out_of_steps = (state.status == Status.RUNNING) & (state.steps >= settings.max_steps)
        status = jnp.where(out_of_steps, count(Status.MAX_STEPS), state.status)
        if settings.progress:
            display.show(state.steps, point.fun, reading.residual, running, status)
        going = running & (status == Status.RUNNING)
        return _step(problem, method, state._replace(status=status), point, reading, going)

    first = start(problem, method, x0, settings)
    last = while_loop(lambda state: state.status == Status.RUNNING, advance, first)
    return _finish(problem, method, settings, last)


def start(problem: Problem, method: Method, x0: Array, settings: Settings) -> LoopState:
    """The state before the first step of a resolved method."""
    x0, rows = problem.project(x0), None
    scaling = start_scaling(problem, x0) if method.uses_metric or settings.tol is None else None
    work = Work(products=scaling.products if scaling else 0)
    move = make_move(x0, method._init(problem, x0), Report(), work)
    if settings.history_length is not None:
        rows = jnp.full((settings.history_length + 1, 3 + len(move.report)), jnp.nan, x0.dtype)
    track = progress.start_track(x0)
    return LoopState(move, x0, scaling, track, count(), count(Status.RUNNING), rows)


def step_from(
    problem: Problem, method: Method, settings: Settings, state: LoopState, x: Array, fun: Array
) -> LoopState:
    """One step from x, where the caller last saw the objective `fun`.

    A stall does not stop it, since the caller may know better.
    """
    x = problem.project(x)
    # If the caller has changed x or the problem, earlier points say nothing about progress.
    value = problem.value(x, problem.image(x))
    changed = jnp.any(x != state.move.x) | ~(abs(value - fun) <= 8 * epsilon(x) * abs(fun))
    track = select(changed, progress.start_track(x), state.track)
    move = state.move._replace(x=x, work=state.move.work.plus(Work(products=problem.is_datafit)))
    if method.estimates_points:
        move = move._replace(state=select(changed, method._init(problem, x), move.state))
    state, yes = state._replace(move=move, track=track), jnp.array(True)
    state, point, reading = _assess(problem, method, settings, state, yes, exact=True)
    going = ~reading.met & (state.status != Status.INVALID_INPUT)
    return _step(problem, method, state, point, reading, going)


def preview(
    problem: Problem, method: Method, settings: Settings, state: LoopState
) -> tuple[LoopState, Array, Array]:
    """`state` with the status of its next point, and that point's objective and residual."""
    seen, point, reading = _assess(problem, method, settings, state, jnp.array(True), exact=True)
    # A run returns its best point, but here the caller holds the current one.
    elsewhere = (seen.status == Status.CONVERGED) & ~(reading.met | reading.rounded)
    status = jnp.where(elsewhere, count(Status.STALLED), seen.status)
    return state._replace(move=seen.move, status=status), point.fun, reading.residual


def _assess(
    problem: Problem,
    method: Method,
    settings: Settings,
    state: LoopState,
    running: Array,
    exact: bool = False,
) -> tuple[LoopState, Point, Gauge]:
    look = _look_cheaply if method.estimates_points and not exact else _look
    point, reading, products = look(problem, method, settings, state, running)
    track = progress.update_track(state.track, point, reading)
    status = progress.judge(track, point, reading, method.patience, settings.tol)
    status = jnp.where(is_invalid((problem, method, settings)), count(Status.INVALID_INPUT), status)
    move = state.move._replace(work=state.move.work.plus(Work(products=products)))
    scaling = _without_hessian(reading).scaling
    return state._replace(move=move, scaling=scaling, track=track, status=status), point, reading


def _step(
    problem: Problem, method: Method, state: LoopState, point: Point, reading: Gauge, going: Array
) -> LoopState:
    finite, best, work = progress.is_finite(point), state.track.best.x, state.move.work
    # A point whose gradient is not finite gives no step, so the run retreats towards the best.
    x = when(~finite, lambda x: jnp.where(jnp.isfinite(x), (x + best) / 2, best), point.x)
    stay = make_move(x, state.move.state, Report(), Work())
    situation = Situation(problem, point, reading, state.track.idle, going & finite)
    move = when(situation.active, lambda stay: method._step(situation, stay.state), stay)
    rows = state.rows
    if rows is not None:
        row = [point.fun, reading.residual, work.products, *move.report]
        rows = rows.at[state.steps].set(jnp.array(row, rows.dtype))
    move = move._replace(work=work.plus(move.work))
    return state._replace(move=move, steps=state.steps + going, rows=rows)


def _look(
    problem: Problem, method: Method, settings: Settings, state: LoopState, running: Array
) -> tuple[Point, Gauge, Array]:
    """The next point, what the stopping rule makes of it, and the products spent."""
    point, last = problem.evaluate(state.move.x), state.scaling
    scaling = last and measure(problem, point, last.memory, state.steps, running)
    reading = gauge(problem, point, scaling, settings.tol, state.x0)
    reading = reading._replace(met=reading.met & resolves(problem, point, settings.tol))
    return point, reading, count(problem.cost + (scaling.products if scaling else 0))


def _look_cheaply(
    problem: Problem, method: Method, settings: Settings, state: LoopState, running: Array
) -> tuple[Point, Gauge, Array]:
    """As `_look`, but by the method's own estimate as long as that could not end the run."""

    def confirm(_: Any) -> tuple[Point, Gauge, Array]:
        point, reading, products = _look(problem, method, settings, state, running)
        return point, _without_hessian(reading), products

    point = method._estimate(state.move.state)
    reading = gauge(problem, point, state.scaling, settings.tol, state.x0)
    stale = (state.steps == 0) | jnp.any(state.move.x != point.x)
    due = (state.scaling is not None) & (state.steps % _STEPS_BETWEEN_METRICS == 0)
    needed = running & (stale | due | reading.met | reading.rounded)
    return when(needed, confirm, (point, reading, count()))


def _without_hessian(reading: Gauge) -> Gauge:
    return reading._replace(scaling=reading.scaling and reading.scaling._replace(hessian=None))


def _finish(problem: Problem, method: Method, settings: Settings, state: LoopState) -> Result:
    best, status, work = state.track.best, state.status, state.move.work
    fun, residual = best.fun, best.residual
    if method.estimates_points:
        point = problem.evaluate(best.x)
        fun, residual = point.fun, gauge(problem, point, None, None, state.x0).residual
        work = work.plus(Work(products=problem.cost))
    if state.scaling is not None:
        status = progress.confirm_bounded(problem, state.track, status, settings.tol)
        work = work.plus(Work(products=problem.is_datafit))
    history = None if state.rows is None else _history(state.rows, state.steps)
    return Result(best.x, fun, residual, status, Stats(state.steps, *work), history)


def _history(rows: Array, steps: Array) -> History:
    """Row k holds iterate k and the step from it; entry k of the history spans rows k and k + 1."""
    taken = (jnp.arange(len(rows) - 1) < steps)[:, None]
    before, after = (jnp.where(taken, part, jnp.nan).T for part in (rows[:-1], rows[1:]))
    return History(*after[:3], *before[:2], *before[3:])
