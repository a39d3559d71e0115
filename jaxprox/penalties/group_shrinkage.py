"""The prox of a sum of group norms, on arrays that a `Partition` has arranged.

With a threshold t for each coordinate, the answer is `v r / (r + t)`, where r is the norm of its
group. If t is even within the group, r is `||v|| - t`. Otherwise it is the root of the secular
equation `||v / (r + t)|| = 1`, or zero if that has no positive root.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.penalties.guards import divide, quotient
from jaxprox.penalties.partitions import Partition
from jaxprox.tracing.control import count, while_loop

# A few are usual. At worst r grows by half at each, through half the digits of float64.
_MAX_NEWTON_STEPS = 64
# The rounding of the secular equation, in units of the dtype's eps.
_ROOT_TOLERANCE = 4


def _even_shrinkage(groups: Partition, v: Array, threshold: Array) -> tuple[Array, Array, Array]:
    """For each group, whether it is set to zero and else the share it loses; and v's direction."""
    units, scaled, norms = groups.rescale(v)
    dropped = (units * norms <= threshold) & (threshold > 0)
    norms = jnp.where(norms == 0, 1, norms)
    loss = jnp.where(dropped, 0, threshold) / units / norms
    return dropped, loss, scaled / groups.spread(norms)


def shrink_evenly(groups: Partition, v: Array, threshold: Array) -> Array:
    """The prox for a threshold that is a scalar or has an entry a group."""
    dropped, loss, _ = _even_shrinkage(groups, v, threshold)
    return jnp.where(groups.spread(dropped), 0, v * groups.spread(1 - loss))


def even_jacobian(groups: Partition, v: Array, threshold: Array) -> Callable[[Array], Array]:
    """On a group that is kept, `(1 - loss) I + loss u u^T`, where u is the direction of v."""
    dropped, loss, direction = _even_shrinkage(groups, v, threshold)
    diagonal = groups.spread(jnp.where(dropped, 0, 1 - loss))

    def apply(tangent: Array) -> Array:
        along = groups.spread(loss * groups.sum(direction * tangent))
        return diagonal * tangent + along * direction

    return apply


class _Search(NamedTuple):
    norms: Array
    steps: Array
    running: Array


def solve_secular(groups: Partition, v: Array, thresholds: Array) -> _Search:
    """r for each group, by Newton's method on `1 / ||v / (r + t)||`.

    That is concave, so the steps rise to the root from a lower bound and never overshoot.
    """
    tolerance = _ROOT_TOLERANCE * float(jnp.finfo(v.dtype).eps)

    def rise(search: _Search) -> _Search:
        totals = groups.spread(search.norms) + thresholds
        squares = divide(v, totals) ** 2
        length_squared, slope = groups.sums(squares, divide(squares, totals))
        gap = jnp.maximum(jnp.sqrt(length_squared) - 1, 0)
        norms = search.norms + gap * divide(length_squared, slope)
        steps = search.steps + 1
        return _Search(norms, steps, jnp.any(gap > tolerance) & (steps < _MAX_NEWTON_STEPS))

    # The first bound is exact for even thresholds. The second keeps every square at most 1.
    highest = groups.max(thresholds)
    least = jnp.maximum(groups.norms(v) - highest, groups.max(jnp.abs(v) - thresholds))
    uneven = jnp.any(thresholds < groups.spread(highest))
    return while_loop(lambda search: search.running, rise, _Search(least, count(), uneven))


class _Linearization(NamedTuple):
    """The Jacobian in v: on each group, `diag(kept) + outer(lost * direction, norm_gradient)`."""

    groups: Partition
    kept: Array
    lost: Array
    direction: Array
    norm_gradient: Array

    def apply(self, tangent: Array) -> tuple[Array, Array]:
        """The changes in the answer and in the norms of its groups."""
        growth = self.groups.sum(self.norm_gradient * tangent)
        return self.kept * tangent + self.lost * self.direction * self.groups.spread(growth), growth


def _linearize(groups: Partition, v: Array, thresholds: Array, norms: Array) -> _Linearization:
    norms = groups.spread(norms)
    nonzero = norms > 0
    taken = jnp.where(nonzero, thresholds, 0)
    totals = norms + taken
    kept = jnp.where(thresholds == 0, 1, 0).astype(v.dtype)
    kept = jnp.where(nonzero, quotient(norms, totals), kept)
    direction = quotient(jnp.where(nonzero, v, 0), totals)
    slope = groups.spread(*groups.sums(kept * direction**2))
    return _Linearization(
        groups=groups,
        kept=kept,
        lost=quotient(taken, totals),
        direction=direction,
        norm_gradient=quotient(kept * direction, slope),
    )


@jax.custom_jvp
@jax.jit  # Traced once for all of a solver's calls.
def _shrink_with_norms(groups: Partition, v: Array, thresholds: Array) -> tuple[Array, Array]:
    norms = solve_secular(groups, v, thresholds).norms
    spread = groups.spread(norms)
    kept = divide(spread, spread + thresholds)
    return jnp.where(thresholds == 0, v, jnp.where(kept == 0, 0, v * kept)), norms


@_shrink_with_norms.defjvp
def _shrink_with_norms_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    groups, v, thresholds = primals
    _, v_tangent, thresholds_tangent = tangents
    x, norms = _shrink_with_norms(groups, v, thresholds)
    linear = _linearize(groups, v, thresholds, norms)
    # Since `x + t * direction = v`, a rise in t acts as a fall in v along the direction.
    return (x, norms), linear.apply(v_tangent - linear.direction * thresholds_tangent)


def shrink_unevenly(groups: Partition, v: Array, thresholds: Array) -> Array:
    """The prox for a threshold on each coordinate."""
    return _shrink_with_norms(groups, v, thresholds)[0]


def uneven_jacobian(groups: Partition, v: Array, thresholds: Array) -> Callable[[Array], Array]:
    """The Jacobian of `shrink_unevenly`: diagonal plus rank one on each group."""
    linear = _linearize(groups, v, thresholds, _shrink_with_norms(groups, v, thresholds)[1])
    return lambda tangent: linear.apply(tangent)[0]
