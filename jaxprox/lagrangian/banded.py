"""Exact semismooth steps for large systems that are banded.

Differences along a signal give such systems. Their condition number grows as a power of the
signal's length, so CG would not finish.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.inner import PrimalSSN
from jaxprox.inner.base import Subproblem
from jaxprox.numerics import cholesky, face
from jaxprox.numerics.vectors import LinearMap
from jaxprox.tracing.control import count, only_when, select
from jaxprox.tracing.pytree import static


class BandedOrCG(PrimalSSN):
    """`PrimalSSN`, which leaves to CG only the systems that do not fit in a band of this width."""

    width: int = static(kw_only=True)

    def _solve_by_cg(
        self, subproblem: Subproblem, system: face.System, needed: Array, last: Any, active: Array
    ) -> tuple[face.FaceStep, Array]:
        def attempt(b: Array) -> tuple[Array, Array]:
            return solve_if_banded(system.completed, b, self.width)

        b, no = system.projector(system.b), jnp.array(False)
        p, solved = only_when(active, attempt, b, (jnp.zeros_like(b), no))
        by_cg, dimension = super()._solve_by_cg(subproblem, system, needed, last, active & ~solved)
        step = select(solved, system.step_for(p, count(), no), by_cg)
        products = (2 * self.width + 2) * count(active)
        return step._replace(cg_steps=step.cg_steps + products), dimension


def solve_if_banded(symmetric: LinearMap, b: Array, width: int) -> tuple[Array, Array]:
    """The solution, and whether the map is banded and positive definite. If not, it is zero."""
    return solve_band(*find_band(symmetric, b, width), b)


def find_band(symmetric: LinearMap, b: Array, width: int) -> tuple[Array, Array]:
    """The products that give the band of a map on arrays like b, and whether that is all of it."""
    products = jax.vmap(symmetric)(cholesky.probes(b, width))
    return products, cholesky.is_banded(symmetric, products, width)


def solve_band(products: Array, banded: Array, b: Array) -> tuple[Array, Array]:
    """`solve_if_banded`, given what `find_band` has found."""

    def solve(products: Array) -> Array:
        return cholesky.factorize(products, len(products) // 2)(b)

    x = only_when(banded, solve, products, jnp.zeros_like(b))
    solved = banded & jnp.isfinite(jnp.sum(x))
    return jnp.where(solved, x, 0), solved
