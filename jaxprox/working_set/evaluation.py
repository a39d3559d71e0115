"""Evaluating a datafit by its working columns, with checks on all of A.

`A x` is exact from the columns of x's support. Between checks, the gradient is brought up to date
on the stored columns alone. The loop asks for a check whenever such an estimate could end the run,
so success is judged on every column.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.linalg.vectors import number_true
from jaxprox.objective.hidden_descent import Hessian
from jaxprox.objective.problem import Point, Problem
from jaxprox.tracing.control import count, when
from jaxprox.tracing.pytree import OwnState
from jaxprox.working_set.columns import Columns, Stored
from jaxprox.working_set.screening import screen, trim

# After this many estimates in a row, x has moved enough that other columns may want to join.
_ESTIMATES_BETWEEN_CHECKS = 4


class Cache(NamedTuple):
    """The datafit at the last x, which holds whatever the penalty is, and the working set there."""

    x: Array
    image: Array
    gradient: Array
    """Outside the stored columns it dates from the last check."""
    estimates: Array
    """How many there have been since that check; -1 before the first."""
    complete: Array
    """Whether the stored columns include all that this gradient calls for."""
    store: OwnState

    @property
    def is_exact(self) -> Array:
        return self.estimates == 0


def empty_cache(problem: Problem, columns: Columns, x: Array) -> Cache:
    """Nothing evaluated or stored yet."""
    return Cache(
        x=x,
        image=problem.zero_image(x),
        gradient=jnp.zeros_like(x),
        estimates=count(-1),
        complete=jnp.array(True),
        store=columns.empty(),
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
    """The cache at x, and the products spent. With `check`, its gradient is sure to be exact.

    No columns join a working set that has `limit` of them.
    """
    first, store, complete = last.estimates < 0, last.store, last.complete
    moved = active & (first | (number_true(x != last.x) > 0))
    outdated = moved | (active & ~last.is_exact)

    # 1. Take the image of x afresh.
    stored = columns.stored(store)
    image, products = when(moved, lambda _: _image(problem, x, stored), (last.image, count()))
    slope = problem.loss.gradient(image)

    # 2. Check the gradient on all of A, if it is time to.
    due = first | ~complete | (last.estimates >= _ESTIMATES_BETWEEN_CHECKS) | (stored is None)
    checks = outdated & (check | due)
    gradient = when(checks, lambda _: problem.A.rmatvec(slope), last.gradient)
    estimates = outdated & ~checks

    if stored is not None:
        # 3. Store the columns that this gradient, new or old, calls for.
        pull = problem.with_concave_slope(x, gradient)
        members, complete = screen(problem.penalty, x, pull, limit)
        store = columns.load(store, members, active)
        loaded = columns.stored(store)
        assert loaded is not None
        complete &= loaded.has_members

        # 4. Without a check, bring the gradient up to date on them.
        gradient = when(estimates, lambda old: _refreshed(old, slope, loaded), gradient)
        products += count(estimates) * count(jnp.ceil(loaded.share))
        members = trim(problem.penalty, x, problem.with_concave_slope(x, gradient), members)
        store = columns.choose(store, members)

    since_check = jnp.where(checks, 0, last.estimates + count(estimates))
    return Cache(x, image, gradient, since_check, complete, store), products + count(checks)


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
