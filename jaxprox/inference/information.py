"""The symmetric maps of x that a covariance is made from."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.inference.face import Solution
from jaxprox.losses import Elementwise, Loss, Squared
from jaxprox.numerics.vectors import LinearMap
from jaxprox.objective.linearization import gram_product
from jaxprox.objective.problem import Problem
from jaxprox.penalties import Zero
from jaxprox.tracing.control import linearize


def hessian_of_f(solution: Solution) -> LinearMap:
    """For least squares with a model, Gauss and Newton's."""
    problem = solution.problem._replace(g=Zero())
    if _is_curve_fit(problem):
        return gram_product(problem, solution.beside.x, problem.loss_hessian)
    return problem.hessian(solution.beside)


def is_sum_of_squares(problem: Problem) -> bool:
    """Whether that is `J^T D J` with a diagonal D, so that rounding is squared along with J."""
    return _is_curve_fit(problem) or (problem.is_datafit and isinstance(problem.loss, Elementwise))


def _is_curve_fit(problem: Problem) -> bool:
    return problem.is_model_fit and isinstance(problem.loss, Squared)


def smooth_curvature_of_g(solution: Solution) -> LinearMap | None:
    """What no prox shows: the curvature of g's concave part and of each c, if there is any."""
    problem, terms, x = solution.problem, solution.terms, solution.point.x
    concave = problem.concave_curvature(x)
    if terms is None or solution.multipliers is None:
        return None if problem.g.convex else lambda v: concave * v
    of_maps = terms.curvature(solution.beside.x, solution.multipliers)
    return lambda v: concave * v + of_maps(v)


def score_products(solution: Solution) -> LinearMap:
    """The sum over samples of the outer product of each one's score: the meat of the sandwich."""
    problem, point = solution.problem, solution.point
    if problem.is_model_fit:
        return gram_product(problem, solution.beside.x, lambda u: _in_predictions(problem.loss, u))
    weigh = _in_predictions(problem.loss, point.image)
    return lambda v: problem.A.rmatvec(weigh(problem.A.matvec(v)))


def _in_predictions(loss: Loss, u: Array) -> LinearMap:
    """A score is the gradient's derivative in a sample's log weight, even if samples interact."""
    ones = jnp.ones(len(u), u.dtype)

    def gradient(factors: Array) -> Array:
        weights = factors if loss.weights is None else factors * loss.weights
        return loss._replace(weights=weights).gradient(u)

    push, pull = linearize(gradient, ones), jax.vjp(gradient, ones)[1]
    return lambda v: push(*pull(v))
