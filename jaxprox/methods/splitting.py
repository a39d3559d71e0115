"""An opening phase of Douglas-Rachford splitting, for operators with orthonormal rows.

Where the support nearly fills the rows, Newton's subproblems are ill conditioned and their faces
keep changing. Splitting finds the face in a fraction of the products.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.methods.base import Iterate, Report, Step, Stepper
from jaxprox.numerics.vectors import LinearMap, epsilon, norm, norms, ratio, sums
from jaxprox.objective.problem import Problem
from jaxprox.objective.work import Work
from jaxprox.penalties import Penalty
from jaxprox.tracing.arrays import cast_floats
from jaxprox.tracing.control import count, mostly_when, select, when, while_in_blocks
from jaxprox.tracing.pytree import OwnState

# The step that damps the slowest error critically is ||change in x|| / ||change in subgradient||.
# The residual weighs faster errors more, and falls soonest at this share of it.
_STEP_SHARE = 0.68
# One window's estimate of that step is trusted only within this factor of the last.
_MAX_STEP_CHANGE = 100
# A window is this share of the iterations so far, so that slow errors, not oscillations, set the
# step later on; and lies between these lengths, so that the stopping rule is tested often enough.
_WINDOWS_PER_RUN, _MIN_WINDOW, _MAX_WINDOW = 10, 10, 100
# After a window's first iteration come whole blocks of this many, with no test on an accelerator.
_BLOCK = 9
# The slower a run converges, the less damping it wants: the relaxation is 2 less this over the
# iterations, within these bounds.
_DAMPING_ITERATIONS, _MIN_RELAXATION, _MAX_RELAXATION = 25, 1.6, 1.98
# Newton takes over this near the tolerance, where one of its steps costs less than a window;
_HANDOVER_RESIDUAL_OVER_TOLERANCE = 2.0
# or after this many windows without progress, or iterations in all, if splitting does not suit.
_HANDOVER_IDLE_STEPS, _HANDOVER_ITERATIONS = 5, 10_000
# A start with a relative residual below this has the face, and a first window would only lose it.
_WARM_RESIDUAL = 1e-6
# Splitting's `1 / step` shows the weakest curvature, and Newton's regularisation starts below it.
_HANDOVER_REGULARIZATION = 0.01


class _Splitting(NamedTuple):
    subgradient: Array
    image: Array
    """`A x` at the prox of f, which stays near the data while that of x need not."""
    step_size: Array
    iterations: Array


class SplittingMemory(NamedTuple):
    splitting: _Splitting
    still_splitting: Array
    newton: OwnState


@dataclasses.dataclass(frozen=True)
class SplittingThenNewton(Stepper[SplittingMemory]):
    """Windows of splitting iterations, each one step, until `newton` can finish sooner."""

    problem: Problem
    newton: Stepper

    @property
    def patience(self) -> int:
        return self.newton.patience + _HANDOVER_IDLE_STEPS

    def describe(self) -> str:
        return f"splitting, then {self.newton.describe()}"

    def with_penalty(self, g: Penalty) -> "SplittingThenNewton":
        newton = self.newton.with_penalty(g)
        return SplittingThenNewton(newton.problem, newton)

    def init(self, x: Array) -> SplittingMemory:
        image, zero = self.problem.zero_image(x), jnp.zeros((), x.dtype)
        splitting = _Splitting(jnp.zeros_like(x), image, step_size=zero, iterations=count())
        return SplittingMemory(splitting, jnp.array(True), self.newton.init(x))

    def step(self, iterate: Iterate, memory: SplittingMemory) -> tuple[Step, SplittingMemory]:
        starts_warm = (memory.splitting.iterations == 0) & (
            iterate.relative_residual < _WARM_RESIDUAL
        )
        goes_on = (
            (memory.still_splitting & ~starts_warm)
            & (iterate.stationarity.residual_over_tolerance > _HANDOVER_RESIDUAL_OVER_TOLERANCE)
            & (iterate.idle_steps < _HANDOVER_IDLE_STEPS)
            & (memory.splitting.iterations < _HANDOVER_ITERATIONS)
        )
        memory = memory._replace(still_splitting=goes_on)
        splits, finishes = iterate.active & goes_on, iterate.active & ~goes_on

        def split(_: object) -> tuple[Step, SplittingMemory]:
            step, last = _window(self.problem, iterate._replace(active=splits), memory.splitting)
            weakest = 1 / (last.step_size * jnp.mean(iterate.diagonal))
            regularization = _HANDOVER_REGULARIZATION * weakest
            damping = memory.newton.damping._replace(regularization=regularization)
            return step, SplittingMemory(last, goes_on, memory.newton._replace(damping=damping))

        def finish(_: object) -> tuple[Step, SplittingMemory]:
            step, newton = self.newton.step(iterate._replace(active=finishes), memory.newton)
            return step, memory._replace(newton=newton)

        stay = Step.to(iterate.point.x), memory
        return when(finishes, finish, mostly_when(splits, split, stay))


class _Variables(NamedTuple):
    v: Array
    """Douglas-Rachford's variable, whose prox is x."""
    image: Array


class _Product(NamedTuple):
    operand: Array
    value: Array


def _window(problem: Problem, iterate: Iterate, last: _Splitting) -> tuple[Step, _Splitting]:
    """Iterate at one step size, then choose the next from how far x and its subgradient moved."""
    x, A, loss, prox = iterate.point.x, problem.A, problem.loss, problem.penalty.prox
    last = select(last.iterations == 0, _start(problem, iterate), last)
    step = last.step_size
    relaxation = 2 - _DAMPING_ITERATIONS / (last.iterations + 1).astype(x.dtype)
    relaxation = jnp.clip(relaxation, _MIN_RELAXATION, _MAX_RELAXATION)

    def advance(
        state: _Variables, forward: LinearMap, backward: LinearMap
    ) -> tuple[_Variables, _Product, _Product]:
        v, image = state
        y = prox(v, step)
        reflected = _Product(2 * y - v, forward(2 * y - v))
        # The prox of the loss's quadratic bound at the last image.
        slope, curvature = loss.gradient(image), loss.majorant(image)
        image += (reflected.value - image - step * slope) / (1 + step * curvature)
        correction = _Product(image - reflected.value, backward(image - reflected.value))
        return _Variables(v + relaxation * (y - v + correction.value), image), reflected, correction

    length = jnp.clip(last.iterations // _WINDOWS_PER_RUN, _MIN_WINDOW, _MAX_WINDOW)
    length = (length + (1 - length) % _BLOCK) * count(iterate.active)
    state, done = _Variables(x + step * last.subgradient, last.image), 0
    maps: tuple[LinearMap, LinearMap] = A.matvec, A.rmatvec
    if x.dtype != jnp.float32:
        # The first iteration's products are in float64, and anchor the others' in float32.
        state, forward, backward = advance(state, *maps)
        narrow = cast_floats(A, jnp.float32)
        done, maps = 1, (_near(narrow.matvec, forward), _near(narrow.rmatvec, backward))
    _, state = while_in_blocks(
        lambda carry: carry[0] < length,
        lambda carry: (carry[0] + 1, advance(carry[1], *maps)[0]),
        (count(done), state),
        _BLOCK,
    )

    y = prox(state.v, step)
    subgradient = (state.v - y) / step
    distance, turn = norms(y - x, subgradient - last.subgradient)
    wanted = ratio(_STEP_SHARE * distance, turn, step)
    wanted = jnp.clip(wanted, step / _MAX_STEP_CHANGE, step * _MAX_STEP_CHANGE)
    following = jnp.sqrt(step) * jnp.sqrt(wanted)
    work = Work(inner_steps=length, products=2 * length)
    end = _Splitting(subgradient, state.image, following, last.iterations + length)
    return Step.to(y, Report(step, distance), work), end


def _start(problem: Problem, iterate: Iterate) -> _Splitting:
    """A state that is a fixed point if x is a solution, so that warm starts are kept."""
    point, unit = iterate.point, 1 / jnp.mean(iterate.diagonal)
    v = point.x - unit * point.gradient
    subgradient = (v - problem.penalty.prox(v, unit)) / unit
    step = ratio(iterate.stationarity.problem_scale * jnp.sqrt(unit), norm(subgradient), unit)
    return _Splitting(subgradient, point.image, jnp.minimum(step, unit / epsilon(v)), count())


def _near(product: LinearMap, anchor: _Product) -> LinearMap:
    """A float32 `product`, made accurate near an `anchor` that was taken in float64.

    Only the difference from the anchor is rounded, and that vanishes as the iteration converges.
    """
    # This keeps the difference within float32's range, whatever the units.
    size = sums(jnp.abs(anchor.operand))[0] / anchor.operand.size
    unit = jnp.where(size > 0, size, 1)

    def corrected(v: Array) -> Array:
        difference = ((v - anchor.operand) * (1 / unit)).astype(jnp.float32)
        return anchor.value + unit * product(difference).astype(v.dtype)

    return corrected
