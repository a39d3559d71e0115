"""A quantile loss has a kink, so the solver takes it as a term `Pinball.of(residuals)`, with no f.

A task keeps its `Datafit` up to the solve itself, so that a fold can change the loss's weights.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.lagrangian.structure import with_structure
from jaxprox.lagrangian.terms import Split
from jaxprox.losses import Quantile
from jaxprox.objective.problem import Problem
from jaxprox.penalties import Pinball
from jaxprox.solve.black_box import read_black_box
from jaxprox.solve.layout import Layout
from jaxprox.solve.sums import split
from jaxprox.tracing.arrays import per_row
from jaxprox.tracing.closures import hoist, hoisting_for


def with_loss_as_term(problem: Problem, x: Array, listed: bool = False) -> Problem:
    """`problem`, fit for the solver. If `listed`, a result ends with the loss's multipliers."""
    if not problem.has_kinked_loss:
        return problem
    with hoisting_for(x):
        zero = read_black_box(None, (), x, Layout(jax.tree.structure(x), (x.shape,)), False)
        residuals = hoist(lambda x: _residuals(problem, x), x)
    loss, g = problem.loss, problem.g
    assert isinstance(loss, Quantile)
    weights = jnp.ones((), x.dtype) if loss.weights is None else per_row(loss.weights, loss.y)
    # `Pinball` would take a quantile of 0 or 1, which the loss refuses.
    quantile = jnp.where((loss.quantile > 0) & (loss.quantile < 1), loss.quantile, -1)
    terms = g if isinstance(g, Split) else split(g, x)
    terms = terms.with_loss(Pinball(quantile, weights), residuals, loss.shape, listed)
    return problem._replace(f=zero, g=with_structure(zero, terms, x))


def gradient_from_multipliers(problem: Problem, x: Array, multipliers: Array) -> Array:
    """The subgradient of f at x that the loss's multipliers pick out."""
    return jax.vjp(lambda x: _residuals(problem, x), x)[1](multipliers)[0]


def _residuals(problem: Problem, x: Array) -> Array:
    loss = problem.loss
    assert isinstance(loss, Quantile)
    u = problem.A.matvec(x) if problem.is_datafit else problem.model_fit.predict(x)
    target = loss.y
    if loss.offset is not None:
        target = target - (per_row(loss.offset, u) if loss.offset.ndim == 1 else loss.offset)
    if loss.weights is not None:
        target = jnp.where(jnp.isfinite(target) | per_row(loss.weights != 0, u), target, 0)
    return target - u
