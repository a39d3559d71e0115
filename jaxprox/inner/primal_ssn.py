"""Semismooth Newton on the subproblem itself, for any model Hessian."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.curvature.base import Curvature
from jaxprox.inner.base import InnerSolver, Solution, Subproblem
from jaxprox.inner.descent import Candidate, descend, first_candidate
from jaxprox.inner.projected_search import projected_search, sharpened
from jaxprox.numerics import face
from jaxprox.numerics.vectors import norm, probe, sums
from jaxprox.objective.problem import Problem
from jaxprox.objective.work import Work
from jaxprox.tracing.control import count, while_loop
from jaxprox.tracing.pytree import static

MAX_DENSE_SIZE = 4096
"""The most unknowns for which the model Hessian may be formed and factorised."""

# CG cuts the residual only by this while the face still changes, as more would be thrown away;
_REDUCTION_ON_A_NEW_FACE = 0.5
# and on a settled face by what the accuracy needs, but at least by this.
_LOOSEST_REDUCTION = 0.1
# A coordinate that joins or leaves the face changes its estimated dimension by far more than this.
_SAME_DIMENSION = 0.05
# A floor on the model's diagonal, over M, keeps steps finite where a coordinate is flat.
_FLATTEST = 1e-3
# A coordinate may join the face and leave it again, so there are more kinks than unknowns.
_KINKS_PER_UNKNOWN = 2

_DirectSolver = Callable[[face.System], face.FaceStep]


class _State(NamedTuple):
    candidate: Candidate
    lipschitz: Array
    error_norm: Array
    face_dimension: Array
    """An estimate, if CG ran on the last face."""
    work: Work
    steps: Array
    """Those that count against the cap."""
    hit_a_kink: Array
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

    @property
    def name(self) -> str:
        return "dense PrimalSSN" if self.dense else "PrimalSSN with CG"

    def check(self, problem: Problem, curvature: Curvature, x: Array) -> None:
        if self.dense and x.size > MAX_DENSE_SIZE:
            raise ValueError(
                f"PrimalSSN(dense=True) takes at most {MAX_DENSE_SIZE} unknowns, but x has "
                f"{x.size}; use dense=False"
            )

    def solve(self, subproblem: Subproblem, state: None, active: Array) -> tuple[Solution, None]:
        if not self.dense:
            return self._iterate(subproblem, None, subproblem.pooled_metric(), active), None
        x, model = subproblem.x, subproblem.model
        block = model.matrix()
        if model.factor is None:
            model = model._replace(
                product=lambda v: (block @ v.ravel()).reshape(x.shape), product_cost=0
            )
        # Given a factor, the matrix may have no other use, and is then never formed.
        diagonal = jnp.diagonal(block) if model.factor is None else jnp.sum(model.factor**2, axis=0)
        shift = subproblem.regularization * subproblem.metric * jnp.ones_like(x)
        diagonal = jnp.maximum(diagonal.reshape(x.shape), _FLATTEST * subproblem.metric)
        metric = subproblem.penalty.pool(diagonal + shift)
        directly = _direct_solver(block, model.factor, shift, subproblem.penalty.separable)
        solution = self._iterate(subproblem._replace(model=model), directly, metric, active)
        return solution._replace(work=solution.work.plus_products(model.matrix_cost)), None

    def _iterate(
        self, subproblem: Subproblem, directly: _DirectSolver | None, metric: Array, active: Array
    ) -> Solution:
        # With exact solves, each kink takes a coordinate off the face for good, as in an active-set
        # method. Nearly collinear columns need one such step for each, so these are not counted.
        exact = directly is not None and subproblem.penalty.separable
        free_steps = _KINKS_PER_UNKNOWN * subproblem.x.size if exact else 0

        def iterate(state: _State) -> _State:
            # After a kink, the smaller face gets its own Newton step before it may grow again.
            at_cap = state.steps >= self.max_steps
            grow = state.running & (~state.hit_a_kink | at_cap | state.indefinite)
            descent = descend(subproblem, state.candidate, metric, state.lipschitz, grow)
            step = 1 / (descent.lipschitz * metric)
            candidate = sharpened(subproblem, descent.candidate, step)
            indefinite = state.indefinite | descent.concave

            error_norm = subproblem.error_norm(candidate.error)
            allowed = subproblem.allowed_error(candidate.y)
            # A small error says little about flat directions until a Newton step has seen them.
            accurate = grow & ~(error_norm > allowed) & (state.work.inner_steps > 0)
            running = state.running & ~(accurate | at_cap | indefinite)

            system = _face_system(subproblem, candidate, step)
            if directly is None:
                needed = allowed / error_norm
                newton, dimension = self._solve_by_cg(subproblem, system, needed, state, running)
            else:
                newton = directly(system)
                dimension = state.face_dimension
            search = projected_search(subproblem, candidate, step, newton, running)
            # A Newton step that stays on its face may leave nothing for another pass to do.
            error_norm = search.error_norm
            done = ~search.hit_a_kink & (error_norm <= subproblem.allowed_error(search.candidate.y))

            products = descent.trials + newton.cg_steps + search.trials
            work = Work(running, newton.cg_steps, products * subproblem.model.product_cost)
            free = search.left_the_face & (state.work.inner_steps - state.steps < free_steps)
            return _State(
                candidate=search.candidate,
                lipschitz=descent.lipschitz,
                error_norm=error_norm,
                face_dimension=dimension,
                work=state.work.plus(work),
                steps=state.steps + count(running & ~free),
                hit_a_kink=search.hit_a_kink,
                indefinite=indefinite | (running & newton.indefinite),
                running=running & ~done,
            )

        one, no = jnp.ones((), subproblem.x.dtype), jnp.array(False)
        start = _State(
            candidate=first_candidate(subproblem),
            lipschitz=one,
            error_norm=one,
            face_dimension=-one,
            work=Work.none(),
            steps=count(),
            hit_a_kink=no,
            indefinite=no,
            running=active,
        )
        end = while_loop(lambda state: state.running, iterate, start)
        return Solution(
            y=end.candidate.y,
            error_norm=end.error_norm,
            indefinite=end.indefinite,
            # Faces are found one by one whatever the regularisation, so more would not help.
            effort=0 * one,
            work=end.work,
        )

    def _solve_by_cg(
        self,
        subproblem: Subproblem,
        system: face.System,
        needed: Array,
        last: _State,
        active: Array,
    ) -> tuple[face.FaceStep, Array]:
        """The step and the face's dimension. Cutting the error by `needed` would do."""
        signs = probe(0, system.b)
        dimension, whole = sums(signs * system.projector(signs), signs * signs)
        # With no coordinate at a kink, there is no sign that the first face is the wrong one.
        expected = jnp.where(last.face_dimension < 0, whole, last.face_dimension)
        settled = jnp.abs(dimension - expected) < _SAME_DIMENSION
        enough = jnp.minimum(needed / 2, _LOOSEST_REDUCTION)
        reduction = jnp.where(settled, enough, _REDUCTION_ON_A_NEW_FACE)
        newton = face.solve_by_cg(
            system,
            tolerance=reduction * norm(system.projector(system.b)),
            # Exact CG ends within `size` steps; far past that it is chasing rounding errors.
            max_steps=min(self.max_cg_steps, 2 * system.b.size + 10),
            active=active,
            downhill=subproblem.model.may_be_indefinite,
        )
        return newton, dimension


def _direct_solver(
    block: Array, factor: Array | None, shift: Array, separable: bool
) -> _DirectSolver:
    """For `H = block + diag(shift)`, where `block` may be known as `factor.T @ factor`."""
    if factor is not None and separable:
        return lambda system: face.solve_by_qr(system, factor, shift)
    hessian = block + jnp.diag(shift.ravel())
    return lambda system: face.solve_directly(system, hessian, separable)


def _face_system(subproblem: Subproblem, at: Candidate, step: Array) -> face.System:
    jacobian = subproblem.penalty.prox_jacobian(at.y + step * at.subgradient, step)
    return face.System.of(
        subproblem.product, jacobian, step, at.error, subproblem.penalty.separable
    )
