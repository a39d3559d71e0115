"""Logistic regression with an elastic net penalty."""

from typing import Any, Self

import numpy as np
from scipy import special
from sklearn.base import ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import validate_data

from jaxprox.losses import Logistic, Loss, Multinomial
from jaxprox.sklearn.base import X_FORMAT, PenalizedModel


class LogisticClassifier(ClassifierMixin, PenalizedModel):
    """Penalised logistic regression, multinomial for more than two classes.

    It matches scikit-learn's `LogisticRegression` at `C = 1 / (alpha * samples)`, and `coef_` and
    `intercept_` have the same shapes. The parameters are described in `jaxprox.sklearn`.

    Example:
        >>> model = LogisticClassifier().fit([[0], [1], [2], [3]], ["no", "no", "yes", "yes"])
        >>> print(model.predict([[0.5], [2.5]]))
        ['no' 'yes']
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to X, of shape (samples, features), and the labels y."""
        X, y = validate_data(self, X, y, **X_FORMAT)
        check_classification_targets(y)
        self.classes_, labels = np.unique(y, return_inverse=True)
        count = len(self.classes_)
        if count < 2:
            raise ValueError(f"y has only one class, {self.classes_[0]!r}; at least 2 are needed")
        coef, intercept = self._solve(X, labels, sample_weight, count if count > 2 else 1)
        if count > 2:
            # A shift common to all classes changes no probability, so only a penalty fixes it.
            intercept = intercept - intercept.mean()
            coef = coef - coef.mean(axis=1, keepdims=True) if self.alpha_ == 0 else coef
        self.coef_, self.intercept_ = np.atleast_2d(coef.T), np.atleast_1d(intercept)
        return self

    def decision_function(self, X: Any) -> np.ndarray:
        """A score for each row and class; for two classes, the log odds of the second."""
        scores = self._linear_predictor(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, X: Any) -> np.ndarray:
        """The likeliest class for each row of X."""
        likeliest = self._class_scores(X).argmax(axis=1)
        return self.classes_[likeliest]

    def predict_proba(self, X: Any) -> np.ndarray:
        """The probability of each of `classes_`, for each row of X."""
        return special.softmax(self._class_scores(X), axis=1)

    def predict_log_proba(self, X: Any) -> np.ndarray:
        """The logarithm of `predict_proba`, without its underflow."""
        return special.log_softmax(self._class_scores(X), axis=1)

    def _class_scores(self, X: Any) -> np.ndarray:
        scores = self._linear_predictor(X)
        return np.pad(scores, ((0, 0), (1, 0))) if scores.shape[1] == 1 else scores

    def _loss(self, y: np.ndarray, weights: np.ndarray) -> Loss:
        if len(self.classes_) == 2:
            return Logistic(y, weights=weights)
        return Multinomial(y, len(self.classes_), weights=weights)
