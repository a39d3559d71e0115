"""Keeping a matrix that a batch shares from being copied for each problem.

The fastest path for one dense matrix weighs its columns and forms their Gram matrix, and that for
a plain function takes all its Hessian products at once. Under `vmap` either would be a copy for
each problem, whereas single products become one matrix multiplication.
"""

from collections.abc import Callable
from typing import Any

import jax

from jaxprox.objective.problem import Problem

# A copy of a matrix this small takes about as much memory as the solver's own state.
_SMALL_MATRIX_SIZE = 4096


def sharing_matrices(run: Callable) -> Callable:
    """Wrap `run(problem, ...)` so that under `vmap` it uses a shared matrix by products alone."""

    def frugal(problem: Problem, *rest: Any) -> Any:
        return run(problem._replace(products_only=True), *rest)

    def dispatch(problem: Problem, *rest: Any) -> Any:
        large = [leaf.size > _SMALL_MATRIX_SIZE for leaf in _data(problem)]
        copies = any(large) and (not problem.is_datafit or problem.A.explicit)
        return (_unless_shared(run, frugal, large) if copies else run)(problem, *rest)

    return dispatch


def _data(problem: Problem) -> list:
    return jax.tree.leaves(problem.A if problem.is_datafit else problem.f)


def _unless_shared(run: Callable, frugal: Callable, large: list[bool]) -> Callable:
    """`run`, which gives way to `frugal` once any enclosing `vmap` shares a `large` leaf."""
    batchable = jax.custom_batching.custom_vmap(run)

    @batchable.def_vmap
    def _(size: int, batched: list, *args: Any) -> tuple[Any, Any]:
        axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, tuple(batched))
        run_all, frugal_all = (jax.vmap(way, axes, axis_size=size) for way in (run, frugal))
        shared = any(big and not own for big, own in zip(large, _data(batched[0]), strict=True))
        with jax.default_matmul_precision("highest"):
            results = (frugal_all if shared else _unless_shared(run_all, frugal_all, large))(*args)
        return results, jax.tree.map(lambda _: True, results)

    return batchable
