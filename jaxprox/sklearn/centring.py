"""Taking the means out of X, so that a column far from zero changes the intercept alone."""

from typing import Any

import numpy as np
from scipy import sparse


def centre_columns(X: Any, weights: np.ndarray) -> tuple[Any, np.ndarray]:
    """`X - centre` in the rows of positive weight, and `centre`. The weights sum to one."""
    return (_centre_sparse if sparse.issparse(X) else _centre_dense)(X, weights)


def _centre_dense(X: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    # Measured from one of its own entries, a constant column becomes exactly zero.
    origin = X[np.argmax(weights)]
    centred = X - origin
    centred[weights == 0] = 0
    mean = weights @ centred
    centred -= mean
    return centred, origin + mean


def _centre_sparse(X: Any, weights: np.ndarray) -> tuple[Any, np.ndarray]:
    """Centre the columns that are over half full, which at most doubles their entries.

    A column that is mostly zeros has a mean below its spread, and does no harm as it is.
    """
    X, rows, centre = sparse.csr_array(X), np.flatnonzero(weights), np.zeros(X.shape[1])
    present = X[rows]
    is_full = 2 * np.bincount(present.indices, minlength=X.shape[1]) > len(rows)
    full = np.flatnonzero(is_full)
    if not full.size:
        return X, centre
    block, centre[full] = _centre_dense(present[:, full].toarray(), weights[rows])
    places = np.repeat(rows, len(full)), np.tile(full, len(rows))
    others = X @ sparse.diags_array(1.0 - is_full)
    return others + sparse.csr_array((block.ravel(), places), X.shape), centre
