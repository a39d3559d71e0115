"""The strengths that `alpha="cv"` tries, and what came of them."""

import math
import numbers
from typing import Any, NamedTuple

import numpy as np

from jaxprox.losses import Quantile
from jaxprox.objective.datafit import Datafit
from jaxprox.selection.choice import least, within_one_error
from jaxprox.selection.grids import fit_null_model
from jaxprox.selection.limits import check_grid_size
from jaxprox.selection.paths import Path
from jaxprox.sklearn.inputs import read_count, read_finite
from jaxprox.sklearn.null_model import fit_intercept_alone, lambda_max_at
from jaxprox.sklearn.penalties import Structure
from jaxprox.solve.entry import read_task

# Ridge has no lambda_max, so its grid starts where that of this l1_ratio would.
_LEAST_L1_RATIO = 1e-3
# In raw units the largest column sets lambda_max, and the others enter far below it.
_GRID_END = 1e-5
# With no more samples than features, the fit interpolates long before that.
_WIDE_GRID_END = 1e-3


class Trial(NamedTuple):
    """The cross-validation of one `l1_ratio`."""

    l1_ratio: float
    alphas: np.ndarray
    losses: np.ndarray
    mean_loss: np.ndarray
    path: Path
    failures: str

    @property
    def least_loss(self) -> float:
        return self.mean_loss[least(self.mean_loss)]

    def position(self, rule: str) -> int:
        """That of the alpha which this `cv_rule` chooses."""
        if rule == "min":
            return int(least(self.mean_loss))
        return int(within_one_error(self.alphas, self.mean_loss, self.losses))


def read_alphas(alphas: Any, f: Datafit, folds: int) -> int | np.ndarray:
    """Their number, or the user's own, falling."""
    room = folds, math.prod(f.x_shape), math.prod(f.loss.shape), np.dtype(float).itemsize
    if isinstance(alphas, numbers.Integral):
        check_grid_size("alphas", read_count(alphas, "alphas", least=1), *room)
        return int(alphas)
    alphas = read_finite(alphas, "alphas")
    if alphas.ndim != 1 or (alphas < 0).any():
        raise ValueError("alphas must be a count or a vector of numbers that are not negative")
    check_grid_size("alphas", len(alphas), *room)
    return np.sort(alphas)[::-1]


def largest_alpha(f: Datafit, structure: Structure, x0: np.ndarray, intercept: bool) -> float:
    """Where the lasso's first penalised feature enters; NaN if the rest cannot be fitted."""
    if not np.any((structure.factors > 0) & (structure.factors < np.inf)):
        raise ValueError("penalty_factor leaves no feature to penalise, so alpha='cv' has no grid")
    lasso, null = structure.penalty(x0.shape, 1.0, 1.0), x0.copy()
    if isinstance(f.loss, Quantile) or not structure.factors.all():
        return float(fit_null_model(read_task(f, lasso, x0)).lambda_max)
    if intercept:
        null[-1] = fit_intercept_alone(f.loss, x0[-1])
    return float(lambda_max_at(f, lasso, null)) if np.isfinite(null).all() else np.nan


def default_grid(largest: float, count: int, l1_ratio: float, wide: bool) -> np.ndarray:
    """From where this ratio's first feature enters, down to a share of the lasso's `largest`."""
    end = _WIDE_GRID_END if wide else _GRID_END
    return largest * np.geomspace(1 / max(l1_ratio, _LEAST_L1_RATIO), end, count)
