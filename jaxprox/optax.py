"""Proximal Newton as an Optax optimiser."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxprox.methods.base import Method
from jaxprox.objective.datafit import Datafit
from jaxprox.result import Status
from jaxprox.solve import stepping
from jaxprox.tracing.arrays import is_traced

__all__ = ["ProxNewtonState", "prox_newton"]


class ProxNewtonState(NamedTuple):
    """What is known at the updated parameters. Before any update, the numbers are infinite."""

    count: Array  # type: ignore[assignment]
    """The number of updates."""
    value: Array
    """`value_fn`, without the penalty. `optax.value_and_grad_from_state` reads it and `grad`."""
    grad: Any
    fun: Array
    """`value_fn` plus the penalty."""
    residual: Array
    """The 2-norm of `x - prox_g(x - grad)`. Unlike `grad`, it vanishes at a solution."""
    status: Array
    """`Status.RUNNING` while more updates would help."""
    memory: tuple[Array, ...]
    """The solver's own state, flat so that `optax.tree.get` finds no names in it."""


def prox_newton(
    g: Any = None, *, method: Method | None = None, tol: Any = None
) -> optax.GradientTransformationExtraArgs:
    """An optimiser whose update is one proximal Newton step on `value_fn + g`.

    Call it as `optax.lbfgs`: `update(grad, state, params, value=value, grad=grad, value_fn=f)`,
    with any further keywords going to `value_fn`, which must not include the penalty. The step
    needs curvature, so it differentiates `value_fn` itself: `value`, `grad` and the incoming
    updates are not used, and transformations earlier in a chain have no effect.

    Args:
        g: A penalty or None; for a pytree of parameters, one for every leaf or a tree of them.
        method: As for `minimize`.
        tol: As for `minimize`. Parameters that meet it get an update of zero.

    Example:
        >>> import jax, optax, jaxprox as jp
        >>> f = lambda w: ((w - 3) ** 2).sum() / 2
        >>> opt, w = jp.optax.prox_newton(jp.penalties.L1(1.0)), jax.numpy.zeros(1)
        >>> state = opt.init(w)
        >>> while state.status == jp.Status.RUNNING:
        ...     value, grad = jax.value_and_grad(f)(w)
        ...     updates, state = opt.update(grad, state, w, value=value, grad=grad, value_fn=f)
        ...     w = optax.apply_updates(w, updates)
        >>> print(w.round(3))
        [2.]
    """

    def outline(params: Any) -> stepping.State:
        """The shapes of the solver's state, which are the same for every plain function."""
        return jax.eval_shape(lambda x: stepping.init(_zero, g, x, method=method, tol=tol), params)

    def init(params: Any) -> ProxNewtonState:
        shapes = outline(params)
        memory = tuple(jnp.zeros(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(shapes))
        inf = jnp.full((), jnp.inf, shapes.fun.dtype)
        status = jnp.asarray(int(Status.RUNNING), shapes.status.dtype)
        grad = jax.tree.map(jnp.zeros_like, params)
        return ProxNewtonState(jnp.zeros((), jnp.int32), inf, grad, inf, inf, status, memory)

    def update(
        updates: Any,
        state: ProxNewtonState,
        params: Any = None,
        *,
        value_fn: Callable,
        value: Any = None,
        grad: Any = None,
        **extra_args: Any,
    ) -> tuple[Any, ProxNewtonState]:
        if params is None:
            raise ValueError("prox_newton needs the parameters: update(grad, state, params, ...)")
        f, args = _positional(value_fn, extra_args)

        # Only now is the function known, so the first update is where the solver starts.
        def start() -> stepping.State:
            return stepping.init(f, g, params, args=args, method=method, tol=tol)

        def resume() -> stepping.State:
            return jax.tree.unflatten(jax.tree.structure(outline(params)), state.memory)

        if is_traced(state.count):
            solver = jax.lax.cond(state.count == 0, start, resume)
        else:  # Outside a trace, `cond` would compile its branches on every call.
            solver = start() if state.count == 0 else resume()
        solver = stepping.step(f, g, solver, args=args, x=params)

        updates = jax.tree.map(lambda new, old: new.astype(old.dtype) - old, solver.x, params)
        value, grad = jax.value_and_grad(f)(optax.apply_updates(params, updates), *args)
        return updates, ProxNewtonState(
            optax.safe_increment(state.count),
            jnp.asarray(value, solver.fun.dtype),
            grad,
            solver.fun,
            solver.residual,
            solver.status,
            tuple(jnp.asarray(leaf, leaf.dtype) for leaf in jax.tree.leaves(solver)),
        )

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]


def _zero(params: Any) -> Array:
    return jnp.zeros(())


def _positional(function: Callable, keywords: dict[str, Any]) -> tuple[Callable, tuple]:
    """A plain f and its `args`. Traces are cached by function, so it is wrapped only if need be."""
    if isinstance(function, Datafit):  # Its solver's state would not have the shapes from `init`.
        return _call, (function, keywords)
    if not keywords:
        return function, ()
    bound = inspect.signature(function, follow_wrapped=False).bind(None, **keywords)
    return (_call, (function, keywords)) if bound.kwargs else (function, bound.args[1:])


def _call(params: Any, function: Callable, keywords: dict[str, Any]) -> Array:
    return function(params, **keywords)
