"""`summarize` for a fitted estimator, in the data's own units and with the features' names."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxprox.inference.summarizing import summarize_quietly
from jaxprox.inference.summary import Summary
from jaxprox.objective.datafit import Datafit
from jaxprox.penalties import Box, Penalty


def summarize_fit(
    f: Datafit, g: Penalty, x: np.ndarray, factors: np.ndarray, centred: np.ndarray, robust: bool
) -> Summary:
    """In NumPy, for a matrix whose columns have been multiplied by `factors`.

    The rows `centred` of a matrix x sum to zero, which is all that fixes them.
    """
    factors, multipliers = np.broadcast_to(factors, x.shape[::-1]).T, None
    if x.ndim == 2 and centred.size:
        g, multipliers = g + Box(0.0, 0.0).of(lambda x: x[centred].sum(axis=1)), (0.0 * centred,)
    found = summarize_quietly(f, g, x / factors, robust=robust, multipliers=multipliers)
    found = jax.tree.map(lambda leaf: np.array(leaf)[()], found)
    by_row = np.ones(len(found._block))
    by_row[slice(None) if found._places is None else found._places] = factors.ravel()
    return found._replace(
        x=x,
        standard_errors=found.standard_errors * factors,
        _block=found._block * np.outer(by_row, by_row),
    )


def names_of(features: Sequence[Any], intercept: bool, classes: Sequence[Any]) -> tuple[str, ...]:
    """One for each entry of the raveled x. `classes` is empty if x is a vector."""
    rows = [*map(str, features), *["intercept"] * intercept]
    return tuple([f"{row}: {label}" for row in rows for label in classes] or rows)
