"""Evaluating a datafit by its working columns, with checks on all of A.

`A x` is exact from the columns of x's support. A *check* is a product with all of A, for the whole
gradient. Between checks, the gradient is up to date on the stored columns alone. The loop asks for
a check whenever such an estimate could end the run, so success is judged on every column.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.numerics.vectors import number_true, put_rows
from jaxprox.objective.evaluator import Evaluation, Evaluator, Outlook
from jaxprox.objective.hidden_descent import Hessian
from jaxprox.objective.metric import Metric
from jaxprox.objective.problem import Point, Problem
from jaxprox.tracing.control import count, mostly_when, when
from jaxprox.tracing.pytree import OwnState
from jaxprox.working_set.columns import Columns, Offer, Units
from jaxprox.working_set.screening import screen, support, trim
from jaxprox.working_set.solver import Difficulty

# After this many estimates in a row, x has moved enough that other columns may want to join.
_ESTIMATES_BETWEEN_CHECKS = 4
# If the support takes this share of the iteration's room, it must be allowed to outgrow that;
_NEARLY_FULL = 0.9
# and likewise for the set that can be factorised.
_FULL = 0.99
# Stored columns are multiplied block by block, so beyond this share all of A is quicker.
_MOST_SHARE = 0.4


class Cache(NamedTuple):
    gradient: Array
    """The datafit's, which holds whatever the penalty is."""
    estimates_left: Array
    """Before the next check is due."""
    complete: Array
    """Whether the stored columns include all that this gradient calls for."""
    store: OwnState


@dataclasses.dataclass(frozen=True)
class WorkingSet(Evaluator):
    keeper: Columns

    name = "a working set"
    may_estimate = True

    def empty_cache(self, problem: Problem, x: Array) -> Cache:
        return Cache(jnp.zeros_like(x), count(), jnp.array(True), self.keeper.empty())

    def evaluate(
        self, problem: Problem, x: Array, cache: Cache, outlook: Outlook | None, active: Array
    ) -> tuple[Evaluation, Cache]:
        assert outlook is not None
        keeper, penalty = self.keeper, problem.penalty
        image, products = self.image(problem, x, cache)
        slope = problem.loss.gradient(image)

        # 1. If a check is due, or the step will be on all of A, take the whole gradient.
        checks = outlook.is_last | (cache.estimates_left == 0) | ~cache.complete
        checks |= outlook.inner.stuck | (outlook.inner.slow & keeper.factorises_all)
        gradient = when(active & checks, lambda _: problem.A.rmatvec(slope), cache.gradient)

        # 2. Store the columns that the latest gradient calls for.
        pull = problem.with_concave_slope(x, gradient)
        members, complete = screen(penalty, x, pull, self._most_members(x, outlook))
        store = keeper.load(cache.store, members, active)
        stored = keeper.stored(store)

        # 3. Otherwise, bring the gradient up to date on those.
        def refresh(old: Array) -> Array:
            return put_rows(old, stored.A.indices, stored.A.part.rmatvec(slope))

        gradient = mostly_when(active & ~checks, refresh, gradient)
        products += jnp.where(checks, 1, count(jnp.ceil(stored.share)))

        point = problem.assemble(x, image, gradient)
        return Evaluation(point, checks, products), Cache(
            gradient=gradient,
            estimates_left=jnp.where(checks, _ESTIMATES_BETWEEN_CHECKS, cache.estimates_left - 1),
            complete=complete & stored.has_members,
            store=keeper.choose(store, trim(penalty, x, point.gradient, members)),
        )

    def _most_members(self, x: Array, outlook: Outlook) -> Array:
        """As many as the inner solver has room for, unless the support needs more.

        Regularisation spreads weight over collinear columns, and would draw in ever more of them.
        So the support really is larger only if it fills the room, and less regularisation has
        nothing to give. Once the iteration is slow, the room is the size that can be factorised.
        """
        size, room, direct_room = number_true(support(x)), self.keeper.room, self.keeper.direct_room
        will_shrink = outlook.damping_can_fall & self.keeper.has_ample_room
        most = jnp.where(will_shrink | (size < int(_NEARLY_FULL * room)), count(room), len(x))
        if direct_room is None or (direct_room == room and self.keeper.has_ample_room):
            return most
        found: Difficulty = outlook.inner
        may_fit = outlook.damping_can_fall | (size < int(_FULL * direct_room))
        stays_small = (found.collinear & outlook.damping_can_fall) | (found.slow & may_fit)
        return jnp.where(stays_small, jnp.minimum(most, direct_room), most)

    def columns(
        self, problem: Problem, point: Point, scale: Array, cache: Cache
    ) -> tuple[Offer, Cache]:
        offer, store = self.keeper.offer(cache.store, Units.at(problem, point, scale))
        return offer, cache._replace(store=store)

    def is_complete(self, cache: Cache) -> Array:
        return cache.complete

    def image(self, problem: Problem, x: Array, cache: Cache) -> tuple[Array, Array]:
        """From the stored columns, if they cover x's support."""
        stored = self.keeper.stored(cache.store)
        uncovered = ~stored.covers(x)
        image = when(uncovered, lambda _: problem.image(x), stored.A.matvec(x))
        return image, count(jnp.ceil(stored.share)) + count(uncovered)

    def hessian(self, problem: Problem, point: Point, metric: Metric, cache: Cache) -> Hessian:
        """By the stored columns, if they hold the working set and are few."""
        stored, whole = self.keeper.stored(cache.store), problem.hessian(point)
        part = problem._replace(f=problem.datafit._replace(A=stored.A)).hessian(point)
        pays = stored.has_members & (stored.share < _MOST_SHARE)
        return Hessian(
            product=lambda v: when(pays, part, when(~pays, whole, v)),
            cost=problem.gradient_cost * jnp.where(pays, stored.share, 1),
        )
