"""The metric: a positive estimate of the Hessian's diagonal.

It is each coordinate's unit. Steps, regularisation and residuals measured in it do not depend on
the units of the data or of single columns.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.linalg.vectors import as_matrix, dot, probe, ratio
from jaxprox.objective.problem import Point, Problem
from jaxprox.tracing.control import count, fori_loop

DENSE_HESSIAN_SIZE = 128
"""Up to this many unknowns, the Hessian of a plain function is formed as a matrix."""

_COLUMN_PROBES = 12
_HESSIAN_PROBES = 4
_FIRST_ROUNDS = 5


class Scaling(NamedTuple):
    """The metric at a point, the Hessian if that was formed on the way, and what they cost."""

    metric: Array
    hessian: Any
    memory: Any
    products: Array


def start_scaling(problem: Problem, x: Array) -> Scaling:
    """A placeholder metric, with what `measure` keeps from point to point."""
    ones = jnp.ones_like(x)
    if not problem.is_datafit:
        return Scaling(ones, None, None if x.size <= DENSE_HESSIAN_SIZE else ones, count())
    A, weights = problem.f.A, problem.f.loss.weights
    weights = jnp.ones(A.shape[0], x.dtype) if weights is None else weights
    squares, products = A.column_squares(weights), 0
    if squares is None:
        squares, products = _probe_columns(A, weights), _COLUMN_PROBES
    return Scaling(ones, None, ratio(squares, jnp.sum(weights)), count(products))


def measure(problem: Problem, point: Point, memory: Any, step: Array, active: Array) -> Scaling:
    """The metric at `point`, which is the `step`-th of a run."""
    x, hessian, products = point.x, None, count()
    if problem.is_datafit:
        curvature = jnp.sum(problem.f.loss.majorant(point.image), axis=0)
        diagonal = jnp.multiply.outer(memory, curvature)
    elif memory is None:
        hessian = as_matrix(problem.hessian(point), x, problem.f.column_batch)
        products = count(x.size)
        diagonal = jnp.abs(jnp.diagonal(hessian)).reshape(x.shape)
    else:
        rounds = count(jnp.where(step == 0, _FIRST_ROUNDS, 1) * active)
        diagonal = _equilibrate(problem, point, memory, step, rounds)
        products = rounds * _HESSIAN_PROBES
    metric = _positive(diagonal, point)
    if memory is not None and not problem.is_datafit:
        memory = metric
    return Scaling(metric, hessian, memory, products)


def magnitude(point: Point) -> Array:
    """The size of the terms that make up the objective."""
    first_order = dot(jnp.abs(point.gradient), jnp.abs(point.x))
    return jnp.abs(point.smooth) + jnp.abs(point.fun - point.smooth) + first_order


def _positive(diagonal: Array, point: Point) -> Array:
    """Fill in where curvature vanishes, as it does for a linear f or a zero column."""
    # A sum of squares has at least twice this curvature, so the floor leaves it alone.
    floor = ratio(point.gradient, 2 * jnp.sqrt(magnitude(point))) ** 2
    metric = jnp.maximum(diagonal, floor)
    usable = (metric > jnp.finfo(metric.dtype).tiny ** 0.85) & jnp.isfinite(metric)
    least = jnp.min(jnp.where(usable, metric, jnp.inf))
    return jnp.where(usable, metric, jnp.where(jnp.isfinite(least), least, 1))


def _probe_columns(A: Any, weights: Array) -> Array:
    def add(seed: Array, total: Array) -> Array:
        return total + A.rmatvec(jnp.sqrt(weights) * probe(seed, weights)) ** 2 / _COLUMN_PROBES

    squares = fori_loop(0, _COLUMN_PROBES, add, jnp.zeros(A.shape[1], weights.dtype))
    # Differences within the probes' own noise would only spoil the conditioning.
    mean = jnp.mean(squares)
    return jnp.where((squares > mean / 8) & (squares < mean * 3), mean, squares)


def _equilibrate(
    problem: Problem, point: Point, metric: Array, step: Array, rounds: Array
) -> Array:
    """Move `metric` towards the one in which the Hessian's rows have unit norm."""
    hessian = problem.hessian(point)

    def refine(index: Array, metric: Array) -> Array:
        unit = jax.lax.rsqrt(metric)

        def add(draw: Array, total: Array) -> Array:
            seed = (step * _FIRST_ROUNDS + index) * _HESSIAN_PROBES + draw
            return total + (unit * hessian(unit * probe(seed, unit))) ** 2 / _HESSIAN_PROBES

        squares = fori_loop(0, _HESSIAN_PROBES, add, jnp.zeros_like(metric))
        # Small changes are averaged against the probes' noise; large ones are followed at once.
        factor = jnp.sqrt(jnp.minimum((1 + squares) / 2, 9 * squares))
        return _positive(metric * factor, point)

    return fori_loop(count(), rounds, refine, metric)
