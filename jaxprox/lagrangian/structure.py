"""What a problem's traces and matrices show before it is solved, and so how its systems are."""

import functools
import math
import weakref
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxprox.lagrangian.kinks import has_only_kinks
from jaxprox.lagrangian.newton import FACTORISED_SIZE
from jaxprox.lagrangian.terms import Chain, Split, Structure
from jaxprox.losses import Elementwise, Squared
from jaxprox.numerics import cholesky
from jaxprox.objective.datafit import Datafit
from jaxprox.objective.functions import BlackBox, ModelFit
from jaxprox.operators import Dense, Diagonal, Identity, Operator, Sparse
from jaxprox.operators.sparse import entries_of
from jaxprox.tracing import bands, polynomials
from jaxprox.tracing.arrays import is_traced
from jaxprox.tracing.closures import Closure

# The most entries in J times the probes, or in a matrix to be factorised.
_MOST_ENTRIES = 2**25
# Interior steps take about this many factorisations. A product takes as long as this many
# operations for each number that it reads, and starting it as long as this many.
_FACTORISATIONS, _COST_PER_ENTRY, _COST_TO_START = 20, 30, 1e6
# Cheaper rounds hardly ever finish with fewer products than this.
_FEW_PRODUCTS = 3000


def with_structure(f: Datafit | ModelFit | BlackBox, terms: Split, x: Array) -> Split:
    """`terms`, with the `Structure` that they have beside this f."""
    return terms._replace(structure=_structure(f, terms, x))


def _structure(f: Datafit | ModelFit | BlackBox, terms: Split, x: Array) -> Structure:
    width, rows = _width(f, terms, x), sum(terms.h.sizes)
    if not x.size or terms.image_shape or not _is_program(f, terms):
        return Structure(width)
    probes = x.size if width is None else 2 * width + 1
    if probes * max(rows, x.size) <= _MOST_ENTRIES:
        return Structure(width, width, _products_worth(f, terms, x, width), is_program=True)
    guess = Structure().width_to_try
    if width is not None or any(_is_known_to_be_wider(chain, guess) for chain in terms.maps):
        return Structure(width, is_program=True)
    return Structure(None, guess, 0, is_program=True)


def _products_worth(f: Any, terms: Split, x: Array, width: int | None) -> int:
    """The products that cost as much as the interior steps; zero if no other round is cheaper."""
    if width is not None or x.size <= FACTORISED_SIZE:
        return 0
    entries = x.size + sum(terms.h.sizes) + sum(map(np.size, jax.tree.leaves((f, terms))))
    product = _COST_TO_START + _COST_PER_ENTRY * entries
    products = _FACTORISATIONS * cholesky.cost(x.size, None) / product
    # A power of two, so that other data seldom give another program.
    return 0 if products <= _FEW_PRODUCTS else 2 ** round(math.log2(products))


def _is_known_to_be_wider(chain: Chain, width: int) -> bool:
    """Only a sparse matrix that is not traced shows its exact width."""
    if len(chain) != 1 or type(A := chain[0]) is not Sparse:
        return False
    return not is_traced(entries_of(A)[1:3]) and _matrix_width(A) > width


def _is_program(f: Datafit | ModelFit | BlackBox, terms: Split) -> bool:
    if not (has_only_kinks(terms.kept) and has_only_kinks(terms.h)):
        return False
    if any(_degree(c) > 1 for chain in terms.maps for c in chain if isinstance(c, Closure)):
        return False
    if isinstance(f, BlackBox):
        return _degree(f.function) <= 2
    return type(f.loss) is Squared and (isinstance(f, Datafit) or _degree(f.model.function) <= 1)


def _width(f: Datafit | ModelFit | BlackBox, terms: Split, x: Array) -> int | None:
    """That of the band of Newton's systems, if it is known and makes them cheaper."""
    dense = cholesky.cost(x.size, None)
    if dense <= cholesky.cost(x.size, 0) or not (terms.kept.separable and terms.h.separable):
        return None
    if isinstance(f, BlackBox):
        widths = [_widths(f.function).hessian]
    elif isinstance(f.loss, Elementwise):
        widths = [_row_width((f.A,) if isinstance(f, Datafit) else (f.model.function,), x)]
    else:
        return None
    width = max(widths + [_row_width(chain, x) for chain in terms.maps])
    return width if 2 * width < x.size and cholesky.cost(x.size, width) < dense else None


def _row_width(chain: Chain, x: Array) -> int:
    """A bound on how far apart two entries in a row of the Jacobian are."""
    if len(chain) != 1:
        return x.size if chain else 0
    (c,) = chain
    if isinstance(c, Closure):
        return _widths(c).rows
    return _matrix_width(c) * (x.size // len(x))


def _matrix_width(A: Operator) -> int:
    if type(A) in (Identity, Diagonal):
        return 0
    if type(A) is Sparse and not is_traced(where := entries_of(A)[1:3]):
        rows, columns = map(np.asarray, where)
        rows, columns = rows[rows < A.shape[0]], columns[rows < A.shape[0]]
        starts = np.flatnonzero(np.diff(rows, prepend=-1))
        spans = np.maximum.reduceat(columns, starts) - np.minimum.reduceat(columns, starts)
        return int(np.max(spans, initial=0))
    # Reading an accelerator's matrix would take longer than a wider band.
    if type(A) is Dense and not is_traced(A) and jax.default_backend() == "cpu":
        matrix = np.asarray(A.matrix)
        if 2 * np.count_nonzero(matrix[0]) < A.shape[1]:
            used = matrix != 0
            spans = A.shape[1] - 1 - np.argmax(used[:, ::-1], axis=1) - np.argmax(used, axis=1)
            return int(np.max(spans, where=used.any(axis=1), initial=0))
    return A.shape[1]


def _once_for_each_trace(analyse: Callable[[Any], Any]) -> Callable[[Closure], Any]:
    found: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()

    @functools.wraps(analyse)
    def recall(function: Closure) -> Any:
        if (trace := function.program.trace) not in found:
            found[trace] = analyse(trace.jaxpr)
        return found[trace]

    return recall


_degree, _widths = map(_once_for_each_trace, (polynomials.degree, bands.widths))
