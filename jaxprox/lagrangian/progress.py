"""Whether the rounds still make progress, and the reasons to stop that follow."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.lagrangian.feasibility import Search
from jaxprox.lagrangian.moves import Outcome
from jaxprox.lagrangian.optimality import Optimality
from jaxprox.lagrangian.scales import Scales
from jaxprox.loop.status import Ends
from jaxprox.numerics.vectors import epsilon, largest_sizes
from jaxprox.tracing.control import count, select

# An error is progress if it is below this share of the least so far.
_FALL = 0.9
# The rounds without progress that make a stall. The weights grow by 1e8 meanwhile.
_PATIENCE = 8
# A point that is nearly optimal is accepted after this many.
_ROUNDS_TO_SETTLE = 3
# The most searches for a feasible point.
_MAX_SEARCHES = 3
# A ray's slope would repeat the whole objective as x doubles. This share of that will do.
_STEEP = 0.25
# x has drifted if it has grown by this factor.
_DRIFT = 4
# A change in the objective counts if it is this many times its rounding.
_VISIBLE = 100
# Beyond this power of the largest number, squares of x are about to overflow.
_RANGE_POWER = 0.4


class Best(NamedTuple):
    """The best point so far."""

    x: Array
    multipliers: Array
    optimality: Optimality


class Progress(NamedTuple):
    """What the run has seen. The *size* of a point is its largest entry."""

    best: Best
    least_excess: Array
    idle_rounds: Array
    seen_feasible: Array
    first_fun: Array
    home: Array
    """The size of the start or of a feasible point that a search found, and at least 1."""
    farthest: Array
    """The size of x when it last doubled."""
    rested: Array
    """Whether x has come to rest far from home, so that it is not running away."""
    escape: Array
    """The size of x when it ran away downhill along the constraints, or 0."""

    @property
    def stalled(self) -> Array:
        return self.idle_rounds >= _PATIENCE

    def is_far(self, size: Array) -> Array:
        """Whether a point of this size has left half the digits of `home` behind."""
        return size > self.home / epsilon(size) ** 0.5


class Verdict(NamedTuple):
    ends: Ends
    search: Array
    """Whether a search for a feasible point is to start;"""
    ran_away: Array
    """and whether from x0, since at x rounding would hide any violation."""


def start_progress(x: Array, multipliers: Array) -> Progress:
    """Nothing seen yet."""
    zero = jnp.zeros((), x.dtype)
    worst = zero + jnp.finfo(x.dtype).max
    best = Best(x, multipliers, Optimality(*[worst] * len(Optimality._fields)))
    return Progress(
        best=best,
        least_excess=worst,
        idle_rounds=count(),
        seen_feasible=jnp.array(False),
        first_fun=zero,
        home=jnp.maximum(_size(x), 1),
        farthest=zero,
        rested=jnp.array(False),
        escape=zero,
    )


def note_point(
    progress: Progress,
    here: Best,
    search: Search,
    *,
    first: Array,
    advanced: Array,
    wandered: Array,
) -> Progress:
    """Take note of the next point. `advanced` says that the round before it made headway."""
    new, old, size = here.optimality, progress.best.optimality, _size(here.x)
    # Far from a solution the errors say little, and feasible points compare by their objectives.
    by_objective = new.feasible & old.feasible & ~new.nearly_optimal
    better = jnp.where(by_objective, new.fun < old.fun, new.excess < old.excess)
    better = jnp.where(new.nearly_optimal == old.nearly_optimal, better, new.nearly_optimal)
    nearer = new.excess < _FALL * progress.least_excess

    far, doubled = progress.is_far(size), size > 2 * progress.farthest
    rested = progress.rested | (far & (new.unrest <= 1))
    # Rounding slows a runaway to a crawl, which lowers the objective for ever.
    advanced &= ~far | rested | doubled | search.running | search.ended
    return progress._replace(
        best=select(
            first | (better & ~wandered) | new.converged | search.hopeless, here, progress.best
        ),
        least_excess=jnp.where(nearer, new.excess, progress.least_excess),
        idle_rounds=jnp.where(nearer | advanced, 0, progress.idle_rounds + 1),
        seen_feasible=progress.seen_feasible | new.feasible,
        first_fun=jnp.where(first, new.fun, progress.first_fun),
        home=jnp.where(search.ended, jnp.maximum(progress.home, size), progress.home),
        farthest=jnp.where(doubled | search.ended, size, progress.farthest),
        rested=rested & ~search.ended,
    )


def judge(
    progress: Progress,
    here: Best,
    scales: Scales,
    search: Search,
    outcome: Outcome,
    *,
    first: Array,
    default_rule: bool,
) -> tuple[Progress, Verdict]:
    """What to make of this point. A nearly optimal one is accepted once progress has ended."""
    found = here.optimality
    on_a_ray = outcome.along_a_ray & (found.fun < 0)
    ran_away = _has_run_away(progress, here.x) | on_a_ray
    waited = outcome.final | (progress.idle_rounds >= _ROUNDS_TO_SETTLE)
    settled = progress.best.optimality.nearly_optimal & waited
    fails = progress.stalled | outcome.wants_search
    lost = ran_away | (fails & ~found.feasible & ~search.running)
    may_search = lost & (search.attempts < _MAX_SEARCHES)
    unbounded = search.ended & found.feasible & progress.is_far(progress.escape)
    ends = Ends(
        nonfinite=first & jnp.isnan(found.excess),
        infeasible=search.ended & search.hopeless & ~unbounded,
        converged=~ran_away & ~unbounded & (found.converged | (default_rule & settled)),
        unbounded=unbounded,
        stalled=(progress.stalled | ran_away) & ~may_search & ~search.running,
    )
    fell = _is_along_constraints(scales) & _falls_on(found, progress.first_fun)
    escape = jnp.where(ran_away & fell, _size(here.x), progress.escape)
    escape = jnp.where(on_a_ray, jnp.finfo(escape.dtype).max, escape)
    # Far out, rounding may have passed an infeasible point.
    progress = progress._replace(escape=escape, seen_feasible=progress.seen_feasible & ~ran_away)
    return progress, Verdict(ends, may_search, ran_away)


def is_drifting(progress: Progress, x: Array, found: Optimality) -> Array:
    """Whether x has come down a slope that goes on, though it be too faint for the rule to see."""
    return (_size(x) > _DRIFT * progress.home) & _falls_on(found, progress.first_fun)


def has_wandered(progress: Progress, x: Array, found: Optimality, scales: Scales) -> Array:
    """Whether x has gone far for no gain that could be seen. There, rounding excuses any error."""
    size, best = _size(x), progress.best
    noise = _VISIBLE * epsilon(x) * scales.slope * scales.length
    is_level = abs(found.fun - best.optimality.fun) < noise
    return progress.is_far(size) & (size > _DRIFT * _size(best.x)) & is_level


def _has_run_away(progress: Progress, x: Array) -> Array:
    """Whether x has grown until rounding or overflow put a stop to it."""
    size, eps = _size(x), epsilon(x)
    horizon = jnp.minimum(progress.home / eps**2, float(jnp.finfo(size.dtype).max) ** _RANGE_POWER)
    return (progress.is_far(size) & progress.stalled & ~progress.rested) | (size > horizon)


def _falls_on(found: Optimality, first_fun: Array) -> Array:
    """Whether the objective is as steep as along a ray. A minimum far from x0 has levelled off."""
    fall = first_fun - found.fun
    least = jnp.maximum(_STEEP * jnp.abs(found.fun), _STEEP**3 * fall)
    return (fall > 0) & (found.fun < 0) & (-found.outward_slope > least)


def _is_along_constraints(scales: Scales) -> Array:
    return scales.violation < epsilon(scales.extent) ** 0.5 * scales.extent


def _size(x: Array) -> Array:
    return largest_sizes(x)[0]
