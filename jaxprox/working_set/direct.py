"""Ways to factorise the Hessian of a working set, and what each costs beside an iteration.

Costs are counted in the operations of `cholesky.cost`.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxprox.curvature.base import Model
from jaxprox.inner.interior import ShiftedInverse
from jaxprox.losses import Elementwise
from jaxprox.numerics import cholesky, tiles
from jaxprox.numerics.vectors import LinearMap
from jaxprox.objective.problem import Problem
from jaxprox.penalties.pieces import has_pieces
from jaxprox.tracing.control import scan
from jaxprox.working_set.columns import Direct, Former, Submatrix
from jaxprox.working_set.segments import rows_from

COST_PER_ENTRY = 2
"""What an iteration costs for each entry of its dense matrix."""

LEAST_ITERATIONS = 200
"""Fewer would say little of the conditioning."""

# More would seldom finish.
_MOST_ITERATIONS = 5000
# A subproblem takes about this many factorisations.
_FACTORISATIONS = 15
# Up to this many unknowns, a factorisation for each kink takes less time than interior steps.
_FEW_UNKNOWNS = 128


def suits_interior_steps(problem: Problem, x: Array) -> bool:
    """Whether the subproblem is convex, with a penalty of a few pieces in each coordinate."""
    if x.size <= _FEW_UNKNOWNS or not (problem.g.convex and isinstance(problem.loss, Elementwise)):
        return False
    return has_pieces(problem.penalty, x)


def break_even(forming: Array | float, factorising: Array | float, product: Array | float) -> Array:
    """The iterations that cost as much as a direct solve, within the two limits."""
    direct = forming + _FACTORISATIONS * (cholesky.PRODUCT_COST + factorising)
    each = cholesky.PRODUCT_COST + product
    return jnp.clip(direct, LEAST_ITERATIONS * each, _MOST_ITERATIONS * each) / each


def on_all_columns(problem: Problem, x: Array, forming: float, product: float) -> Direct:
    """For a dense A, given what it costs to form its Hessian and to multiply by that."""
    form = whole_matrix if suits_interior_steps(problem, x) else None
    return Direct(Submatrix, form, break_even(forming, cholesky.cost(x.size, None), product))


def whole_matrix(model: Model) -> tuple[ShiftedInverse, int]:
    """For a Hessian whose order is known."""
    matrix = model.matrix()
    return lambda diagonal: cholesky.factorize(matrix + jnp.diag(diagonal), None), model.matrix_cost


def in_a_band(width: int, x: Array) -> Former:
    """For a Hessian with this many diagonals on each side of the main one."""

    def form(model: Model) -> tuple[ShiftedInverse, int]:
        probes = cholesky.probes(x, width)
        products = scan(lambda _, probe: (None, model.product(probe)), None, probes)[1]

        def inverse(diagonal: Array) -> LinearMap:
            return cholesky.factorize(products + diagonal[None] * probes, width)

        return inverse, len(probes) * model.product_cost

    return form


def in_tiles(columns: Callable[[Array], Array], places: Array, size: Array) -> Former:
    """For the first `size` of `places`, which `columns` turns into rows. The others are padding."""

    def form(model: Model) -> tuple[ShiftedInverse, Array]:
        assert model.factors is not None
        weights = model.factors.weights

        def tile(i: Array, j: Array) -> Array:
            left, right = (columns(rows_from(places, k * tiles.SIDE, tiles.SIDE)) for k in (i, j))
            return left @ (weights[None] * right).T

        gram = tiles.Tiled.of(tile, size, jnp.zeros(len(places), weights.dtype))

        def inverse(diagonal: Array) -> LinearMap:
            solve, in_use = gram.inverse(diagonal), jnp.arange(len(places), dtype=jnp.int32) < size
            return lambda b: jnp.where(in_use, solve(b), b / diagonal)

        return inverse, size

    return form
