"""Whether a run still makes progress, and the status that follows."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.linalg.vectors import epsilon
from jaxprox.objective.problem import Point, Problem
from jaxprox.objective.stopping import Gauge
from jaxprox.result import Status
from jaxprox.tracing.control import count, select


class Best(NamedTuple):
    """The best point so far."""

    x: Array
    fun: Array
    residual: Array
    excess: Array
    rounded: Array


class Track(NamedTuple):
    """What the run has seen."""

    best: Best
    fun: Array
    excess: Array
    """`fun` and `excess` are the marks that the next progress must beat."""
    idle: Array
    steps: Array
    """Since the first finite point, before which it is -1."""
    first_fun: Array
    first_size: Array
    """The largest entry of the first two iterates."""


def start_track(x: Array) -> Track:
    inf = jnp.full((), jnp.inf, x.dtype)
    best = Best(x, inf, inf, inf, jnp.array(False))
    return Track(best, inf, inf, count(), count(-1), inf, jnp.zeros_like(inf))


def is_finite(point: Point) -> Array:
    """Whether a step can start here. A sum keeps a NaN, where a `max` may drop it."""
    return jnp.isfinite(point.fun + jnp.sum(0 * point.gradient + 0 * point.x))


def update_track(track: Track, point: Point, gauge: Gauge) -> Track:
    """Take note of the next point."""
    finite, best, first = is_finite(point), track.best, track.steps < 0
    steps = track.steps + (finite | ~first)
    # Where rounding cannot tell two objectives apart, the residual does.
    tied = (point.fun <= track.fun + 2 * gauge.noise) & (gauge.excess <= best.excess)
    better = first | finite & (gauge.met | tied | (point.fun < best.fun - gauge.noise))
    lower = finite & (point.fun < track.fun - gauge.noise)
    nearer = finite & (gauge.excess < 0.9 * track.excess)
    return Track(
        select(better, Best(point.x, point.fun, gauge.residual, gauge.excess, gauge.rounded), best),
        jnp.where(lower, point.fun, track.fun),
        jnp.where(lower | nearer, gauge.excess, track.excess),
        jnp.where(lower | nearer, 0, track.idle + 1),
        steps,
        jnp.where(first, point.fun, track.first_fun),
        jnp.where(steps <= 1, jnp.maximum(track.first_size, _size(point)), track.first_size),
    )


def judge(track: Track, point: Point, gauge: Gauge, patience: int, tol: Any) -> Array:
    """The status at this point, the limit on steps aside."""
    finite, steps = is_finite(point), track.steps
    # A method that has needed many steps converges slowly, and gets longer to show progress.
    wait = patience + steps // 2
    settled = track.best.rounded & (track.idle >= wait // 6) & (tol is None)
    stalled = track.idle >= jnp.where(track.best.rounded, wait // 3, wait - steps // 4)
    ends = {
        Status.NONFINITE: ~finite & ((steps < 0) | stalled),
        Status.CONVERGED: finite & gauge.met | settled,
        Status.UNBOUNDED: _runs_off(track, point, gauge),
        Status.STALLED: stalled,
    }
    status = count(Status.RUNNING)
    for code, ended in reversed(ends.items()):
        status = jnp.where(ended, count(code), status)
    return status


def _size(point: Point) -> Array:
    return jnp.max(jnp.abs(point.x))


def _runs_off(track: Track, point: Point, gauge: Gauge) -> Array:
    """Whether x has left every scale of the problem behind, or grows as the objective dies away."""
    size, eps = _size(point), epsilon(point.x)
    horizon = jnp.maximum(track.first_size, 1) / eps**2
    far = size > jnp.minimum(horizon, float(jnp.finfo(size.dtype).max) ** 0.7)
    vanishing = (point.fun > 0) & (point.fun < eps**3 * track.first_fun) & ~gauge.rounded
    return (point.fun == -jnp.inf) | (far | vanishing) & (size > 4 * track.first_size)


def confirm_bounded(problem: Problem, track: Track, status: Array, tol: Any) -> Array:
    """`UNBOUNDED` if the objective falls beyond the best point about as fast as on the way there.

    Far along a ray of descent the residual is tiny beside x and the objective, as at a minimiser.
    """
    best, x = track.best, problem.project(1.01 * track.best.x)
    fall = best.fun - problem.value(x, problem.image(x))
    falling = (best.fun < 0) & (fall > 0.003 * jnp.maximum(-best.fun, track.first_fun - best.fun))
    ended = (status == Status.MAX_STEPS) | (status == Status.STALLED)
    suspect = best.rounded & (ended | (status == Status.CONVERGED) & (tol is None))
    return jnp.where(suspect & falling, count(Status.UNBOUNDED), status)
