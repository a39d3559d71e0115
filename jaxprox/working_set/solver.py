"""The default inner solver for a data matrix: cheap iterations first, then surer means.

Proximal CG with float32 products solves most subproblems in a few dozen iterations. It solves for
the correction to x, so their rounding shrinks with the step. If it proves slow, later subproblems
are factorised, where the working set is small enough. If it is stuck, they are solved in full
precision with products alone.
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.inner import PrimalSSN
from jaxprox.inner.base import InnerSolver, Solution, Subproblem
from jaxprox.inner.proximal_cg import solve_by_proximal_cg
from jaxprox.objective.problem import Problem
from jaxprox.tracing.control import count, mostly_when, when
from jaxprox.tracing.pytree import OwnState, static
from jaxprox.working_set.columns import Option, Part
from jaxprox.working_set.restriction import Rows, evened, is_transparent, restrict

# This many iterations cost about as much as forming and factorising the Hessian.
_SLOW_ITERATIONS = 200
# The iteration is stuck if they leave its error more than this many times what was asked.
_STUCK_ERROR = 30
# Curvature this far above the diagonal means that about as many columns are nearly parallel.
_COLLINEAR_CURVATURE = 25

# After a dozen faces, not counting single kinks, a fresh model is worth more than further steps.
EXACT = PrimalSSN(dense=True, max_steps=12)


class Difficulty(NamedTuple):
    """What earlier subproblems have shown, and each solver's own state."""

    slow: Array
    stuck: Array
    collinear: Array
    lipschitz: Array
    matrix_free: OwnState


class _Route(NamedTuple):
    suits: Array
    option: Option
    solve: Callable[[Subproblem, Difficulty, Array], tuple[Solution, Difficulty]]
    is_usual: bool = False


class Escalating(InnerSolver):
    """Solves on the first of `fast` that fits, on `exact`, or on all of A by `matrix_free`."""

    problem: Problem
    fast: list[Option]
    exact: Option | None
    matrix_free: InnerSolver | None
    gives_image: bool = static(default=True)
    """Whether the line search needs `A (y - x)`, which the working columns give cheaply."""

    def init(self, problem: Problem, x: Array) -> Difficulty:
        no, own = jnp.array(False), self.matrix_free and self.matrix_free.init(problem, x)
        one = jnp.ones((), x.dtype)
        return Difficulty(slow=no, stuck=no, collinear=no, lipschitz=one, matrix_free=own)

    def solve(
        self, subproblem: Subproblem, state: Difficulty, active: Array
    ) -> tuple[Solution, Difficulty]:
        image = self.problem.zero_image(subproblem.x) if self.gives_image else None
        found = Solution.zero_step(subproblem.x, image), state
        for route in self._routes(state):
            taken, active = active & route.suits, active & ~route.suits
            gate = mostly_when if route.is_usual else when
            found = gate(taken, functools.partial(self._follow, route, subproblem, taken), found)
        return found

    def _routes(self, state: Difficulty) -> Iterator[_Route]:
        """In order of preference."""
        if self.exact is not None:
            yield _Route(state.slow & self.exact.fits, self.exact, self._exactly)
        for option in self.fast:
            yield _Route(~state.stuck & option.fits, option, self._fast, len(self.fast) == 1)
        if self.matrix_free is not None:
            always = jnp.array(True)
            yield _Route(always, Option(always, Part), self._matrix_free)

    def _follow(
        self, route: _Route, whole: Subproblem, active: Array, last: tuple[Solution, Difficulty]
    ) -> tuple[Solution, Difficulty]:
        part = route.option.make()
        rows = None if part.indices is None else Rows(part.indices, whole.x.shape)
        subproblem = _restricted(whole, part, rows)
        solution, state = route.solve(subproblem, last[1], active)
        if not self.gives_image:
            solution = solution._replace(image=None)
        elif solution.image is None:
            image = (part.A or self.problem.A).matvec(solution.y - subproblem.x)
            solution = solution._replace(image=image, work=solution.work.plus_products(1))
        # A product with some of the columns counts as its share of one with all.
        products = jnp.ceil(jnp.asarray(solution.work.products, whole.x.dtype) * part.share)
        solution = solution._replace(
            y=solution.y if rows is None else rows.put(solution.y, whole.x),
            work=solution.work._replace(products=count(products)),
        )
        return solution, state

    def _fast(
        self, subproblem: Subproblem, state: Difficulty, active: Array
    ) -> tuple[Solution, Difficulty]:
        solution, lipschitz = solve_by_proximal_cg(
            subproblem,
            metric=evened(subproblem.penalty, subproblem.pooled_metric()),
            lipschitz=state.lipschitz,
            allow_cg=is_transparent(subproblem.penalty),
            max_steps=_SLOW_ITERATIONS,
            active=active,
        )
        slow = (solution.work.inner_steps >= _SLOW_ITERATIONS) | jnp.isnan(solution.error_norm)
        near = solution.error_norm <= _STUCK_ERROR * subproblem.allowed_error(solution.y)
        return solution, state._replace(
            slow=state.slow | slow,
            stuck=slow & ~near,
            collinear=state.collinear | (lipschitz > _COLLINEAR_CURVATURE),
            lipschitz=lipschitz,
        )

    def _exactly(
        self, subproblem: Subproblem, state: Difficulty, active: Array
    ) -> tuple[Solution, Difficulty]:
        return EXACT.solve(subproblem, None, active)[0], state

    def _matrix_free(
        self, subproblem: Subproblem, state: Difficulty, active: Array
    ) -> tuple[Solution, Difficulty]:
        assert self.matrix_free is not None
        solution, own = self.matrix_free.solve(subproblem, state.matrix_free, active)
        return solution, state._replace(matrix_free=own)


def _restricted(whole: Subproblem, part: Part, rows: Rows | None) -> Subproblem:
    if part.A is None:
        return whole
    assert whole.model.with_operator is not None
    if rows is None:
        return whole._replace(model=whole.model.with_operator(part.A, lambda array: array))
    return whole._replace(
        x=rows.take(whole.x),
        gradient=rows.take(whole.gradient),
        penalty=restrict(whole.penalty, rows),
        model=whole.model.with_operator(part.A, rows.take),
        metric=rows.take(whole.metric, padding=1),
    )
