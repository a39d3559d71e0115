"""Solving for one strength of the penalty after another, with one state that lives through all."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.loop.bar import PathCount, report_solve
from jaxprox.loop.null_model import overwhelming, threshold
from jaxprox.loop.outer import iterate_to_the_end
from jaxprox.loop.progress import resume_progress
from jaxprox.loop.settings import Settings
from jaxprox.loop.state import PUT_OFF, LoopState, Setup, first_state
from jaxprox.methods.base import Method
from jaxprox.numerics.vectors import ratio
from jaxprox.objective.centring import to_user
from jaxprox.objective.problem import Problem
from jaxprox.objective.work import Work
from jaxprox.penalties import Penalty
from jaxprox.result import Result, Status
from jaxprox.tracing.control import count, only_when, scan, select
from jaxprox.tracing.merging import with_merged_kernels

# The line through two solutions is followed at most this many times their distance.
_FURTHEST_EXTRAPOLATION = 1.5


class _Solved(NamedTuple):
    x: Array
    multipliers: Array | None
    lam: Array
    fun: Array


class _Carry(NamedTuple):
    state: LoopState
    last: _Solved
    before: _Solved
    successes: Array


class _PathSolver(NamedTuple):
    """What the solves of a path share."""

    g: Penalty
    setup: Setup
    fresh: LoopState

    @classmethod
    def of(cls, problem: Problem, method: Method, x0: Array, settings: Settings) -> "_PathSolver":
        # Progress is shown for the whole path, not for each of its solves.
        setup = Setup.of(problem, method, settings._replace(progress=False), x0)
        # A path of constraints has no common domain, so each solve projects its own start.
        return cls(problem.g, setup, first_state(setup, x0, project=False))

    def first_carry(self) -> _Carry:
        zero = jnp.zeros((), self.fresh.x.dtype)
        start = _Solved(self.fresh.x, self.fresh.multipliers, zero, zero)
        return _Carry(self.fresh, start, start, count())

    def solve(self, carry: _Carry, lam: Array, max_steps: Array) -> tuple[_Carry, Result]:
        setup = self.setup.with_penalty(self.g.scaled(lam))
        settings = setup.settings._replace(max_steps=max_steps)
        setup = setup._replace(settings=settings, after_a_success=carry.successes > 0)
        end = iterate_to_the_end(setup, _warm_start(setup, carry, lam))
        result = setup.rule.conclude(setup, end)

        # A failed solve may have run far away, and would take the next ones with it.
        best, fresh = end.progress.best, self.fresh
        y = None if end.multipliers is None else best.multipliers
        solved = _Solved(best.x, y, lam, result.fun)
        last, before = select(result.success, (solved, carry.last), (carry.last, carry.before))
        memory = select(result.success, setup.stepper.resume(end.memory, fresh.x), fresh.memory)
        metric = select(result.success, end.metric, fresh.metric)
        state = end._replace(memory=memory, metric=metric, work=Work.none())
        return _Carry(state, last, before, carry.successes + count(result.success)), result


@with_merged_kernels
def run_path(
    problem: Problem, method: Method, x0: Array, settings: Settings, lams: Array
) -> Result:
    """The results for `g.scaled(lam)`, stacked. Each solve starts from the last success."""
    path = _PathSolver.of(problem, method, x0, settings)

    def advance(carry: _Carry, item: tuple[Array, Array]) -> tuple[_Carry, Result]:
        index, lam = item
        carry, result = path.solve(carry, lam, settings.max_steps)
        _report(settings, index, len(lams), result)
        return carry, result

    return scan(advance, path.first_carry(), (jnp.arange(len(lams), dtype=jnp.int32), lams))[1]


@with_merged_kernels
def run_path_from_null(
    problem: Problem, method: Method, x0: Array, settings: Settings, shares: Array, given: Array
) -> tuple[Result, Array]:
    """The null model's result and then those for `shares * lambda_max`, with the lam of each.

    The null model is entry -1, so that one solver is compiled. It takes no steps if `lambda_max` is
    `given`. If that is `NOT_YET_KNOWN`, entry 0 reads it at the null model, or is NaN without one.
    """
    path = _PathSolver.of(problem, method, x0, settings)
    null_steps = count(given < 0) * method.default_max_steps

    def advance(last: tuple[_Carry, Array], item: tuple[Array, Array]) -> tuple[tuple, tuple]:
        (carry, lambda_max), (index, share) = last, item
        is_null, is_unknown = index < 0, lambda_max < 0
        # Read at x0, the threshold is only a guess.
        x = to_user(path.setup.problem, carry.last.x)
        latest = only_when(is_unknown, functools.partial(threshold, problem), x, lambda_max)
        lam = jnp.where(is_null, overwhelming(latest), share * latest)
        carry, result = path.solve(carry, lam, jnp.where(is_null, null_steps, settings.max_steps))
        _report(settings, index, len(shares), result)

        # How the steps went with nearly every coordinate pinned says nothing of later solves.
        memory = select(is_null, path.fresh.memory, carry.state.memory)
        carry = carry._replace(state=carry.state._replace(memory=memory))
        after_null = jnp.where(is_unknown & ~result.success, jnp.nan, lambda_max)
        return (carry, jnp.where(is_null, after_null, latest)), (result, lam)

    items = jnp.arange(-1, len(shares), dtype=jnp.int32), jnp.pad(shares, (1, 0))
    return scan(advance, (path.first_carry(), given), items)[1]


def _report(settings: Settings, index: Array, length: int, result: Result) -> None:
    if settings.progress:
        report_solve(settings.paths or PathCount(), index, length, result.status)


def _warm_start(setup: Setup, carry: _Carry, lam: Array) -> LoopState:
    problem, stepper, last = setup.problem, setup.stepper, carry.last
    separable = problem.penalty.separable
    x = problem.project(_extrapolate(carry, lam, separable) if stepper.extrapolates else last.x)
    y = stepper.rescaled_multipliers(last.multipliers, ratio(lam, last.lam, otherwise=1))
    progress = setup.rule.start_progress(x, y)
    if stepper.extrapolates:
        # Should f not be finite there, the loop retreats towards the last solution.
        progress = select(carry.successes >= 2, resume_progress(last.x, last.fun), progress)
    # Once a solve is put off, so are all after it. Only they can report a null model that is.
    put_off = setup.problem.first_stage and carry.state.status == PUT_OFF
    status = jnp.where(put_off, PUT_OFF, count(Status.RUNNING))
    return carry.state._replace(
        x=x, multipliers=y, x0=x, progress=progress, steps=count(), status=status
    )


def _extrapolate(carry: _Carry, lam: Array, separable: bool) -> Array:
    """On the line through the last two solutions, but not across zero, where kinks mostly lie."""
    last, before = carry.last, carry.before
    reach = ratio(last.lam - lam, before.lam - last.lam)
    reach = jnp.where((carry.successes >= 2) & (reach > 0), reach, 0)
    x = last.x + jnp.minimum(reach, _FURTHEST_EXTRAPOLATION) * (last.x - before.x)
    # Within a group that is not zero, a change of sign is no kink.
    return jnp.where(jnp.sign(x) == jnp.sign(last.x) if separable else last.x != 0, x, 0)
