"""Proximal gradient and FISTA on the subproblem."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.inner.base import InnerSolver, Solution, Subproblem
from jaxprox.inner.descent import Candidate, descend, first_candidate
from jaxprox.numerics.momentum import next_momentum
from jaxprox.numerics.vectors import dot, epsilon, norm
from jaxprox.objective.problem import Problem
from jaxprox.objective.work import Work
from jaxprox.tracing.control import while_loop
from jaxprox.tracing.pytree import static


class _State(NamedTuple):
    current: Candidate
    ahead: Candidate
    """The extrapolated point."""
    momentum: Array
    lipschitz: Array
    error_norm: Array
    work: Work
    indefinite: Array
    running: Array


class ProxGradient(InnerSolver):
    """Proximal gradient with backtracking: one Hessian product an iteration."""

    max_steps: int = static(default=5000, kw_only=True)

    def init(self, problem: Problem, x: Array) -> Array:
        """The state is a bound on the curvature, in the metric."""
        return jnp.ones((), x.dtype)

    def solve(self, subproblem: Subproblem, state: Array, active: Array) -> tuple[Solution, Array]:
        metric = subproblem.pooled_metric()

        def iterate(state: _State) -> _State:
            descent = descend(subproblem, state.ahead, metric, state.lipschitz, state.running)
            new, old = descent.candidate, state.current
            uphill = dot(metric * (state.ahead.y - new.y), new.y - old.y) > 0
            momentum, weight = self._momentum(state.momentum, uphill)
            error_norm = subproblem.error_norm(new.error)
            moved = norm(new.y - state.ahead.y) > epsilon(new.y) * norm(new.y) / 2
            inaccurate = error_norm > subproblem.allowed_error(new.y)
            products = descent.trials * subproblem.model.product_cost
            work = state.work.plus(Work(inner_steps=1, products=products))
            return _State(
                current=new,
                # The quadratic's gradient is affine, so extrapolating it costs no product.
                ahead=jax.tree.map(lambda a, b: a + weight * (a - b), new, old),
                momentum=momentum,
                lipschitz=descent.lipschitz,
                error_norm=error_norm,
                work=work,
                indefinite=descent.concave,
                running=inaccurate & moved & ~descent.concave & (work.inner_steps < self.max_steps),
            )

        first, one = first_candidate(subproblem), jnp.ones_like(state)
        start = _State(
            current=first,
            ahead=first,
            momentum=one,
            # Backtracking only raises the bound, so each subproblem tries a lower one.
            lipschitz=state / 2,
            error_norm=one * jnp.nan,
            work=Work.none(),
            indefinite=jnp.array(False),
            running=active,
        )
        end = while_loop(lambda state: state.running, iterate, start)
        solution = Solution(
            y=end.current.y,
            error_norm=end.error_norm,
            indefinite=end.indefinite,
            effort=jnp.asarray(end.work.inner_steps, one.dtype) / (self.max_steps / 2),
            work=end.work,
        )
        return solution, end.lipschitz

    def _momentum(self, momentum: Array, restart: Array) -> tuple[Array, Array | float]:
        return momentum, 0.0


class FISTA(ProxGradient):
    """FISTA with backtracking and adaptive restart: one Hessian product an iteration."""

    def _momentum(self, momentum: Array, restart: Array) -> tuple[Array, Array | float]:
        return next_momentum(momentum, restart)
