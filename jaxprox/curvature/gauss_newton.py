"""`J^T D J` for the loss of a nonlinear model, and the whole Hessian where that is not enough."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.curvature.base import Curvature, Model, Request
from jaxprox.curvature.datafit import clipped_weights
from jaxprox.curvature.gram import has_fixed_hessian
from jaxprox.losses import Elementwise
from jaxprox.numerics.vectors import LinearMap, as_matrix, dot, epsilon
from jaxprox.objective.linearization import (
    Jacobian,
    Weighing,
    gram_factor,
    gram_product,
    weighted_gram,
)
from jaxprox.objective.metric import free_coordinates, hessian_matrix, hessian_point
from jaxprox.objective.problem import Point, Problem
from jaxprox.tracing.control import count, only_when, when

# A step that gains less than this share of the objective shows that the residual will not vanish.
_SMALL_GAIN = 0.2
# Gauss-Newton's error shrinks at each step by the share of the curvature that it misses.
_SLOW_RATE = 0.2
# A pivot below this many roundings of its diagonal entry is no proof of positive curvature.
_PIVOT_ROUNDINGS = 100
# The predictions' second derivative along a step is taken over this share of it.
_BEND_SHARE = 0.1


class _Last(NamedTuple):
    """The last point; zeros before the first step."""

    x: Array
    gradient: Array
    fun: Array
    started: Array


class GaussNewton(Curvature):
    """`J^T D J` for `Datafit(loss, model)`: J is the model's Jacobian, and D the loss's Hessian.

    Up to 128 unknowns J is formed and factorised, by QR if it is ill conditioned; above that only
    its products are used. Negative entries of D are raised to zero.

    What this leaves out, the model's own curvature times the residual, makes Gauss-Newton slow
    on a poor fit. So where the last step shows that it matters, the true Hessian is used instead.
    """

    def check(self, problem: Problem) -> None:
        if not problem.is_model_fit:
            raise ValueError(
                "GaussNewton needs f to be a Datafit with a nonlinear model; for a matrix or an "
                "operator use curvature.DatafitHessian()"
            )

    def init(self, x: Array) -> _Last:
        zeros = jnp.zeros_like(x)
        return _Last(zeros, zeros, jnp.zeros((), x.dtype), started=jnp.array(False))

    def build(
        self, problem: Problem, point: Point, state: _Last, request: Request
    ) -> tuple[Model, _Last]:
        def weighing(predictions: Array) -> LinearMap:
            if not isinstance(problem.loss, Elementwise):
                return problem.loss_hessian(predictions)
            return clipped_weights(problem, predictions, request).__mul__

        jacobian = None if request.metric is None else request.metric.jacobian
        beside = hessian_point(point, request.metric)
        if jacobian is None:
            model = _by_products(problem, beside, weighing, state, request)
        else:
            factor = _factor(problem, jacobian, weighing, request.active)
            model = _by_factor(problem, beside, factor, state, request)
            model = model._replace(
                bend=functools.partial(_bend, problem, beside, jacobian, weighing)
            )
        return model, _Last(point.x, point.gradient, point.fun, started=jnp.array(True))


def _misses_curvature(gauss_newton: LinearMap, point: Point, last: _Last) -> Array:
    """Whether the fit has levelled off, and the last step met curvature that `J^T D J` lacks."""
    step = point.x - last.x
    modelled, met = dot(step, gauss_newton(step)), dot(step, point.gradient - last.gradient)
    levelled = last.fun - point.fun < _SMALL_GAIN * jnp.abs(last.fun)
    return last.started & levelled & (jnp.abs(met - modelled) > _SLOW_RATE * modelled)


def _by_products(
    problem: Problem, point: Point, weighing: Weighing, last: _Last, request: Request
) -> Model:
    gauss_newton, hessian = gram_product(problem, point.x, weighing), problem.hessian(point)
    # The step rule turns cautious after it has met negative curvature, which J^T D J never has.
    trusting = request.majorant_weight < 1
    exact = request.active & trusting & _misses_curvature(gauss_newton, point, last)

    def product(v: Array) -> Array:
        return when(exact, hessian, when(~exact, gauss_newton, v))

    return Model(
        product=product,
        product_cost=1,
        matrix=lambda: as_matrix(product, point.x, 1),
        matrix_cost=point.x.size,
        build_cost=1,
        may_be_indefinite=True,
    )


def _factor(problem: Problem, jacobian: Jacobian, weighing: Weighing, active: Array) -> Array:
    """A square R with `R^T R = J^T D J`. Cholesky's is quicker than QR's, where it will do."""
    predictions, columns, gram = jacobian
    if not isinstance(problem.loss, Elementwise):
        return _root(as_matrix(jacobian.gram_product(weighing), columns[:, 0]))
    weights = weighing(predictions)(jnp.ones_like(predictions)).reshape(1, -1)
    gram = gram if has_fixed_hessian(problem) else weighted_gram(columns, weights)
    factor, is_clear = gram_factor(gram)

    def by_qr(weights: Array) -> Array:
        upper = jnp.linalg.qr((columns * jnp.sqrt(weights)).T, mode="r")
        return jnp.pad(upper, ((0, len(columns) - len(upper)), (0, 0)))

    return only_when(active & ~is_clear, by_qr, weights, factor)


def _root(gram: Array) -> Array:
    """For a D that is not diagonal, and so has no root at hand."""
    units = jnp.sqrt(jnp.where(jnp.diagonal(gram) > 0, jnp.diagonal(gram), 1))[None]
    values, vectors = jnp.linalg.eigh(gram / units / units.T)
    return jnp.sqrt(jnp.maximum(values, 0))[:, None] * vectors.T * units


def _by_factor(
    problem: Problem, point: Point, factor: Array, last: _Last, request: Request
) -> Model:
    def product_with(factor: Array) -> LinearMap:
        return lambda v: ((factor @ v.ravel()) @ factor).reshape(v.shape)

    exact = request.active & _misses_curvature(product_with(factor), point, last)

    def by_hessian(operands: tuple[Array, Array]) -> Array:
        x, factor = operands
        return _hessian_factor(problem, point._replace(x=x), factor, request)

    factor = only_when(exact, by_hessian, (point.x, factor), factor)
    return Model(
        product=product_with(factor),
        product_cost=0,
        matrix=lambda: factor.T @ factor,
        matrix_cost=0,
        build_cost=count(exact) * point.x.size,
        factor=factor,
    )


def _hessian_factor(problem: Problem, point: Point, gauss_newton: Array, request: Request) -> Array:
    """The Cholesky factor of the true Hessian on the face, or `gauss_newton` if it has none."""
    units = request.units * jnp.ones_like(point.x)
    free = free_coordinates(problem.penalty, point, units).reshape(1, -1)
    off_face = jnp.where(~free & ~free.T, gauss_newton.T @ gauss_newton, 0)
    matrix = jnp.where(free & free.T, hessian_matrix(problem, point), off_face)
    # Off the face the curvature only sizes a first move, so a singular block need not stop it.
    matrix += jnp.diag(jnp.where(free[0], 0, epsilon(matrix) ** 0.5 * units.ravel()))
    factor = jnp.linalg.cholesky(matrix, upper=True)
    least_pivots = _PIVOT_ROUNDINGS * epsilon(matrix) * jnp.diagonal(matrix)
    return jnp.where(jnp.all(jnp.diagonal(factor) ** 2 > least_pivots), factor, gauss_newton)


def _bend(
    problem: Problem, point: Point, jacobian: Jacobian, weighing: Weighing, step: Array
) -> tuple[Array, Array]:
    """As `Model.bend`. Correcting a step for it is known as geodesic acceleration."""
    here, linear = jacobian.predictions, jacobian.push(step)
    nearby = problem.model_fit.predict(point.x + _BEND_SHARE * step)
    curve = (nearby - here - _BEND_SHARE * linear) / _BEND_SHARE**2
    lost = problem.loss(here + linear + curve) - problem.loss(here + linear)
    return lost.astype(step.dtype), jacobian.pull(weighing(here)(curve)).reshape(step.shape)
