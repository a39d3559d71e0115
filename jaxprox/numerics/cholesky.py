"""Cholesky solves with a symmetric matrix, dense or banded, that is known by its products.

`width` is the number of diagonals on each side of the main one, or None for a dense matrix.
"""

import jax.numpy as jnp
import jax.scipy.linalg as jsl
from jax import Array

from jaxprox.numerics.vectors import LinearMap, epsilon, norm, probe
from jaxprox.tracing.control import scan

PRODUCT_COST = 1e6
"""Starting a product, as a step of CG does, takes as long as this many operations of `cost`."""

# A band is cut into blocks of at least this order. Smaller ones would take as long, each.
_LEAST_BLOCK = 16
# Starting the kernels for a block takes as long as this many operations.
_BLOCK_OVERHEAD = 3e5
# The roundings that a product may differ by from that with the band.
_ROUNDINGS = 256


def cost(size: int, width: int | None) -> float:
    """About the operations in a factorisation."""
    if width is None:
        return size**3 / 3
    block = max(width, _LEAST_BLOCK)
    return size / block * (3 * block**3 + _BLOCK_OVERHEAD)


def combs(like: Array, period: int) -> Array:
    """Stacked arrays, of which the k-th has ones at every position that is k modulo `period`."""
    classes, positions = (jnp.arange(n, dtype=jnp.int32) for n in (period, like.size))
    ones = positions[None] % period == classes[:, None]
    return ones.astype(like.dtype).reshape(period, *like.shape)


def probes(like: Array, width: int | None) -> Array:
    """Vectors whose products give the matrix. Columns that share no row can share a product."""
    if width is None:
        return jnp.eye(like.size, dtype=like.dtype).reshape(like.size, *like.shape)
    return combs(like, 2 * width + 1)


def diagonal(products: Array) -> Array:
    """That of the matrix which has these `products` with the `probes`."""
    flat = products.reshape(len(products), -1)
    index = jnp.arange(flat.shape[1], dtype=jnp.int32)
    return flat[index % len(products), index].reshape(products.shape[1:])


def is_banded(symmetric: LinearMap, products: Array, width: int) -> Array:
    """Whether a map that has these `products` with the `probes` has no other entries."""
    signs = probe(0, products[0])
    found = symmetric(signs).ravel()
    rows = jnp.arange(signs.size, dtype=jnp.int32)[None]
    columns = rows + jnp.arange(-width, width + 1, dtype=jnp.int32)[:, None]
    terms = _entries(products, rows, columns, width) * signs.ravel()[columns]
    return norm(found - jnp.sum(terms, axis=0)) <= _ROUNDINGS * epsilon(signs) * norm(found)


def factorize(products: Array, width: int | None, share: Array | float = 0.0) -> LinearMap:
    """The inverse, once the diagonal is raised by this `share` of itself.

    It gives NaN unless the matrix is positive definite.
    """
    size = products[0].size
    if width is not None:
        return _by_blocks(products, width, share)
    raised = products * (1 + share * probes(products[0], None))
    # LAPACK reads by columns, so the transpose spares a copy.
    factor = _lower(raised.reshape(size, size).T)
    return lambda b: jsl.cho_solve((factor, True), b.ravel()).reshape(b.shape)


def is_definite(products: Array, width: int | None, share: float) -> Array:
    """Whether `factorize` succeeds. A NaN in any pivot reaches the first entry of a solution."""
    return jnp.isfinite(factorize(products, width, share)(jnp.zeros_like(products[0])).ravel()[0])


def _lower(matrix: Array) -> Array:
    return jsl.cholesky(matrix, lower=True)


def _entries(products: Array, rows: Array, columns: Array, width: int) -> Array:
    """Those of the band. Beyond the matrix's end they are the identity's."""
    size, period = products[0].size, len(products)
    inside = (abs(rows - columns) <= width) & (columns >= 0) & (jnp.maximum(rows, columns) < size)
    found = jnp.take(products.ravel(), columns % period * size + rows, mode="clip")
    return jnp.where(inside, found, (rows == columns).astype(products.dtype))


def _by_blocks(products: Array, width: int, share: Array | float) -> LinearMap:
    """As a block tridiagonal matrix, whose factor has `pivots` and the blocks `beside` them."""
    size, order = products[0].size, max(width, _LEAST_BLOCK)
    padding = -size % order
    index = jnp.arange(size + padding, dtype=jnp.int32).reshape(-1, order)
    rows, columns = index[:, :, None], index[:, None, :]
    own = _entries(products, rows, columns, width)
    on_diagonal = jnp.where(rows == columns, (1 + share) * own, own)

    def eliminate(taken: Array, blocks: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        own, right = blocks
        pivot = _lower(own - taken)
        beside = jsl.solve_triangular(pivot, right, lower=True)
        return beside.T @ beside, (pivot, beside)

    blocks = on_diagonal, _entries(products, rows, columns + order, width)
    pivots, beside = scan(eliminate, jnp.zeros_like(own[0]), blocks)[1]

    def forward(taken: Array, item: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        pivot, beside, b = item
        solved = jsl.solve_triangular(pivot, b - taken, lower=True)
        return solved @ beside, solved

    def backward(following: Array, item: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        pivot, beside, b = item
        solved = jsl.solve_triangular(pivot, b - beside @ following, lower=True, trans=1)
        return solved, solved

    def solve(b: Array) -> Array:
        pieces = jnp.pad(b.ravel(), (0, padding)).reshape(-1, order)
        zeros = jnp.zeros_like(pieces[0])
        half = scan(forward, zeros, (pivots, beside, pieces))[1]
        whole = scan(backward, zeros, (pivots, beside, half), reverse=True)[1]
        return whole.ravel()[:size].reshape(b.shape)

    return solve
