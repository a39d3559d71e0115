"""The quasi-Newton model."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.curvature.base import Curvature, Model, Request
from jaxprox.numerics.vectors import as_matrix, dot, epsilon, norm, ratio
from jaxprox.objective.problem import Point, Problem
from jaxprox.tracing.control import fori_loop, select
from jaxprox.tracing.pytree import static

# The least cosine of a pair is eps to this power: nearer a right angle, its update is rounding.
_COSINE_POWER = 0.4


class _Memory(NamedTuple):
    """Past steps and their changes of gradient, oldest first; unused rows are zero."""

    steps: Array
    changes: Array
    x: Array
    gradient: Array
    """At the last point, if there is one."""
    started: Array


class LimitedMemoryBFGS(Curvature):
    """The BFGS matrix of the last `memory` steps. It needs gradients alone.

    A pair (s, y) is kept only if the cosine of its angle is above a fixed bound. B is then
    positive semidefinite, and its norm is at most a fixed multiple of the gradient's Lipschitz
    constant, as the paper assumes.
    """

    memory: int = static(default=10)

    def _prepare(self) -> None:
        if not isinstance(self.memory, int) or self.memory < 1:
            raise ValueError(f"memory must be a positive integer, not {self.memory!r}")

    def init(self, x: Array) -> _Memory:
        empty = jnp.zeros((self.memory, x.size), x.dtype)
        return _Memory(empty, empty, x=empty[0], gradient=empty[0], started=jnp.array(False))

    def build(
        self, problem: Problem, point: Point, state: _Memory, request: Request
    ) -> tuple[Model, _Memory]:
        metric = (request.units * jnp.ones_like(point.x)).ravel()
        pairs = _remember(state, point.x.ravel(), point.gradient.ravel(), jnp.sqrt(metric))
        step, change = pairs.steps[-1], pairs.changes[-1]
        diagonal = metric * ratio(dot(step, change), dot(step, metric * step), 1)
        added, removed = _unroll(pairs, diagonal)

        def product(v: Array) -> Array:
            return _apply(diagonal, added, removed, v.ravel()).reshape(v.shape)

        return Model(product, 0, lambda: as_matrix(product, point.x), 0), pairs


def _remember(pairs: _Memory, x: Array, gradient: Array, unit: Array) -> _Memory:
    step, change = x - pairs.x, gradient - pairs.gradient
    least_cosine = epsilon(x) ** _COSINE_POWER
    curved = dot(step, change) > least_cosine * norm(step * unit) * norm(change / unit)
    old = (pairs.steps, pairs.changes)
    new = jax.tree.map(lambda rows, row: jnp.vstack([rows[1:], row]), old, (step, change))
    steps, changes = select(pairs.started & curved, new, old)
    return _Memory(steps, changes, x, gradient, started=jnp.array(True))


def _apply(diagonal: Array, added: Array, removed: Array, v: Array) -> Array:
    return diagonal * v + (added @ v) @ added - (removed @ v) @ removed


def _unroll(pairs: _Memory, diagonal: Array) -> tuple[Array, Array]:
    """Rows a and r such that B is the diagonal plus the sum of `a a^T - r r^T`."""

    def update(index: Array, rows: tuple[Array, Array]) -> tuple[Array, Array]:
        added, removed = rows
        step, change = pairs.steps[index], pairs.changes[index]
        image = _apply(diagonal, added, removed, step)
        return (
            added.at[index].set(ratio(change, jnp.sqrt(dot(step, change)))),
            removed.at[index].set(ratio(image, jnp.sqrt(dot(step, image)))),
        )

    empty = jnp.zeros_like(pairs.steps)
    return fori_loop(0, len(empty), update, (empty, empty))
