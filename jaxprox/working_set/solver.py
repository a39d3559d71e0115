"""The default inner solver for a data matrix: cheap iterations first, then surer means.

Proximal CG with float32 products solves most subproblems in a few dozen iterations. It solves for
the correction to x, so their rounding shrinks with the step. If the iteration proves slow, later
subproblems are factorised, where `direct.py` has a way. If it is stuck, they are solved on all of
A in full precision, with products alone.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.inner import PrimalSSN
from jaxprox.inner.base import InnerSolver, Solution, Subproblem
from jaxprox.inner.interior import solve_by_interior_steps
from jaxprox.inner.proximal_cg import ProximalCG
from jaxprox.objective.problem import Problem
from jaxprox.objective.work import Work
from jaxprox.penalties.restriction import Rows, restrict
from jaxprox.tracing.control import count, select, when
from jaxprox.tracing.pytree import OwnState, static
from jaxprox.working_set.columns import Direct, Offer, Submatrix
from jaxprox.working_set.direct import LEAST_ITERATIONS

# The iteration is stuck if its budget leaves its error more than this many times what was asked.
_STUCK_ERROR = 30
# Curvature this far above the diagonal means that about as many columns are nearly parallel.
_COLLINEAR_CURVATURE = 25

# After a dozen faces, not counting single kinks, a fresh model is worth more than further steps.
DENSE_SSN = PrimalSSN(dense=True, max_steps=12)


class Difficulty(NamedTuple):
    """What earlier subproblems have shown, and each solver's own state."""

    slow: Array
    stuck: Array
    collinear: Array
    put_off: Array
    lipschitz: Array
    matrix_free: OwnState


class Escalating(InnerSolver):
    """Solves on the columns that the subproblem offers, by the cheapest means that has worked."""

    matrix_free: InnerSolver | None
    """None if factorising always serves."""
    first_stage: bool = static(default=False)
    """If so it only iterates, and puts off what would need other means."""

    @property
    def name(self) -> str:
        return "Escalating from ProximalCG"

    def init(self, problem: Problem, x: Array) -> Difficulty:
        no, own = jnp.array(False), self.matrix_free and self.matrix_free.init(problem, x)
        return Difficulty(no, no, no, no, lipschitz=jnp.ones((), x.dtype), matrix_free=own)

    def resume(self, state: Difficulty) -> Difficulty:
        # One hard problem should not send the rest of a path to all of A. Slow columns stay slow.
        return state._replace(stuck=jnp.array(False))

    def puts_off(self, state: Difficulty) -> Array | bool:
        return self.first_stage and state.put_off

    def ignores_conditioning(self, state: Difficulty, columns: Offer) -> Array | bool:
        direct = columns.direct
        return direct is not None and direct.form is not None and state.slow & direct.fits

    def solve(
        self, subproblem: Subproblem, state: Difficulty, active: Array
    ) -> tuple[Solution, Difficulty]:
        offer: Offer = subproblem.columns
        # The iteration's steps round away before Newton's do, which shows in an exact fit.
        slow, stuck = state.slow | subproblem.stalling, state.stuck | subproblem.stalling
        direct = offer.direct
        directly = active & slow & (direct is not None and direct.fits)
        fast = active & ~directly & ~stuck & offer.fast[-1].fits
        by_products = active & ~directly & ~fast

        budget = LEAST_ITERATIONS if direct is None else direct.break_even
        budget = jnp.asarray(budget, subproblem.x.dtype)
        iteration = ProximalCG(max_steps=budget)
        solution, lipschitz = _iterate(iteration, offer.fast, subproblem, state.lipschitz, fast)
        found = _after_iterating(state, subproblem, solution, budget)
        collinear = state.collinear | (lipschitz > _COLLINEAR_CURVATURE)
        state = select(fast, found._replace(collinear=collinear, lipschitz=lipschitz), state)
        if self.first_stage:
            return solution, state._replace(put_off=active & ~fast)

        def on_all_of_a(last: tuple[Solution, OwnState]) -> tuple[Solution, OwnState]:
            assert self.matrix_free is not None
            return _solve_on(Submatrix(), self.matrix_free.solve, subproblem, last[1], by_products)

        if direct is not None:
            solution = when(directly, lambda _: _factorise(direct, subproblem, directly), solution)
        if self.matrix_free is not None:
            solution, own = when(by_products, on_all_of_a, (solution, state.matrix_free))
            state = state._replace(matrix_free=own)
        return solution, state


def _iterate(
    solver: ProximalCG, parts: list[Submatrix], whole: Subproblem, lipschitz: Array, active: Array
) -> tuple[Solution, Array]:
    """On the first of `parts` that holds the working set."""
    first, *larger = parts
    found = _solve_on(first, solver.solve, whole, lipschitz, active & first.fits)
    if not larger:
        return found
    left = active & ~jnp.asarray(first.fits)
    return when(left, lambda _: _iterate(solver, larger, whole, lipschitz, left), found)


def _after_iterating(
    state: Difficulty, subproblem: Subproblem, solution: Solution, budget: Array
) -> Difficulty:
    slow = (jnp.asarray(solution.work.inner_steps, budget.dtype) >= budget) | jnp.isnan(
        solution.error_norm
    )
    near = solution.error_norm <= _STUCK_ERROR * subproblem.allowed_error(solution.y)
    return state._replace(slow=state.slow | slow, stuck=slow & ~near)


def _factorise(direct: Direct, whole: Subproblem, active: Array) -> Solution:
    def solve(own: Subproblem, state: None, active: Array) -> tuple[Solution, None]:
        if direct.form is None:
            return DENSE_SSN.solve(own, state, active)
        inverse, products = direct.form(own.model)
        found = solve_by_interior_steps(own, inverse, active)
        return found._replace(work=found.work.plus_products(products)), None

    return _solve_on(direct.part(), solve, whole, None, active)[0]


def _solve_on(
    part: Submatrix, solve: Callable, whole: Subproblem, state: OwnState, active: Array
) -> tuple[Solution, OwnState]:
    """An inner solver's `solve`, with x held where it is outside the columns of `part`."""
    rows = None if part.indices is None else Rows(part.indices, whole.x.shape)
    solution, state = solve(_restricted(whole, part, rows), state, active)
    # A product with some of the columns counts as its share of one with all.
    products = jnp.ceil(jnp.asarray(solution.work.products, whole.x.dtype) * part.share)
    return solution._replace(
        y=solution.y if rows is None else rows.put(solution.y, whole.x),
        work=Work.none().plus(solution.work._replace(products=count(products))),
        image=None,
    ), state


def _restricted(whole: Subproblem, part: Submatrix, rows: Rows | None) -> Subproblem:
    if part.A is None:
        return whole
    assert whole.model.with_operator is not None
    if rows is None:
        return whole._replace(model=whole.model.with_operator(part.A, lambda array: array))
    return whole._replace(
        x=rows.take(whole.x),
        gradient=rows.take(whole.gradient),
        penalty=restrict(whole.penalty, rows._replace(in_order=part.in_whole_groups)),
        model=whole.model.with_operator(part.A, rows.take),
        metric=rows.take(whole.metric, padding=1),
    )
