"""How a solve runs under `vmap`, so that a matrix that the batch shares is never copied for each.

The fastest ways to solve one problem copy its working columns, form their Gram matrix, or take all
of a plain function's Hessian products at once. Under `vmap` each would be a copy for each problem.
So a batch either uses the matrix by products alone, which become matrix multiplications, or on a
CPU takes its problems in turn, each with its own working set.

All at once, each nested loop waits for the slowest problem. That pays on a CPU only if the problems
are tiny or share a dense matrix, so others are taken in turn there too.

A batch of model fits is taken in blocks on a CPU. Their Jacobians then stay in the cache, and a
slow fit holds up only its own block.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.lagrangian.method import Multipliers
from jaxprox.lagrangian.terms import Split
from jaxprox.methods.base import Method
from jaxprox.methods.default import uses_working_set
from jaxprox.objective.metric import DENSE_HESSIAN_SIZE
from jaxprox.objective.problem import Problem
from jaxprox.operators import Sparse
from jaxprox.operators.moments import SMALL_MATRIX_SIZE
from jaxprox.tracing.closures import Closure
from jaxprox.tracing.control import scan
from jaxprox.tracing.pytree import nodes

# The Jacobians of a block have about this many entries in all. More problems would wait longer for
# the slowest, and fewer would spend their time on starting kernels.
_BLOCK_ENTRIES = 2**14
# With multipliers, each of four nested loops waits for the slowest problem of a batch. Only for so
# few unknowns can sharing the cost of starting a kernel make up for that.
_FEW_UNKNOWNS = 16
# The same, without multipliers.
_FEW_UNKNOWNS_IN_ONE_PROX = 32
# Taken in turn, a batch of this size gets a program that is faster to run and slower to compile.
_MANY_PROBLEMS = 32


def sharing_matrices(run: Callable) -> Callable:
    """Wrap `run(problem, method, x, ...)` with a rule for `vmap`."""

    # `jit` keeps the trace, which each rule for `vmap` would otherwise make again.
    run = jax.jit(run, inline=True)

    def frugal(problem: Problem, *rest: Any) -> Any:
        return run(problem._replace(products_only=True), *rest)

    def dispatch(problem: Problem, method: Method, x: Array, *rest: Any) -> Any:
        if isinstance(method, Multipliers):
            way = run if x.size <= _FEW_UNKNOWNS else _rounds_in_turn(run)
            return way(problem, method, x, *rest)
        large = [leaf.size > SMALL_MATRIX_SIZE for leaf in _data(problem)]
        may_copy = any(large) and (not problem.is_datafit or problem.A.explicit)
        way = _unless_shared(run, frugal, large) if may_copy else run
        if uses_working_set(method, problem, x):
            way = taking_turns(run, frugal)
        elif problem.is_model_fit and x.size <= DENSE_HESSIAN_SIZE:
            entries = x.size * math.prod(problem.loss.shape)
            way = _in_blocks(run, way, most=max(_BLOCK_ENTRIES // entries, 1))
        elif x.size > _FEW_UNKNOWNS_IN_ONE_PROX and not _may_name_the_batch(problem):
            # A sparse matrix or a fast transform gains little from many vectors at once.
            if problem.is_datafit and (isinstance(problem.A, Sparse) or problem.A.orthonormal_rows):
                large = [False] * len(large)
            way = taking_turns(run, way, unless=functools.partial(_shares, large))
        return way(problem, method, x, *rest)

    return dispatch


def _rounds_in_turn(alone: Callable) -> Callable:
    # In lock step the opening's batched solves can deadlock a CPU that is split into devices.
    def frugal(problem: Problem, *rest: Any) -> Any:
        return alone(problem._replace(products_only=True), *rest)

    def one_of_many(problem: Problem, method: Multipliers, *rest: Any) -> Any:
        # Interior steps have no opening, and an unchanged method needs no second trace.
        has_opening = not (isinstance(problem.g, Split) and problem.g.structure.interior_at_once)
        return alone(problem, method._replace(many=has_opening), *rest)

    def rule(size: int, batched: tuple) -> Callable:
        own = one_of_many if size >= _MANY_PROBLEMS else alone
        return mapped(taking_turns(own, frugal), size, batched)

    return with_vmap_rule(alone, rule)


def _data(problem: Problem) -> list:
    return jax.tree.leaves(problem.A if problem.is_datafit else problem.f)


def _shares(large: list[bool], batched: tuple) -> bool:
    """Whether a batch shares any of the `large` leaves of f's data."""
    return any(big and not own for big, own in zip(large, _data(batched[0]), strict=True))


def _may_name_the_batch(problem: Problem) -> bool:
    """A use of `vmap`'s `axis_name` counts as an effect, and needs the whole batch at once."""
    return any(node.jaxpr.effects for node in nodes(problem) if isinstance(node, Closure))


def with_vmap_rule(run: Callable, rule: Callable[[int, tuple], Callable]) -> Callable:
    """`run`, which under `vmap` becomes `rule(size, batched)`, with a flag for each leaf."""
    batchable = jax.custom_batching.custom_vmap(run)

    @batchable.def_vmap
    def _(size: int, batched: list, *args: Any) -> tuple[Any, Any]:
        with jax.default_matmul_precision("highest"):
            results = rule(size, tuple(batched))(*args)
        return results, jax.tree.map(lambda _: True, results)

    return batchable


def mapped(function: Callable, size: int, batched: tuple) -> Callable:
    """`function` under `vmap`, over the leaves that `batched` flags."""
    axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, batched)
    return jax.vmap(function, axes, axis_size=size)


def _unless_shared(run: Callable, frugal: Callable, large: list[bool]) -> Callable:
    """`run`, which gives way to `frugal` once any enclosing `vmap` shares a `large` leaf."""

    def rule(size: int, batched: tuple) -> Callable:
        run_all, frugal_all = mapped(run, size, batched), mapped(frugal, size, batched)
        return frugal_all if _shares(large, batched) else _unless_shared(run_all, frugal_all, large)

    return with_vmap_rule(run, rule)


def taking_turns(run: Callable, frugal: Callable, unless: Callable = lambda _: False) -> Callable:
    """`run`, for one problem after another on a CPU; or `frugal`, for all at once.

    `unless` is given the flags of the leaves that are batched.
    """

    def one_by_one(size: int, batched: tuple, *args: Any) -> Any:
        def solve(index: Array, _: None) -> tuple[Array, Any]:
            own = jax.tree.map(lambda b, leaf: leaf[index] if b else leaf, batched, args)
            return index + 1, taking_turns(run, frugal, unless)(*own)

        return scan(solve, jax.numpy.zeros((), "int32"), length=size)[1]

    def rule(size: int, batched: tuple) -> Callable:
        together = mapped(frugal, size, batched)
        # With several devices the batch may be sharded, and to take it in turn would gather it.
        if jax.device_count() > 1 or size == 0 or unless(batched):
            return together
        in_turn = functools.partial(one_by_one, size, batched)
        return functools.partial(jax.lax.platform_dependent, cpu=in_turn, default=together)

    return with_vmap_rule(run, rule)


def _in_blocks(run: Callable, elsewhere: Callable, most: int) -> Callable:
    """`run`, for at `most` so many problems at a time on a CPU; or `elsewhere`, for all at once."""

    def block_by_block(size: int, batched: tuple, *args: Any) -> Any:
        blocks = -(-size // most)
        length = -(-size // blocks)

        def solve(_: None, chosen: Array) -> tuple[None, Any]:
            own = jax.tree.map(lambda b, leaf: leaf[chosen] if b else leaf, batched, args)
            return None, mapped(run, length, batched)(*own)

        # The last block is filled up with repeats, so that one program serves them all.
        indices = jnp.minimum(jnp.arange(blocks * length), size - 1).reshape(blocks, length)
        results = scan(solve, None, indices)[1]
        return jax.tree.map(lambda a: a.reshape(indices.size, *a.shape[2:])[:size], results)

    def rule(size: int, batched: tuple) -> Callable:
        together = mapped(elsewhere, size, batched)
        if jax.device_count() > 1 or size <= most:
            return together
        in_blocks = functools.partial(block_by_block, size, batched)
        return functools.partial(jax.lax.platform_dependent, cpu=in_blocks, default=together)

    return with_vmap_rule(run, rule)
