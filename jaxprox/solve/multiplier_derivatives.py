"""Derivatives of a solution that has multipliers, by the implicit function theorem.

x and y are a fixed point of a prox gradient step on the augmented Lagrangian, with the update of y.
As in `derivatives.py`, the rules are linear in their tangents and built from differentiable parts.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.lagrangian.function import Evaluated, Lagrangian
from jaxprox.lagrangian.newton import FACTORISED_SIZE, envelope_diagonal
from jaxprox.lagrangian.scales import measure_scales
from jaxprox.lagrangian.terms import take_terms
from jaxprox.linalg import face
from jaxprox.linalg.gcr import conjugate_residuals
from jaxprox.linalg.vectors import LinearMap, dot, epsilon
from jaxprox.objective.metric import measure_metric, prox_step, start_metric
from jaxprox.objective.problem import Problem
from jaxprox.solve.derivatives import (
    checked,
    face_map,
    inverses_by_cg,
    inverses_by_factors,
    nan_unless,
    push,
)
from jaxprox.tracing.control import count, linear_solve

# Any weight gives the same derivative. At eps to this power, a round of the method of multipliers
# nearly solves the linearised problem, and leaves two thirds of the digits.
_WEIGHT_POWER = -1 / 3
# Krylov steps mend the rest, to a residual of eps to this power. Each finds about one slow mode.
_RESIDUAL_POWER, _MAX_KRYLOV_STEPS = 0.9, 30


def attach_derivatives(
    problem: Problem, x: Array, y: Array, fun: Array, success: Array
) -> tuple[Array, Array, Array]:
    """x, y and the objective as functions of `problem`. Without success, derivatives are NaN."""
    return *_solution(problem, x, y, success), _objective(problem, x, y, fun, success)


class _Frame(NamedTuple):
    """The constants of the fixed-point map."""

    weights: Array
    diagonal: Array
    step: Array
    snap: Array
    """Added to y, it cancels what is left of the mismatch, which the weights would magnify."""
    offset: Array

    @classmethod
    def at(cls, given: Problem, x: Array, y: Array) -> "_Frame":
        given, x, y = jax.lax.stop_gradient((given, x, y))
        problem, terms = take_terms(given._replace(products_only=True))
        point, blank = problem.evaluate(x), start_metric(problem, x)[0]
        metric, _ = measure_metric(problem, point, blank, count(), jnp.array(True))
        scales = measure_scales(problem, terms, point, metric, jnp.zeros_like(point.fun))
        natural = Lagrangian(problem, terms, y, scales.stiffness * scales.rows)
        at, weights = natural.evaluate(x), epsilon(x) ** _WEIGHT_POWER * natural.weights
        stiff = epsilon(x) ** _WEIGHT_POWER * envelope_diagonal(natural, at)
        diagonal = scales.stiffness * scales.columns + stiff
        step = prox_step(problem.penalty, scales.stiffness * scales.columns)
        return cls(weights, diagonal, step, -weights * at.mismatch, scales.offset)

    def lagrangian(self, given: Problem, y: Array) -> Lagrangian:
        return Lagrangian(*take_terms(given), y + self.snap, self.weights)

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
    # In these units every entry of the system is the root of an energy.
    units = _join(jnp.sqrt(frame.step) * jnp.ones_like(x), jnp.sqrt(frame.weights))

    def fixed_point_map(given: Problem) -> Array:
        lagrangian = frame.lagrangian(given, y)
        at = lagrangian.evaluate(x)
        moved = lagrangian.problem.penalty.prox(frame.prox_input(at), frame.step)
        return _join(moved, at.multipliers) / units

    b = push(fixed_point_map, given, tangents[0])
    change = units * _solve(frame.lagrangian(given, y), frame, x, b, success)
    return (x, y), _part(nan_unless(success, change, tangents[0]), x)


def _solve(lagrangian: Lagrangian, frame: _Frame, x: Array, b: Array, active: Array) -> Array:
    """Solve `(I - T) d = b`, with T the Jacobian of the fixed-point map."""
    at, penalty = lagrangian.evaluate(x), lagrangian.problem.penalty
    c, weigh = lagrangian.terms.linearize(x), lagrangian.envelope_hessian(at)
    system = face.System.of(
        hessian=lagrangian.hessian(at, frame.offset),
        jacobian=penalty.prox_jacobian(frame.prox_input(at), frame.step),
        step=frame.step,
        error=at.gradient,
        separable=penalty.separable,
    )
    root = jnp.sqrt(frame.weights)

    def x_to_y(dx: Array) -> Array:
        return weigh(c.push(system.root * dx)) / root

    def y_to_x(dy: Array) -> Array:
        return system.root * c.pull(weigh(dy / root))

    def matvec(d: Array) -> Array:
        dx, dy = _part(d, x)
        top = face_map(system)(dx) + system.projector(y_to_x(dy))
        return _join(top, dy - x_to_y(dx) - weigh(dy / root) / root)

    if x.size <= FACTORISED_SIZE:
        inverse, transposed = inverses_by_factors(system)
    else:
        inverse, transposed = inverses_by_cg(system, frame.step * frame.diagonal, active)

    def one_round(b: Array) -> Array:
        top, bottom = _part(b, x)
        dx = inverse(top)
        return _join(dx, bottom + x_to_y(dx))

    def one_round_transposed(b: Array) -> Array:
        top, bottom = _part(b, x)
        return _join(transposed(top + y_to_x(bottom)), bottom)

    def by_krylov(precondition: LinearMap) -> Callable:
        solve = functools.partial(
            conjugate_residuals,
            precondition=precondition,
            tolerance=epsilon(b) ** _RESIDUAL_POWER,
            max_steps=_MAX_KRYLOV_STEPS,
            active=active,
        )
        return checked(solve, active)

    return linear_solve(matvec, b, by_krylov(one_round), by_krylov(one_round_transposed))


def _join(x: Array, y: Array) -> Array:
    return jnp.concatenate([x.ravel(), y])


def _part(both: Array, x: Array) -> tuple[Array, Array]:
    return both[: x.size].reshape(x.shape), both[x.size :]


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
