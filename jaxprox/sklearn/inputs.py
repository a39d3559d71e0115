"""Reading the estimators' arrays other than X and y, with errors that name them."""

import numbers
from typing import Any

import numpy as np
from sklearn.utils import check_array, check_scalar

from jaxprox.sklearn.penalties import Structure


def read_weights(sample_weight: Any, samples: int) -> np.ndarray:
    """A weight for each sample."""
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
    return weights


def read_offset(offset: Any, shape: tuple[int, ...]) -> np.ndarray:
    """An offset for each entry of a linear predictor of this shape. None means zero."""
    offset = 0.0 if offset is None else offset
    if isinstance(offset, numbers.Real):
        offset = np.full(shape, offset)
    offset = check_array(offset, ensure_2d=False, dtype=float, input_name="offset")
    if offset.shape != shape:
        raise ValueError(f"offset has shape {offset.shape}, but must have {shape}")
    return offset


def read_structure(feature_groups: Any, positive: Any, signs: Any, features: int) -> Structure:
    """The estimator's parameters of these names, checked against the number of features."""
    check_scalar(positive, "positive", (bool, np.bool_))
    if positive and signs is not None:
        raise ValueError("give positive=True or signs, not both")
    if positive:
        signs = np.ones(features)
    if signs is not None:
        signs = _for_each_feature(signs, "signs", features)
        if not np.isin(signs, (-1, 0, 1)).all():
            raise ValueError(f"signs must hold only 1, -1 and 0, not {signs!r}")
    return Structure(_read_groups(feature_groups, features), signs)


def _read_groups(groups: Any, features: int) -> np.ndarray | None:
    if groups is None:
        return None
    if isinstance(groups, numbers.Integral):
        size = check_scalar(groups, "feature_groups", numbers.Integral, min_val=1)
        if features % size:
            raise ValueError(f"feature_groups of size {size} do not divide {features} features")
        return np.arange(features) // size
    labels = _for_each_feature(groups, "feature_groups", features)
    if not all(isinstance(label, numbers.Integral | str) for label in labels.tolist()):
        raise ValueError(f"feature_groups must hold integers or strings, not {labels!r}")
    return np.unique(labels.tolist(), return_inverse=True)[1]


def _for_each_feature(values: Any, name: str, features: int) -> np.ndarray:
    values = np.asarray(values, object)
    if values.shape != (features,):
        raise ValueError(f"{name} has shape {values.shape}, but X has {features} features")
    return values
