"""The default method's step rule."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.curvature import DatafitHessian, ShiftedHessian
from jaxprox.curvature.base import Curvature, Request
from jaxprox.inner.base import Accuracy, InnerSolver, Solution
from jaxprox.linalg.search import accelerating, backtrack
from jaxprox.linalg.vectors import dot, epsilon, ratio
from jaxprox.methods.base import Method, Situation
from jaxprox.methods.choices import choose_inner, suits_splitting
from jaxprox.methods.newton import Decision, Newton, Solve
from jaxprox.methods.splitting import OpenedBySplitting
from jaxprox.objective.problem import Problem

_ARMIJO = 1e-4
_FIRST = 0.1
_RELIEF = 0.2


class _Damping(NamedTuple):
    regularization: Array
    """mu, in the metric; NaN before the first step."""
    caution: Array
    scaled_residual: Array
    """At the last step's start, if that step went well; else NaN."""


class ProxNewton(Newton):
    """The default: proximal Newton with nothing to tune.

    It regularises with a multiple of the Hessian's diagonal, so that units do not matter. The
    multiple falls after a full step whose subproblem was cheap, and rises after a shortened one.
    The curvature model and the inner solver follow from the problem's shape and declared
    properties, unless `curvature=` or `inner=` is given.
    """

    uses_metric: ClassVar[bool] = True

    def _resolve(self, problem: Problem, x: Array) -> Method:
        newton = super()._resolve(problem, x)
        if self.curvature is None and self.inner is None and suits_splitting(problem, x):
            return OpenedBySplitting(newton)
        return newton

    def _default_curvature(self, problem: Problem) -> Curvature:
        return DatafitHessian(clip=True) if problem.is_datafit else ShiftedHessian(on_face=True)

    def _default_inner(self, problem: Problem, curvature: Curvature, x: Array) -> InnerSolver:
        return choose_inner(problem, curvature, x)

    def _init_rule(self, x: Array) -> _Damping:
        unset = jnp.full((), jnp.nan, x.dtype)
        return _Damping(unset, unset, unset)

    def _resume(self, state: Any, regularization: Array) -> Any:
        """`state`, set to go on with this regularisation."""
        return state._replace(rule=state.rule._replace(regularization=regularization))

    def _request(self, situation: Situation, rule_state: _Damping) -> Request:
        scaling = situation.gauge.scaling
        first = jnp.minimum(1, 1e3 * _distance(situation))
        caution = jnp.where(jnp.isnan(rule_state.caution), first, rule_state.caution)
        return Request(scaling.metric, scaling.hessian, 0.0, caution, situation.active)

    def _decide(self, situation: Situation, solve: Solve, state: Any) -> Decision:
        problem, point, gauge, _, active = situation
        regularization = _regularization(situation, state.rule)
        # Tighten as the solution nears, for a superlinear rate, but never far past the tolerance.
        forcing = jnp.minimum(jnp.sqrt(_distance(situation)), 0.1)
        forcing = jnp.maximum(forcing, jnp.minimum(0.6 / gauge.excess, 0.5))
        accuracy = Accuracy(0.0, forcing * gauge.scaled_residual)
        solution = solve(regularization, accuracy, active)

        direction = solution.y - point.x
        objective = problem.along(point, direction, solution.image)
        penalty_change = problem.penalty.finite_value(solution.y) - (point.fun - point.smooth)
        gain = jnp.maximum(-dot(point.gradient, direction) - penalty_change, 0)

        def sufficient(size: Array) -> tuple[Array, None]:
            return objective(size) <= point.fun - _ARMIJO * size * gain + gauge.noise, None

        size = backtrack(sufficient, accelerating, point.x.dtype, active=active).size
        curvature = ratio(gain, dot(direction, gauge.scaling.metric * direction))
        caution = self._request(situation, state.rule).caution
        used = _Damping(regularization, caution, gauge.scaled_residual)
        return Decision(solution, size, regularization, _adapt(used, solution, size, curvature))


def _distance(situation: Situation) -> Array:
    """A number in [0, 1] that falls to zero at a solution, whatever the units."""
    gauge = situation.gauge
    return ratio(gauge.scaled_residual, gauge.scaled_residual + gauge.reach, 1)


def _regularization(situation: Situation, last: _Damping) -> Array:
    # After a good step, falling with the residual keeps the convergence superlinear.
    fall = jnp.fmin(situation.gauge.scaled_residual / last.scaled_residual / _RELIEF, 1)
    wanted = jnp.where(
        jnp.isnan(last.regularization),
        _FIRST * _distance(situation),
        last.regularization * jnp.maximum(fall, 0.1),
    )
    eps = epsilon(wanted)
    return jnp.clip(wanted, eps, eps**-2)


def _adapt(used: _Damping, solution: Solution, size: Array, curvature: Array) -> _Damping:
    """The next step's damping; `curvature` is the model's along this step, in the metric."""
    full = (size == 1) & ~solution.indefinite
    easy = full & (solution.strain <= 2 * _RELIEF)
    # This much more curvature would have cut the step about as the search did.
    missing = curvature * (1 / jnp.maximum(size, 1e-6) - 1) / 2
    raised = jnp.fmax(used.regularization * jnp.where(size > 0, 2, 10), missing)
    return _Damping(
        jnp.where(full, used.regularization * jnp.clip(solution.strain, _RELIEF, 1), raised),
        jnp.where(full, 0.3 * used.caution, 1),
        jnp.where(easy, used.scaled_residual, jnp.nan),
    )
