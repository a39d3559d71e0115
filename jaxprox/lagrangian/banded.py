"""Exact Newton steps for large systems that turn out to be banded.

Differences along a signal give such systems. Their condition number grows as a power of the
signal's length, so CG would not finish.
"""

from typing import Any

import jax.numpy as jnp
import jax.scipy.linalg as jsl
from jax import Array

from jaxprox.inner import PrimalSSN
from jaxprox.inner.base import Subproblem
from jaxprox.numerics import face
from jaxprox.numerics.vectors import LinearMap, epsilon, norm, probe
from jaxprox.tracing.control import count, only_when, scan, select

# The most diagonals on each side of the main one: enough for a cubic trend filter.
_BAND = 4
# Columns this far apart share no row, so one product finds them all.
_PERIOD = 2 * _BAND + 1
# The roundings that a product may differ by from that with the band.
_ROUNDINGS = 256


class BandedOrCG(PrimalSSN):
    """`PrimalSSN`, which leaves to CG only the systems that are not banded."""

    def _solve_by_cg(
        self, subproblem: Subproblem, system: face.System, needed: Array, last: Any, active: Array
    ) -> tuple[face.FaceStep, Array]:
        def attempt(b: Array) -> tuple[Array, Array]:
            return solve_if_banded(system.completed, b)

        b, no = system.projector(system.b), jnp.array(False)
        p, solved = only_when(active, attempt, b, (jnp.zeros_like(b), no))
        by_cg, dimension = super()._solve_by_cg(subproblem, system, needed, last, active & ~solved)
        step = select(solved, system.step_for(p, count(), no), by_cg)
        return step._replace(cg_steps=step.cg_steps + (_PERIOD + 1) * count(active)), dimension


def solve_if_banded(symmetric: LinearMap, b: Array) -> tuple[Array, Array]:
    """The solution, and whether the map is banded and positive definite. If not, it is zero."""
    return solve_band(*find_band(symmetric, b), b)


def find_band(symmetric: LinearMap, b: Array) -> tuple[Array, Array]:
    """The band of a map on arrays like b, and whether the map has no other entries."""
    position, signs = jnp.arange(b.size, dtype=jnp.int32), probe(0, b).ravel()

    def product(_: None, index: Array) -> tuple[None, Array]:
        v = jnp.where(index < _PERIOD, (position % _PERIOD == index).astype(b.dtype), signs)
        return None, symmetric(v.reshape(b.shape)).ravel()

    # After the combs comes a random vector, which shows any entry outside the band.
    products = scan(product, None, jnp.arange(_PERIOD + 1, dtype=jnp.int32))[1]
    columns = position[None] + jnp.arange(-_BAND, _BAND + 1, dtype=jnp.int32)[:, None]
    band = jnp.take_along_axis(products, columns % _PERIOD, axis=0)
    band = jnp.where((columns >= 0) & (columns < b.size), band, 0)
    outside = products[-1] - jnp.sum(band * signs[columns], axis=0)
    return band, norm(outside) <= _ROUNDINGS * epsilon(b) * norm(products[-1])


def solve_band(band: Array, banded: Array, b: Array) -> tuple[Array, Array]:
    """`solve_if_banded`, given what `find_band` has found."""
    flat = b.ravel()
    x = only_when(banded, lambda band: _by_cholesky(band, flat), band, jnp.zeros_like(flat))
    solved = banded & jnp.isfinite(jnp.sum(x))
    return jnp.where(solved, x, 0).reshape(b.shape), solved


def _by_cholesky(band: Array, b: Array) -> Array:
    """Solve as a block tridiagonal system. `band[k, i]` is entry `(i, i + k - _BAND)`."""
    padding = -b.size % _BAND
    identity = (jnp.arange(_PERIOD) == _BAND).astype(b.dtype)
    rows = jnp.concatenate([band.T, jnp.tile(identity, (padding, 1))]).reshape(-1, _BAND, _PERIOD)

    def eliminate(last: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
        """A block of x is the last column of the result, less the others times the next block."""
        own, right = item
        skewed = jnp.stack([jnp.pad(row, (at, _BAND - 1 - at)) for at, row in enumerate(own)])
        before, pivot, after = jnp.split(skewed, 3, axis=1)
        taken = before @ last
        factor = jsl.cho_factor(pivot - taken[:, :-1], lower=True)
        solved = jsl.cho_solve(factor, jnp.column_stack([after, right - taken[:, -1]]))
        return solved, solved

    def substitute(following: Array, solved: Array) -> tuple[Array, Array]:
        x = solved[:, -1] - solved[:, :-1] @ following
        return x, x

    items = rows, jnp.pad(b, (0, padding)).reshape(-1, _BAND)
    eliminated = scan(eliminate, jnp.zeros((_BAND, _BAND + 1), b.dtype), items)[1]
    return scan(substitute, jnp.zeros(_BAND, b.dtype), eliminated[::-1])[1][::-1].ravel()[: b.size]
