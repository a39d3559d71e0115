"""Judging the folds of `alpha="cv"` by one of scikit-learn's scores."""

import copy
import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.metrics import check_scoring

from jaxprox.sklearn.design import Data, Units


def read_scoring(model: Any) -> Callable:
    """The scorer that the model's `scoring` names, or is."""
    if not (isinstance(model.scoring, str) or callable(model.scoring)):
        raise ValueError(
            "scoring must be None, the name of a score or a function scorer(estimator, X, y), "
            f"not {model.scoring!r}"
        )
    return check_scoring(model, model.scoring)


def score_folds(
    model: Any,
    data: Data,
    units: Units,
    alphas: np.ndarray,
    test: np.ndarray,
    solutions: np.ndarray,
    solved: np.ndarray,
) -> np.ndarray:
    """The score of each fold's solution at each alpha, on the rows that it holds out; else NaN."""
    scorer, scores = read_scoring(model), np.full(solved.shape, np.nan)
    X = sparse.csr_array(data.X) if sparse.issparse(data.X) else data.X
    weights = data.for_scoring["sample_weight"]
    weighted = np.ptp(weights[weights > 0]) > 0 and _takes_weights(scorer)
    fitted = copy.copy(model)
    # The scorer gets arrays, whose columns have no names.
    vars(fitted).pop("feature_names_in_", None)
    for fold, counts in enumerate(test):
        rows = np.repeat(np.arange(len(weights)), counts[: len(weights)] * (weights > 0))
        own = {name: values[rows] for name, values in data.for_scoring.items()}
        arguments, options = (X[rows], own.pop("y")), {"sample_weight": own.pop("sample_weight")}
        fitted._held_out = {"offset": data.offset[rows], **own}
        for at in np.flatnonzero(solved[fold]) if rows.size else ():
            fitted._store(*units.coefficients(solutions[fold, at]), alphas[at], data.structure)
            scores[fold, at] = scorer(fitted, *arguments, **(options if weighted else {}))
    return np.where(np.isfinite(scores), scores, np.nan)


def _takes_weights(scorer: Callable) -> bool:
    parameters = inspect.signature(scorer).parameters.values()
    if any(each.name == "sample_weight" or each.kind is each.VAR_KEYWORD for each in parameters):
        return True
    warnings.warn(
        "scoring takes no sample_weight, so the held-out scores are unweighted", stacklevel=2
    )
    return False
