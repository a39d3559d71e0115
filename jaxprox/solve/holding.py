"""The status of a point that the caller holds, when that is not the point the solver proposed.

A caller may round, clip or shrink each step. The loop then sees a new start every time, and never
learns that progress has ended, which is how the default rule accepts a point within rounding.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.loop.assessment import assess
from jaxprox.loop.state import LoopState, Setup, first_state
from jaxprox.numerics.vectors import epsilon, norm
from jaxprox.result import Result, Status
from jaxprox.solve.entry import Task
from jaxprox.tracing.control import count, select, when, while_loop

# After so many negligible steps, none shorter than before, the caller's point is taken as final.
# The waits are long because a caller may gather many updates before it applies any.
_STEPS_TO_SETTLE, _STEPS_TO_STALL = 20, 100
# Objectives that differ by this many roundings count as equal.
_ROUNDINGS = 8


class Watch(NamedTuple):
    """What has become of the solver's proposals."""

    proposal: Array
    fun: Array
    """The objective at `proposal`."""
    converged: Array
    """Whether `proposal` meets the stopping rule."""
    shortest_step: Array
    idle_steps: Array
    """Negligible steps, not taken as proposed, since the shortest."""


def start_watch(x: Array) -> Watch:
    zero = jnp.zeros((), x.dtype)
    return Watch(x, zero, jnp.array(False), zero, count())


def note_proposal(watch: Watch, proposed: Result) -> Watch:
    return watch._replace(proposal=proposed.x, fun=proposed.fun, converged=proposed.success)


def judge_held(task: Task, watch: Watch, proposed: Result) -> tuple[Watch, Result]:
    """The step from `task.x` to `proposed`, with a status that is about `task.x`.

    If that status is `CONVERGED`, the result is `task.x` itself.
    """
    problem, x = task.problem, task.x
    inside = problem.project(x)
    fun = problem.value(inside, problem.image(inside))
    followed = jnp.all(x == watch.proposal)
    accepted = followed & watch.converged & _within_rounding(fun, watch.fun)
    watch = _note_step(watch, x, fun, proposed, followed)

    stays = jnp.all(x == proposed.x)
    status = jnp.where(proposed.success & ~stays, count(Status.RUNNING), proposed.status)
    stalled = (status == count(Status.RUNNING)) & (watch.idle_steps >= _STEPS_TO_STALL)
    result = proposed._replace(status=jnp.where(stalled, count(Status.STALLED), status))
    if task.settings.tol is None:
        settled = accepted | (watch.idle_steps >= _STEPS_TO_SETTLE)
        due = settled & ~result.success & jnp.all(x == inside)
        result = when(due, lambda result: _stay_if_converged(task, result), result)
    watch = note_proposal(watch, result)
    return watch._replace(converged=proposed.success | result.success), result


def _within_rounding(fun: Array, other: Array) -> Array:
    return jnp.abs(fun - other) <= _ROUNDINGS * epsilon(fun) * jnp.abs(fun)


def _note_step(watch: Watch, x: Array, fun: Array, proposed: Result, followed: Array) -> Watch:
    """Steps that are followed exactly are not counted: the loop keeps its own record of those."""
    length = norm(proposed.x - x)
    negligible = (length <= epsilon(x) ** 0.5 * norm(x)) | _within_rounding(fun, proposed.fun)
    progress = ~negligible | (length < watch.shortest_step) | (watch.shortest_step == 0)
    return watch._replace(
        shortest_step=jnp.where(progress, length, watch.shortest_step),
        idle_steps=jnp.where(progress, 0, watch.idle_steps + count(~followed)),
    )


def _stay_if_converged(task: Task, result: Result) -> Result:
    """`task.x` in place of `result`, if a run that could get no further would succeed there."""
    setup = Setup.of(task.problem, task.method, task.settings, task.x)

    def look_again(carry: tuple[LoopState, Result]) -> tuple[LoopState, Result]:
        state, found = assess(setup, carry[0], jnp.array(True), exactly=True)
        stationarity = found.iterate.stationarity
        # The iterate is not active if hidden descent has been found.
        promising = (stationarity.converged | stationarity.within_rounding) & found.iterate.active
        status = jnp.where(promising, state.status, count(Status.STALLED))
        fun, residual = found.fun, found.residual
        return state, result._replace(x=task.x, fun=fun, residual=residual, status=status)

    first = first_state(setup, task.x)
    _, here = while_loop(
        lambda carry: carry[1].status == count(Status.RUNNING),
        look_again,
        (first, result._replace(status=count(Status.RUNNING))),
    )
    return select(here.success, here, result)
