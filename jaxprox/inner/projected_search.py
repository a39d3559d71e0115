"""Backtracking along a Newton step on a face, with coordinates held at the kinks that they meet."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.inner.base import Subproblem
from jaxprox.inner.descent import Candidate
from jaxprox.linalg.face import FaceStep
from jaxprox.linalg.search import accelerating, backtrack
from jaxprox.linalg.vectors import dot, epsilon, norm, ratio
from jaxprox.tracing.control import select

# The sizes have fallen to 1e-7 by then, and a proximal gradient step will do more.
_MAX_TRIALS = 9
# A subgradient within this many roundings of `y / step` may be rounding alone.
_SUBGRADIENT_ROUNDINGS = 1e3
# A step that the projection changes by more than this share has met a kink, not just a curve.
_KINK_SHARE = 0.01


class ProjectedSearch(NamedTuple):
    candidate: Candidate
    hit_a_kink: Array
    trials: Array


def projected_search(
    subproblem: Subproblem, start: Candidate, step: Array, newton: FaceStep, active: Array
) -> ProjectedSearch:
    """The first trial that lowers the subproblem's objective; `start` if none does."""
    penalty, direction = subproblem.penalty, newton.direction
    # prox(y + s subgradient, s) is y for any s. With s lengthened by `hold`, it keeps at its kink
    # any coordinate that the step would carry across.
    rounding = _SUBGRADIENT_ROUNDINGS * epsilon(step) * jnp.abs(start.y) / step
    hold = ratio(penalty.pool(jnp.abs(direction)), penalty.pool(abs(start.subgradient) + rounding))
    value = penalty.finite_value(start.y)

    def trial(size: Array) -> tuple[Array, Candidate]:
        long_step = step + size * hold
        predicted = start.subgradient + size * newton.subgradient_change
        v = start.y + size * direction + long_step * predicted
        y = penalty.prox(v, long_step)
        subgradient, change = (v - y) / long_step, y - start.y
        image = subproblem.product(change)
        # Convexity brackets the penalty's change, which removes the rounding of its values.
        bounds = dot(start.subgradient, change), dot(subgradient, change)
        penalty_change = jnp.clip(penalty.finite_value(y) - value, *bounds)
        lower = dot(start.gradient + image / 2, change) + penalty_change <= 0
        return lower, Candidate(y, start.gradient + image, subgradient)

    size, end, trials = backtrack(
        trial, accelerating, step.dtype, outcome=start, active=active, max_trials=_MAX_TRIALS
    )
    cut = norm((end.y - start.y - size * direction) / jnp.sqrt(step))
    hit_a_kink = (size > 0) & (cut > _KINK_SHARE * size * norm(direction / jnp.sqrt(step)))
    return ProjectedSearch(select(size > 0, end, start), hit_a_kink, trials)
