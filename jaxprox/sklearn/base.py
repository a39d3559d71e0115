"""The fit that the estimators share."""

import contextlib
import copy
import functools
import numbers
import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from types import MappingProxyType
from typing import Any, ClassVar

import jax
import jax.experimental
import numpy as np
from sklearn import exceptions, get_config
from sklearn.base import BaseEstimator, is_classifier
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing
from sklearn.utils.validation import check_is_fitted, validate_data

from jaxprox.inference.summary import Summary, describe_gaps
from jaxprox.losses import Loss, Quantile
from jaxprox.objective.datafit import Datafit
from jaxprox.operators import WithIntercept
from jaxprox.penalties import Zero
from jaxprox.result import ConvergenceWarning, Status
from jaxprox.selection.choice import least, mean_and_error
from jaxprox.selection.cross_validation import describe_failures, fit_folds
from jaxprox.selection.folds import Folds
from jaxprox.sklearn.design import Data, Units, change_units, fold_factors
from jaxprox.sklearn.features import in_column_order, read_structure
from jaxprox.sklearn.grid_ends import describe_short_grid
from jaxprox.sklearn.inputs import (
    check_flag,
    read_count,
    read_l1_ratios,
    read_number,
    read_offset,
    read_prediction_offset,
    read_weights,
)
from jaxprox.sklearn.missing import refuse_missing, refuse_missing_features
from jaxprox.sklearn.padding import design_matrix, pad_rows
from jaxprox.sklearn.penalties import Structure
from jaxprox.sklearn.scoring import read_scoring, score_folds
from jaxprox.sklearn.search import Trial, default_grid, largest_alpha, read_alphas
from jaxprox.sklearn.splitting import pad_folds, split
from jaxprox.sklearn.summaries import names_of, summarize_fit
from jaxprox.solve.minimizing import minimize_quietly
from jaxprox.tracing.arrays import as_floats

_X_FORMAT: dict[str, Any] = {"accept_sparse": ("csr", "csc", "coo"), "dtype": np.float64}

_ADVICE = "Check that the training samples of positive weight hold every class, or a count above 0."
# In place of the solver's own advice, which speaks of x, penalties and bounds.
_UNBOUNDED = (
    "UNBOUNDED: The loss keeps falling as a coefficient or the intercept grows, so no fit is best. "
    "If classes are separable, or a level of a feature has no counts or no events, use an alpha "
    f"above 0, or merge that level with another. {_ADVICE}"
)


class _ConvergenceWarning(exceptions.ConvergenceWarning, ConvergenceWarning):
    """Caught by a filter on either library's warning."""


class PenalizedModel(BaseEstimator):
    """A subclass defines `_loss`, `_first_intercept` and `_store`.

    It reads its `Data` with the help of `_read_data`, and hands them to `_solve` or `_summary`.
    """

    # `groups` is for the splitter, whose own request decides whether it is passed.
    __metadata_request__fit: ClassVar[dict] = {"groups": False}

    alpha: float | str
    l1_ratio: Any
    fit_intercept: bool
    alphas: Any
    cv: Any
    tol: float | None
    max_iter: int
    # What an estimator has if it was pickled before these parameters existed.
    feature_groups: Any = None
    positive: bool = False
    signs: Any = None
    verbose: bool | int = False
    cv_rule: str = "min"
    scoring: Any = None
    penalty_factor: Any = None
    standardize: bool = False

    coef_: np.ndarray
    intercept_: Any

    _ignores_shifts: ClassVar[bool] = False
    """Whether the loss is blind to a constant in the predictions, so that X may be centred."""
    _held_out: Mapping[str, np.ndarray] = MappingProxyType({})
    """In a copy that a scorer sees, the arguments for its rows that a scorer cannot pass."""

    def _keep(self, arguments: dict[str, Any]) -> None:
        """Store a constructor's arguments, as scikit-learn asks."""
        for name, value in arguments.items():
            if name != "self":
                setattr(self, name, value)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def get_metadata_routing(self) -> Any:
        """With `alpha="cv"`, what the splitter requests is routed to it, such as `groups`."""
        if not self._has_a_splitter():
            return super().get_metadata_routing()
        fit_calls_split = MethodMapping().add(caller="fit", callee="split")
        router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
        return router.add(splitter=self.cv, method_mapping=fit_calls_split)

    def _has_a_splitter(self) -> bool:
        return isinstance(self.alpha, str) and hasattr(self.cv, "split")

    def _loss(self, y: np.ndarray, weights: np.ndarray) -> Loss:
        raise NotImplementedError

    def _first_intercept(self, y: np.ndarray, weights: np.ndarray, offset: np.ndarray) -> Any:
        """Where the intercept starts. The weights sum to one."""
        raise NotImplementedError

    def _store(self, coef: np.ndarray, intercept: Any, alpha: float, structure: Structure) -> None:
        """Set `coef_` and `intercept_`. `coef` has a row for each feature."""
        raise NotImplementedError

    def _target_for_splitter(self, y: np.ndarray) -> np.ndarray:
        return y

    def _read_data(
        self, X: Any, y: Any, reset: bool, **options: Any
    ) -> tuple[Any, np.ndarray, Structure]:
        """X and y as arrays, and what the parameters ask of each of X's columns."""
        if not reset:
            check_is_fitted(self, "coef_")
        self._check_parameters()
        refuse_missing_features(X)
        if y is not None:  # scikit-learn has its own words for that.
            refuse_missing(y, "y")
        matrix, y = validate_data(self, X, y, reset=reset, **_X_FORMAT, **options)
        # scikit-learn records only names that are strings, and pandas' may be numbers.
        names = X.columns if hasattr(X, "iloc") else getattr(self, "feature_names_in_", None)
        columns = None if names is None else list(names)
        groups = in_column_order(self.feature_groups, "feature_groups", columns)
        signs = in_column_order(self.signs, "signs", columns)
        factors = in_column_order(self.penalty_factor, "penalty_factor", columns)
        return matrix, y, read_structure(groups, signs, factors, self.positive, matrix.shape[1])

    def _solve(self, data: Data, metadata: dict) -> None:
        """Set all the fitted attributes."""
        split_options, advice = self._split_options(metadata), ""
        with float64():
            f, units = self._datafit(data)
            if isinstance(f.loss, Quantile):
                empty = np.asarray(f.A.column_squares(f.loss.weights)) == 0
                data = data._replace(structure=data.structure._replace(empty_columns=empty))
            x0 = np.zeros(f.x_shape)
            if self.fit_intercept:
                x0[-1] = self._first_intercept(data.y, data.shares, data.offset)
            if isinstance(self.alpha, str):
                y = self._target_for_splitter(data.y)
                folds = split(self.cv, data.X, y, is_classifier(self), split_options)
                trials = list(self._trials(data, f, units, x0, pad_folds(folds, f.A.shape[0])))
                failure, advice = self._keep_best(trials, units, data.structure)
            else:
                failure = self._fit_at(float(self.alpha), f, units, data.structure, x0)
        for message, kind in ((failure, _ConvergenceWarning), (advice, UserWarning)):
            if message:
                warnings.warn(self._in_own_words(message), kind, stacklevel=3)

    def _split_options(self, metadata: dict) -> dict:
        """The part of `fit`'s metadata that goes to the splitter."""
        given = {name: value for name, value in metadata.items() if value is not None}
        if get_config()["enable_metadata_routing"] and self._has_a_splitter():
            given = process_routing(self, "fit", **given)["splitter"]["split"]
        elif unknown := sorted(given.keys() - {"groups"}):
            raise TypeError(f"{type(self).__name__}.fit got unexpected arguments {unknown}")
        if "groups" in given:
            refuse_missing(given["groups"], "groups")
        return given

    def _datafit(self, data: Data) -> tuple[Datafit, Units]:
        """The mean loss, on a padded matrix in the units that suit the solve."""
        X, units = change_units(data, self.fit_intercept or self._ignores_shifts, self.standardize)
        A = design_matrix(X, self.fit_intercept, data.offset[0].size)
        y, offset = (pad_rows(each, A.shape[0], "edge") for each in (data.y, data.offset))
        return Datafit(self._offset_loss(y, pad_rows(data.shares, len(y)), offset), A), units

    def _offset_loss(self, y: np.ndarray, weights: np.ndarray, offset: np.ndarray) -> Loss:
        # Zeros stand in for no offset, so that both cases share a program.
        return self._loss(y, weights)._replace(offset=as_floats(offset, "offset"))

    def _fit_at(
        self, alpha: float, f: Datafit, units: Units, structure: Structure, x0: np.ndarray
    ) -> str:
        """Fit at `alpha`, and say what failed, if anything."""
        self.alpha_, self.l1_ratio_ = alpha, float(self.l1_ratio)
        g = structure.penalty(x0.shape, alpha, self.l1_ratio_)
        result = minimize_quietly(f, g, x0, **self._options())
        self._keep_fit(result.x, result.stats.steps, units, structure)
        for stale in ("alphas_", "cv_losses_", "coef_path_"):
            self.__dict__.pop(stale, None)
        return "" if result.success else result.message

    def _keep_fit(self, x: Any, steps: Any, units: Units, structure: Structure) -> None:
        self._store(*units.coefficients(x), self.alpha_, structure)
        # scikit-learn counts the pass that finds the start optimal.
        self.n_iter_ = max(int(steps), 1)

    def _trials(
        self, data: Data, f: Datafit, units: Units, x0: np.ndarray, folds: Folds
    ) -> Iterator[Trial]:
        """A cross-validation for each `l1_ratio`, all on the same folds."""
        grid_for, options = self._grids(data, f, x0, len(folds.train)), self._options()
        if self.standardize:
            options["factors"] = fold_factors(data, units, folds.train, len(x0))
        for ratio in read_l1_ratios(self.l1_ratio):
            g, alphas = data.structure.penalty(x0.shape, 1.0, ratio), grid_for(ratio)
            found, solutions = fit_folds(f, g, alphas, x0, folds=folds, **options)
            found = jax.tree.map(np.array, found)
            if self.scoring is not None:
                fits = np.asarray(solutions)[1:], found.status == Status.CONVERGED
                losses = -score_folds(self, data, units, alphas, folds.test, *fits)
                found = found._replace(losses=losses, mean_loss=mean_and_error(losses)[0])
            failures = describe_failures(found)
            yield Trial(ratio, alphas, found.losses, found.mean_loss, found.path, failures)

    def _grids(self, data: Data, f: Datafit, x0: np.ndarray, folds: int) -> Callable:
        """From an `l1_ratio` to the strengths to try, falling."""
        alphas = read_alphas(self.alphas, f, folds)
        if not isinstance(alphas, int):
            return lambda _: alphas
        largest = largest_alpha(f, data.structure, x0, self.fit_intercept)
        if not np.isfinite(largest):
            rest = "intercept alone" if data.structure.factors.all() else "unpenalised features"
            problem = f"the {rest} could not be fitted, so alpha='cv' has no grid."
            raise ValueError(self._in_own_words(f"{problem} {_ADVICE}"))
        wide = np.sum(data.structure.factors < np.inf) >= np.count_nonzero(data.weights)
        return functools.partial(default_grid, largest, alphas, wide=bool(wide))

    def _keep_best(
        self, trials: list[Trial], units: Units, structure: Structure
    ) -> tuple[str, str]:
        """Choose by the held-out losses. Say what failed, and whether the grid was too short."""
        best = trials[least(np.array([trial.least_loss for trial in trials]))]
        failures = "\n".join(dict.fromkeys(trial.failures for trial in trials if trial.failures))
        if not np.isfinite(best.least_loss):
            problem = f"no fold could be fitted, so alpha='cv' has nothing to go by. {_ADVICE}"
            raise ValueError(self._in_own_words(f"{problem}\n{failures}"))
        path, at, lowest = best.path, best.position(self.cv_rule), best.position("min")
        self.alpha_, self.l1_ratio_ = float(best.alphas[at]), best.l1_ratio
        self.alphas_, self.cv_losses_ = best.alphas, best.losses
        self._keep_fit(path.x[at], path.stats.steps[at], units, structure)
        self.coef_path_ = np.full((len(best.alphas), *self.coef_.shape), np.nan)
        other = copy.copy(self)
        for row in np.flatnonzero(path.success):
            other._store(*units.coefficients(path.x[row]), best.alphas[row], structure)
            self.coef_path_[row] = other.coef_
        shrinks = bool(units.coefficients(path.x[lowest])[0][structure.factors > 0].any())
        # Nothing is left to shrink at the top of the default grid.
        could_rise = not isinstance(self.alphas, numbers.Integral)
        grid = best.alphas[lowest], best.alphas, best.losses
        return failures, describe_short_grid(*grid, shrinks, could_rise)

    def _summary(self, data: Data, robust: bool) -> Summary:
        """Of the summed loss, so that the standard errors shrink as the samples grow."""
        X, units = change_units(data, self._ignores_shifts, self.standardize)
        x, factors = self.coef_.T, units.factors
        x = x if data.offset.ndim == 2 else x.ravel()
        untouched = data.structure.untouched(self.alpha_)
        if self.fit_intercept:
            x = np.concatenate([x, np.reshape(self.intercept_, (1, *x.shape[1:]))])
            factors, untouched = np.append(factors, 1), np.append(untouched, True)
        # An estimator that was pickled before lists were allowed has no `l1_ratio_`.
        ratio = getattr(self, "l1_ratio_", self.l1_ratio)
        strength = self.alpha_ * data.weights.sum()
        with float64():
            loss = self._offset_loss(data.y, data.weights, data.offset)
            f = Datafit(loss, WithIntercept(X) if self.fit_intercept else X)
            g = Zero() if untouched.all() else data.structure.penalty(x.shape, strength, ratio)
            summary = summarize_fit(f, g, x, factors, np.flatnonzero(untouched), robust)
        features = getattr(self, "feature_names_in_", [f"x{at}" for at in range(X.shape[1])])
        classes = getattr(self, "classes_", ()) if x.ndim == 2 else ()
        summary = summary._replace(_names=names_of(features, bool(self.fit_intercept), classes))
        if message := describe_gaps(summary):
            warnings.warn(self._in_own_words(message), RuntimeWarning, stacklevel=3)
        return summary

    def _options(self) -> dict[str, Any]:
        return {"tol": self.tol, "max_steps": self.max_iter, "progress": bool(self.verbose)}

    def _in_own_words(self, message: str) -> str:
        """A message of the solver's, with the estimator's name and parameters."""
        message = re.sub("UNBOUNDED: .*", _UNBOUNDED, message)
        message = message.replace("max_steps", "max_iter").replace("No lam ", "No alpha ")
        return f"{type(self).__name__}: {message.replace(', or go on from result.x', '')}"

    def _check_parameters(self) -> None:
        is_strength = isinstance(self.alpha, numbers.Real) and 0 <= float(self.alpha) < np.inf
        if not (is_strength or (isinstance(self.alpha, str) and self.alpha == "cv")):
            raise ValueError(f"alpha must be 'cv' or a finite number >= 0, not {self.alpha!r}")
        read_l1_ratios(self.l1_ratio)
        if is_strength and not isinstance(self.l1_ratio, numbers.Real):
            raise ValueError(f"a list for l1_ratio needs alpha='cv', not alpha={self.alpha!r}")
        if not (isinstance(self.cv_rule, str) and self.cv_rule in ("min", "1se")):
            raise ValueError(f"cv_rule must be 'min' or '1se', not {self.cv_rule!r}")
        if self.scoring is not None:
            read_scoring(self)
        if self.tol is not None:
            read_number(self.tol, "tol")
        check_flag(self.fit_intercept, "fit_intercept")
        check_flag(self.standardize, "standardize")
        read_count(self.max_iter, "max_iter", least=1)
        read_count(self.verbose, "verbose", least=0)

    def _predict_for_score(
        self, X: Any, y: Any, sample_weight: Any, offset: Any
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Predictions to compare with y, and their weights. Weightless rows get no offset."""
        refuse_missing(y, "y")
        weights = None if sample_weight is None else read_weights(sample_weight, len(y))
        if offset is not None and weights is not None:
            offset = read_offset(offset, self._linear_predictor(X, None).shape, weights)
        # A subclass's `predict` may take no offset.
        options = {} if offset is None else {"offset": offset}
        return self.predict(X, **options), weights

    def _linear_predictor(self, X: Any, offset: Any) -> np.ndarray:
        """A vector, or a matrix with a column for each of several outputs."""
        check_is_fitted(self, "coef_")
        refuse_missing_features(X)
        linear = validate_data(self, X, reset=False, **_X_FORMAT) @ self.coef_.T + self.intercept_
        linear = linear[:, 0] if linear.shape[1:] == (1,) else linear
        offset = self._held_out.get("offset") if offset is None else offset
        return linear + read_prediction_offset(offset, linear.shape)


def float64() -> contextlib.AbstractContextManager:
    """Turn on 64-bit types for this thread. Older JAX has the switch under `experimental`."""
    home: Any = jax if hasattr(jax, "enable_x64") else jax.experimental
    return home.enable_x64(True)
