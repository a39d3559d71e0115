"""The user's data, and the change of units in which the estimators solve."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jaxprox.sklearn.centring import centre_columns
from jaxprox.sklearn.penalties import Structure


class Data(NamedTuple):
    """The arguments of `fit`, checked."""

    X: Any
    y: np.ndarray
    """As the estimator's `_loss` takes it."""
    weights: np.ndarray
    offset: np.ndarray
    """It has a column for each output, if there are several."""
    structure: Structure
    for_scoring: dict[str, np.ndarray]
    """y and `sample_weight` as a scorer takes them, and what else `score` needs of each sample."""

    @property
    def shares(self) -> np.ndarray:
        """Weights that sum to one, which turn the library's summed losses into means."""
        return self.weights / self.weights.sum()


class Units(NamedTuple):
    """The solver sees `(X - centre) * factors`."""

    centre: np.ndarray
    factors: np.ndarray

    def coefficients(self, x: Any) -> tuple[np.ndarray, np.ndarray]:
        """Those for X itself, with a row for each feature; and the intercept."""
        x = np.asarray(x)
        coef = (x[: len(self.factors)].T * self.factors).T
        return coef, x[-1] - self.centre @ coef


def change_units(data: Data, centred: bool, standardized: bool) -> tuple[Any, Units]:
    """The matrix that the solver sees, which is sparse if X is."""
    X, features = data.X, data.X.shape[1]
    X, centre = centre_columns(X, data.shares) if centred else (X, np.zeros(features))
    if not standardized:
        return X, Units(centre, np.ones(features))
    factors = _inverse_spreads(data.X, data.shares)
    X = X @ sparse.diags_array(factors) if sparse.issparse(X) else X * factors
    return X, Units(centre, factors)


def fold_factors(data: Data, units: Units, train: np.ndarray, columns: int) -> np.ndarray:
    """For each fold, the further factors that standardise the padded columns on its own rows."""
    factors = np.ones((len(train), columns))
    for own, counts in zip(factors, train, strict=True):
        if (weights := data.weights * counts[: len(data.weights)]).any():
            spreads = _inverse_spreads(data.X, weights / weights.sum())
            own[: len(spreads)] = spreads / units.factors
    return factors


def _inverse_spreads(X: Any, weights: np.ndarray) -> np.ndarray:
    """One over each column's standard deviation, or 1 if it is constant. The weights sum to one."""
    centred, _ = centre_columns(X, weights)
    # A sparse column that is mostly zeros still has its mean, which is too small to cancel much.
    variances = weights @ centred**2 - (weights @ centred) ** 2
    return np.where(variances > 0, variances, 1) ** -0.5
