"""One step at a time, for people who own their loop."""

import functools
from typing import Any

import jax
from jax import Array

from jaxprox.loop import outer
from jaxprox.loop.settings import Settings
from jaxprox.methods.base import Method
from jaxprox.objective.problem import Problem
from jaxprox.result import Stats
from jaxprox.solve import intake
from jaxprox.tracing.pytree import Pytree


class State(Pytree):
    """The state between steps: a pytree of fixed shapes, fit to be a loop's carry."""

    x: Any
    """The current point, like `x0`."""
    fun: Array
    """f + g at x."""
    residual: Array
    """The 2-norm of `x - prox_g(x - grad f(x))`."""
    status: Array
    """`Status.RUNNING` while more steps would help."""
    stats: Stats
    _method: Method
    _settings: Settings
    _loop: outer.LoopState


def init(
    f: Any, g: Any, x0: Any, *, args: Any = (), method: Method | None = None, tol: Any = None
) -> State:
    """The state at `x0`. The arguments are those of `minimize`.

    Example:
        >>> import jaxprox as jp
        >>> f, g = lambda x: ((x - 3) ** 2).sum() / 2, jp.penalties.L1(1.0)
        >>> state = jp.init(f, g, [0.0])
        >>> while state.status == jp.Status.RUNNING:
        ...     state = jp.step(f, g, state)
        >>> print(state.x.round(3))
        [2.]
    """
    x, layout = intake.read_start(x0)
    problem = intake.read_problem(f, g, args, x, layout)
    method, settings = intake.read_options(method, tol, None, False, False, x.dtype)
    return _init(problem, method, x, settings, layout)


def step(f: Any, g: Any, state: State, *, args: Any = (), x: Any = None) -> State:
    """Take one step from `state.x`, or from `x` if it is given.

    The numbers in f, g and `args` may change between steps. A point that meets the stopping rule
    stays where it is. Derivatives do not pass through steps: use `minimize` for those.
    """
    x, layout = intake.read_start(state.x if x is None else x)
    return _step(intake.read_problem(f, g, args, x, layout), state, x, layout)


@functools.partial(jax.jit, static_argnames="layout")
@jax.default_matmul_precision("highest")
def _init(
    problem: Problem, method: Method, x: Array, settings: Settings, layout: intake.Layout
) -> State:
    method = method._resolve(problem, x)
    return _describe(problem, method, settings, outer.start(problem, method, x, settings), layout)


@functools.partial(jax.jit, static_argnames="layout")
@jax.default_matmul_precision("highest")
def _step(problem: Problem, state: State, x: Array, layout: intake.Layout) -> State:
    method, settings = state._method, state._settings
    moved = outer.step_from(problem, method, settings, state._loop, x, state.fun)
    return _describe(problem, method, settings, moved, layout)


def _describe(
    problem: Problem,
    method: Method,
    settings: Settings,
    state: outer.LoopState,
    layout: intake.Layout,
) -> State:
    state, fun, residual = outer.preview(problem, method, settings, state)
    x, stats = layout.unpack(state.move.x), Stats(state.steps, *state.move.work)
    return State(x, fun, residual, state.status, stats, method, settings, state)
