"""How a solve runs under `vmap`, so that a matrix that the batch shares is never copied for each.

The fastest ways to solve one problem copy its working columns, form their Gram matrix, or take all
of a plain function's Hessian products at once. Under `vmap` each would be a copy for each problem.
So a batch either uses the matrix by products alone, which become matrix multiplications, or on a
CPU takes its problems in turn, each with its own working set.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jaxprox.methods.base import Method
from jaxprox.methods.default import uses_working_set
from jaxprox.objective.problem import Problem
from jaxprox.operators.moments import SMALL_MATRIX_SIZE
from jaxprox.tracing.control import scan


def sharing_matrices(run: Callable) -> Callable:
    """Wrap `run(problem, method, x, ...)` with a rule for `vmap`."""

    def frugal(problem: Problem, *rest: Any) -> Any:
        return run(problem._replace(products_only=True), *rest)

    def dispatch(problem: Problem, method: Method, x: Array, *rest: Any) -> Any:
        large = [leaf.size > SMALL_MATRIX_SIZE for leaf in _data(problem)]
        way = run
        if uses_working_set(method, problem, x):
            way = _in_turn(run, frugal)
        elif any(large) and (not problem.is_datafit or problem.A.explicit):
            way = _unless_shared(run, frugal, large)
        return way(problem, method, x, *rest)

    return dispatch


def _data(problem: Problem) -> list:
    return jax.tree.leaves(problem.A if problem.is_datafit else problem.f)


def _with_vmap_rule(run: Callable, rule: Callable[[int, tuple], Callable]) -> Callable:
    """`run`, which under `vmap` becomes `rule(size, batched)`, with a flag for each leaf."""
    batchable = jax.custom_batching.custom_vmap(run)

    @batchable.def_vmap
    def _(size: int, batched: list, *args: Any) -> tuple[Any, Any]:
        with jax.default_matmul_precision("highest"):
            results = rule(size, tuple(batched))(*args)
        return results, jax.tree.map(lambda _: True, results)

    return batchable


def _vmap(function: Callable, size: int, batched: tuple) -> Callable:
    axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, batched)
    return jax.vmap(function, axes, axis_size=size)


def _unless_shared(run: Callable, frugal: Callable, large: list[bool]) -> Callable:
    """`run`, which gives way to `frugal` once any enclosing `vmap` shares a `large` leaf."""

    def rule(size: int, batched: tuple) -> Callable:
        run_all, frugal_all = _vmap(run, size, batched), _vmap(frugal, size, batched)
        shared = any(big and not own for big, own in zip(large, _data(batched[0]), strict=True))
        return frugal_all if shared else _unless_shared(run_all, frugal_all, large)

    return _with_vmap_rule(run, rule)


def _in_turn(run: Callable, frugal: Callable) -> Callable:
    """`run`, for one problem after another on a CPU; elsewhere `frugal`, for all at once."""

    def one_by_one(size: int, batched: tuple, *args: Any) -> Any:
        def solve(index: Array, _: None) -> tuple[Array, Any]:
            own = jax.tree.map(lambda b, leaf: leaf[index] if b else leaf, batched, args)
            return index + 1, _in_turn(run, frugal)(*own)

        return scan(solve, jax.numpy.zeros((), "int32"), length=size)[1]

    def rule(size: int, batched: tuple) -> Callable:
        together = _vmap(frugal, size, batched)
        # With several devices the batch may be sharded, and to take it in turn would gather it.
        if jax.device_count() > 1 or size == 0:
            return together
        in_turn = functools.partial(one_by_one, size, batched)
        return functools.partial(jax.lax.platform_dependent, cpu=in_turn, default=together)

    return _with_vmap_rule(run, rule)
