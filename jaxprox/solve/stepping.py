"""One step at a time, for people who own their loop."""

from typing import Any

from jax import Array

from jaxprox.loop import outer
from jaxprox.loop.settings import Settings
from jaxprox.loop.state import LoopState
from jaxprox.methods.base import Method
from jaxprox.result import Stats
from jaxprox.solve.entry import Task, compiled, read_task
from jaxprox.solve.options import Options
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
    _loop: LoopState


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
    return _init(read_task(f, g, x0, args, Options(method, tol)))


def step(f: Any, g: Any, state: State, *, args: Any = (), x: Any = None) -> State:
    """Take one step from `state.x`, or from `x` if it is given.

    The numbers in f, g and `args` may change between steps. A point that meets the stopping rule
    stays where it is. Derivatives do not pass through steps: use `minimize` for those.
    """
    options = Options(state._method, state._settings.tol)
    return _step(read_task(f, g, state.x if x is None else x, args, options, state), state)


@compiled
def _init(task: Task) -> State:
    return _describe(task, outer.start(task.problem, task.method, task.x, task.settings))


@compiled
def _step(task: Task, state: State) -> State:
    parts = task.problem, task.method, task.settings
    return _describe(task, outer.step_from(*parts, state._loop, task.x, state.fun))


def _describe(task: Task, state: LoopState) -> State:
    state, at = outer.preview(task.problem, task.method, task.settings, state)
    x = task.layout.unpack(at.x)
    return State(x, at.fun, at.residual, at.status, at.stats, task.method, task.settings, state)
