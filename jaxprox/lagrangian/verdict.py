"""Whether the rounds still make progress, and the status that follows."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.lagrangian.optimality import Optimality
from jaxprox.linalg.vectors import epsilon
from jaxprox.result import Status
from jaxprox.tracing.control import count, select

# An error is progress if it is below this share of the least so far.
_FALL = 0.9
# The rounds without progress that make a stall. The weights grow by 1e8 meanwhile.
_PATIENCE = 8
# A point that is nearly optimal is accepted after this many.
_ROUNDS_TO_SETTLE = 3


class Best(NamedTuple):
    """The best point so far."""

    x: Array
    multipliers: Array
    optimality: Optimality


class Progress(NamedTuple):
    """What the run has seen."""

    best: Best
    least_excess: Array
    idle_rounds: Array
    seen_feasible: Array
    first_fun: Array
    first_size: Array
    """The largest entry of the start, or 1."""

    @property
    def stalled(self) -> Array:
        return self.idle_rounds >= _PATIENCE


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
        first_size=jnp.maximum(jnp.max(jnp.abs(x)), 1),
    )


def note_point(progress: Progress, here: Best, *, first: Array, advanced: Array) -> Progress:
    """Take note of the next point. `advanced` says that the round before it made headway."""
    new, old = here.optimality, progress.best.optimality
    # Far from a solution the errors say little, and feasible points compare by their objectives.
    by_objective = new.feasible & old.feasible & ~new.nearly_optimal
    better = jnp.where(by_objective, new.fun < old.fun, new.excess < old.excess)
    better = jnp.where(new.nearly_optimal == old.nearly_optimal, better, new.nearly_optimal)
    nearer = new.excess < _FALL * progress.least_excess
    return progress._replace(
        best=select(first | better | new.converged, here, progress.best),
        least_excess=jnp.where(nearer, new.excess, progress.least_excess),
        idle_rounds=jnp.where(nearer | advanced, 0, progress.idle_rounds + 1),
        seen_feasible=progress.seen_feasible | new.feasible,
        first_fun=jnp.where(first, new.fun, progress.first_fun),
    )


def judge(progress: Progress, here: Best, *, default_rule: bool, hurried: bool) -> Array:
    """The status at this point, were there no more to try. The first that applies counts.

    A point that is nearly optimal is accepted once progress has ended or, if `hurried`, at once.
    """
    found, eps = here.optimality, epsilon(here.x)
    waited = hurried | (progress.idle_rounds >= _ROUNDS_TO_SETTLE)
    settled = progress.best.optimality.nearly_optimal & waited
    # A run that leaves half the digits of its start behind may be stopped by rounding.
    horizon = jnp.where(progress.stalled, eps**-0.5, eps**-2)
    far = jnp.max(jnp.abs(here.x)) / progress.first_size > horizon
    ends = {
        Status.UNBOUNDED: far & (found.fun < jnp.minimum(progress.first_fun, 0)),
        Status.NONFINITE: jnp.isnan(found.excess),
        Status.CONVERGED: found.converged | (default_rule & settled),
        Status.STALLED: progress.stalled,
    }
    status = count(Status.RUNNING)
    for code, ended in reversed(ends.items()):
        status = jnp.where(ended, count(code), status)
    return status
