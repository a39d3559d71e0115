"""The proximal gradient step on the subproblem, which the primal solvers share."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.inner.base import Subproblem
from jaxprox.numerics.vectors import ratio, sums
from jaxprox.tracing.control import count, short_loop

# A bound that fails is raised to this multiple of the curvature met, so that it seldom fails again.
_HEADROOM = 1.5
# A bound may be exceeded by this factor, which rounding alone can cause.
_SLACK = 1.01
# Each trial raises the bound by the headroom at least, so only NaN could reach this cap.
_MAX_TRIALS = 50


class Candidate(NamedTuple):
    """A point y, the quadratic's gradient there, and a subgradient of the penalty there."""

    y: Array
    gradient: Array
    subgradient: Array

    @property
    def error(self) -> Array:
        """An element of the subproblem's subdifferential, for the accuracy condition."""
        return self.gradient + self.subgradient


class ProxStep(NamedTuple):
    """`lipschitz` is the bound that held; `concave` says that H curved downwards on the step."""

    candidate: Candidate
    lipschitz: Array
    trials: Array
    concave: Array


def first_candidate(subproblem: Subproblem) -> Candidate:
    """The start. Its subgradient is a placeholder until a step has been taken."""
    return Candidate(subproblem.x, subproblem.gradient, jnp.zeros_like(subproblem.x))


def revise_bound(lipschitz: Array, curvature: Array) -> tuple[Array, Array]:
    """The next bound, given the curvature that a step met; and whether that step was too long."""
    too_long = curvature > _SLACK * lipschitz
    return jnp.where(too_long, _HEADROOM * curvature, lipschitz), too_long


def descend(
    subproblem: Subproblem, start: Candidate, metric: Array, lipschitz: Array, active: Array
) -> ProxStep:
    """Step by `1 / (lipschitz * metric)`, raising `lipschitz` until it bounds the curvature met."""

    def attempt(carry: tuple[ProxStep, Array]) -> tuple[ProxStep, Array]:
        last, _ = carry
        step = 1 / (last.lipschitz * metric)
        v = start.y - step * start.gradient
        y = subproblem.penalty.prox(v, step)
        change = y - start.y
        gradient_change = subproblem.product(change)
        curvature = ratio(*sums(change * gradient_change, change * metric * change))
        lipschitz, too_long = revise_bound(last.lipschitz, curvature)
        candidate = Candidate(y, start.gradient + gradient_change, (v - y) / step)
        descent = ProxStep(candidate, lipschitz, last.trials + 1, curvature < 0)
        return descent, too_long & (descent.trials < _MAX_TRIALS)

    first = ProxStep(start, lipschitz, count(), jnp.array(False))
    # A bound that fails is nearly always right at the second trial.
    return short_loop(lambda carry: carry[1], attempt, (first, jnp.asarray(active)), usual=2)[0]
