"""The effort that an LP or a QP is given, since its rounds could crawl for hours.

Effort is counted in steps of CG, and a factorisation as the steps that would take as long.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.lagrangian.optimality import Optimality
from jaxprox.numerics import cholesky
from jaxprox.objective.work import Work
from jaxprox.tracing.control import count

ALLOWANCE = 100_000
"""The effort within which the error must fall by `_FALL`."""

_FALL = 10
# The allowance covers this many factorisations, however large.
_LEAST_FACTORISATIONS = 50


def effort_of(work: Work, size: int, width: int | None) -> Array:
    """That of an inner solver, each of whose steps factorises a matrix of this size and width."""
    each = cholesky.cost(size, width) / cholesky.PRODUCT_COST
    each = int(min(each, ALLOWANCE / _LEAST_FACTORISATIONS))
    return count(work.cg_steps + each * work.inner_steps)


class Budget(NamedTuple):
    left: Array
    excess_to_beat: Array

    @classmethod
    def first(cls, x: Array) -> "Budget":
        return cls(count(ALLOWANCE), jnp.full((), jnp.finfo(x.dtype).max, x.dtype))

    def less(self, effort: Array) -> "Budget":
        return self._replace(left=self.left - effort)

    def reviewed(self, found: Optimality, afresh: Array) -> "Budget":
        """Renewed, if the error has fallen enough or the method starts `afresh`."""
        renewed = afresh | (found.loose_excess < self.excess_to_beat / _FALL)
        return Budget(
            left=jnp.where(renewed, count(ALLOWANCE), self.left),
            excess_to_beat=jnp.where(renewed, found.loose_excess, self.excess_to_beat),
        )
