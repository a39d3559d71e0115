"""What a problem's traces and matrices show before it is solved, and so how its systems are."""

import functools
import math
import weakref
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxprox.lagrangian.systems import FACTORISED_SIZE
from jaxprox.lagrangian.terms import GUESSED_WIDTH, NARROW_WIDTH, Chain, Split, Structure
from jaxprox.losses import Elementwise, Squared
from jaxprox.numerics import cholesky
from jaxprox.objective.datafit import Datafit
from jaxprox.objective.functions import BlackBox, ModelFit
from jaxprox.objective.metric import DENSE_HESSIAN_SIZE
from jaxprox.operators import Dense, Diagonal, Identity, Operator, Sparse
from jaxprox.operators.sparse import entries_of, row_span
from jaxprox.penalties.kinks import has_only_kinks
from jaxprox.tracing import bands, polynomials
from jaxprox.tracing.arrays import is_traced
from jaxprox.tracing.closures import Closure

# The most entries in J times the probes. A band has more such arrays than a dense matrix has.
_MOST_ENTRIES, _MOST_BAND_ENTRIES = 2**25, 2**24
# Interior steps take about this many factorisations. A product takes as long as this many
# operations for each number that it reads.
_FACTORISATIONS, _COST_PER_ENTRY = 20, 30
# An f that is not quadratic takes as many factorisations as this many QPs.
_MODELS = 4
# Cheaper rounds hardly ever finish with fewer products than this.
_FEW_PRODUCTS = 3000
_FEW_UNKNOWNS = 32


def with_structure(f: Datafit | ModelFit | BlackBox, terms: Split, x: Array) -> Split:
    """`terms`, with the `Structure` that they have beside this f."""
    return terms._replace(structure=_structure(f, terms, x))


def _structure(f: Datafit | ModelFit | BlackBox, terms: Split, x: Array) -> Structure:
    rows = sum(terms.h.sizes)
    length, width = max(rows, x.size), _width(f, terms, x)
    if width is not None and (2 * width + 1) * length > _MOST_BAND_ENTRIES:
        # A narrow band takes memory in proportion to x, as any other solve does.
        width = width if width <= GUESSED_WIDTH else None
    if not (x.size and rows) or terms.image_shape or not _is_piecewise_linear(terms):
        return Structure(width)
    is_program = _is_quadratic(f)
    if not is_program and _suits_semismooth_steps(f, x):
        return Structure(width)
    if width is not None or x.size * length <= _MOST_ENTRIES:
        after = _products_worth(f, terms, x, width) * (1 if is_program else _MODELS)
        return Structure(width, width, after, is_program)
    if not is_program or any(map(_is_known_to_be_wide, terms.maps)):
        return Structure(is_program=is_program)
    return Structure(None, GUESSED_WIDTH, 0, is_program)


def _suits_semismooth_steps(f: Datafit | ModelFit | BlackBox, x: Array) -> bool:
    """With few unknowns they find the active rows soon, and cost less than a QP for each model."""
    if isinstance(f, ModelFit):
        # Curve fits creep along valleys, in many steps.
        return x.size <= DENSE_HESSIAN_SIZE
    # In float32 their weights magnify rounding, and they stall several times as often.
    return x.size <= _FEW_UNKNOWNS and x.dtype == np.float64


def _products_worth(f: Any, terms: Split, x: Array, width: int | None) -> int:
    """The products that cost as much as the interior steps; zero if no other round is cheaper."""
    if x.size <= FACTORISED_SIZE or (width is not None and width <= NARROW_WIDTH):
        return 0
    entries = x.size + sum(terms.h.sizes) + sum(map(np.size, jax.tree.leaves((f, terms))))
    product = cholesky.PRODUCT_COST + _COST_PER_ENTRY * entries
    products = _FACTORISATIONS * cholesky.cost(x.size, width) / product
    # A power of two, so that other data seldom give another program.
    return 0 if products <= _FEW_PRODUCTS else 2 ** round(math.log2(products))


def _is_known_to_be_wide(chain: Chain) -> bool:
    """Only a sparse matrix that is not traced shows its exact width."""
    if len(chain) != 1 or type(A := chain[0]) is not Sparse:
        return False
    return not is_traced(entries_of(A)[1:3]) and _matrix_width(A) > GUESSED_WIDTH


def _is_piecewise_linear(terms: Split) -> bool:
    if not (has_only_kinks(terms.kept) and has_only_kinks(terms.h)):
        return False
    return all(_degree(c) <= 1 for chain in terms.maps for c in chain if isinstance(c, Closure))


def _is_quadratic(f: Datafit | ModelFit | BlackBox) -> bool:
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
    # Rounded up, so that another pattern of entries seldom gives another program.
    width = _matrix_width(c) * (x.size // len(x))
    return max(2 ** math.ceil(math.log2(width)), GUESSED_WIDTH) if width else 0


def _matrix_width(A: Operator) -> int:
    if type(A) in (Identity, Diagonal):
        return 0
    if type(A) is Sparse and not is_traced(entries_of(A)[1:3]):
        return row_span(entries_of(A))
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
