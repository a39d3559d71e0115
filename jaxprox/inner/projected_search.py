"""Backtracking along a Newton step on a face, with coordinates held at the kinks that they meet."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.inner.base import Subproblem
from jaxprox.inner.descent import Candidate
from jaxprox.numerics.face import FaceStep
from jaxprox.numerics.search import accelerating, backtrack
from jaxprox.numerics.vectors import epsilon, norms, ratio, sums
from jaxprox.penalties.subgradients import sharpen, sharpening
from jaxprox.tracing.control import select

# The sizes have fallen to 1e-7 by then, and a proximal gradient step will do more.
_MAX_TRIALS = 9
# A projected step this short gains little, so the search goes straight on to the first kink.
_SMALLEST_PROJECTED_SIZE = 1e-5
# A subgradient within this many roundings of `y / step` may be rounding alone.
_SUBGRADIENT_ROUNDINGS = 1e3
# A step that the projection changes by more than this share has met a kink, not just a curve.
_KINK_SHARE = 0.01


class ProjectedSearch(NamedTuple):
    candidate: Candidate
    error_norm: Array
    hit_a_kink: Array
    left_the_face: Array
    """Whether a coordinate of a separable penalty is known to have stopped."""
    trials: Array


def sharpened(subproblem: Subproblem, candidate: Candidate, step: Array) -> Candidate:
    """`candidate`, with a subgradient that shows even a faint kink beside a large y."""
    if not subproblem.penalty.separable:
        return candidate
    subgradient = sharpen(subproblem.penalty, candidate.y, candidate.subgradient, step)
    return candidate._replace(subgradient=subgradient)


def projected_search(
    subproblem: Subproblem, start: Candidate, step: Array, newton: FaceStep, active: Array
) -> ProjectedSearch:
    """The first trial that lowers the subproblem's objective; `start` if none does.

    On nearly collinear columns any projection spoils the step. The search therefore never goes
    short of the first kink: up to there the objective must fall, and the face loses a coordinate.
    """
    penalty, direction = subproblem.penalty, newton.direction
    # prox(y + s subgradient, s) is y for any s. With s lengthened by `hold`, it keeps at its kink
    # any coordinate that the step would carry across.
    rounding = _SUBGRADIENT_ROUNDINGS * epsilon(step) * jnp.abs(start.y) / step
    rounding *= sharpening(step) if penalty.separable else 1
    hold = ratio(penalty.pool(jnp.abs(direction)), penalty.pool(abs(start.subgradient) + rounding))
    value = penalty.finite_value(start.y)

    def project(size: Array) -> tuple[Array, Array]:
        long_step = step + size * hold
        predicted = start.subgradient + size * newton.subgradient_change
        v = start.y + size * direction + long_step * predicted
        y = penalty.prox(v, long_step)
        return y, (v - y) / long_step

    def trial(size: Array) -> tuple[Array, Candidate]:
        y, subgradient = project(size)
        change = y - start.y
        gradient_change = subproblem.product(change)
        # Convexity brackets the penalty's change, which removes the rounding of its values.
        smooth_change, *bounds = sums(
            (start.gradient + gradient_change / 2) * change,
            start.subgradient * change,
            subgradient * change,
        )
        lower = smooth_change + jnp.clip(penalty.finite_value(y) - value, *bounds) <= 0
        return lower, Candidate(y, start.gradient + gradient_change, subgradient)

    one = jnp.ones((), step.dtype)
    kink = _first_kink(start, direction, step, project(one)[0]) if penalty.separable else one
    has_kink = kink < 1

    def shrink(size: Array) -> Array:
        smaller = accelerating(size)
        past_hope = smaller < _SMALLEST_PROJECTED_SIZE
        return jnp.where(has_kink & (size > kink) & ((smaller < kink) | past_hope), kink, smaller)

    size, end, trials = backtrack(
        trial, shrink, step.dtype, outcome=start, active=active, max_trials=_MAX_TRIALS
    )
    root, end = jnp.sqrt(step), select(size > 0, end, start)
    cut, length, error_norm = norms(
        (end.y - start.y - size * direction) / root,
        direction / root,
        end.error / subproblem.metric**0.5,
    )
    bent = cut > _KINK_SHARE * size * length
    left_the_face = has_kink & (size >= kink)
    hit_a_kink = left_the_face | ((size > 0) & bent)
    return ProjectedSearch(end, error_norm, hit_a_kink, left_the_face, trials)


def _first_kink(start: Candidate, direction: Array, step: Array, projected: Array) -> Array:
    """The size just past which a coordinate first stops, given where a full step leaves each."""
    eps, moved = epsilon(step), projected - start.y
    rounding = _SUBGRADIENT_ROUNDINGS * eps * (abs(start.y) + step * abs(start.subgradient))
    stopped = abs(direction - moved) > rounding + eps**0.5 * abs(direction)
    shares = jnp.where(stopped, ratio(abs(moved) + rounding, abs(direction), otherwise=1), 1)
    return -sums(largest=(-shares,))[0] * (1 + eps**0.5)
