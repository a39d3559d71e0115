"""Algorithm 4 of arXiv 2412.16535: semismooth Newton on the subproblem's dual."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.inner.base import Solution, Subproblem
from jaxprox.inner.dual import Dual, DualPoint, DualSolver, Multiplier
from jaxprox.numerics.cg import CGResult, conjugate_gradients
from jaxprox.numerics.search import backtrack
from jaxprox.numerics.vectors import LinearMap, dot, epsilon, norm, ratio
from jaxprox.objective.work import Work
from jaxprox.tracing.arrays import Numbers, cast_floats
from jaxprox.tracing.control import select, while_loop
from jaxprox.tracing.pytree import floats, static

# The steps that count as an effort of 1: more regularisation would have been cheaper.
_HARD_STEPS = 12
# The roundings by which a value of phi may be off.
_VALUE_ROUNDINGS = 10
# A step that changes z by this share is progress, even if it leaves the primal point as it was.
_DUAL_PROGRESS = 0.1
# Up to this condition number, float32's rounding is a few percent of the weakest curvature.
_FLOAT32_CONDITION = 2e5


class _State(NamedTuple):
    point: DualPoint
    gradient: Array
    image: Array
    error_norm: Array
    work: Work
    running: Array


class DualSSN(DualSolver):
    """The paper's inner solver, for a `Datafit` with an elementwise loss.

    A step solves `V s = -grad phi` by CG to `min(beta_bar, ||grad phi||^(1 + beta_hat))`, then
    backtracks by `beta_tilde` on Armijo's condition with `gamma`.
    """

    gamma: Numbers = floats(default=1e-4, kw_only=True)
    beta_bar: Numbers = floats(default=0.5, kw_only=True)
    beta_hat: Numbers = floats(default=0.3, kw_only=True)
    beta_tilde: Numbers = floats(default=0.8, kw_only=True)
    max_steps: int = static(default=200, kw_only=True)
    max_cg_steps: int = static(default=50, kw_only=True)

    def _violations(self) -> dict[str, Any]:
        return {
            "gamma must be in (0, 1/2)": ~((self.gamma > 0) & (self.gamma < 0.5)),
            "beta_bar must be in (0, 1)": ~((self.beta_bar > 0) & (self.beta_bar < 1)),
            "beta_hat must be in (0, 1]": ~((self.beta_hat > 0) & (self.beta_hat <= 1)),
            "beta_tilde must be in (0, 1)": ~((self.beta_tilde > 0) & (self.beta_tilde < 1)),
        }

    def solve(
        self, subproblem: Subproblem, state: Multiplier, active: Array
    ) -> tuple[Solution, Multiplier]:
        dual = Dual.of(subproblem)

        def assess(point: DualPoint, work: Work, moved: Array) -> _State:
            gradient, image = dual.gradient(point)
            error_norm = subproblem.error_norm(dual.adjoint(gradient))
            inaccurate = error_norm > subproblem.allowed_error(point.y)
            running = moved & inaccurate & (work.inner_steps < self.max_steps)
            return _State(point, gradient, image, error_norm, work.plus_products(2), running)

        def iterate(state: _State) -> _State:
            s, cg_steps = self._newton_direction(dual, state)
            point, moved = self._search(dual, state, s)
            return assess(point, state.work.plus(Work(1, cg_steps, 2 * cg_steps + 1)), moved)

        start = assess(dual.warm_start(state), Work(products=1), active)
        end = while_loop(lambda state: state.running, iterate, start)
        solution = Solution(
            y=end.point.y,
            error_norm=end.error_norm,
            indefinite=jnp.array(False),
            effort=jnp.asarray(end.work.inner_steps, subproblem.x.dtype) / _HARD_STEPS,
            work=end.work,
            image=end.image,
        )
        return solution, dual.multiplier(end.point)

    def _newton_direction(self, dual: Dual, state: _State) -> tuple[Array, Array]:
        """The direction and its CG steps. The test of accuracy is never in float32."""
        A, jacobian = dual.factors.A, dual.jacobian(state.point)

        def solve(curvature: LinearMap, active: Array) -> CGResult:
            return conjugate_gradients(
                lambda s: s + dual.root_weights * curvature(dual.root_weights * s),
                -state.gradient,
                tolerance=jnp.minimum(self.beta_bar, norm(state.gradient) ** (1 + self.beta_hat)),
                max_steps=self.max_cg_steps,
                active=active,
            )

        def in_full(u: Array) -> Array:
            return A.matvec(jacobian(dual.step * A.rmatvec(u)))

        if state.gradient.dtype == jnp.float32 or not A.orthonormal_rows:
            return solve(in_full, state.running)[:2]
        # With orthonormal rows this bounds the system's condition number.
        mild = jnp.max(dual.step) * jnp.max(dual.factors.weights) < _FLOAT32_CONDITION
        narrow = solve(_in_float32(dual, jacobian), state.running & mild)
        return select(mild, narrow, solve(in_full, state.running & ~mild))[:2]

    def _search(self, dual: Dual, state: _State, s: Array) -> tuple[DualPoint, Array]:
        """Armijo's search, at one product for all trials. Also says whether it made progress."""
        start, adjoint, slope = state.point, dual.adjoint(s), dot(state.gradient, s)
        value = dual.value(start)
        terms = jnp.abs(value) + dot(abs(start.primal_gradient), abs(start.y))
        rounding = _VALUE_ROUNDINGS * epsilon(s) * terms

        def trial(size: Array) -> tuple[Array, DualPoint]:
            point, rise = dual.along(start, s, adjoint, size)
            # Where rounding hides the decrease, the trapezoid rule on the slopes still sees it.
            trapezoid = size * (slope + rise / 2)
            change = jnp.where(-size * slope > rounding, dual.value(point) - value, trapezoid)
            return change <= self.gamma * size * slope, point

        size, end, _ = backtrack(
            trial, lambda size: self.beta_tilde * size, s.dtype, outcome=start, active=state.running
        )
        primal_moved = norm(size * adjoint) > epsilon(s) * norm(start.primal_gradient)
        dual_moved = norm(size * s) > _DUAL_PROGRESS * norm(start.z)
        return select(size > 0, end, start), primal_moved | dual_moved


def _in_float32(dual: Dual, jacobian: LinearMap) -> LinearMap:
    """`A U A^T / mu-hat`, with both products in float32."""
    A, longest = cast_floats(dual.factors.A, jnp.float32), jnp.max(dual.step)

    def product(u: Array) -> Array:
        # Both operands are of size one, and so within float32's range.
        size = norm(u)
        pulled = A.rmatvec(ratio(u, size).astype(jnp.float32)).astype(u.dtype)
        change = jacobian(dual.step / longest * pulled).astype(jnp.float32)
        return size * longest * A.matvec(change).astype(u.dtype)

    return product
