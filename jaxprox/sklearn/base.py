"""The fit that the estimators share."""

import contextlib
import numbers
import warnings
from typing import Any

import jax
import jax.experimental
import numpy as np
from sklearn import exceptions
from sklearn.base import BaseEstimator, is_classifier
from sklearn.model_selection import check_cv
from sklearn.utils import check_array, check_scalar
from sklearn.utils.validation import check_is_fitted, validate_data

from jaxprox.losses import Loss
from jaxprox.objective.datafit import Datafit
from jaxprox.penalties import ElasticNet
from jaxprox.result import ConvergenceWarning, Result
from jaxprox.selection.cross_validation import cross_validate_quietly, describe_failures
from jaxprox.selection.paths import lambda_max_quietly
from jaxprox.sklearn.centring import centre_columns
from jaxprox.sklearn.padding import design_matrix
from jaxprox.solve.minimizing import minimize_quietly

X_FORMAT: dict[str, Any] = {"accept_sparse": ("csr", "csc", "coo"), "dtype": np.float64}

# Ridge has no lambda_max, so its grid starts where that of this l1_ratio would.
_LEAST_L1_RATIO = 1e-3
# In raw units the largest column sets lambda_max, and the others enter far below it.
_GRID_END = 1e-5
# With no more samples than features, the fit interpolates long before that.
_WIDE_GRID_END = 1e-3

_ADVICE = "Check that the training samples of positive weight hold every class, or a count above 0."


class _ConvergenceWarning(exceptions.ConvergenceWarning, ConvergenceWarning):
    """Caught by a filter on either library's warning."""


class PenalizedModel(BaseEstimator):
    """A subclass defines `_loss` and `_first_intercept`, and its `fit` calls `_solve`."""

    def __init__(
        self,
        alpha: float | str = 0.01,
        *,
        l1_ratio: float = 1.0,
        fit_intercept: bool = True,
        alphas: Any = 50,
        cv: Any = 5,
        tol: float | None = None,
        max_iter: int = 1000,
    ) -> None:
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.fit_intercept = fit_intercept
        self.alphas = alphas
        self.cv = cv
        self.tol = tol
        self.max_iter = max_iter

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _loss(self, y: np.ndarray, weights: np.ndarray) -> Loss:
        raise NotImplementedError

    def _first_intercept(self, y: np.ndarray, weights: np.ndarray) -> float:
        """Where the intercept starts. The weights sum to one."""
        return 0.0

    def _solve(
        self, X: Any, y: np.ndarray, sample_weight: Any, outputs: int = 1
    ) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients, with a row for each feature, and the intercept."""
        self._check_parameters()
        weights, features = _shares(sample_weight, len(y)), X.shape[1]
        A, centre = self._design(X, weights, outputs)
        extra = (0, A.shape[0] - len(y))
        with _float64():
            f = Datafit(self._loss(np.pad(y, extra, "edge"), np.pad(weights, extra)), A)
            x0, penalized = np.zeros(f.x_shape), np.ones(f.x_shape)
            penalized[-1] = 0
            if self.fit_intercept:
                x0[-1] = self._first_intercept(y, weights)
            if isinstance(self.alpha, str):
                folds = check_cv(self.cv, y, classifier=is_classifier(self)).split(X, y)
                alphas = self._grid(f, penalized, x0, wide=features >= len(y))
                result, failure = self._fit_best_of(alphas, folds, f, penalized, x0)
            else:
                result, failure = self._fit_at(float(self.alpha), f, penalized, x0)
            # scikit-learn counts the pass that finds the start optimal.
            x, self.n_iter_ = np.array(result.x), max(int(result.stats.steps), 1)
        if failure:
            warnings.warn(self._in_own_words(failure), _ConvergenceWarning, stacklevel=3)
        return x[:features], x[-1] - centre @ x[:features]

    def _design(self, X: Any, weights: np.ndarray, outputs: int) -> tuple[Any, np.ndarray]:
        """The matrix to solve with, and what was subtracted from each column of X."""
        X, centre = centre_columns(X, weights) if self.fit_intercept else (X, np.zeros(X.shape[1]))
        return design_matrix(X, self.fit_intercept, outputs), centre

    def _fit_at(
        self, alpha: float, f: Datafit, penalized: np.ndarray, x0: np.ndarray
    ) -> tuple[Result, str]:
        """The fit at `alpha`, and what failed, if anything."""
        g = ElasticNet(alpha * penalized, self.l1_ratio)
        result = minimize_quietly(f, g, x0, tol=self.tol, max_steps=self.max_iter)
        self.alpha_ = alpha
        for stale in ("alphas_", "cv_losses_"):
            self.__dict__.pop(stale, None)
        return result, "" if result.success else result.message

    def _fit_best_of(
        self, alphas: np.ndarray, folds: Any, f: Datafit, penalized: np.ndarray, x0: np.ndarray
    ) -> tuple[Result, str]:
        """The fit at the alpha with the least held-out loss, and what failed, if anything."""
        g = ElasticNet(penalized, self.l1_ratio)
        found = cross_validate_quietly(
            f, g, alphas, x0, folds=folds, tol=self.tol, max_steps=self.max_iter
        )
        failures = describe_failures(found)
        if np.isnan(found.lam):
            problem = f"no fold could be fitted, so alpha='cv' has nothing to go by. {_ADVICE}"
            raise ValueError(self._in_own_words(f"{problem}\n{failures}"))
        self.alpha_, self.alphas_ = float(found.lam), alphas
        self.cv_losses_ = np.array(found.losses)
        return found.result, failures

    def _in_own_words(self, message: str) -> str:
        """A message of the solver's, with the estimator's name and parameters."""
        message = message.replace("max_steps", "max_iter").replace("No lam ", "No alpha ")
        return f"{type(self).__name__}: {message.replace(', or go on from result.x', '')}"

    def _grid(self, f: Datafit, penalized: np.ndarray, x0: np.ndarray, wide: bool) -> np.ndarray:
        """The strengths to try, falling."""
        if isinstance(self.alphas, numbers.Integral):
            count = check_scalar(self.alphas, "alphas", numbers.Integral, min_val=1)
            lasso = float(lambda_max_quietly(f, ElasticNet(penalized, 1.0), x0))
            if not np.isfinite(lasso):
                problem = "the intercept alone could not be fitted, so alpha='cv' has no grid."
                raise ValueError(self._in_own_words(f"{problem} {_ADVICE}"))
            end = _WIDE_GRID_END if wide else _GRID_END
            return lasso * np.geomspace(1 / max(self.l1_ratio, _LEAST_L1_RATIO), end, count)
        alphas = check_array(self.alphas, ensure_2d=False, dtype=float, input_name="alphas")
        if alphas.ndim != 1 or (alphas < 0).any():
            raise ValueError("alphas must be a count or a vector of numbers that are not negative")
        return np.sort(alphas)[::-1]

    def _check_parameters(self) -> None:
        is_strength = isinstance(self.alpha, numbers.Real) and 0 <= float(self.alpha) < np.inf
        if not (is_strength or (isinstance(self.alpha, str) and self.alpha == "cv")):
            raise ValueError(f"alpha must be 'cv' or a finite number >= 0, not {self.alpha!r}")
        if not (isinstance(self.l1_ratio, numbers.Real) and 0 <= self.l1_ratio <= 1):
            raise ValueError(f"l1_ratio must be a number in [0, 1], not {self.l1_ratio!r}")
        check_scalar(self.fit_intercept, "fit_intercept", (bool, np.bool_))
        check_scalar(self.max_iter, "max_iter", numbers.Integral, min_val=1)

    def _linear_predictor(self, X: Any) -> np.ndarray:
        check_is_fitted(self, "coef_")
        return validate_data(self, X, reset=False, **X_FORMAT) @ self.coef_.T + self.intercept_


def _shares(sample_weight: Any, samples: int) -> np.ndarray:
    """Weights that sum to one, which turn the library's summed losses into means."""
    weights = 1.0 if sample_weight is None else sample_weight
    if isinstance(weights, numbers.Real):
        weights = np.full(samples, weights)
    weights = check_array(weights, ensure_2d=False, dtype=float, input_name="sample_weight")
    if weights.shape != (samples,):
        raise ValueError(f"sample_weight has shape {weights.shape}, but must have ({samples},)")
    if (weights < 0).any():
        raise ValueError("sample_weight must not be negative")
    if not weights.any():
        raise ValueError("every sample weight is zero; at least one must be non-zero")
    return weights / weights.sum()


def _float64() -> contextlib.AbstractContextManager:
    """Turn on 64-bit types for this thread. Older JAX has the switch under `experimental`."""
    home: Any = jax if hasattr(jax, "enable_x64") else jax.experimental
    return home.enable_x64(True)
