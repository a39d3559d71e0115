"""Nonlinear CG on the subproblem's dual, with near-exact line searches.

It stops on the duality gap and forms no error vector, so it does not serve the paper's methods.
"""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.inner.base import Solution, Subproblem
from jaxprox.inner.dual import Dual, DualPoint, DualSolver, Multiplier
from jaxprox.linalg.search import near_exact_search
from jaxprox.linalg.vectors import LinearMap, dot, norm, probe, ratio
from jaxprox.objective.work import Work
from jaxprox.tracing.control import count, while_loop

# While ||grad phi|| is below this share of the step's norm, y - x is a descent direction.
_DESCENT_SHARE = 0.9
# The dual gradient understates the primal error, so it must be this share of the accuracy asked.
_ACCURACY_SHARE = 0.1


class _Direction(NamedTuple):
    s: Array
    gradient: Array
    """The gradient that s was chosen at."""
    gradient_square: Array
    """Its square, preconditioned."""


class _State(NamedTuple):
    point: DualPoint
    gradient: Array
    image: Array
    direction: _Direction
    steps: Array
    running: Array


class DualCG(DualSolver):
    """Preconditioned Polak-Ribiere: SSN's CG, with the prox's Jacobian renewed at each iteration.

    While the support still changes this takes about a quarter of SSN's products.
    """

    hard_steps: ClassVar[int] = 24
    """The steps that count as an effort of 1."""
    max_steps: ClassVar[int] = 300
    """By then, more regularisation is a quicker cure than more steps."""

    def solve(
        self, subproblem: Subproblem, state: Multiplier, active: Array
    ) -> tuple[Solution, Multiplier]:
        dual = Dual.of(subproblem)

        def is_inaccurate(point: DualPoint, gradient: Array) -> Array:
            """The duality gap is `||grad phi||^2 / 2`."""
            descent = _DESCENT_SHARE * norm((point.y - subproblem.x) / jnp.sqrt(dual.step))
            asked = _ACCURACY_SHARE * subproblem.accuracy.absolute
            return norm(gradient) > jnp.maximum(descent, asked)

        def iterate(state: _State) -> _State:
            jacobian = dual.jacobian(state.point)
            direction = self._direction(dual, jacobian, state.gradient, state.direction)
            point = _search(dual, state.point, jacobian, direction, state.running)
            gradient, image = dual.gradient(point)
            running = is_inaccurate(point, gradient) & (state.steps + 1 < self.max_steps)
            return _State(point, gradient, image, direction, state.steps + 1, running)

        point, zero = dual.warm_start(state), jnp.zeros((), subproblem.x.dtype)
        gradient, image = dual.gradient(point)
        running = active & is_inaccurate(point, gradient)
        first = _Direction(gradient, gradient, zero)
        start = _State(point, gradient, image, first, count(), running)
        end = while_loop(lambda state: state.running, iterate, start)
        solution = Solution(
            y=end.point.y,
            error_norm=zero + jnp.nan,
            indefinite=jnp.array(False),
            effort=end.steps.astype(zero.dtype) / self.hard_steps,
            work=Work(inner_steps=count(1), cg_steps=end.steps, products=2 * end.steps + 2),
            image=end.image,
        )
        return solution, dual.multiplier(end.point)

    def _direction(
        self, dual: Dual, jacobian: LinearMap, gradient: Array, last: _Direction
    ) -> _Direction:
        steepest = -gradient / _preconditioner(dual, jacobian)
        weight = ratio(dot(steepest, last.gradient - gradient), last.gradient_square)
        s = steepest + jnp.maximum(weight, 0) * last.s
        s = jnp.where(dot(s, gradient) < 0, s, steepest)
        return _Direction(s, gradient, -dot(steepest, gradient))


def _preconditioner(dual: Dual, jacobian: LinearMap) -> Array:
    """The diagonal of phi's Hessian if A's rows were alike; the metric fixes their size."""
    weights, signs = dual.factors.weights, probe(0, dual.subproblem.x)
    trace = jnp.abs(dot(signs, jacobian(signs))) / dual.subproblem.regularization
    return 1 + ratio(trace, jnp.sum(weights)) * weights


def _search(
    dual: Dual, start: DualPoint, jacobian: LinearMap, direction: _Direction, active: Array
) -> DualPoint:
    """Minimise phi along `direction`, at one product, from a semismooth Newton step."""
    s = direction.s
    adjoint, slope = dual.adjoint(s), dot(s, direction.gradient)
    curvature = dot(s, s) + dot(adjoint, jacobian(dual.step * adjoint))
    return near_exact_search(
        lambda size: dual.along(start, s, adjoint, size),
        slope=slope,
        first_size=ratio(-slope, curvature),
        start=start,
        active=active,
    )
