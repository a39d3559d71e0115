"""Derivatives of a solution that has multipliers, by the implicit function theorem.

x and y are a fixed point of a prox gradient step on the augmented Lagrangian, with the update of y.
As in `derivatives.py`, the rules are linear in their tangents and built from differentiable parts.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox.lagrangian.function import Evaluated, Lagrangian
from jaxprox.lagrangian.optimality import row_rounding
from jaxprox.lagrangian.scales import Past, Scales, measure_scales
from jaxprox.lagrangian.terms import take_terms
from jaxprox.numerics.vectors import dot, probe
from jaxprox.objective.metric import measure_metric, prox_step, start_metric
from jaxprox.objective.problem import Problem
from jaxprox.solve.derivatives import nan_unless, push
from jaxprox.solve.multiplier_system import Linearized, join, part, solve_linearized
from jaxprox.tracing.control import count, while_loop

# The search for the active rows takes at most this many steps, to this many times their rounding.
_MAX_FACE_STEPS, _FACE_SLACK = 50, 16
# A step of over this share of x's length corrects nothing: the system is singular.
_LONGEST_STEP = 0.1
# The shares of a step at which it is searched for a kink.
_SIZES = np.r_[0, np.geomspace(2.0**-12, 1, 49)]
# At a kink the prox's Jacobian changes by about 1. Along a curved boundary it changes far less.
_SWITCH = 0.5


def attach_derivatives(
    problem: Problem, x: Array, y: Array, fun: Array, success: Array
) -> tuple[Array, Array, Array]:
    """x, y and the objective as functions of `problem`. Without success, derivatives are NaN."""
    return *_solution(problem, x, y, success), _objective(problem, x, y, fun, success)


class _Frame(NamedTuple):
    """The constants of the fixed-point map."""

    step: Array
    scales: Scales

    @classmethod
    def at(cls, given: Problem, x: Array, y: Array) -> "_Frame":
        given, x, y = jax.lax.stop_gradient((given, x, y))
        problem, terms = take_terms(given._replace(products_only=True))
        point, blank = problem.evaluate(x), start_metric(problem, x)[0]
        metric, _ = measure_metric(problem, point, blank, count(), jnp.array(True))
        scales = measure_scales(problem, terms, point, metric, Past.none(x))
        return cls(prox_step(problem.penalty, scales.metric), scales)

    @property
    def weights(self) -> Array:
        return self.scales.row_weights

    @property
    def units(self) -> Array:
        """In these, every entry of the linear system is the root of an energy."""
        return jnp.sqrt(join(self.step * jnp.ones_like(self.scales.columns), self.weights))

    def lagrangian(self, given: Problem, y: Array) -> Lagrangian:
        return Lagrangian(*take_terms(given), y, self.weights)

    def linearized(self, given: Problem, x: Array, y: Array) -> Linearized:
        lagrangian = self.lagrangian(given, y)
        at = lagrangian.evaluate(x)
        return Linearized(lagrangian, at, self.step, self.prox_input(at), self.scales)

    def prox_input(self, at: Evaluated) -> Array:
        return at.x - self.step * at.gradient


@jax.custom_jvp
def _solution(problem: Problem, x: Array, y: Array, success: Array) -> tuple[Array, Array]:
    return x, y


@functools.partial(_solution.defjvp, symbolic_zeros=True)
@jax.default_matmul_precision("highest")
def _solution_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    given, *_, success = primals
    x, y = _solution(*primals)
    frame = _Frame.at(given, x, y)
    solution, sure = (x, y), success
    if x.dtype == jnp.float32:
        dx, dy, sure = _find_face(frame, *jax.lax.stop_gradient((given, x, y)), success)
        x, y = x + dx, y + dy

    def fixed_point_map(given: Problem) -> Array:
        lagrangian = frame.lagrangian(given, y)
        at = lagrangian.evaluate(x)
        moved = lagrangian.problem.penalty.prox(frame.prox_input(at), frame.step)
        return join(moved, at.multipliers) / frame.units

    b = push(fixed_point_map, given, tangents[0])
    change = frame.units * solve_linearized(frame.linearized(given, x, y), b, sure)
    return solution, part(nan_unless(sure, change, tangents[0]), x)


class _Face(NamedTuple):
    x: Array
    y: Array
    steps: Array
    found: Array
    running: Array


def _find_face(
    frame: _Frame, given: Problem, x: Array, y: Array, active: Array
) -> tuple[Array, Array, Array]:
    """The way to where the rows that look active are so to rounding, and whether it was found.

    float32's tolerance can leave a wrong row active. That hardly moves x, but it does move the
    derivative. Newton's steps on the fixed-point map show such rows. Each stops at the first that
    it switches, since switching many at once may cycle.
    """

    def step(last: _Face) -> _Face:
        here = frame.linearized(given, last.x, last.y)
        moved = here.lagrangian.problem.penalty.prox(here.prox_input, frame.step)
        b = join(moved - last.x, frame.weights * here.at.mismatch) / frame.units
        change = frame.units * solve_linearized(here, b, last.running, check=False)
        solved = (
            frame.scales.length_of(part(change, last.x)[0]) <= _LONGEST_STEP * frame.scales.length
        )
        change = jnp.where(solved, change, 0)
        size = _past_first_kink(here, *part(change, last.x))
        x, y = part(join(last.x, last.y) + size * change, last.x)
        at = frame.lagrangian(given, y).evaluate(x)
        agrees = jnp.all(abs(at.mismatch) <= _FACE_SLACK * row_rounding(at.shifted, frame.scales))
        # Where the solution is not unique there is no step, and no one face to find.
        found = jnp.where(solved, agrees & (size == 1), last.steps == 0)
        steps = last.steps + 1
        return _Face(x, y, steps, found, solved & ~found & (steps < _MAX_FACE_STEPS))

    start = _Face(x, y, count(), jnp.array(False), active)
    end = while_loop(lambda face: face.running, step, start)
    return end.x - x, end.y - y, end.found


def _past_first_kink(here: Linearized, dx: Array, dy: Array) -> Array:
    """The share of a step that just switches a row, or 1 if none switches."""
    lagrangian, shifted = here.lagrangian, here.at.shifted
    change = lagrangian.terms.linearize(here.at.x).push(dx) + dy / lagrangian.weights

    def free_rows(size: Array) -> Array:
        jacobian = lagrangian.terms.h.prox_jacobian(shifted + size * change, 1 / lagrangian.weights)
        return jacobian(probe(0, shifted))

    sizes = jnp.asarray(_SIZES, shifted.dtype)
    free = jax.vmap(free_rows)(sizes)
    switches = jnp.any(jnp.abs(free - free[:1]) > _SWITCH, axis=1)
    return jnp.min(jnp.where(switches, sizes, 1))


@jax.custom_jvp
def _objective(problem: Problem, x: Array, y: Array, fun: Array, success: Array) -> Array:
    return fun


@functools.partial(_objective.defjvp, symbolic_zeros=True)
@jax.default_matmul_precision("highest")
def _objective_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """The envelope theorem: no linear solve, so it holds where x or y is not unique too."""
    given, x, y, _, success = primals
    x, y = _solution(given, x, y, success)
    frame = _Frame.at(given, x, y)
    at = frame.lagrangian(given, y).evaluate(x)

    def lagrangian(given: Problem) -> Array:
        problem, terms = take_terms(given)
        # Through each prox, a constraint that moves carries its point along against the force.
        kept = problem.penalty.prox(frame.prox_input(at), frame.step)
        z = terms.h.prox(at.shifted, 1 / frame.weights)
        value = problem.smooth(x, problem.image(x)) + dot(y, terms.linearize(x).value - z)
        value += problem.penalty.finite_value(kept) + dot(at.gradient, kept)
        return value + terms.h.finite_value(z)

    tangent = push(lagrangian, given, tangents[0])
    return _objective(*primals), nan_unless(success, tangent, tangents[0])
