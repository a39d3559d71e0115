"""Giving small problems a few common shapes.

Compiling for a new shape takes seconds and solving a small problem milliseconds, so rows of weight
zero and columns of zeros are far cheaper than a program for each fold and data set.
"""

from typing import Any

import numpy as np
from scipy import sparse

# Few enough sizes that a session meets each again, and small enough that padding costs little.
_ROWS = (512, 2048)
_COLUMNS = (32, 64, 128, 256)
# A Newton step costs the cube of this, so beyond it padding would be felt.
_MAX_UNKNOWNS = 256


def padded_shape(rows: int, columns: int, outputs: int) -> tuple[int, int] | None:
    """The least common shape that holds this one, or None if the problem is not small."""
    height = next((size for size in _ROWS if size >= rows), None)
    width = next((size for size in _COLUMNS if columns <= size <= _MAX_UNKNOWNS / outputs), None)
    return (height, width) if height and width else None


def design_matrix(X: Any, intercept: bool, outputs: int) -> Any:
    """X, then any padding, then the intercept's column. Only a small sparse X becomes dense."""
    rows, features = X.shape
    # A column of zeros stands in for a missing intercept, so that both cases share a program.
    last = np.full((rows, 1), float(intercept))
    shape = padded_shape(rows, features + 1, outputs)
    if shape is None:
        return sparse.hstack([X, last], "csr") if sparse.issparse(X) else np.hstack([X, last])
    matrix = np.zeros(shape)
    matrix[:rows, :features] = X.toarray() if sparse.issparse(X) else X
    matrix[:rows, -1:] = last
    return matrix
