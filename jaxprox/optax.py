"""Proximal Newton as an Optax optimiser."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxprox.methods.base import Method
from jaxprox.objective.datafit import Datafit
from jaxprox.result import Status
from jaxprox.solve import memory
from jaxprox.solve.entry import Task, compiled, read_task
from jaxprox.solve.options import Options
from jaxprox.tracing import varying
from jaxprox.tracing.arrays import is_complex
from jaxprox.tracing.closures import private
from jaxprox.tracing.control import count, select
from jaxprox.tracing.pairs import complex_dtype, conjugate

__all__ = ["ProxNewtonState", "prox_newton"]


class ProxNewtonState(NamedTuple):
    """What the last update found. Before any update, the numbers are infinite.

    `status` is about the `params` passed to it. As in `optax.lbfgs`, the numbers are those at
    `params + updates`, whatever later transformations make of the updates; the optimiser never
    reads them. With `Status.CONVERGED` the updates are zero, so the two points are one.
    """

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
    memory: memory.Stored
    """The solver's own state. It starts afresh if another release stored it."""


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

    options = Options(method, tol)

    def init(params: Any) -> ProxNewtonState:
        # The solver's memory has the same shapes for every plain function.
        task = read_task(lambda _: 0.0, g, params, options=options)
        if task.layout.others:
            raise TypeError(
                "prox_newton needs parameters that are all numbers, as Optax does. Take functions, "
                "flags and keys out first, as equinox.partition does"
            )
        inf = jax.device_put(np.full((), np.inf, task.x.dtype))
        grad, stored = jax.tree.map(jnp.zeros_like, params), _blank_memory(task)
        state = ProxNewtonState(count(), inf, grad, inf, inf, count(Status.RUNNING), stored)
        return varying.like(task.x, state)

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
        params = jax.tree.map(private, params)
        # A `Datafit` goes in as an argument, so that its data take the dtype of the solve.
        datafit = value_fn if isinstance(value_fn, Datafit) else None

        def f(params: Any, datafit: Datafit | None, keywords: dict[str, Any]) -> Array:
            with _guarding_masked(params) as visible:
                return (datafit or value_fn)(visible, **keywords)

        task = read_task(f, g, params, (datafit, extra_args), options, beside=state)
        updates, state = _update(task, params, state.count, state.memory)
        updates, grad = _sharded_like(params, updates, state.grad)
        return updates, state._replace(grad=grad)

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]


@compiled
def _blank_memory(task: Task) -> memory.Stored:
    shapes = jax.eval_shape(memory.start_memory, task)
    return memory.store(task, jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes))


@compiled
def _update(
    task: Task, params: Any, updates_so_far: Array, stored: memory.Stored
) -> tuple[Any, ProxNewtonState]:
    # Only now is the function known, so the first update is where the solver starts.
    before = select(updates_so_far == 0, memory.start_memory(task), memory.recall(task, stored))
    after, result = memory.advance_held(task, before)

    def in_dtypes_of_params(x: Array) -> Any:
        return jax.tree.map(lambda new, old: new.astype(old.dtype), task.layout.unpack(x), params)

    def in_dtype_of_solve(leaf: Array) -> Array:
        return leaf.astype(complex_dtype(task.x.dtype) if is_complex(leaf) else task.x.dtype)

    updates = jax.tree.map(jnp.subtract, in_dtypes_of_params(result.x), params)
    updated = jax.tree.map(lambda p, u: in_dtype_of_solve(p + u), params, updates)
    value, grad = jax.value_and_grad(task.problem.f)(task.layout.pack(updated))
    state = ProxNewtonState(
        count=optax.safe_increment(updates_so_far),  # type: ignore[arg-type]
        value=value,
        # `jax.grad` gives the conjugate of the slopes in the two parts.
        grad=jax.tree.map(conjugate, in_dtypes_of_params(grad)),
        fun=result.fun,
        residual=result.residual,
        status=result.status,
        memory=memory.store(task, after),
    )
    return varying.like(task.x, (updates, state))


@jax.jit
def _sharded_like(params: Any, *trees: Any) -> list:
    """On explicit mesh axes a sharding is part of a type, which loops and branches must keep."""
    return [jax.tree.map(lambda p, leaf: jnp.zeros_like(p) + leaf, params, tree) for tree in trees]


class _MaskedParameter:
    """Stands for a parameter that Optax has hidden, and makes any use of it fail."""


@contextlib.contextmanager
def _guarding_masked(params: Any) -> Iterator[Any]:
    """`params` for `value_fn`. A sum over its leaves would otherwise skip masked ones unnoticed."""

    def is_masked(node: Any) -> bool:
        return isinstance(node, optax.MaskedNode)

    leaves, structure = jax.tree.flatten(params, is_leaf=is_masked)
    try:
        yield jax.tree.unflatten(
            structure, [_MaskedParameter() if is_masked(leaf) else leaf for leaf in leaves]
        )
    except (TypeError, ValueError, AttributeError) as error:
        if not any(map(is_masked, leaves)):
            raise
        raise ValueError(
            "under optax.partition, multi_transform or masked, prox_newton is given only its own "
            "parameters, and value_fn failed on those. Pass a value_fn that closes over the "
            "others, or give prox_newton all the parameters and a tree of penalties"
        ) from error
