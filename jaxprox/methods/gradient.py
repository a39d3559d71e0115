"""Proximal gradient and FISTA."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.inner.base import Work
from jaxprox.linalg.momentum import next_momentum
from jaxprox.linalg.search import backtrack
from jaxprox.linalg.vectors import dot, norm, ratio
from jaxprox.methods.base import Method, Move, Report, Situation, make_move
from jaxprox.objective.problem import Point, Problem
from jaxprox.tracing.control import count, select, when
from jaxprox.tracing.pytree import static

_GROWTH = 1.02


class _State(NamedTuple):
    reached: Point
    """The last iterate, but with the gradient of the point that it was stepped from."""
    ahead: Array
    """The extrapolated point."""
    ahead_image: Any
    momentum: Array
    step: Array
    """NaN before the first step."""


class ProxGradient(Method):
    """Proximal gradient with backtracking; with `accelerate`, FISTA with adaptive restart.

    A step costs one gradient, or two products. The step size grows again where f is flatter.
    """

    default_max_steps: ClassVar[int] = 100_000
    patience: ClassVar[int] = 200
    estimates_points: ClassVar[bool] = True

    accelerate: bool = static(default=True)

    def _init(self, problem: Problem, x: Array) -> _State:
        image = jnp.zeros(problem.f.loss.shape, x.dtype) if problem.is_datafit else None
        unset = jnp.full((), jnp.nan, x.dtype)
        return _State(Point(x, unset, unset, x, image), x, image, jnp.ones_like(unset), unset)

    def _estimate(self, state: _State) -> Point:
        # The gradient at the iterate itself would cost a third product a step.
        return state.reached

    def _step(self, situation: Situation, state: _State) -> Move:
        problem, point, gauge, _, active = situation
        first = jnp.isnan(state.step)
        state = when(first, lambda state: _start(problem, point, state), state)
        base = problem.evaluate(state.ahead, state.ahead_image)

        def trial(size: Array) -> tuple[Array, tuple[Point, Array]]:
            step = size * state.step
            x = problem.penalty.prox(base.x - step * base.gradient, step)
            image, change = problem.image(x), x - base.x
            smooth, allowed = problem.smooth(x, image), dot(change, change) / (2 * step)
            excess = smooth - base.smooth - dot(base.gradient, change)
            resolved = allowed > 10 * gauge.noise
            passed = excess <= allowed + gauge.noise
            if problem.is_datafit:
                # Slopes of the loss show the curvature long after rounding hides it in the values.
                slopes = problem.f.loss.gradient(image) - problem.f.loss.gradient(base.image)
                passed &= resolved | (dot(slopes, image - base.image) <= 2 * allowed)
            reached = Point(
                x, smooth, smooth + problem.penalty.finite_value(x), base.gradient, image
            )
            return passed, (reached, resolved | problem.is_datafit)

        usable = jnp.isfinite(base.smooth + norm(base.gradient))
        size, (reached, informed), trials = backtrack(
            trial, lambda size: size / 2, point.x.dtype,
            outcome=(point, usable), active=active & usable,
        )  # fmt: skip
        # Momentum can leave the domain of f; the iterate then stays, and restarts.
        reached = select(size > 0, reached, point)
        step = state.step * jnp.where(size > 0, size * jnp.where(informed, _GROWTH, 1), 1)
        change = reached.x - point.x
        restart = (size == 0) | (dot(base.x - reached.x, change) > 0) | (not self.accelerate)
        momentum, weight = next_momentum(state.momentum, restart)
        ahead, ahead_image = jax.tree.map(
            lambda new, old: new + weight * (new - old),
            (reached.x, reached.image),
            (point.x, point.image),
        )
        products = count(first) * problem.cost + 1 + trials * problem.is_datafit
        return make_move(
            reached.x,
            _State(reached, ahead, ahead_image, momentum, step),
            Report(size * state.step, norm(change)),
            Work(products=products),
        )


def _start(problem: Problem, point: Point, state: _State) -> _State:
    """Take the first step size from the Hessian's size along the residual."""
    direction = point.x - problem.penalty.prox(point.x - point.gradient, jnp.ones_like(point.fun))
    direction = jnp.where(norm(direction) > 0, direction, point.gradient)
    direction = ratio(direction, norm(direction))
    step = ratio(1, norm(problem.hessian(point)(direction)), 1)
    return state._replace(ahead=point.x, ahead_image=point.image, step=step)
