"""`solve` and `solve_path` for a penalty that has been split into terms with multipliers."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.lagrangian import rounds
from jaxprox.lagrangian.terms import take_terms
from jaxprox.loop.settings import Settings
from jaxprox.methods import ProxNewton
from jaxprox.numerics.vectors import finite_or_zero
from jaxprox.objective.problem import Problem
from jaxprox.penalties.algebra import describe
from jaxprox.result import Result
from jaxprox.solve.batching import mapped, taking_turns, with_vmap_rule
from jaxprox.solve.entry import Task
from jaxprox.solve.multiplier_derivatives import attach_derivatives
from jaxprox.tracing import varying
from jaxprox.tracing.control import scan

# In a batch, each of four nested loops waits for the slowest problem. Only for so few unknowns
# can sharing the cost of starting a kernel make up for that.
_FEW_UNKNOWNS = 16
# Taken in turn, a batch of this size gets a program that is faster to run and slower to compile.
_MANY_PROBLEMS = 32


def solve(task: Task) -> Result:
    """The solution, in the user's layout and with its derivatives."""
    y0 = None
    if task.multipliers is not None:
        # A failed solve may have left NaN, which must not spoil all that follow.
        y0 = finite_or_zero(jnp.concatenate([each.ravel() for each in task.multipliers]))
        y0 = varying.like(task.x, jax.lax.stop_gradient(y0))
    result = _batchable(rounds.run, task)(*_inputs(task), y0)
    return _with_derivatives(task, task.problem, result)


def solve_path(task: Task, lams: Array) -> Result:
    """The stacked solutions for `g.scaled(lam)`."""
    results = _batchable(rounds.run_path, task)(*_inputs(task), jax.lax.stop_gradient(lams))

    def attach(_: None, solved: tuple[Array, Result]) -> tuple[None, Result]:
        lam, result = solved
        scaled = task.problem._replace(g=task.problem.g.scaled(lam))
        return None, _with_derivatives(task, scaled, result)

    return scan(attach, None, (lams, results))[1]


def _batchable(run: Callable, task: Task) -> Callable:
    # `jit` keeps the trace, which each rule for `vmap` would otherwise make again.
    alone = jax.jit(functools.partial(run, many=False), inline=True)

    # In lock step the opening's batched solves can deadlock a CPU that is split into devices.
    def frugal(problem: Problem, *rest: Any) -> Result:
        return alone(problem._replace(products_only=True), *rest)

    def rule(size: int, batched: tuple) -> Callable:
        many = jax.jit(functools.partial(run, many=True), inline=True)
        return mapped(
            taking_turns(many if size >= _MANY_PROBLEMS else alone, frugal), size, batched
        )

    return run if task.x.size <= _FEW_UNKNOWNS else with_vmap_rule(alone, rule)


def _inputs(task: Task) -> tuple[Problem, Array, Settings]:
    method = task.method
    if not isinstance(method, ProxNewton) or method.curvature or method.inner:
        raise ValueError(
            f"{describe(task.problem.g)} has no prox, so it needs the default method: leave out "
            f"method={type(method).__name__}(...)"
        )
    return jax.lax.stop_gradient((task.problem, task.x, task.settings))


def _with_derivatives(task: Task, problem: Problem, result: Result) -> Result:
    (y,) = result.multipliers
    x, y, fun = attach_derivatives(problem, result.x, y, result.fun, result.success)
    return result._replace(
        x=task.layout.unpack(x),
        fun=fun,
        aux=problem.aux(x),
        multipliers=take_terms(problem)[1].listed_multipliers(y),
    )
