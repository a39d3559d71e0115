"""Nonlinear CG on the subproblem's dual, with near-exact line searches.

It stops on the duality gap and forms no error vector, so it does not serve the paper's methods.
"""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.inner.base import Solution, Subproblem
from jaxprox.inner.dual import Dual, DualPoint, DualSolver, Multiplier
from jaxprox.numerics.search import near_exact_search
from jaxprox.numerics.vectors import probe, ratio, sums
from jaxprox.objective.work import Work
from jaxprox.tracing.control import count, select, while_loop

# While ||grad phi|| is below this share of the step's norm, y - x is a descent direction.
_DESCENT_SHARE = 0.9
# The dual gradient understates the primal error, so it must be this share of the accuracy asked.
_ACCURACY_SHARE = 0.1


class _State(NamedTuple):
    point: DualPoint
    image: Array
    gradient: Array
    gradient_square: Array
    """Preconditioned."""
    direction: Array
    steps: Array
    """-1 is the search towards the last subproblem's multiplier."""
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
        dual, signs = Dual.of(subproblem), probe(0, subproblem.x)
        weights = dual.factors.weights

        def iterate(last: _State) -> _State:
            point, moved = _search(dual, last)
            gradient, image = dual.gradient(point)
            step = point.y - subproblem.x
            step_square, trace = sums(
                step * (step / dual.step), signs * dual.jacobian(point)(signs)
            )

            # The diagonal of phi's Hessian if A's rows were alike; the metric fixes their size.
            per_weight = ratio(jnp.abs(trace) / subproblem.regularization, dual.total_weight)
            steepest = -gradient / (1 + per_weight * weights)
            error_square, slope, change, old_slope = sums(
                gradient * gradient,
                steepest * gradient,
                steepest * (last.gradient - gradient),
                last.direction * gradient,
            )
            weight = jnp.maximum(ratio(change, last.gradient_square), 0)
            descends = slope + weight * old_slope < 0
            direction = jnp.where(descends, steepest + weight * last.direction, steepest)

            # The duality gap is half of `error_square`.
            asked = _ACCURACY_SHARE * subproblem.accuracy.absolute
            inaccurate = error_square > jnp.maximum(_DESCENT_SHARE**2 * step_square, asked**2)
            running = inaccurate & (moved | (last.steps < 0)) & (last.steps + 1 < self.max_steps)
            return _State(point, image, gradient, -slope, direction, last.steps + 1, running)

        zeros, zero = jnp.zeros_like(weights), jnp.zeros((), weights.dtype)
        cold, warm = dual.at(zeros, subproblem.gradient), dual.z_of(state)
        start = _State(cold, zeros, zeros, zero, warm, count(-1), active)
        end = while_loop(lambda state: state.running, iterate, start)
        steps = jnp.maximum(end.steps, 0)
        solution = Solution(
            y=end.point.y,
            error_norm=zero + jnp.nan,
            indefinite=jnp.array(False),
            effort=steps.astype(zero.dtype) / self.hard_steps,
            work=Work(inner_steps=count(1), cg_steps=steps, products=2 * steps + 2),
            image=end.image,
        )
        return solution, dual.multiplier(end.point)


def _search(dual: Dual, last: _State) -> tuple[DualPoint, Array]:
    """Minimise phi along the direction, at one product. Also says whether the point has moved."""
    start, s = last.point, last.direction
    adjoint = dual.adjoint(s)
    length_square, own_slope = sums(s * s, s * start.z)
    pull, curvature = sums(
        adjoint * (start.y - dual.subproblem.x), adjoint * dual.jacobian(start)(dual.step * adjoint)
    )
    slope = own_slope - pull
    newton_size = ratio(-slope, length_square + curvature)
    size = near_exact_search(
        lambda size: dual.along(start, s, adjoint, size)[1],
        slope=slope,
        first_size=jnp.where(last.steps < 0, 1, newton_size),
        active=last.running,
    )
    return select(size > 0, dual.along(start, s, adjoint, size)[0], start), size > 0
