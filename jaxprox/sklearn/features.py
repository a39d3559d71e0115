"""Reading the parameters that have an entry for each feature."""

import numbers
import warnings
from typing import Any

import numpy as np

from jaxprox.sklearn.inputs import check_flag, read_count, read_floats
from jaxprox.sklearn.missing import refuse_missing
from jaxprox.sklearn.penalties import Structure


def in_column_order(values: Any, name: str, columns: list | None) -> Any:
    """A pandas Series labelled by X's `columns`, put in their order. Anything else is unchanged."""
    if columns is None or not hasattr(values, "iloc") or values.ndim != 1:
        return values
    labels = list(values.index)
    if labels == columns or set(labels).isdisjoint(columns):
        return values
    if labels == list(range(len(labels))):
        if set(labels) == set(columns):
            warnings.warn(
                f"{name} has a default index, so it is read by position, though X's columns have "
                f"the same labels in another order. To go by label, pass {name}.loc[X.columns].",
                stacklevel=5,
            )
        return values
    if mismatch := _mismatch(labels, columns):
        raise ValueError(
            f"{name} is a Series whose labels match X's columns only in part: {mismatch}. Give it "
            f"one entry for each column, or pass {name}.to_numpy() to go by position."
        )
    position = {label: at for at, label in enumerate(labels)}
    return values.iloc[[position[column] for column in columns]]


def _mismatch(labels: list, columns: list) -> str:
    """Why `labels` are not `columns` in another order; empty if they are."""
    known_labels, known_columns = set(labels), set(columns)
    if lacking := [column for column in columns if column not in known_labels]:
        return f"it lacks {len(lacking)} of them, such as {lacking[0]!r}"
    if unknown := [label for label in labels if label not in known_columns]:
        return f"X lacks {len(unknown)} of them, such as {unknown[0]!r}"
    is_unique = len(labels) == len(columns) == len(known_labels)
    return "" if is_unique else "some labels are repeated"


def read_structure(
    feature_groups: Any, signs: Any, penalty_factor: Any, positive: Any, features: int
) -> Structure:
    """The estimator's parameters of these names, checked against the number of features."""
    check_flag(positive, "positive")
    if positive and signs is not None:
        raise ValueError("give positive=True or signs, not both")
    if positive:
        signs = np.ones(features)
    if signs is not None:
        signs = _for_each_feature(signs, "signs", features)
        if not np.isin(signs, (-1, 0, 1)).all():
            raise ValueError(f"signs must hold only 1, -1 and 0, not {signs!r}")
    groups, factors = (
        _read_groups(feature_groups, features),
        _read_factors(penalty_factor, features),
    )
    return Structure(None if groups is None else _regrouped(groups, factors), signs, factors)


def _read_factors(values: Any, features: int) -> np.ndarray:
    if values is None:
        return np.ones(features)
    factors = read_floats(_for_each_feature(values, "penalty_factor", features), "penalty_factor")
    if (factors < 0).any():
        raise ValueError(f"penalty_factor must not be negative, but holds {factors.min()}")
    return factors


def _regrouped(groups: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """A feature that is free, or is left out, leaves its group. The others must share a factor."""
    stays = (factors > 0) & (factors < np.inf)
    groups = np.unique(np.where(stays, groups, -1 - np.arange(len(groups))), return_inverse=True)[1]
    of_group = np.empty_like(factors)
    of_group[groups] = factors
    if (of_group[groups] != factors).any():
        raise ValueError(
            "penalty_factor must be the same for all features of a group in feature_groups, "
            "except where it is 0 or infinite"
        )
    return groups


def _read_groups(groups: Any, features: int) -> np.ndarray | None:
    if groups is None:
        return None
    if isinstance(groups, numbers.Integral):
        size = read_count(groups, "feature_groups", least=1)
        if features % size:
            raise ValueError(f"feature_groups of size {size} do not divide {features} features")
        return np.arange(features) // size
    labels = _for_each_feature(groups, "feature_groups", features)
    if not all(isinstance(label, numbers.Integral | str) for label in labels.tolist()):
        raise ValueError(f"feature_groups must hold integers or strings, not {labels!r}")
    return np.unique(labels.tolist(), return_inverse=True)[1]


def _for_each_feature(values: Any, name: str, features: int) -> np.ndarray:
    entries = np.asarray(values, object)
    if entries.shape != (features,):
        raise ValueError(f"{name} has shape {entries.shape}, but X has {features} features")
    if any(map(np.ndim, entries)):
        raise ValueError(f"{name} must hold one value for each feature, not {entries!r}")
    refuse_missing(values, name)
    return entries
