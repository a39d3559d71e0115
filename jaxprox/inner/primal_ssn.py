"""Semismooth Newton on the subproblem itself, for any model Hessian."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.curvature.base import Curvature
from jaxprox.inner.base import InnerSolver, Solution, Subproblem, Work
from jaxprox.inner.descent import Candidate, descend, first_candidate
from jaxprox.linalg import face
from jaxprox.linalg.search import accelerating, backtrack
from jaxprox.linalg.vectors import dot, epsilon, norm, probe, ratio
from jaxprox.objective.problem import Problem
from jaxprox.tracing.control import count, select, while_loop
from jaxprox.tracing.pytree import static

MAX_DENSE_SIZE = 4096
"""The most unknowns for which the model Hessian may be formed and factorised."""

# CG's reduction of the residual: little while the face still changes, else what the accuracy needs.
_ON_A_NEW_FACE, _LOOSEST, _TIGHTEST = 0.5, 0.1, 0.01
_SEARCH_TRIALS = 9


class _State(NamedTuple):
    candidate: Candidate
    lipschitz: Array
    error_norm: Array
    dimension: Array
    """An estimate of the last face's dimension, if CG ran on it."""
    work: Work
    shortened: Array
    indefinite: Array
    running: Array


class PrimalSSN(InnerSolver):
    """Semismooth Newton steps that need only Hessian products and the prox's Jacobian.

    A proximal gradient step picks a face of the penalty and gives the error vector. Newton steps
    then move along that face, projected so that coordinates stop at the penalty's kinks. Each is
    kept only if it lowers the subproblem's objective, so the solver converges from anywhere.

    The Newton systems go to CG or, with `dense=True`, to a factorisation (4096 unknowns at most).
    """

    dense: bool = static(default=False, kw_only=True)
    max_steps: int = static(default=100, kw_only=True)
    max_cg_steps: int = static(default=500, kw_only=True)

    def check(self, problem: Problem, curvature: Curvature, x: Array) -> None:
        if self.dense and x.size > MAX_DENSE_SIZE:
            raise ValueError(
                f"PrimalSSN(dense=True) takes at most {MAX_DENSE_SIZE} unknowns, but x has "
                f"{x.size}; use dense=False"
            )

    def solve(self, subproblem: Subproblem, state: Any, active: Array) -> Solution:
        if not self.dense:
            return self._iterate(subproblem, None, subproblem.pooled_metric(), active)
        block, products = subproblem.model.matrix()
        shape = subproblem.x.shape
        model = subproblem.model._replace(
            product=lambda v: (block @ v.ravel()).reshape(shape), cost=0
        )
        shift = subproblem.regularization * subproblem.metric * jnp.ones_like(subproblem.x)
        # The floor keeps steps finite, and their rounding small, where a coordinate is flat.
        diagonal = jnp.maximum(jnp.diagonal(block).reshape(shape), 1e-3 * subproblem.metric)
        metric = subproblem.penalty.pool(diagonal + shift)
        matrix = block + jnp.diag(shift.ravel())
        solution = self._iterate(subproblem._replace(model=model), matrix, metric, active)
        return solution._replace(work=solution.work.plus(Work(products=products)))

    def _iterate(self, sub: Subproblem, matrix: Any, metric: Array, active: Array) -> Solution:
        def iterate(state: _State) -> _State:
            # After a projected step, the smaller face gets its own Newton step before it may grow.
            last = state.work.inner_steps >= self.max_steps
            grow = state.running & (~state.shortened | last | state.indefinite)
            descent = descend(sub, state.candidate, metric, state.lipschitz, grow)
            candidate, indefinite = descent.candidate, state.indefinite | descent.concave
            error_norm = sub.error_norm(candidate.gradient + candidate.subgradient)
            allowed = sub.allowed_error(candidate.y)
            # A small error says little about flat directions until a Newton step has seen them.
            accurate = grow & ~(error_norm > allowed) & (state.work.inner_steps > 0)
            running = state.running & ~(accurate | last | indefinite)
            step = 1 / (descent.lipschitz * metric)
            newton, dimension = self._newton_step(
                sub, matrix, candidate, step, allowed / error_norm, state.dimension, running
            )
            moved, shortened, trials = _search(sub, candidate, step, newton, running)
            products = (descent.trials + newton.cg_steps + trials) * sub.model.cost
            work = state.work.plus(Work(running, newton.cg_steps, products))
            indefinite |= running & newton.indefinite
            return _State(
                moved, descent.lipschitz, error_norm, dimension,
                work, shortened, indefinite, running,
            )  # fmt: skip

        one, no = jnp.ones((), sub.x.dtype), jnp.array(False)
        start = _State(first_candidate(sub), one, one, -one, Work().plus(Work()), no, no, active)
        end = while_loop(lambda state: state.running, iterate, start)
        strain = 0.4 * (one * end.work.inner_steps / self.max_steps) ** 2
        return Solution(end.candidate.y, end.error_norm, end.indefinite, strain, end.work)

    def _newton_step(
        self,
        sub: Subproblem,
        matrix: Any,
        at: Candidate,
        step: Array,
        need: Array,
        last_dimension: Array,
        active: Array,
    ) -> tuple[face.FaceStep, Array]:
        """The step on the face at `at`; `need` is the reduction of the error that would do."""
        root, dimension = jnp.sqrt(step) * jnp.ones_like(at.y), last_dimension
        jacobian = sub.penalty.prox_jacobian(at.y + step * at.subgradient, step)
        tangent, b = face.symmetrized(jacobian, root), -root * (at.gradient + at.subgradient)
        if matrix is None:
            dimension = dot(probe(0, b), tangent(probe(0, b)))
            settled = jnp.abs(dimension - last_dimension) < 0.05
            reduction = jnp.where(settled, jnp.clip(need / 2, _TIGHTEST, _LOOSEST), _ON_A_NEW_FACE)
            newton = face.solve_by_cg(
                lambda v: root * sub.product(root * v),
                tangent,
                b,
                tolerance=reduction * norm(tangent(b)),
                # Exact CG ends within `size` steps; far past that it is chasing rounding errors.
                max_steps=min(self.max_cg_steps, 2 * b.size + 10),
                active=active,
            )
        else:
            solve = face.solve_by_cholesky if sub.penalty.separable else face.solve_by_lu
            newton = solve(root.reshape(-1, 1) * matrix * root.ravel(), tangent, b)
        return newton._replace(
            direction=root * newton.direction, bend=newton.bend / root
        ), dimension


def _search(
    sub: Subproblem, start: Candidate, step: Array, newton: face.FaceStep, active: Array
) -> tuple[Candidate, Array, Array]:
    """Backtrack along a projected Newton step. Also says if a kink cut it, and counts trials."""
    penalty, direction = sub.penalty, newton.direction
    # prox(y + s subgradient, s) is y for any s, and with this s it holds at a kink any coordinate
    # that the step would carry across.
    rounding = 1e3 * epsilon(step) * jnp.abs(start.y) / step
    hold = ratio(penalty.pool(jnp.abs(direction)), penalty.pool(abs(start.subgradient) + rounding))
    value = penalty.finite_value(start.y)

    def trial(size: Array) -> tuple[Array, Candidate]:
        long_step = step + size * hold
        v = start.y + size * direction + long_step * (start.subgradient + size * newton.bend)
        y = penalty.prox(v, long_step)
        subgradient, change = (v - y) / long_step, y - start.y
        image = sub.product(change)
        # Convexity brackets the penalty's change, which removes the rounding of its values.
        bounds = dot(start.subgradient, change), dot(subgradient, change)
        penalty_change = jnp.clip(penalty.finite_value(y) - value, *bounds)
        lower = dot(start.gradient + image / 2, change) + penalty_change <= 0
        return lower, Candidate(y, start.gradient + image, subgradient)

    size, end, trials = backtrack(
        trial, accelerating, step.dtype, outcome=start, active=active, max_trials=_SEARCH_TRIALS
    )
    cut = norm((end.y - start.y - size * direction) / jnp.sqrt(step))
    shortened = (size > 0) & (cut > 0.01 * size * norm(direction / jnp.sqrt(step)))
    return select(size > 0, end, start), shortened, count(trials)
