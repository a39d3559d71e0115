"""An opening for a small problem with a quadratic f and a linear c: ADMM with one inverse.

ADMM soon finds which rows are active, and is slow to find digits. So after every few iterations
the problem is solved with those rows held, which for piecewise linear penalties is exact.
It makes a solve several times as fast and a third slower to compile, which suits a large batch.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
from jax import Array

from jaxprox.lagrangian.moves import Start
from jaxprox.lagrangian.opening import RELAXATION, Proposal
from jaxprox.lagrangian.scales import has_small_jacobian
from jaxprox.lagrangian.systems import formed
from jaxprox.lagrangian.terms import Rows, Split
from jaxprox.numerics.vectors import as_matrix, dot, epsilon, probe
from jaxprox.objective.problem import Problem
from jaxprox.objective.work import Work
from jaxprox.tracing.control import count, fori_loop, select, while_loop

# The weights of ADMM, over the stiffness.
_WEIGHT = 0.25
# The iterations between two solves on a face, and the most such solves.
_ITERATIONS, _MAX_SOLVES = 20, 5
# Active rows are held by eps to this power times their weights. Each of this many updates of their
# multipliers then gains about a third of the digits.
_HOLD_POWER, _UPDATES = -1 / 3, 3
# The opening is over once the mismatch is within this many roundings of x's length.
_ROUNDINGS = 256
# Its point is of use only if the mismatch is within this share of that length.
_USEFUL = 0.01


class _Model(NamedTuple):
    """Minimise `gradient . d + d . hessian d / 2 + h(rows + jacobian d)`. The first rows are x."""

    gradient: Array
    hessian: Array
    h: Rows
    rows: Array
    jacobian: Array
    weights: Array

    def prox(self, shifted: Array) -> Array:
        return self.h.prox(shifted, 1 / self.weights)

    def size_of(self, mismatch: Array) -> Array:
        return jnp.sqrt(dot(self.weights * mismatch, mismatch))


class _Iterate(NamedTuple):
    shifted: Array
    """`z + y / r`, from which the next iteration starts."""
    z: Array
    mismatch: Array
    """`c(x) - z`, whose size no iteration raises."""


class DenseOpening(NamedTuple):
    """It has one round, and so keeps nothing."""

    @classmethod
    def if_suited(cls, x: Array, multipliers: Array) -> "DenseOpening | None":
        return cls() if has_small_jacobian(x, multipliers) else None

    def take_round(
        self, problem: Problem, terms: Split, start: Start
    ) -> tuple[Proposal, "DenseOpening"]:
        x, scales = start.point.x, start.scales
        model = _model_at(problem, terms, start)
        away = scales.length * probe(0, x) / jnp.sqrt(x.size * scales.columns)
        active = start.active & _holds_at(problem, terms, start, model, x + away)
        left = -model.gradient - start.multipliers @ model.jacobian[x.size :]
        shifted = model.rows + jnp.concatenate([left, start.multipliers]) / model.weights
        unit = jnp.sqrt(scales.stiffness) * scales.length
        end, error, solves = _solve(model, shifted, _ROUNDINGS * epsilon(x) * unit, active)

        found = end.z[: x.size].reshape(x.shape)
        multipliers = model.weights * (end.shifted - RELAXATION * end.mismatch - end.z)
        sound = active & (error <= _USEFUL * unit) & _holds_at(problem, terms, start, model, found)
        gradients = 2 + (x.size if start.hessian is None else 0)
        work = Work(inner_steps=solves, products=gradients * problem.gradient_cost)
        last, effort = jnp.array(True), solves * _ITERATIONS
        return Proposal(found, multipliers[x.size :], sound, last, effort, work), self


def _model_at(problem: Problem, terms: Split, start: Start) -> _Model:
    point, scales, c = start.point, start.scales, terms.linearize(start.point.x)
    x, hessian = point.x, start.hessian
    if hessian is None:
        hessian = formed(problem.hessian(point), x, point.image.size)
    h = Rows((problem.penalty, *terms.h.penalties), (x.shape, *terms.h.shapes))
    units = h.pool(jnp.concatenate([scales.columns.ravel(), scales.rows]))
    # A term of few rows would otherwise have little say, and one of many too much.
    units *= jnp.concatenate([jnp.full(m, (x.size / max(m, 1)) ** 0.5, x.dtype) for m in h.sizes])
    return _Model(
        gradient=point.gradient.ravel(),
        hessian=hessian,
        h=h,
        rows=jnp.concatenate([x.ravel(), c.value]),
        jacobian=jnp.concatenate([jnp.eye(x.size, dtype=x.dtype), as_matrix(c.push, x)]),
        weights=_WEIGHT * scales.stiffness * units,
    )


def _holds_at(problem: Problem, terms: Split, start: Start, model: _Model, x: Array) -> Array:
    """Whether the model gives f's gradient and c at x, to half the digits."""
    scales, d = start.scales, (x - start.point.x).ravel()
    gradient = problem.evaluate(x).gradient - (model.gradient + model.hessian @ d).reshape(x.shape)
    rows = terms.linearize(x).value - (model.rows + model.jacobian @ d)[x.size :]
    error = scales.force_of(gradient) / scales.stiffness + scales.row_length(rows)
    return error <= epsilon(x) ** 0.5 * scales.length


def _solve(
    model: _Model, shifted: Array, goal: Array, active: Array
) -> tuple[_Iterate, Array, Array]:
    """The last iterate, the size of its mismatch, and the number of solves on faces."""
    n = model.gradient.size
    of_terms = jnp.diag(model.weights[:n]) + _gram(model.jacobian[n:], model.weights[n:])
    system = model.hessian + of_terms
    root = _inverse_of_lower(jsl.cholesky(system, lower=True))
    # ADMM's `c(x)` is `centre + spread @ spread.T @ (r (2 z - shifted))`.
    spread = model.jacobian @ root.T
    centre = model.rows - spread @ (root @ model.gradient + (model.weights * model.rows) @ spread)

    def step(shifted: Array) -> _Iterate:
        z = model.prox(shifted)
        mismatch = centre + spread @ ((model.weights * (2 * z - shifted)) @ spread) - z
        return _Iterate(shifted + RELAXATION * mismatch, z, mismatch)

    def stretch(carry: tuple[_Iterate, Array, Array]) -> tuple[_Iterate, Array, Array]:
        last, _, solves = carry
        last = fori_loop(1, _ITERATIONS, lambda _, each: step(each.shifted), last)
        trial = step(_on_face(model, last.shifted, system))
        old, new = model.size_of(last.mismatch), model.size_of(trial.mismatch)
        return *select(new < old, (trial, new), (last, old)), solves + 1

    def unfinished(carry: tuple[_Iterate, Array, Array]) -> Array:
        _, error, solves = carry
        return active & (error > goal) & (solves < _MAX_SOLVES)

    first = _Iterate(shifted, shifted, shifted), jnp.full_like(goal, jnp.inf), count()
    return while_loop(unfinished, stretch, first)


def _inverse_of_lower(lower: Array) -> Array:
    """Row by row. BLAS would start threads, and on a busy machine wait milliseconds for them."""

    def substitute(i: Array, inverse: Array) -> Array:
        unit = (jnp.arange(len(lower), dtype=i.dtype) == i).astype(lower.dtype)
        return inverse.at[i].set((unit - lower[i] @ inverse) / lower[i, i])

    return fori_loop(count(), count(len(lower)), substitute, jnp.zeros_like(lower))


def _gram(matrix: Array, weights: Array) -> Array:
    # The barrier keeps the transpose out of the product, which would then take XLA's slower kernel.
    return jax.lax.optimization_barrier(matrix.T * weights[None]) @ matrix


def _on_face(model: _Model, shifted: Array, system: Array) -> Array:
    """`c + y / r` at the solution with the active rows held, by the method of multipliers."""
    z, eps = model.prox(shifted), epsilon(shifted)
    free, hold = model.h.prox_jacobian(shifted, 1 / model.weights), eps**_HOLD_POWER

    def active_part(rows: Array) -> Array:
        return rows - free(rows)

    held = model.jacobian - model.h.prox_jacobian_times(shifted, 1 / model.weights, model.jacobian)
    # The small share of ADMM's system keeps the step finite where the face is flat.
    matrix = model.hessian + _gram(held, hold * model.weights) + eps**0.5 * system
    factor = jsl.cho_factor(matrix, lower=True)
    gradient = model.gradient + (model.weights * (shifted - z)) @ model.jacobian

    # The mismatch is carried along, since `hold` would magnify the rounding of a new one.
    def update(_: Array, last: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        d, shift, mismatch = last
        pull = (model.weights * (shift + hold * mismatch)) @ held
        change = -jsl.cho_solve(factor, gradient + model.hessian @ d + pull)
        mismatch += held @ change
        return d + change, shift + hold * mismatch, mismatch

    first = jnp.zeros_like(gradient), jnp.zeros_like(z), active_part(model.rows - z)
    d, shift, _ = fori_loop(0, _UPDATES, update, first)
    return model.rows + model.jacobian @ d + (shifted - z) + active_part(shift)
