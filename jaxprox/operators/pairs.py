"""A complex product `A x` as a real one, on pairs of reals."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxprox.operators.base import Operator, gram_spectrum, row_squares
from jaxprox.operators.function import Function, check_keeps_imaginary_part
from jaxprox.operators.sparse import Entries, Sparse, entries_of, from_entries
from jaxprox.tracing.arrays import ArraySpec, Shape, is_complex, is_traced, namespace
from jaxprox.tracing.pairs import (
    complex_dtype,
    from_pairs,
    in_width_of,
    interleave,
    pair_means,
    paired_spec,
    real_matrix,
    to_pairs,
    twice,
)
from jaxprox.tracing.pytree import bind, nodes, static


class OnPairs(Operator):
    """The pairs of `A x`, from the pairs of x or, unless it `takes_pairs`, from a real x."""

    A: Operator
    takes_pairs: bool = static()

    @property
    def shape(self) -> tuple[int, int]:
        return 2 * self.A.shape[0], (1 + self.takes_pairs) * self.A.shape[1]

    def matvec(self, x: Array) -> Array:
        image = self._product("matvec", from_pairs(x) if self.takes_pairs else x)
        return to_pairs(image).astype(x.dtype)

    def rmatvec(self, y: Array) -> Array:
        pulled = self._product("rmatvec", from_pairs(y))
        return (to_pairs(pulled) if self.takes_pairs else pulled.real).astype(y.dtype)

    def _product(self, name: str, operand: Array) -> Array:
        product = getattr(self.A, name)(operand)
        if self.takes_pairs:
            check_keeps_imaginary_part(operand, product, f"{type(self.A).__name__}'s {name}")
        return product

    @property
    def orthonormal_rows(self) -> bool:
        # A real x reaches only half of the directions that make the rows orthonormal.
        return self.takes_pairs and self.A.orthonormal_rows

    def column_squares(self, weights: Array) -> Array | None:
        squares = self.A.column_squares(pair_means(weights))
        return twice(squares) if self.takes_pairs and squares is not None else squares

    @property
    def explicit(self) -> bool:
        return self.A.explicit

    def columns(self, indices: Array | None = None) -> Array:
        if indices is None or not self.takes_pairs:
            return real_matrix(self.A.columns(indices), self.takes_pairs)
        own, imaginary = self.A.columns(indices // 2), (indices % 2 == 1)[None]
        return interleave(
            jnp.where(imaginary, -own.imag, own.real), jnp.where(imaginary, own.real, own.imag)
        )


@row_squares.register
def _row_squares(A: OnPairs, weights: Array) -> Array | None:
    # The parts of a row share a real x's squares, and are taken to do so evenly.
    squares = row_squares(A.A, pair_means(weights) if A.takes_pairs else weights / 2)
    return None if squares is None else twice(squares)


@gram_spectrum.register
def _gram_spectrum(A: OnPairs, grid: Shape, dtype: DTypeLike) -> Array | None:
    spectrum = gram_spectrum(A.A, grid, complex_dtype(dtype))
    if spectrum is None or A.takes_pairs:
        return spectrum
    # Each frequency of a real image is the conjugate of its mirror image.
    mirrored = jnp.roll(jnp.flip(spectrum), (1, 1), (0, 1))
    return ((spectrum + mirrored) / 2)[:, : grid[1] // 2 + 1]


def gives_complex(A: Operator, x: ArraySpec) -> bool:
    """Whether `A x` is complex."""
    parts = (part for part in nodes(A) if isinstance(part, Operator))
    return is_complex(x) or any(part._is_complex(x.dtype) for part in parts)


def operator_on_pairs(A: Operator, x: ArraySpec) -> Operator:
    """The real operator that gives the pairs of `A x`, made ready for a solve."""
    A, takes_pairs = in_width_of(x.dtype, A), is_complex(x)
    if type(A) is Sparse:
        return from_entries(_real_entries(entries_of(A), takes_pairs))
    functions = [part for part in nodes(A) if isinstance(part, Function)]
    if not functions:
        return OnPairs(bind(A, jax.ShapeDtypeStruct(x.shape, complex_dtype(x.dtype))), takes_pairs)
    # Only a trace of the whole product shows which of a user's functions meet complex numbers.
    view = OnPairs(A, takes_pairs)
    adjoint = view.rmatvec if any(part._products()[1] for part in functions) else None
    whole = Function(view.matvec, view.shape, adjoint, orthonormal_rows=view.orthonormal_rows)
    return bind(whole, paired_spec(x))


def _real_entries(entries: Entries, takes_pairs: bool) -> Entries:
    """A sparse matrix is written out, since a working set reads its entries."""
    values, rows, columns, (height, width) = entries
    if not is_traced((rows, columns)):
        rows, columns = jax.device_get((rows, columns))
    values = values if is_traced(entries[:3]) else jax.device_get(values)
    # Each block's row and column within a pair, and its values.
    blocks = [(0, 0, values.real), *[(1, 1, values.real)] * takes_pairs]
    if is_complex(values):
        blocks += [(1, 0, values.imag), *[(0, 1, -values.imag)] * takes_pairs]
    xp, per_column = namespace(rows), 1 + takes_pairs
    height, width = 2 * height, per_column * width
    rows = xp.concatenate([xp.minimum(2 * rows + row, height) for row, _, _ in blocks])
    columns = xp.concatenate([xp.minimum(per_column * columns + at, width) for _, at, _ in blocks])
    values = namespace(values).concatenate([part for _, _, part in blocks])
    order = xp.argsort(rows, stable=True)
    return Entries(values[order], rows[order], columns[order], (height, width))
