"""Regression with an elastic net penalty."""

from typing import Any, Self

import numpy as np
from scipy import special
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score

from jaxprox.inference.summary import Summary
from jaxprox.losses import (
    Gamma,
    Huber,
    Loss,
    NegativeBinomial,
    Poisson,
    Quantile,
    Squared,
    StudentT,
    Tweedie,
)
from jaxprox.sklearn.base import PenalizedModel
from jaxprox.sklearn.design import Data
from jaxprox.sklearn.inputs import read_finite, read_number, read_offset, read_weights
from jaxprox.sklearn.missing import refuse_missing
from jaxprox.sklearn.penalties import Structure

_LOG_LINK = ("poisson", "gamma", "negative_binomial", "tweedie")


def _quantile(values: np.ndarray, level: float, weights: np.ndarray) -> float:
    # Just under the level, so that the weights' rounding does not decide a tie.
    return float(np.quantile(values, level * (1 - 2e-9), weights=weights, method="inverted_cdf"))


def _finite_number(value: Any, name: str) -> float:
    if not np.isfinite(number := read_number(value, name)):
        raise ValueError(f"{name} must be a finite number, not {value!r}")
    return number


class _Regressor(RegressorMixin, PenalizedModel):
    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        offset: Any = None,
        groups: Any = None,
        **params: Any,
    ) -> Self:
        """Fit to X, of shape (samples, features), and the vector y.

        `offset` is added to each sample's linear predictor. `groups` and any routed `params` go to
        the splitter of `alpha="cv"`.
        """
        data = self._read(X, y, sample_weight, offset, reset=True)
        self._solve(data, {"groups": groups, **params})
        return self

    def summary(
        self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None, robust: bool = False
    ) -> Summary:
        """`jaxprox.summarize` of the fit, given the data that `fit` was given.

        Its x is `coef_` and then any intercept.
        """
        return self._summary(self._read(X, y, sample_weight, offset, reset=False), robust)

    def predict(self, X: Any, *, offset: Any = None) -> np.ndarray:
        """The fitted value for each row of X, at these offsets."""
        return self._linear_predictor(X, offset)

    def score(self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None) -> float:
        """The R^2 of the predictions."""
        predictions, weights = self._predict_for_score(X, y, sample_weight, offset)
        predictions = read_finite(predictions, "the predictions for this X and offset")
        return r2_score(read_finite(y, "y"), predictions, sample_weight=weights)

    def _read(self, X: Any, y: Any, sample_weight: Any, offset: Any, reset: bool) -> Data:
        X, y, structure = self._read_data(X, y, reset)
        y, weights = read_finite(y, "y"), read_weights(sample_weight, len(y))
        offset = read_offset(offset, y.shape, weights)
        return Data(X, y, weights, offset, structure, {"y": y, "sample_weight": weights})

    def _store(self, coef: np.ndarray, intercept: Any, alpha: float, structure: Structure) -> None:
        self.coef_, self.intercept_ = coef, float(intercept)

    def _first_intercept(self, y: np.ndarray, weights: np.ndarray, offset: np.ndarray) -> float:
        # Outliers could drag a mean into another basin of a nonconvex loss.
        return _quantile(y - offset, 0.5, weights)


class StudentTRegressor(_Regressor):
    """Sparse regression that resists outliers in y, by the loss `log(1 + residual^2 / nu)`.

    `nu` is in the squared units of y: for Student's t noise, its degrees of freedom times its
    squared scale. The loss is nonconvex, and the fit is the stationary point reached from the
    median of y. The other parameters are described in `jaxprox.sklearn`.

    Example:
        >>> X, y = [[0], [1], [2], [3], [4], [5]], [1, 3, 5, 7, 9, 1000]
        >>> print(StudentTRegressor(alpha=0.001).fit(X, y).coef_.round(1))
        [2.]
    """

    nu: float

    def __init__(
        self,
        alpha: float | str = 0.01,
        *,
        nu: float = 1.0,
        l1_ratio: Any = 1.0,
        fit_intercept: bool = True,
        alphas: Any = 50,
        cv: Any = 5,
        tol: float | None = None,
        max_iter: int = 1000,
        feature_groups: Any = None,
        positive: bool = False,
        signs: Any = None,
        verbose: bool | int = False,
        cv_rule: str = "min",
        scoring: Any = None,
        penalty_factor: Any = None,
        standardize: bool = False,
    ) -> None:
        self._keep(locals())

    def _loss(self, y: np.ndarray, weights: np.ndarray) -> Loss:
        return StudentT(y, _finite_number(self.nu, "nu"), weights=weights)


class GLMRegressor(_Regressor):
    """A penalised generalised linear model.

    `loss` is one of:

    - "squared", as in scikit-learn's `ElasticNet`;
    - "huber", which is quadratic for residuals up to `delta`;
    - "quantile", the pinball loss at `quantile`, as in scikit-learn's `QuantileRegressor`;
    - "poisson" or "gamma";
    - "negative_binomial", whose variance is `mean + dispersion * mean^2`;
    - "tweedie", whose variance is proportional to `mean^power`.

    The last four are half the deviance, with a log link; for exposures, give their logarithms as
    `offset`. `score` is R^2 for all. The other parameters are described in `jaxprox.sklearn`.

    Example:
        >>> model = GLMRegressor(alpha=0.0, loss="poisson").fit([[0], [1], [2]], [1, 2, 4])
        >>> print(model.predict([[3]]).round(3))
        [8.]
    """

    loss: str
    delta: float
    # What an estimator has if it was pickled before these parameters existed.
    dispersion: float = 1.0
    power: float = 1.5
    quantile: float = 0.5

    def __init__(
        self,
        alpha: float | str = 0.01,
        *,
        loss: str = "squared",
        delta: float = 1.0,
        l1_ratio: Any = 1.0,
        fit_intercept: bool = True,
        alphas: Any = 50,
        cv: Any = 5,
        tol: float | None = None,
        max_iter: int = 1000,
        feature_groups: Any = None,
        positive: bool = False,
        signs: Any = None,
        verbose: bool | int = False,
        dispersion: float = 1.0,
        power: float = 1.5,
        quantile: float = 0.5,
        cv_rule: str = "min",
        scoring: Any = None,
        penalty_factor: Any = None,
        standardize: bool = False,
    ) -> None:
        self._keep(locals())

    def _check_parameters(self) -> None:
        super()._check_parameters()
        refuse_missing(self.loss, "loss")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.loss in _LOG_LINK
        return tags

    def predict(self, X: Any, *, offset: Any = None) -> np.ndarray:
        """The fitted mean, or quantile, for each row of X, at these offsets."""
        linear = self._linear_predictor(X, offset)
        return np.exp(linear) if self.loss in _LOG_LINK else linear

    def _loss(self, y: np.ndarray, weights: np.ndarray) -> Loss:
        match self.loss:
            case "squared":
                return Squared(y, weights=weights)
            case "poisson":
                return Poisson(y, weights=weights)
            case "gamma":
                return Gamma(y, weights=weights)
            case "huber":
                return Huber(y, read_number(self.delta, "delta"), weights=weights)
            case "quantile":
                return Quantile(y, read_number(self.quantile, "quantile"), weights=weights)
            case "negative_binomial":
                dispersion = _finite_number(self.dispersion, "dispersion")
                return NegativeBinomial(y, dispersion, weights=weights)
            case "tweedie":
                return Tweedie(y, _finite_number(self.power, "power"), weights=weights)
        known = ", ".join(map(repr, ("squared", "huber", "quantile", *_LOG_LINK)))
        raise ValueError(f"loss must be one of {known}, not {self.loss!r}")

    def _first_intercept(self, y: np.ndarray, weights: np.ndarray, offset: np.ndarray) -> float:
        if self.loss == "huber":
            return super()._first_intercept(y, weights, offset)
        if self.loss == "quantile":
            return _quantile(y - offset, read_number(self.quantile, "quantile"), weights)
        if self.loss == "squared":
            return float(weights @ (y - offset))
        mean = weights @ y
        return float(np.log(mean if mean > 0 else 1) - special.logsumexp(offset, b=weights))
