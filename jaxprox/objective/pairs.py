"""A problem on pairs of reals, where a loss or a concave part couples the two of each pair."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.losses.pairs import PairLoss
from jaxprox.numerics.vectors import LinearMap, ratio
from jaxprox.objective.functions import BlackBox
from jaxprox.objective.problem import Point, Problem
from jaxprox.penalties import Penalty
from jaxprox.penalties.blockwise import Blockwise
from jaxprox.penalties.custom import is_users_own
from jaxprox.penalties.pairs import PairPenalty
from jaxprox.tracing.control import linearize
from jaxprox.tracing.pairs import from_pairs, twice


class PairProblem(Problem):
    """Newton's models get convex blocks and a diagonal. Tests and derivatives get the truth."""

    @property
    def _has_pair_loss(self) -> bool:
        return not isinstance(self.f, BlackBox) and isinstance(self.loss, PairLoss)

    @property
    def has_built_in_loss(self) -> bool:
        if not self._has_pair_loss:
            return super().has_built_in_loss
        return not is_users_own(vars(self.loss)["loss"])

    @property
    def may_have_tails(self) -> bool:
        # The built-in losses that take complex numbers are all of residuals.
        return not (self._has_pair_loss and self.has_built_in_loss) and super().may_have_tails

    def hessian(self, point: Point) -> LinearMap:
        if not self.is_datafit:
            return super().hessian(point)
        A, weigh = self.A, self.loss_hessian(point.image)
        if self._has_pair_loss:
            weigh = linearize(self.loss.gradient, point.image)
        if self.g.convex:
            return lambda v: A.rmatvec(weigh(A.matvec(v)))
        bend = linearize(jax.grad(self.g.concave_part), point.x)
        return lambda v: A.rmatvec(weigh(A.matvec(v))) + bend(v)

    def concave_curvature(self, x: Array) -> Array | float:
        """A diagonal that is at least the Hessian of g's concave part."""
        return 0.0 if self.g.convex else _concave_bound(self.g, x)


def _concave_bound(g: Penalty, x: Array) -> Array:
    if isinstance(g, Blockwise):
        return g._join([_concave_bound(*each) for each in g._pieces(x)])
    if not isinstance(g, PairPenalty):
        return _slope_and_curvature(g, x)[1]
    # The greater of the curvatures along the phase and across it.
    sizes = jnp.abs(from_pairs(x, g.shape))
    slope, along = _slope_and_curvature(g.g, sizes)
    return twice(jnp.maximum(along, ratio(slope, sizes, otherwise=along)))


def _slope_and_curvature(g: Penalty, x: Array) -> tuple[Array, Array]:
    return jax.jvp(jax.grad(g.concave_part), (x,), (jnp.ones_like(x),))
