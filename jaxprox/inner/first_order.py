"""Proximal gradient and FISTA on the subproblem."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.inner.base import InnerSolver, Solution, Subproblem, Work
from jaxprox.inner.descent import Candidate, descend, first_candidate
from jaxprox.linalg.momentum import next_momentum
from jaxprox.linalg.vectors import dot, epsilon, norm
from jaxprox.objective.problem import Problem
from jaxprox.tracing.control import count, while_loop
from jaxprox.tracing.pytree import static


class _State(NamedTuple):
    current: Candidate
    ahead: Candidate
    momentum: Array
    lipschitz: Array
    error_norm: Array
    steps: Array
    trials: Array
    indefinite: Array
    running: Array


class ProxGradient(InnerSolver):
    """Proximal gradient with backtracking: one Hessian product an iteration."""

    max_steps: int = static(default=5000, kw_only=True)

    def init(self, problem: Problem, x: Array) -> Array:
        return jnp.ones((), x.dtype)

    def solve(self, subproblem: Subproblem, state: Array, active: Array) -> Solution:
        metric = subproblem.pooled_metric()

        def iterate(state: _State) -> _State:
            descent = descend(subproblem, state.ahead, metric, state.lipschitz, state.running)
            new, old = descent.candidate, state.current
            uphill = dot(metric * (state.ahead.y - new.y), new.y - old.y) > 0
            momentum, weight = self._momentum(state.momentum, uphill)
            # The quadratic's gradient is affine, so extrapolating it costs no product.
            ahead = jax.tree.map(lambda a, b: a + weight * (a - b), new, old)
            error_norm = subproblem.error_norm(new.gradient + new.subgradient)
            moved = norm(new.y - state.ahead.y) > epsilon(new.y) * norm(new.y) / 2
            inaccurate = error_norm > subproblem.allowed_error(new.y)
            steps = state.steps + 1
            running = inaccurate & moved & ~descent.concave & (steps < self.max_steps)
            return _State(
                new, ahead, momentum, descent.lipschitz, error_norm,
                steps, state.trials + descent.trials, descent.concave, running,
            )  # fmt: skip

        first, one = first_candidate(subproblem), jnp.ones_like(state)
        start = _State(
            first, first, one, state / 2, one * jnp.nan, count(), count(), jnp.array(False), active
        )
        end = while_loop(lambda state: state.running, iterate, start)
        work = Work(end.steps, count(), end.trials * subproblem.model.cost)
        strain = one * end.steps / (self.max_steps / 2)
        return Solution(end.current.y, end.error_norm, end.indefinite, strain, work, end.lipschitz)

    def _momentum(self, momentum: Array, restart: Array) -> tuple[Array, Any]:
        return momentum, 0.0


class FISTA(ProxGradient):
    """FISTA with backtracking and adaptive restart: one Hessian product an iteration."""

    def _momentum(self, momentum: Array, restart: Array) -> tuple[Array, Any]:
        return next_momentum(momentum, restart)
