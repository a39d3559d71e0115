"""Whether a run still makes progress, and the reasons to stop that follow."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.loop.diagnosis import Symptoms, no_symptoms, note_steepness, note_symptoms
from jaxprox.loop.status import Ends
from jaxprox.numerics.vectors import epsilon
from jaxprox.objective.problem import Point, Problem
from jaxprox.objective.stopping import Stationarity
from jaxprox.penalties.coercive import is_shrinkage
from jaxprox.result import Status
from jaxprox.tracing.control import count, mostly_when, select, when

# A residual is progress if it is below this share of that at the last progress.
_RESIDUAL_FALL = 0.9
# A run that is within rounding has settled after a sixth of its wait without progress. If it must
# reach a number for `tol` instead, it has stalled after a third.
_SETTLE_DIVISOR, _STALL_DIVISOR = 6, 3
# Two objectives tie if they differ by no more than the rounding of both.
_TIE_NOISES = 2
# x has grown, and not just moved, if it is this many times its first size.
_GROWN = 4
# x is out of range at this power of the largest float, beyond which its products may overflow.
_OVERFLOW_POWER = 0.7
# The test for unboundedness lengthens x by 1%, so a linear objective would fall 1% further. A fall
# of 0.3% counts.
_EXTENSION, _STILL_FALLING = 0.01, 0.003


class Best(NamedTuple):
    """The best point so far."""

    x: Array
    fun: Array
    residual: Array
    residual_over_tolerance: Array
    within_rounding: Array


class Progress(NamedTuple):
    """What the run has seen."""

    best: Best
    fun_to_beat: Array
    residual_to_beat: Array
    """The residual over its tolerance, at the last progress."""
    idle_steps: Array
    """Since the last progress."""
    steps: Array
    """Since the first finite point, before which it is -1."""
    first_fun: Array
    first_size: Array
    """The largest entry of the first two iterates."""
    symptoms: Symptoms


def start_progress(x: Array) -> Progress:
    """Nothing seen yet."""
    zero = jnp.zeros((), x.dtype)
    # Any finite value beats this one. An infinity in the state would trip `jax.debug_infs`.
    worst = zero + jnp.finfo(x.dtype).max
    return Progress(
        best=Best(x, worst, worst, worst, within_rounding=jnp.array(False)),
        fun_to_beat=worst,
        residual_to_beat=worst,
        idle_steps=count(),
        steps=count(-1),
        first_fun=worst,
        first_size=zero,
        symptoms=no_symptoms(x),
    )


def resume_progress(x: Array, fun: Array) -> Progress:
    """As if the run had begun at x, where f is known to be finite."""
    size = jnp.max(jnp.abs(x))
    return start_progress(x)._replace(steps=count(), first_fun=fun, first_size=size)


def fall_to(progress: Progress, point: Point) -> Array:
    """How far `point` is below the points seen so far; zero if there are none."""
    has_seen_one = progress.fun_to_beat < jnp.finfo(point.fun.dtype).max
    return jnp.where(has_seen_one, progress.fun_to_beat - point.fun, 0)


def note_point(
    problem: Problem,
    progress: Progress,
    point: Point,
    stationarity: Stationarity,
    *,
    least_gain: Array | float,
    broken_prox: Array,
    steps_taken: Array,
) -> Progress:
    """Take note of the next point. Progress is a lower objective, or a clearly lower residual.

    Once the residual is within rounding, a step must lower the objective by `least_gain` to count.
    """
    finite, best, first = point.is_finite, progress.best, progress.steps < 0
    noise, excess = stationarity.objective_noise, stationarity.residual_over_tolerance
    excess = _capped(excess)
    # Where rounding cannot tell two objectives apart, the residual does.
    tied = point.fun <= progress.fun_to_beat + _TIE_NOISES * noise
    # An estimate never counts as within rounding, and must not keep out a point that does.
    vouched_for = stationarity.within_rounding & ~best.within_rounding
    wins_tie = tied & ((excess <= best.residual_over_tolerance) | vouched_for)
    # Beside a pole, the rounding of x would make any two objectives tie.
    wins = jnp.where(progress.symptoms.plunges, point.fun < best.fun, wins_tie)
    better = finite & (stationarity.converged | wins | (point.fun < best.fun - noise))

    lower = finite & (point.fun < progress.fun_to_beat - noise)
    crawls = stationarity.within_rounding & (progress.fun_to_beat - point.fun < least_gain)
    nearer = finite & (excess < _RESIDUAL_FALL * progress.residual_to_beat)
    advances = (lower & ~crawls) | nearer
    steps = progress.steps + count(finite | ~first)
    size = jnp.maximum(progress.first_size, stationarity.largest_entry)
    broken = broken_prox & ~nearer
    symptoms = note_symptoms(progress.symptoms, stationarity, first=first, broken=broken)
    if problem.may_have_poles:
        symptoms = note_steepness(
            symptoms, point, stationarity, is_best=better, first_fun=progress.first_fun
        )
    return Progress(
        best=select(first | better, _as_best(point, stationarity), best),
        fun_to_beat=jnp.where(lower, point.fun, progress.fun_to_beat),
        residual_to_beat=jnp.where(advances, excess, progress.residual_to_beat),
        idle_steps=jnp.where(advances, 0, progress.idle_steps + 1),
        steps=steps,
        first_fun=jnp.where(first, point.fun, progress.first_fun),
        # A resumed run has seen a point before its first, but its first step sets the scale too.
        first_size=jnp.where(jnp.minimum(steps, steps_taken) <= 1, size, progress.first_size),
        symptoms=symptoms,
    )


def _capped(value: Array) -> Array:
    return jnp.minimum(value, jnp.finfo(value.dtype).max)


def _as_best(point: Point, stationarity: Stationarity) -> Best:
    return Best(
        x=point.x,
        fun=point.fun,
        residual=stationarity.residual,
        residual_over_tolerance=_capped(stationarity.residual_over_tolerance),
        within_rounding=stationarity.within_rounding,
    )


def prefer_if_lower(progress: Progress, point: Point, stationarity: Stationarity) -> Progress:
    """Make `point`, which has passed the last test, the best unless the best is lower still."""
    lower = stationarity.within_rounding & (point.fun < progress.best.fun)
    return progress._replace(best=select(lower, _as_best(point, stationarity), progress.best))


def let_next_point_win_ties(progress: Progress) -> Progress:
    """For when the next point is known to be lower, though rounding may hide that."""
    worst = start_progress(progress.best.x).best.residual_over_tolerance
    best = progress.best._replace(residual_over_tolerance=worst, within_rounding=jnp.array(False))
    return progress._replace(best=best)


def is_idle(progress: Progress, patience: int) -> Array:
    """Whether more steps would not help."""
    return (progress.idle_steps >= patience) & ~progress.best.within_rounding


def reasons_to_stop(
    problem: Problem,
    progress: Progress,
    point: Point,
    stationarity: Stationarity,
    *,
    patience: int,
    default_rule: bool,
) -> Ends:
    """Those that hold at this point."""
    finite, idle, rounded = point.is_finite, progress.idle_steps, progress.best.within_rounding
    # A method that has needed many steps converges slowly, so it waits longer for progress: half
    # as many steps again, or a quarter if its best point is not even within rounding.
    wait = patience + progress.steps // 2
    stalled = idle >= jnp.where(rounded, wait // _STALL_DIVISOR, wait - progress.steps // 4)
    # The last test is made at the current point, which must therefore be as good as the best.
    tied = finite & (point.fun <= progress.best.fun + _TIE_NOISES * stationarity.objective_noise)
    settled = default_rule & rounded & tied & (idle >= wait // _SETTLE_DIVISOR)
    passes = (finite & stationarity.converged) | settled
    runs_off = _runs_off(problem, progress, point, stationarity)
    return Ends(
        nonfinite=~finite & ((progress.steps < 0) | stalled),
        infeasible=False,
        converged=passes & ~(default_rule & runs_off & stationarity.misjudged),
        unbounded=runs_off,
        stalled=stalled,
    )


def _runs_off(
    problem: Problem, progress: Progress, point: Point, stationarity: Stationarity
) -> Array:
    """Whether x has left every scale of the problem behind, or grows as the objective dies away."""
    size, eps = stationarity.largest_entry, epsilon(point.x)
    horizon = jnp.maximum(progress.first_size, 1) / eps**2
    far = size > jnp.minimum(horizon, float(jnp.finfo(size.dtype).max) ** _OVERFLOW_POWER)
    # An exact fit ends near eps**2 of its first objective; separable classes go on falling.
    vanishing = (point.fun < eps**3 * progress.first_fun) & ~stationarity.within_rounding
    # The curvature of `1 / x` underflows before that, and any point then passes for stationary.
    passes_unseen = stationarity.misjudged & stationarity.within_rounding
    vanishing |= passes_unseen & (point.fun < eps * progress.first_fun)
    vanishing &= point.fun > 0
    if not is_shrinkage(problem.g):
        # Within a ball or a box, separable classes do have a minimiser, however low.
        vanishing = mostly_when(
            vanishing, lambda _: jnp.isfinite(problem.penalty(point.x / eps**2)), vanishing
        )
    runs = far | vanishing
    return (point.fun == -jnp.inf) | (runs & (size > _GROWN * progress.first_size))


def confirm_bounded(
    problem: Problem, progress: Progress, status: Array, default_rule: bool
) -> tuple[Array, Array]:
    """An unbounded problem can pass the residual test, so check that f + g stops falling along x.

    Gives the status, and the products spent.
    """
    best = progress.best

    def is_still_falling(_: Array) -> Array:
        beyond = problem.nearest((1 + _EXTENSION) * best.x)
        fall = best.fun - problem.value(beyond, problem.image(beyond))
        return fall > _STILL_FALLING * jnp.maximum(-best.fun, progress.first_fun - best.fun)

    gave_up = (status == count(Status.MAX_STEPS)) | (status == count(Status.STALLED))
    passed = (status == count(Status.CONVERGED)) & default_rule
    suspect = best.within_rounding & (best.fun < 0) & (gave_up | passed)
    if not is_shrinkage(problem.g):
        # Within bounds, a lower point nearby is only another well.
        eps = epsilon(best.x)
        farthest = jnp.max(jnp.abs(problem.nearest(best.x / eps)))
        suspect &= farthest > jnp.max(jnp.abs(best.x)) / eps**0.5
    unbounded = when(suspect, is_still_falling, jnp.array(False))
    products = count(suspect) * problem.image_cost
    return jnp.where(unbounded, count(Status.UNBOUNDED), status), products
