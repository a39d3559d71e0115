"""Cox's proportional hazards model with an elastic net penalty."""

from typing import Any, Self

import jax
import numpy as np
from sklearn.utils import check_consistent_length

from jaxprox.inference.summary import Summary
from jaxprox.losses import Cox
from jaxprox.losses.cox import log_hazards
from jaxprox.sklearn.base import PenalizedModel, float64
from jaxprox.sklearn.concordance import concordance
from jaxprox.sklearn.design import Data
from jaxprox.sklearn.inputs import read_floats, read_offset, read_weights
from jaxprox.sklearn.outcomes import field_names, read_entry, read_outcomes, read_strata
from jaxprox.sklearn.padding import pad_rows, padded_shape

_log_hazards = jax.jit(log_hazards)


class CoxRegressor(PenalizedModel):
    """Penalised Cox regression, with strata, late entry and survival curves.

    The loss is `losses.Cox` over the total weight, and `ties` is "breslow" or "efron". There is no
    intercept. The other parameters are described in `jaxprox.sklearn`.

    y has the columns time and event, which is 1 if it was observed and 0 if the time is censored. A
    DataFrame's columns go by those names if it has them. y may also be scikit-survival's
    structured array. Times alone count as uncensored, with a warning.

    Example:
        >>> X, y = [[2], [0], [1], [0]], [[1, 1], [2, 1], [3, 1], [4, 0]]
        >>> model = CoxRegressor(alpha=0.0).fit(X, y)
        >>> print(model.predict_survival([[0], [2]], times=[1.5, 3.5]).round(2))
        [[0.95 0.63]
         [0.5  0.  ]]
    """

    fit_intercept = False
    _ignores_shifts = True

    def __init__(
        self,
        alpha: float | str = 0.01,
        *,
        ties: str = "breslow",
        l1_ratio: Any = 1.0,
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

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        strata: Any = None,
        entry: Any = None,
        offset: Any = None,
        groups: Any = None,
        **params: Any,
    ) -> Self:
        """Fit to X, of shape (samples, features), and the times and events y.

        Each label in `strata` has its own baseline hazard. With `entry`, a row is at risk over
        `(entry, time]`. `offset` is added to the log risks. `groups` and any routed `params` go to
        the splitter of `alpha="cv"`, which sees the events as its y.
        """
        data = self._read(X, y, sample_weight, offset, strata, entry, reset=True)
        self._solve(data, {"groups": groups, **params})
        self._baselines = self._fit_baselines(data, read_strata(strata, len(data.y))[0])
        return self

    def predict(self, X: Any, *, offset: Any = None) -> np.ndarray:
        """The log risk of each row of X, which is `X @ coef_` plus the offset."""
        return self._linear_predictor(X, offset)

    def predict_survival(
        self, X: Any, times: Any, *, strata: Any = None, offset: Any = None
    ) -> np.ndarray:
        """The probability of surviving beyond each of `times`, with a row for each row of X.

        The baseline hazard is Breslow's estimate, and stays level after the last event. A model
        that was fitted with `strata` needs each row's.
        """
        risks = self._linear_predictor(X, offset)
        times = read_floats([times] if np.ndim(times) == 0 else times, "times")
        if times.ndim != 1:
            raise ValueError(f"times must be a vector, but has shape {times.shape}")
        labels, places = read_strata(strata, len(risks))
        logs = np.array([self._log_baseline(label, times) for label in labels])
        with np.errstate(over="ignore"):
            return np.exp(-np.exp(logs[places] + risks[:, None]))

    def score(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        strata: Any = None,
        entry: Any = None,
        offset: Any = None,
    ) -> float:
        """Harrell's concordance, over the pairs that share a stratum and were at risk together."""
        risks, y = self._linear_predictor(X, offset), read_outcomes(y)
        check_consistent_length(risks, y)
        strata = self._held_out.get("strata") if strata is None else strata
        entry = self._held_out.get("entry") if entry is None else entry
        weights = read_weights(sample_weight, len(y))
        return concordance(_beside(y, strata, entry, weights), risks, weights)

    def summary(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        strata: Any = None,
        entry: Any = None,
        offset: Any = None,
        robust: bool = False,
    ) -> Summary:
        """`jaxprox.summarize` of the fit, given the data that `fit` was given."""
        data = self._read(X, y, sample_weight, offset, strata, entry, reset=False)
        return self._summary(data, robust)

    def _read(
        self, X: Any, y: Any, sample_weight: Any, offset: Any, strata: Any, entry: Any, reset: bool
    ) -> Data:
        given, y = y, None if y is None else read_outcomes(y)
        X, y, structure = self._read_data(X, y, reset, multi_output=True)
        weights = read_weights(sample_weight, len(y))
        if not weights @ y[:, 1]:
            raise ValueError("y has no event among the samples of positive weight")
        outcomes, offset = (
            _beside(y, strata, entry, weights),
            read_offset(offset, (len(y),), weights),
        )
        # scikit-survival's scores take only its own form of y.
        y = given if field_names(given) else y
        own = {"y": y, "sample_weight": weights, "strata": outcomes[:, 2], "entry": outcomes[:, 3]}
        return Data(X, outcomes, weights, offset, structure, own)

    def _loss(self, y: np.ndarray, weights: np.ndarray) -> Cox:
        time, event, strata, entry = y.T
        strata, entry = strata if strata.any() else None, entry if entry.max() > -np.inf else None
        return Cox(time, event, strata, self.ties, entry, weights=weights)

    def _target_for_splitter(self, y: np.ndarray) -> np.ndarray:
        return y[:, 1].astype(int)

    def _store(self, coef: np.ndarray, intercept: Any, alpha: float, structure: Any) -> None:
        self.coef_, self.intercept_ = coef, 0.0

    def _fit_baselines(self, data: Data, labels: list) -> dict[Any, tuple[np.ndarray, np.ndarray]]:
        """For each stratum, its times of events and the log of the cumulative hazard at them."""
        rows = padded_shape(len(data.y), 1, 1)[0]
        with float64():
            loss = self._loss(pad_rows(data.y, rows, "edge"), pad_rows(data.weights, rows))
            risks = pad_rows(data.X @ self.coef_ + data.offset, rows, "edge")
            jumps = np.asarray(_log_hazards(loss, risks))
        time, event, strata, _ = data.y.T
        order = np.lexsort([time, strata])
        order = order[(event * data.weights)[order] > 0]
        runs = np.split(order, np.searchsorted(strata[order], np.arange(1, len(labels))))
        return {
            label: (time[run], np.logaddexp.accumulate(jumps[run]))
            for label, run in zip(labels, runs, strict=True)
        }

    def _log_baseline(self, label: Any, times: np.ndarray) -> np.ndarray:
        if label not in self._baselines:
            known = (
                "none" if None in self._baselines else f"such as {next(iter(self._baselines))!r}"
            )
            raise ValueError(f"strata must hold labels that fit was given ({known}), not {label!r}")
        events, logs = self._baselines[label]
        return np.r_[-np.inf, logs][np.searchsorted(events, times, side="right")]


def _beside(y: np.ndarray, strata: Any, entry: Any, weights: np.ndarray) -> np.ndarray:
    """The columns time, event, stratum and entry."""
    return np.column_stack([y, read_strata(strata, len(y))[1], read_entry(entry, y[:, 0], weights)])
