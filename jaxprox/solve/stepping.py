"""One step at a time, for people who own their loop."""

from typing import Any

from jax import Array

from jaxprox.methods.base import Method
from jaxprox.result import Result, Stats
from jaxprox.solve import memory
from jaxprox.solve.entry import Task, compiled, read_task
from jaxprox.solve.layout import with_others_of
from jaxprox.solve.options import Options
from jaxprox.tracing import varying
from jaxprox.tracing.pytree import Pytree, Retired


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
    _tol: Array | None
    _memory: memory.Stored

    def __setstate__(self, fields: dict[str, Any]) -> None:
        self._set(**(_from_first_release(fields) if "_loop" in fields else fields))


def _from_first_release(fields: dict[str, Any]) -> dict[str, Any]:
    """That release pickled the solver's own classes, and a method with its parts chosen."""
    method = fields["_method"]
    if isinstance(method, Retired):
        method = vars(method)["newton"]
    if isinstance(getattr(method, "inner", None), Retired):
        method = method._replace(inner=None)
    public = {name: value for name, value in fields.items() if not name.startswith("_")}
    return public | {"_method": method, "_tol": fields["_settings"].tol, "_memory": ()}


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
    return with_others_of(x0, _init(read_task(f, g, x0, args, Options(method, tol))))


def step(f: Any, g: Any, state: State, *, args: Any = (), x: Any = None) -> State:
    """Take one step from `state.x`, or from `x` if it is given.

    The numbers in f, g and `args` may change between steps. A point that meets the stopping rule
    stays where it is. If `x` is given, the status is `CONVERGED` only when `x` itself is such a
    point. Derivatives do not pass through steps: use `minimize` for those.
    """
    options = Options(state._method, state._tol)
    start, advance = (state.x, _step) if x is None else (x, _step_from_held)
    task = read_task(f, g, start, args, options, beside=state)
    return with_others_of(start, advance(task, state._memory, state.stats))


@compiled
def _init(task: Task) -> State:
    return _as_state(task, *memory.describe(task, memory.start_memory(task)))


@compiled
def _step(task: Task, stored: memory.Stored, stats: Stats) -> State:
    return _as_state(task, *memory.advance(task, memory.recall(task, stored, stats)))


@compiled
def _step_from_held(task: Task, stored: memory.Stored, stats: Stats) -> State:
    return _as_state(task, *memory.advance_held(task, memory.recall(task, stored, stats)))


def _as_state(task: Task, remembered: memory.Memory, at: Result) -> State:
    state = State(
        x=task.layout.unpack(at.x),
        fun=at.fun,
        residual=at.residual,
        status=at.status,
        stats=at.stats,
        _method=task.method,
        _tol=task.settings.tol,
        _memory=memory.store(task, remembered),
    )
    return varying.like(task.x, state)
