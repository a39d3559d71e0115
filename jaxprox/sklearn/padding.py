"""Giving problems of nearby sizes one shape, and so one compiled program.

Compiling for a new shape takes seconds and solving a small problem milliseconds, so rows of weight
zero and columns of zeros are far cheaper than a program for each fold and data set. The larger the
problem, the less it is padded.
"""

from typing import Any

import numpy as np
from scipy import sparse

from jaxprox.operators import Dense, Operator
from jaxprox.operators.sparse import Entries, from_entries, read_entries

# Few enough sizes that a session meets each again, and small enough that padding costs little.
_ROWS = (512, 2048)
_COLUMNS = (32, 64, 128, 256)
# A Newton step costs the cube of this, so beyond it padding would be felt.
_MAX_UNKNOWNS = 256
# From this many entries on, a fit can take as long as compiling it.
_LARGE = 2**22


def round_up(size: int, steps: int, least: int = 1) -> int:
    """The next of the sizes that divide each doubling into `steps` equal parts."""
    size = max(size, least)
    unit = max((1 << (size.bit_length() - 1)) // steps, 1)
    return -(-size // unit) * unit


def _small_shape(rows: int, columns: int, outputs: int) -> tuple[int, int] | None:
    height = next((size for size in _ROWS if size >= rows), None)
    width = next((size for size in _COLUMNS if columns <= size <= _MAX_UNKNOWNS / outputs), None)
    return (height, width) if height and width else None


def padded_shape(rows: int, columns: int, outputs: int) -> tuple[int, int]:
    """The least common shape that holds this one. A large one grows by under a quarter each way."""
    if small := _small_shape(rows, columns, outputs):
        return small
    # With several outputs, each extra column brings several unknowns.
    width = round_up(columns, 2, least=32) if outputs == 1 else round_up(columns, 4, least=8)
    medium = round_up(rows, 2, least=128), width
    if medium[0] * medium[1] * outputs <= _LARGE:
        return medium
    return round_up(rows, 4), round_up(columns, 4)


def design_matrix(X: Any, intercept: bool, outputs: int) -> Operator:
    """X, then any padding, then the intercept's column. Only a small sparse X becomes dense."""
    rows, features = X.shape
    # A column of zeros stands in for a missing intercept, so that both cases share a program.
    last = np.full((rows, 1), float(intercept))
    shape = padded_shape(rows, features + 1, outputs)
    if sparse.issparse(X) and _small_shape(rows, features + 1, outputs) is None:
        gap = sparse.csr_array((rows, shape[1] - features - 1))
        return _padded_sparse(read_entries(sparse.hstack([X, gap, last], "csr")), shape)
    matrix = np.zeros(shape)
    matrix[:rows, :features] = X.toarray() if sparse.issparse(X) else X
    matrix[:rows, -1:] = last
    return Dense(matrix)


def _padded_sparse(entries: Entries, shape: tuple[int, int]) -> Operator:
    """The number of entries shapes the program too. The extra ones lie outside the matrix."""
    size = len(entries.values)
    extra = (0, round_up(size, 2 if size < _LARGE else 4) - size)
    rows = np.pad(entries.rows, extra, constant_values=shape[0])
    columns = np.pad(entries.columns, extra, constant_values=shape[1])
    return from_entries(Entries(np.pad(entries.values, extra), rows, columns, shape))


def pad_rows(array: np.ndarray, rows: int, mode: Any = "constant") -> np.ndarray:
    """`array`, continued to this many rows in one of `numpy.pad`'s modes."""
    return np.pad(array, [(0, rows - len(array))] + [(0, 0)] * (array.ndim - 1), mode)
