"""An opening phase of Douglas-Rachford splitting, for operators with orthonormal rows.

Where the support nearly fills the rows, Newton's subproblems are ill conditioned and their faces
keep changing. Splitting finds the face in a fraction of the products.
"""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.inner.base import Work
from jaxprox.linalg.vectors import LinearMap, epsilon, norm, ratio
from jaxprox.methods.base import Method, Move, Report, Situation, make_move
from jaxprox.objective.problem import Problem
from jaxprox.tracing.arrays import cast_floats
from jaxprox.tracing.control import count, fori_loop, when

# The step that damps the slowest error critically is ||change in x|| / ||change in subgradient||.
# The residual weighs faster errors more, and falls soonest at this share of it.
_STEP_SHARE = 0.68
_MIN_WINDOW, _MAX_WINDOW = 10, 100
_MAX_ITERATIONS = 10_000
_HANDOVER_EXCESS = 2.0
_HANDOVER_IDLE = 5


class _Splitting(NamedTuple):
    subgradient: Array
    image: Array
    """`A x` at the prox of f, which stays near the data while that of x need not."""
    step: Array
    iterations: Array


class _State(NamedTuple):
    splitting: _Splitting
    opening: Array
    newton: Any


class OpenedBySplitting(Method):
    """Windows of splitting iterations, each one step, until `newton` can finish sooner."""

    uses_metric: ClassVar[bool] = True
    patience: ClassVar[int] = Method.patience + _HANDOVER_IDLE

    newton: Any

    def _init(self, problem: Problem, x: Array) -> _State:
        image, zero = jnp.zeros(problem.f.loss.shape, x.dtype), jnp.zeros((), x.dtype)
        splitting = _Splitting(jnp.zeros_like(x), image, zero, count())
        return _State(splitting, jnp.array(True), self.newton._init(problem, x))

    def _step(self, situation: Situation, state: _State) -> Move:
        opening = (
            state.opening
            & (situation.gauge.excess > _HANDOVER_EXCESS)
            & (situation.idle < _HANDOVER_IDLE)
            & (state.splitting.iterations < _MAX_ITERATIONS)
        )
        state = state._replace(opening=opening)
        splits, finishes = situation.active & opening, situation.active & ~opening

        def split(_: Move) -> Move:
            move = _window(situation._replace(active=splits), state.splitting)
            # The splitting's step shows how weak the weakest curvature is.
            regularization = 0.01 / (move.state.step * jnp.mean(situation.gauge.scaling.metric))
            newton = self.newton._resume(state.newton, regularization)
            return move._replace(state=state._replace(splitting=move.state, newton=newton))

        def finish(_: Move) -> Move:
            move = self.newton._step(situation._replace(active=finishes), state.newton)
            return move._replace(state=state._replace(newton=move.state))

        stay = make_move(situation.point.x, state, Report(), Work())
        return when(finishes, finish, when(splits, split, stay))


def _start(situation: Situation) -> _Splitting:
    """A state that is a fixed point if x is a solution, so that warm starts are kept."""
    problem, point, gauge, _, _ = situation
    unit = 1 / jnp.mean(gauge.scaling.metric)
    v = point.x - unit * point.gradient
    subgradient = (v - problem.penalty.prox(v, unit)) / unit
    step = ratio(gauge.reach * jnp.sqrt(unit), norm(subgradient), unit)
    return _Splitting(subgradient, point.image, jnp.minimum(step, unit / epsilon(v)), count())


def _window(situation: Situation, last: _Splitting) -> Move:
    """Iterate at one step size, then choose the next from how far x and its subgradient moved."""
    problem, x = situation.problem, situation.point.x
    A, loss, prox = problem.f.A, problem.f.loss, problem.penalty.prox
    last = when(last.iterations == 0, lambda _: _start(situation), last)
    step = last.step
    # The slower a run converges, the less damping it wants.
    relaxation = jnp.clip(2 - 25 / (last.iterations + 1).astype(x.dtype), 1.6, 1.98)

    def iterate(carry: tuple[Array, Array], forward: LinearMap, backward: LinearMap) -> tuple:
        v, image = carry
        y = prox(v, step)
        reflected = forward(2 * y - v)
        # The prox of the loss's quadratic bound at the last image.
        slope, curvature = loss.gradient(image), loss.majorant(image)
        image += (reflected - image - step * slope) / (1 + step * curvature)
        correction = backward(image - reflected)
        products = (2 * y - v, reflected), (image - reflected, correction)
        return (v + relaxation * (y - v + correction), image), products

    # Longer windows later on let slow errors, not oscillations, set the step.
    length = count(jnp.clip(last.iterations // 10, _MIN_WINDOW, _MAX_WINDOW) * situation.active)
    carry, done, maps = (x + step * last.subgradient, last.image), 0, (A.matvec, A.rmatvec)
    if x.dtype != jnp.float32:
        carry, (forward, backward) = iterate(carry, *maps)
        narrow = cast_floats(A, jnp.float32)
        done, maps = 1, (_near(narrow.matvec, *forward), _near(narrow.rmatvec, *backward))
    v, image = fori_loop(count(done), length, lambda _, c: iterate(c, *maps)[0], carry)
    y = prox(v, step)
    subgradient = (v - y) / step
    wanted = ratio(_STEP_SHARE * norm(y - x), norm(subgradient - last.subgradient), step)
    following = jnp.sqrt(step) * jnp.sqrt(jnp.clip(wanted, step / 100, step * 100))
    state = _Splitting(subgradient, image, following, last.iterations + length)
    return make_move(y, state, Report(step, norm(y - x)), Work(length, 0, 2 * length))


def _near(product: LinearMap, anchor: Array, image: Array) -> LinearMap:
    """A float32 `product`, made accurate near an `anchor` whose `image` is known in float64.

    Only the difference from the anchor is rounded, and that vanishes as the iteration converges.
    """
    # This keeps the difference within float32's range, whatever the units.
    unit = jnp.mean(jnp.abs(anchor))
    unit = jnp.where(unit > 0, unit, 1)
    return lambda v: image + unit * product(((v - anchor) * (1 / unit)).astype(jnp.float32))
