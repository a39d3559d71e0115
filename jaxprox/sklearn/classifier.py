"""Logistic regression with an elastic net penalty."""

from typing import Any, Self

import numpy as np
from scipy import special
from sklearn.base import ClassifierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets

from jaxprox.inference.summary import Summary
from jaxprox.losses import Logistic, Loss, Multinomial
from jaxprox.sklearn.base import PenalizedModel
from jaxprox.sklearn.design import Data
from jaxprox.sklearn.inputs import read_offset, read_weights
from jaxprox.sklearn.missing import refuse_missing
from jaxprox.sklearn.penalties import Structure


class LogisticClassifier(ClassifierMixin, PenalizedModel):
    """Penalised logistic regression, multinomial for more than two classes.

    It matches scikit-learn's `LogisticRegression` at `C = 1 / (alpha * samples)`, and `coef_` and
    `intercept_` have the same shapes. With weights, `samples` is their sum.

    `class_weight` multiplies the samples' weights. It is a dict from labels to factors, or
    "balanced" to give every class the same total. The other parameters are described in
    `jaxprox.sklearn`.

    Example:
        >>> model = LogisticClassifier().fit([[0], [1], [2], [3]], ["no", "no", "yes", "yes"])
        >>> print(model.predict([[0.5], [2.5]]))
        ['no' 'yes']
    """

    # What an estimator has if it was pickled before this parameter existed.
    class_weight: Any = None

    def __init__(
        self,
        alpha: float | str = 0.01,
        *,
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
        class_weight: Any = None,
        cv_rule: str = "min",
        scoring: Any = None,
        penalty_factor: Any = None,
        standardize: bool = False,
    ) -> None:
        self._keep(locals())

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
        """Fit to X, of shape (samples, features), and the labels y.

        `offset` is added to the scores, and has the shape of `decision_function(X)`. `groups` and
        any routed `params` go to the splitter of `alpha="cv"`.
        """
        data = self._read(X, y, sample_weight, offset, reset=True)
        self._solve(data, {"groups": groups, **params})
        return self

    def summary(
        self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None, robust: bool = False
    ) -> Summary:
        """`jaxprox.summarize` of the fit, given the data that `fit` was given.

        Its x is `coef_.T` and then any intercept; for two classes, a vector. With more, the
        intercepts sum to zero, as do the coefficients of a feature that has no penalty or sign.
        """
        return self._summary(self._read(X, y, sample_weight, offset, reset=False), robust)

    def decision_function(self, X: Any, *, offset: Any = None) -> np.ndarray:
        """A score for each row and class; for two classes, the log odds of the second."""
        return self._linear_predictor(X, offset)

    def predict(self, X: Any, *, offset: Any = None) -> np.ndarray:
        """The likeliest class for each row of X."""
        likeliest = self._class_scores(X, offset).argmax(axis=1)
        return self.classes_[likeliest]

    def predict_proba(self, X: Any, *, offset: Any = None) -> np.ndarray:
        """The probability of each of `classes_`, for each row of X."""
        return special.softmax(self._class_scores(X, offset), axis=1)

    def predict_log_proba(self, X: Any, *, offset: Any = None) -> np.ndarray:
        """The logarithm of `predict_proba`, without its underflow."""
        return special.log_softmax(self._class_scores(X, offset), axis=1)

    def score(self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None) -> float:
        """The accuracy of the predictions."""
        predictions, weights = self._predict_for_score(X, y, sample_weight, offset)
        return accuracy_score(y, predictions, sample_weight=weights)

    def _read(self, X: Any, y: Any, sample_weight: Any, offset: Any, reset: bool) -> Data:
        X, y, structure = self._read_data(X, y, reset)
        check_classification_targets(y)
        classes, labels = np.unique(y, return_inverse=True)
        if len(classes) < 2:
            raise ValueError(f"y has only one class, {classes[0]!r}; at least 2 are needed")
        if reset:
            self.classes_ = classes
        elif not np.array_equal(classes, self.classes_):
            raise ValueError(f"y has the classes {classes}, but the fit had {self.classes_}")
        given = read_weights(sample_weight, len(y))
        weights = given * self._class_factors(y, labels, given)[labels]
        offset = read_offset(
            offset, (len(y), len(classes)) if len(classes) > 2 else y.shape, weights
        )
        return Data(X, labels, weights, offset, structure, {"y": y, "sample_weight": given})

    def _store(self, coef: np.ndarray, intercept: Any, alpha: float, structure: Structure) -> None:
        if coef.ndim == 2:
            # A shift common to all classes changes no probability, so only a penalty fixes it.
            intercept = intercept - intercept.mean()
            coef = coef - (structure.untouched(alpha) * coef.mean(axis=1))[:, None]
        self.coef_, self.intercept_ = np.atleast_2d(coef.T), np.atleast_1d(intercept)

    def _class_scores(self, X: Any, offset: Any) -> np.ndarray:
        scores = self._linear_predictor(X, offset)
        return np.pad(scores[:, None], ((0, 0), (1, 0))) if scores.ndim == 1 else scores

    def _class_factors(self, y: np.ndarray, labels: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """What `class_weight` multiplies the weights of each class by."""
        if isinstance(self.class_weight, str) and self.class_weight == "balanced":
            totals = np.bincount(labels, weights)
            return np.divide(totals.mean(), totals, out=np.zeros_like(totals), where=totals > 0)
        if not (self.class_weight is None or isinstance(self.class_weight, dict)):
            raise ValueError(
                f"class_weight must be None, 'balanced' or a dict, not {self.class_weight!r}"
            )
        refuse_missing(list((self.class_weight or {}).values()), "class_weight")
        factors = compute_class_weight(self.class_weight, classes=self.classes_, y=y)
        if not (np.isfinite(factors).all() and factors.min() >= 0 and weights @ factors[labels]):
            raise ValueError(
                "class_weight must be finite and not negative, and leave some sample a weight, "
                f"but is {self.class_weight!r}"
            )
        return factors

    def _first_intercept(self, y: np.ndarray, weights: np.ndarray, offset: np.ndarray) -> Any:
        shares = np.bincount(y, weights)
        logs = np.log(np.where(shares > 0, shares, 1))
        return (logs if offset.ndim == 2 else logs[1] - logs[0]) - weights @ offset

    def _loss(self, y: np.ndarray, weights: np.ndarray) -> Loss:
        if len(self.classes_) == 2:
            return Logistic(y, weights=weights)
        return Multinomial(y, len(self.classes_), weights=weights)
