"""Causes that overrule the way a run ended: a pole, numbers out of range, or a broken prox."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.loop.status import Causes
from jaxprox.numerics.vectors import epsilon
from jaxprox.objective.hidden_descent import least_gain
from jaxprox.objective.metric import Metric, prox_step
from jaxprox.objective.problem import Point
from jaxprox.objective.stopping import Stationarity
from jaxprox.penalties import Penalty
from jaxprox.penalties.custom import has_own_prox, is_broken_at
from jaxprox.tracing.control import count

# Beside a pole, f is steeper than it was by more than eps to this power,
_STEEPENING_POWER = -1 / 3
# and a step promises this share of the mean fall for each e-fold of that. A logarithm promises all
# of it, and a cusp, whose depth is finite, next to nothing.
_STILL_TO_GAIN = 0.05


class Symptoms(NamedTuple):
    """What a run has shown of those causes."""

    least_steepness: Array
    fun_there: Array
    plunges: Array
    """Whether the best point is beside a pole."""
    began_out_of_range: Array
    broken_steps: Array
    """The points at which the prox was not finite, and the residual had hardly fallen."""


def no_symptoms(x: Array) -> Symptoms:
    """Before the first point."""
    zero, no = jnp.zeros((), x.dtype), jnp.array(False)
    return Symptoms(zero + jnp.finfo(x.dtype).max, zero, no, no, count())


def note_symptoms(seen: Symptoms, found: Stationarity, *, first: Array, broken: Array) -> Symptoms:
    """Take note of a point. The step to it is `broken` if it was slow and its prox not finite."""
    return seen._replace(
        # Later on, numbers may leave the range because f has a flat minimum or an exact fit.
        began_out_of_range=jnp.where(first, found.out_of_range, seen.began_out_of_range),
        broken_steps=seen.broken_steps + count(broken),
    )


def meets_broken_prox(
    penalty: Penalty, point: Point, found: Stationarity, metric: Metric | None, jacobian: bool
) -> Array:
    """Whether a user's prox fails at `point`; or its Jacobian does, if the method uses that."""
    if not has_own_prox(penalty):
        return jnp.array(False)
    broken = jnp.isnan(0 * found.residual) | jnp.isnan(found.scaled_residual)
    if jacobian:
        one = jnp.ones((), point.x.dtype)
        step = one if metric is None else prox_step(penalty, metric.diagonal)
        broken |= is_broken_at(penalty, point.x - step * point.gradient, step)
    return point.is_finite & broken


def note_steepness(
    seen: Symptoms, point: Point, found: Stationarity, *, is_best: Array, first_fun: Array
) -> Symptoms:
    """Take note of a point of an f that may have poles."""
    gentlest = point.is_finite & (found.steepness < seen.least_steepness)
    # An objective that dies away along a valley gets steeper now and then, too.
    is_negligible = found.promised_gain < least_gain(point) + epsilon(point.x) * (
        first_fun - point.fun
    )
    plunges = is_beside_a_pole(
        found.steepness,
        seen.least_steepness,
        fall=seen.fun_there - point.fun,
        promised=found.promised_gain,
    )
    return seen._replace(
        least_steepness=jnp.where(gentlest, found.steepness, seen.least_steepness),
        fun_there=jnp.where(gentlest, point.fun, seen.fun_there),
        plunges=jnp.where(is_best, plunges & ~is_negligible, seen.plunges),
    )


def is_beside_a_pole(steepness: Array, least: Array, *, fall: Array, promised: Array) -> Array:
    """For a point where a run ends, since a narrow well looks the same on the way down.

    `fall` is that of the objective since the point of `least` steepness, and `promised` is what a
    step in the metric would gain.
    """
    # A run may start at a saddle, where the steepness is zero.
    folds = jnp.log(steepness) - jnp.log(jnp.maximum(least, jnp.finfo(least.dtype).tiny))
    is_steep = folds > _STEEPENING_POWER * math.log(epsilon(fall))
    # An overflow of the curvature may make the promise NaN.
    return is_steep & (fall > 0) & ~(promised * folds < _STILL_TO_GAIN * fall)


def likely_causes(seen: Symptoms, point: Point, found: Stationarity) -> Causes:
    """What the symptoms would mean, were the run to end at `point`."""
    misjudged = seen.began_out_of_range & (found.misjudged | ~point.is_finite)
    return Causes(misjudged, seen.plunges, seen.broken_steps)
