"""The default method's solvers of the dual: near-exact searches along CG or Newton directions.

They stop on the duality gap and form no error vector, so they do not serve the paper's methods.
"""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import jax.scipy.linalg as jsl
from jax import Array

from jaxprox.inner.base import Solution, Subproblem, Work
from jaxprox.inner.dual import Dual, DualPoint, DualSolver
from jaxprox.linalg.vectors import LinearMap, dot, epsilon, norm, probe, ratio
from jaxprox.tracing.control import count, select, while_loop

_MAX_TRIALS = 20


class _State(NamedTuple):
    point: DualPoint
    gradient: Array
    image: Array
    direction: "_Direction"
    steps: Array
    running: Array


class _Direction(NamedTuple):
    s: Array
    gradient: Array
    energy: Array
    """The gradient that s was chosen at, and its preconditioned square."""


class DualCG(DualSolver):
    """Preconditioned Polak-Ribiere: SSN's CG, with the prox's Jacobian renewed at each iteration.

    While the support still changes this takes about a quarter of SSN's products.
    """

    hard_steps: ClassVar[int] = 24
    max_steps: ClassVar[int] = 300

    def solve(self, subproblem: Subproblem, state: Array, active: Array) -> Solution:
        dual = Dual.of(subproblem)

        def is_rough(point: DualPoint, gradient: Array) -> Array:
            # The gap is ||grad phi||^2 / 2. Below the first bound, y - x is a descent direction.
            enough = 0.9 * norm((point.y - subproblem.x) / jnp.sqrt(dual.step))
            return norm(gradient) > jnp.maximum(enough, 0.1 * subproblem.accuracy.absolute)

        def iterate(state: _State) -> _State:
            jacobian = dual.jacobian(state.point)
            direction = self._direction(dual, jacobian, state.gradient, state.direction)
            point = _search(dual, state.point, jacobian, direction, state.running)
            gradient, image = dual.gradient(point)
            running = is_rough(point, gradient) & (state.steps + 1 < self.max_steps)
            return _State(point, gradient, image, direction, state.steps + 1, running)

        point, zero = dual.warm_start(state), jnp.zeros((), state.dtype)
        gradient, image = dual.gradient(point)
        running = active & is_rough(point, gradient)
        first = _Direction(gradient, gradient, zero)
        start = _State(point, gradient, image, first, count(), running)
        end = while_loop(lambda state: state.running, iterate, start)
        strain, no = (zero + end.steps) / self.hard_steps, jnp.array(False)
        work, multiplier = self._work(end.steps, state.size), dual.multiplier(end.point)
        return Solution(end.point.y, zero + jnp.nan, no, strain, work, multiplier, end.image)

    def _direction(
        self, dual: Dual, jacobian: LinearMap, gradient: Array, last: _Direction
    ) -> _Direction:
        steepest = -gradient / _diagonal(dual.sub, jacobian)
        weight = ratio(dot(steepest, last.gradient - gradient), last.energy)
        s = steepest + jnp.maximum(weight, 0) * last.s
        s = jnp.where(dot(s, gradient) < 0, s, steepest)
        return _Direction(s, gradient, -dot(steepest, gradient))

    def _work(self, steps: Array, rows: int) -> Work:
        return Work(count(1), steps, 2 * steps + 2)


class DualCholesky(DualCG):
    """SSN with a factorised Hessian, for a dense matrix of few rows and a separable penalty."""

    hard_steps: ClassVar[int] = 20
    max_steps: ClassVar[int] = 30

    def _direction(
        self, dual: Dual, jacobian: LinearMap, gradient: Array, last: _Direction
    ) -> _Direction:
        weights = jnp.sqrt(jacobian(dual.step * jnp.ones_like(dual.sub.x)))
        columns = dual.root[:, None] * dual.sub.model.operator.columns() * weights
        hessian = columns @ columns.T
        # The second term keeps the factorisation from failing on rounding.
        hessian += jnp.diag(1 + 16 * epsilon(gradient) * jnp.diagonal(hessian))
        s = -jsl.cho_solve(jsl.cho_factor(hessian, lower=True), gradient)
        return _Direction(s, gradient, last.energy)

    def _work(self, steps: Array, rows: int) -> Work:
        return Work(steps, count(), (rows + 2) * steps + 2)


def _diagonal(sub: Subproblem, jacobian: LinearMap) -> Array:
    """The diagonal of phi's Hessian if A's rows were alike; the metric fixes their size."""
    weights, signs = sub.model.weights, probe(0, sub.x)
    trace = jnp.abs(dot(signs, jacobian(signs))) / sub.regularization
    return 1 + ratio(trace, jnp.sum(weights)) * weights


class _Bracket(NamedTuple):
    size: Array
    low: tuple[Array, Array]
    high: tuple[Array, Array]
    """`low` and `high` are sizes with their slopes, on either side of the minimiser."""
    point: DualPoint
    trials: Array
    running: Array


def _search(
    dual: Dual, start: DualPoint, jacobian: LinearMap, direction: _Direction, active: Array
) -> DualPoint:
    """A near-exact search, at one product: a semismooth Newton step, then secants."""
    s = direction.s
    pull, slope = dual.adjoint(s), dot(s, direction.gradient)

    def narrow(bracket: _Bracket) -> _Bracket:
        point, rise = dual.along(start, s, pull, bracket.size)
        here = (bracket.size, slope + rise)
        low, high = select(here[1] < 0, (here, bracket.high), (bracket.low, here))
        between = low[0] + (high[0] - low[0]) * jnp.clip(low[1] / (low[1] - high[1]), 0.1, 0.9)
        beyond = bracket.size * jnp.minimum(4, ratio(-slope, rise, 4))
        running = (jnp.abs(here[1]) > -0.1 * slope) & (bracket.trials < _MAX_TRIALS)
        size = jnp.where(jnp.isfinite(high[0]), between, beyond)
        return _Bracket(size, low, high, point, bracket.trials + 1, running)

    zero = jnp.zeros_like(slope)
    newton = ratio(-slope, dot(s, s) + dot(pull, jacobian(dual.step * pull)))
    first = _Bracket(newton, (zero, slope), (zero + jnp.inf, zero), start, count(1), active)
    return while_loop(lambda bracket: bracket.running, narrow, first).point
