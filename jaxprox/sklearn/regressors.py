"""Regression with an elastic net penalty."""

from typing import Any, Self

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.utils.validation import validate_data

from jaxprox.losses import Gamma, Huber, Loss, Poisson, Squared, StudentT
from jaxprox.sklearn.base import X_FORMAT, PenalizedModel

_LOG_LINK = ("poisson", "gamma")
# Just under a half, so that the weights' rounding does not decide a tie.
_MEDIAN_LEVEL = 0.5 - 1e-9


class _Regressor(RegressorMixin, PenalizedModel):
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to X, of shape (samples, features), and the vector y."""
        X, y = validate_data(self, X, y, y_numeric=True, **X_FORMAT)
        self.coef_, intercept = self._solve(X, y.astype(float), sample_weight)
        self.intercept_ = float(intercept)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The fitted value for each row of X."""
        return self._linear_predictor(X)

    def _first_intercept(self, y: np.ndarray, weights: np.ndarray) -> float:
        # Outliers could drag a mean into another basin of a nonconvex loss.
        return float(np.quantile(y, _MEDIAN_LEVEL, weights=weights, method="inverted_cdf"))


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

    def __init__(
        self,
        alpha: float | str = 0.01,
        *,
        nu: float = 1.0,
        l1_ratio: float = 1.0,
        fit_intercept: bool = True,
        alphas: Any = 50,
        cv: Any = 5,
        tol: float | None = None,
        max_iter: int = 1000,
    ) -> None:
        super().__init__(
            alpha,
            l1_ratio=l1_ratio,
            fit_intercept=fit_intercept,
            alphas=alphas,
            cv=cv,
            tol=tol,
            max_iter=max_iter,
        )
        self.nu = nu

    def _loss(self, y: np.ndarray, weights: np.ndarray) -> Loss:
        return StudentT(y, self.nu, weights=weights)


class GLMRegressor(_Regressor):
    """A penalised generalised linear model.

    `loss` is "squared" (as scikit-learn's `ElasticNet`), "poisson" or "gamma" (half the deviance,
    with a log link), or "huber", which is quadratic for residuals up to `delta`. `score` is R^2
    for all of them. The other parameters are described in `jaxprox.sklearn`.

    Example:
        >>> model = GLMRegressor(alpha=0.0, loss="poisson").fit([[0], [1], [2]], [1, 2, 4])
        >>> print(model.predict([[3]]).round(3))
        [8.]
    """

    def __init__(
        self,
        alpha: float | str = 0.01,
        *,
        loss: str = "squared",
        delta: float = 1.0,
        l1_ratio: float = 1.0,
        fit_intercept: bool = True,
        alphas: Any = 50,
        cv: Any = 5,
        tol: float | None = None,
        max_iter: int = 1000,
    ) -> None:
        super().__init__(
            alpha,
            l1_ratio=l1_ratio,
            fit_intercept=fit_intercept,
            alphas=alphas,
            cv=cv,
            tol=tol,
            max_iter=max_iter,
        )
        self.loss = loss
        self.delta = delta

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.loss in _LOG_LINK
        return tags

    def predict(self, X: Any) -> np.ndarray:
        """The fitted mean for each row of X."""
        linear = self._linear_predictor(X)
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
                return Huber(y, self.delta, weights=weights)
        raise ValueError(
            f"loss must be 'squared', 'poisson', 'gamma' or 'huber', not {self.loss!r}"
        )

    def _first_intercept(self, y: np.ndarray, weights: np.ndarray) -> float:
        if self.loss == "huber":
            return super()._first_intercept(y, weights)
        mean = float(weights @ y)
        return float(np.log(mean or 1)) if self.loss in _LOG_LINK else mean
