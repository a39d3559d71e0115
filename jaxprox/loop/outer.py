"""The outer loop, which every method runs in: assess x, stop if it is time to, and step."""

import jax.numpy as jnp
from jax import Array

from jaxprox.loop import display, history
from jaxprox.loop.assessment import assess
from jaxprox.loop.conclusion import as_the_user_holds_it, conclude
from jaxprox.loop.progress import start_progress
from jaxprox.loop.settings import Settings
from jaxprox.loop.state import PUT_OFF, Assessment, LoopState, Rule, Setup, first_state, rule_for
from jaxprox.methods.base import Method, Step
from jaxprox.numerics.vectors import epsilon
from jaxprox.objective.centring import to_solver, to_user
from jaxprox.objective.problem import Problem
from jaxprox.objective.work import Work
from jaxprox.result import Result, Status
from jaxprox.tracing.control import count, mostly_when, select, while_loop
from jaxprox.tracing.merging import with_merged_kernels

# Two evaluations of one objective, compiled apart, may differ by this many roundings.
_SAME_VALUE_ROUNDINGS = 8


@rule_for.register
def _(method: Method) -> Rule:
    return Rule(lambda x, _: start_progress(x), assess, conclude)


@with_merged_kernels
def run(
    problem: Problem, method: Method, x0: Array, settings: Settings, y0: Array | None = None
) -> Result:
    """Solve from `x0`, and from the multipliers `y0` if they are given."""
    setup = Setup.of(problem, method, settings, x0)
    first = first_state(setup, x0)
    first = first if y0 is None else first._replace(multipliers=y0)
    return setup.rule.conclude(setup, iterate_to_the_end(setup, first))


def iterate_to_the_end(setup: Setup, state: LoopState) -> LoopState:
    """Assess and step until the status is no longer `RUNNING`."""

    def is_running(state: LoopState) -> Array:
        return state.has_status(Status.RUNNING)

    def advance(state: LoopState) -> LoopState:
        running = is_running(state)
        state, assessed = setup.rule.assess(setup, state, running)
        # After an estimate that could end the run, the next pass looks at the same x exactly.
        decided = running & ~state.wants_exact
        at_limit = decided & is_running(state) & (state.steps >= setup.settings.max_steps)
        ending = jnp.where(assessed.idle, count(Status.STALLED), count(Status.MAX_STEPS))
        status = jnp.where(at_limit, ending, state.status)
        state = state._replace(status=status)
        if setup.settings.progress:
            figures = state.steps, assessed.fun, assessed.residual
            display.show(setup.stepper.describe(), *figures, decided, status)
        state = take_step(setup, state, assessed, active=decided & is_running(state))
        put_off = setup.stepper.puts_off(state.memory)
        return state._replace(status=jnp.where(put_off, PUT_OFF, state.status))

    return while_loop(is_running, advance, state)


def take_step(setup: Setup, state: LoopState, assessed: Assessment, active: Array) -> LoopState:
    """The method's step from the point just assessed, unless the rule has moved x itself."""
    iterate = assessed.iterate._replace(active=active & assessed.iterate.active)
    no_step = Step.to(state.x)._replace(cache=state.cache, multipliers=state.multipliers)
    step, memory = mostly_when(
        iterate.active,
        lambda last: setup.stepper.step(iterate._replace(cache=last[0].cache), last[1]),
        (no_step, state.memory),
    )
    table = state.table
    if table is not None:
        table = history.record(
            table,
            state.steps,
            fun=assessed.fun,
            residual=assessed.residual,
            products=state.stats.products,
            report=step.report,
        )
    return state.plus_work(step.work)._replace(
        x=step.x,
        multipliers=step.multipliers,
        memory=memory,
        cache=step.cache,
        steps=state.steps + count(active & setup.stepper.has_ended_a_step(memory)),
        table=table,
    )


def start(problem: Problem, method: Method, x0: Array, settings: Settings) -> LoopState:
    """The state before the first step, for a caller who owns the loop."""
    return first_state(Setup.of(problem, method, settings, x0), x0)._replace(cache=None)


@with_merged_kernels
def step_from(
    problem: Problem, method: Method, settings: Settings, state: LoopState, x: Array, fun: Array
) -> LoopState:
    """One step from x, where the caller last saw the objective `fun`.

    A stall does not stop it, since the caller may know better.
    """
    setup = Setup.of(problem, method, settings, x)
    problem, moved = setup.problem, jnp.any(x != to_user(setup.problem, state.x))
    x = problem.project(jnp.where(moved, to_solver(problem, x), state.x))
    # If the caller has changed x or the problem, earlier points say nothing about progress.
    value = problem.value(x, problem.image(x))
    same_value = abs(value - fun) <= _SAME_VALUE_ROUNDINGS * epsilon(x) * abs(fun)
    changed = moved | ~same_value
    memory = state.memory
    if method.estimates_points:
        memory = select(changed, setup.stepper.init(x), memory)
    progress = select(changed, start_progress(x), state.progress)
    state = state._replace(x=x, memory=memory, cache=setup.stepper.init_cache(x), progress=progress)
    state = state.plus_work(Work(products=problem.image_cost))

    state, assessed = assess(setup, state, jnp.array(True), exactly=True)
    solved = state.has_status(Status.CONVERGED) & assessed.iterate.stationarity.converged
    return take_step(setup, state, assessed, active=~solved & ~setup.invalid)._replace(cache=None)


@with_merged_kernels
def preview(
    problem: Problem, method: Method, settings: Settings, state: LoopState
) -> tuple[LoopState, Result]:
    """`state` with the status at its x, and a `Result` that describes that very point."""
    setup = Setup.of(problem, method, settings, state.x)
    cached = state._replace(cache=setup.stepper.init_cache(state.x))
    seen, assessed = assess(setup, cached, jnp.array(True), exactly=True)
    stationarity = assessed.iterate.stationarity
    # A run returns its best point, but here the caller holds the current one.
    earned = stationarity.converged | stationarity.within_rounding
    elsewhere = seen.has_status(Status.CONVERGED) & ~earned
    status = jnp.where(elsewhere, count(Status.STALLED), seen.status)
    result = Result(state.x, assessed.fun, assessed.residual, status, seen.stats, None)
    result = as_the_user_holds_it(setup, result, assessed.iterate.metric)
    return state._replace(work=seen.work, status=result.status), result
