"""Solving the subproblem on a few columns of a dense matrix, so that cost follows the support."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.inner.base import InnerSolver, Solution, Subproblem
from jaxprox.objective.problem import Problem
from jaxprox.penalties import Penalty
from jaxprox.tracing.arrays import Numbers
from jaxprox.tracing.control import count, when
from jaxprox.tracing.pytree import static

# A set must have this much room for coordinates that want to join.
_ROOM = 1.15


class WorkingSet(InnerSolver):
    """Solve on the free coordinates and the worst violators. The penalty must be separable.

    Shapes are fixed under `jit`, so the set takes the least of a few `sizes` that holds the free
    coordinates, and each size has its solver. The last size is that of x.
    """

    solvers: tuple[InnerSolver, ...]
    sizes: tuple[int, ...] = static()

    def init(self, problem: Problem, x: Array) -> tuple:
        return tuple(solver.init(problem, x) for solver in self.solvers)

    def solve(self, subproblem: Subproblem, state: tuple, active: Array) -> tuple[Solution, tuple]:
        priority, free = _priority(subproblem)
        assert subproblem.model.factors is not None
        found = Solution.zero_step(subproblem.x, subproblem.model.factors.weights), state
        for tier, size in enumerate(self.sizes):
            fits = active & ((free < int(size / _ROOM) + 1) | (size == subproblem.x.size))
            solve = functools.partial(self._solve_on, subproblem, priority, tier, fits)
            found, active = when(fits, solve, found), active & ~fits
        return found

    def _solve_on(
        self, whole: Subproblem, priority: Array, tier: int, active: Array, last: tuple
    ) -> tuple[Solution, tuple]:
        size, n, states = self.sizes[tier], whole.x.size, last[1]
        indices = None if size == n else jnp.sort(jax.lax.top_k(priority, size)[1])
        sub = whole if indices is None else _restrict(whole, indices)
        solution, state = self.solvers[tier].solve(sub, states[tier], active)
        if solution.image is None:
            assert sub.model.factors is not None
            image = sub.model.factors.A.matvec(solution.y - sub.x)
            solution = solution._replace(image=image, work=solution.work.plus_products(1))
        # A product with some of the columns counts as its share of one with all.
        products = count(jnp.ceil(jnp.asarray(solution.work.products, float) * (size / n)))
        solution = solution._replace(
            y=solution.y if indices is None else whole.x.at[indices].set(solution.y),
            work=solution.work._replace(products=products),
        )
        return solution, (*states[:tier], state, *states[tier + 1 :])


def _restrict(sub: Subproblem, indices: Array) -> Subproblem:
    assert sub.model.restricted is not None and isinstance(sub.metric, Array)
    return sub._replace(
        x=sub.x[indices],
        gradient=sub.gradient[indices],
        penalty=_Restricted(sub.penalty, sub.x, indices),
        model=sub.model.restricted(indices),
        metric=sub.metric[indices],
    )


def _priority(sub: Subproblem) -> tuple[Array, Array]:
    """A rank for each coordinate, and the number that are off the penalty's kinks."""
    step = 1 / jnp.asarray(sub.metric)
    move = jnp.abs(sub.penalty.prox(sub.x - step * sub.gradient, step) - sub.x) / jnp.sqrt(step)
    # A coordinate on a kink is held there against a push in one direction, or in both.
    free = _is_free(sub, step, 1) & _is_free(sub, step, -1)
    pull = jnp.abs(sub.gradient) * jnp.sqrt(step)
    # Free coordinates first, then violators, then those most likely to violate next.
    rank = jnp.where(move > 0, move / jnp.max(move), pull / (1e-30 + jnp.max(pull)) - 1)
    return jnp.where(free, 2, rank).astype(jnp.float32), jnp.sum(free)


def _is_free(sub: Subproblem, step: Array, side: int) -> Array:
    """Whether a coordinate moves with a nudge to one side that is small against the prox's step."""
    short = 1e-4 * step
    nudge = side * 1e-3 * short * jnp.abs(sub.gradient)
    return sub.penalty.prox_jacobian(sub.x + nudge, short)(jnp.ones_like(sub.x)) > 0


class _Restricted(Penalty):
    """A separable penalty as a function of some coordinates, the others held at `x`."""

    whole: Penalty
    x: Array
    indices: Array

    def _embed(self, part: Numbers, rest: Array) -> Array:
        return rest.at[self.indices].set(part, unique_indices=True, indices_are_sorted=True)

    def __call__(self, x: Array) -> Array:
        return self.whole.finite_value(self._embed(x, self.x))

    def prox(self, v: Array, step: Numbers = 1.0) -> Array:
        steps = self._embed(step, jnp.ones_like(self.x))
        return self.whole.prox(self._embed(v, self.x), steps)[self.indices]

    @property
    def separable(self) -> bool:
        return True
