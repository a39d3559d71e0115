"""The proximal gradient step on the subproblem, which the primal solvers share."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.inner.base import Subproblem
from jaxprox.linalg.vectors import dot, ratio
from jaxprox.tracing.control import count, while_loop

_MAX_TRIALS = 50


class Candidate(NamedTuple):
    """A point y, the quadratic's gradient there, and a subgradient of the penalty there.

    The sum of the last two is a true error vector for the accuracy condition.
    """

    y: Array
    gradient: Array
    subgradient: Array


class Descent(NamedTuple):
    """`lipschitz` is the bound that held; `concave` says that H curved downwards on the step."""

    candidate: Candidate
    lipschitz: Array
    trials: Array
    concave: Array


def first_candidate(subproblem: Subproblem) -> Candidate:
    """The start. Its subgradient is a placeholder until a step has been taken."""
    return Candidate(subproblem.x, subproblem.gradient, jnp.zeros_like(subproblem.x))


def descend(
    subproblem: Subproblem, start: Candidate, metric: Array, lipschitz: Array, active: Any
) -> Descent:
    """Step by `1 / (lipschitz * metric)`, raising `lipschitz` until it bounds the curvature met."""

    def attempt(carry: tuple[Descent, Array]) -> tuple[Descent, Array]:
        last, _ = carry
        step = 1 / (last.lipschitz * metric)
        v = start.y - step * start.gradient
        y = subproblem.penalty.prox(v, step)
        change = y - start.y
        image = subproblem.product(change)
        curvature = ratio(dot(change, image), dot(change, metric * change))
        too_long = curvature > 1.01 * last.lipschitz
        lipschitz = jnp.where(too_long, 1.5 * curvature, last.lipschitz)
        candidate = Candidate(y, start.gradient + image, (v - y) / step)
        descent = Descent(candidate, lipschitz, last.trials + 1, curvature < 0)
        return descent, too_long & (descent.trials < _MAX_TRIALS)

    first = Descent(start, lipschitz, count(), jnp.array(False))
    return while_loop(lambda carry: carry[1], attempt, (first, jnp.asarray(active)))[0]
