"""The gradient on all columns, predicted from the last two passes over A, with an error bound.

The gradient is `A^T s`, where s is the loss's slope. The part of s in the plane of two earlier
slopes has a known product. By Cauchy and Schwarz, the rest adds at most its norm times a column's.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.linalg.vectors import epsilon, ratio, sums
from jaxprox.objective.metric import start_metric
from jaxprox.objective.problem import Problem
from jaxprox.tracing.arrays import per_row
from jaxprox.tracing.pytree import is_built_in

# The roundings of a product with A, which the forecast multiplies by its coefficients.
_ROUNDINGS = 64


class _Product(NamedTuple):
    slope: Array
    gradient: Array
    """`A^T slope`."""


class Passes(NamedTuple):
    """What is known from all of A. The slopes are scaled to a 1-norm of 1, to stay in range."""

    last: _Product
    trend: _Product
    """The part of the one before that is orthogonal to the last."""
    column_norms: Array
    """With the sample weights; negative where they are not known."""


class Forecast(NamedTuple):
    gradient: Array
    error: Array
    """A bound for each entry."""


def no_passes(problem: Problem, x: Array) -> Passes:
    """Nothing to go by but the columns' norms."""
    metric, probes = start_metric(problem, x)
    assert metric.column_squares is not None
    weights = problem.loss.weights
    total = problem.A.shape[0] if weights is None else jnp.sum(weights)
    norms = jnp.sqrt(metric.column_squares * total)
    # Probes give only estimates, and so may the operator of a user.
    known = probes == 0 and is_built_in(problem.A)
    none = _Product(problem.zero_image(x), jnp.zeros_like(x))
    return Passes(none, none, norms if known else -jnp.ones_like(norms))


def with_pass(passes: Passes, slope: Array, gradient: Array) -> Passes:
    """`passes`, after one more in which `A^T slope` was `gradient`."""
    unit = ratio(1, sums(jnp.abs(slope))[0])
    new, old = _Product(unit * slope, unit * gradient), passes.last
    overlap = ratio(*sums(old.slope * new.slope, new.slope * new.slope))
    trend = _Product(old.slope - overlap * new.slope, old.gradient - overlap * new.gradient)
    return passes._replace(last=new, trend=trend)


def forecast(passes: Passes, slope: Array, weights: Array | None) -> Forecast:
    """`A^T slope`, with no product."""
    last, trend, eps = passes.last, passes.trend, epsilon(slope)
    size, on_last, on_trend, last_square, trend_square = sums(
        jnp.abs(slope),
        slope * last.slope,
        slope * trend.slope,
        last.slope * last.slope,
        trend.slope * trend.slope,
    )
    of_last = ratio(on_last, last_square)
    # A trend that is mostly rounding must not be followed far.
    of_trend = ratio(on_trend, trend_square + eps * last_square)

    rounding = (abs(of_last) + abs(of_trend)) * (jnp.abs(last.slope) + jnp.abs(trend.slope))
    rest = jnp.abs(slope - of_last * last.slope - of_trend * trend.slope)
    rest = (rest + _ROUNDINGS * eps * rounding) * ratio(1, size, otherwise=1)
    # A sample of weight zero has no slope, and the columns' norms leave it out.
    squares = rest * rest if weights is None else rest * ratio(rest, per_row(weights, rest))
    gradient = of_last * last.gradient + of_trend * trend.gradient
    norms = per_row(passes.column_norms, gradient)
    error = jnp.where(norms < 0, jnp.inf, norms * size * jnp.sqrt(sums(squares)[0]))
    return Forecast(gradient, error)
