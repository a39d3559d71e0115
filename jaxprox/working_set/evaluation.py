"""Evaluating a datafit by its working columns, with checks on all of A.

`A x` is exact from the columns of x's support. Between checks, the gradient is exact on the stored
columns and a forecast on the others. The loop asks for a check whenever such an estimate could end
the run, so success is judged on every column. A check is a pass over A, unless the forecast's error
bound proves that no column outside the store could move.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.linalg.vectors import number_true, outer
from jaxprox.objective.hidden_descent import Hessian
from jaxprox.objective.problem import Point, Problem
from jaxprox.tracing.control import count, mostly_when, only_when, when
from jaxprox.tracing.pytree import OwnState
from jaxprox.working_set.columns import Columns, Stored
from jaxprox.working_set.forecast import Forecast, Passes, forecast, no_passes, with_pass
from jaxprox.working_set.screening import could_move, has_known_worst_case, screen, trim

# After this many estimates in a row, x has moved enough that other columns may want to join.
_ESTIMATES_BETWEEN_CHECKS = 4


class Cache(NamedTuple):
    """The datafit at the last x, which holds whatever the penalty is, and the working set there."""

    x: Array
    image: Array
    gradient: Array
    from_a_pass: Array
    """Whether that gradient is exact outside the stored columns too."""
    estimates: Array
    """How many there have been since the last check; -1 before the first."""
    complete: Array
    """Whether the stored columns include all that this gradient calls for."""
    passes: Passes | None
    store: OwnState

    @property
    def is_checked(self) -> Array:
        """Whether this gradient gives the true residual, for the penalty last evaluated."""
        return self.estimates == 0


def empty_cache(problem: Problem, columns: Columns, x: Array) -> Cache:
    """Nothing evaluated or stored yet."""
    store = columns.empty()
    return Cache(
        x=x,
        image=problem.zero_image(x),
        gradient=jnp.zeros_like(x),
        from_a_pass=jnp.array(False),
        estimates=count(-1),
        complete=jnp.array(True),
        passes=None if columns.stored(store) is None else no_passes(problem, x),
        store=store,
    )


def evaluate(
    problem: Problem,
    columns: Columns,
    x: Array,
    last: Cache,
    *,
    check: Array,
    limit: Array,
    active: Array,
) -> tuple[Cache, Array]:
    """The cache at x, and the products spent. With `check`, it `is_checked`.

    No columns join a working set that has `limit` of them.
    """
    first, stored = last.estimates < 0, columns.stored(last.store)
    moved = active & (first | (number_true(x != last.x) > 0))

    # 1. Take the image of x afresh.
    known = last.image, count()
    image, products = mostly_when(moved, lambda _: _image(problem, x, stored), known)
    slope = problem.loss.gradient(image)
    if last.passes is None:
        gradient = mostly_when(moved, lambda _: problem.A.rmatvec(slope), last.gradient)
        estimates = jnp.where(moved, 0, last.estimates)
        cache = last._replace(x=x, image=image, gradient=gradient, estimates=estimates)
        return cache, products + count(moved)

    # 2. If a check is due, try to do without a pass over A.
    outdated = moved | (active & ~last.from_a_pass)
    due = first | ~last.complete | (last.estimates >= _ESTIMATES_BETWEEN_CHECKS)
    checks = outdated & (check | due)
    guess = forecast(last.passes, slope, problem.loss.weights)
    doubtful = _in_doubt(problem, x, guess, slope, checks & ~first)
    proved = checks & (number_true(doubtful) <= limit) & columns.beats_a_pass(last.store, doubtful)

    def take_a_pass(known: tuple[Array, Passes]) -> tuple[Array, Passes]:
        gradient = problem.A.rmatvec(slope)
        return gradient, with_pass(known[1], slope, gradient)

    passing = checks & ~proved
    gradient = jnp.where(outdated, guess.gradient, last.gradient)
    gradient, passes = when(passing, take_a_pass, (gradient, last.passes))
    refreshing = outdated & ~passing

    # 3. Store the columns that this gradient calls for, or that the last one did if it is a guess.
    trusts_last = refreshing & (abs(last.gradient) > abs(gradient))
    pull = problem.with_concave_slope(x, jnp.where(trusts_last, last.gradient, gradient))
    members, complete = screen(problem.penalty, x, pull, limit)
    members = jnp.where(proved, doubtful, members)
    store = columns.load(last.store, members, active)
    loaded = columns.stored(store)
    assert loaded is not None

    # 4. Without a pass, bring the gradient up to date on them.
    gradient = mostly_when(refreshing, lambda old: _refreshed(old, slope, loaded), gradient)
    members = trim(problem.penalty, x, problem.with_concave_slope(x, gradient), members)
    cache = Cache(
        x=x,
        image=image,
        gradient=gradient,
        from_a_pass=jnp.where(outdated, passing, last.from_a_pass),
        estimates=jnp.where(checks, 0, last.estimates + count(outdated)),
        complete=(complete | proved) & loaded.has_members,
        passes=passes,
        store=columns.choose(store, members),
    )
    return cache, products + count(passing) + count(refreshing) * count(jnp.ceil(loaded.share))


def _in_doubt(problem: Problem, x: Array, guess: Forecast, slope: Array, needed: Array) -> Array:
    """The rows of x that the true gradient might take off zero; all of them, unless `needed`."""
    every_row = jnp.ones(len(x), bool)
    if not has_known_worst_case(problem.penalty):
        return every_row

    def find(gradient: Array) -> Array:
        error = guess.error
        if problem.centre is not None:
            # The residual that users see is in their own variables, whose gradient differs by this.
            shift = outer(jnp.pad(problem.centre, (0, 1)), jnp.sum(slope, axis=0))
            error += jnp.abs(shift)
        return could_move(problem.penalty, x, problem.with_concave_slope(x, gradient), error)

    return only_when(needed, find, guess.gradient, every_row)


def hessian_on_support(problem: Problem, point: Point, stored: Stored) -> Hessian:
    """f's Hessian by the stored columns, if they hold the working set."""
    whole = problem.hessian(point)
    part = problem._replace(f=problem.datafit._replace(A=stored.A)).hessian(point)
    return Hessian(
        product=lambda v: when(~stored.has_members, lambda _: whole(v), part(v)),
        cost=problem.gradient_cost * jnp.where(stored.has_members, stored.share, 1),
    )


def _image(problem: Problem, x: Array, stored: Stored | None) -> tuple[Array, Array]:
    """`A x`, from the stored columns if they cover x's support, and the products spent."""
    if stored is None:
        return problem.image(x), count(1)
    covered = number_true(x.at[stored.indices].set(0, mode="drop") != 0) == 0
    image = when(~covered, lambda _: problem.image(x), stored.A.matvec(x))
    return image, count(jnp.ceil(stored.share)) + count(~covered)


def _refreshed(gradient: Array, slope: Array, stored: Stored) -> Array:
    return gradient.at[stored.indices].set(0, mode="drop") + stored.A.rmatvec(slope)
