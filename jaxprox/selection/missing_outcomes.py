"""Recognising a fold that lacks a class, or any count above zero.

A free intercept then has no best value. The solver may still meet its tolerance on the way to
infinity, and the held-out loss would measure how far it went, not how good lam is.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.lagrangian.terms import Split
from jaxprox.losses import Logistic, Loss, Multinomial, NegativeBinomial, Poisson, Tweedie
from jaxprox.numerics.vectors import probe
from jaxprox.objective.centring import frees_intercept
from jaxprox.objective.problem import Problem
from jaxprox.penalties import Penalty


def lacks_an_outcome(problem: Problem, x: Array, weights: Array, seen: Array) -> Array:
    """Whether the intercept is free, and an outcome with some of `weights` has none of `seen`."""
    problem, x = jax.lax.stop_gradient((problem, x))
    if (outcomes := _outcomes(problem.loss)) is None:
        return jnp.array(False)
    in_all, in_fold = (jnp.any(outcomes & (w > 0)[:, None], axis=0) for w in (weights, seen))
    return jnp.any(in_all & ~in_fold) & _ends_in_free_intercept(problem, x, seen)


def _outcomes(loss: Loss) -> Array | None:
    """For each sample, which of the outcomes that a fit needs it shows."""
    match loss:
        case Logistic():
            return jnp.column_stack([loss.y > 0, loss.y < 1])
        case Poisson() | NegativeBinomial() | Tweedie():
            return jnp.column_stack([loss.y > 0])
        case Multinomial() if loss.y.ndim == 1:
            return loss.y.astype(int)[:, None] == jnp.arange(loss.classes)[None]
        case Multinomial():
            return loss.y > 0
    return None


def _ends_in_free_intercept(problem: Problem, x: Array, seen: Array) -> Array:
    """Whether the last row of x moves all predictions one way, at no cost in g."""
    column = problem.A.matvec(jnp.zeros(len(x), x.dtype).at[-1].set(1))
    return jnp.all((column > 0) | (seen == 0)) & _costs_nothing(problem.g, x)


def _costs_nothing(g: Penalty, x: Array) -> Array:
    if not isinstance(g, Split):
        return frees_intercept(g.convex_part(), x)
    change = g.linearize(x).push(jnp.zeros_like(x).at[-1].set(probe(0, x[-1])))
    return jnp.all(change == 0) & _costs_nothing(g.kept, x)
