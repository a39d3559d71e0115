"""The null model: the solution when g is so strong that it zeroes all that it can.

A default grid starts from `lambda_max`, which the gradient there gives.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.numerics.vectors import epsilon
from jaxprox.objective.problem import Problem

NOT_YET_KNOWN = -1
"""In place of a `lambda_max` that a path is to find. A true one is not negative."""

# A penalty that is stronger than needed by eps to this power leaves nothing of what it can shrink.
_OVERWHELMING_POWER = -1.5


def threshold(problem: Problem, x: Array) -> Array:
    """The least factor on g that holds x's penalised coordinates at zero, where they are now."""
    return problem.g.lambda_max(jax.grad(problem.f)(x))


def overwhelming(guess: Array) -> Array:
    """The null model's factor on g, given a rough `lambda_max`."""
    return jnp.where(guess > 0, guess, 1) * epsilon(guess) ** _OVERWHELMING_POWER
