"""Reading the estimators' numbers and per-sample arrays, with errors that name them."""

import numbers
from typing import Any

import numpy as np
from sklearn.utils import check_array, check_scalar

from jaxprox.sklearn.missing import refuse_missing


def check_flag(value: Any, name: str) -> None:
    """Raise unless `value` is a boolean."""
    refuse_missing(value, name)
    check_scalar(value, name, (bool, np.bool_))


def read_count(value: Any, name: str, least: int) -> int:
    """An integer of at least `least`."""
    refuse_missing(value, name)
    return int(check_scalar(value, name, (numbers.Integral, np.bool_), min_val=least))


def read_number(value: Any, name: str) -> float:
    """One real number, which may be infinite."""
    refuse_missing(value, name)
    if np.size(value) != 1 or np.asarray(value).dtype.kind not in "biuf":
        raise ValueError(f"{name} must be one number, not {value!r}")
    return float(np.asarray(value).item())


def read_l1_ratios(value: Any) -> list[float]:
    """The one that `l1_ratio` is, or the several that it lists."""
    ratios = list(value) if np.iterable(value) and not isinstance(value, str) else [value]
    if not (
        ratios and all(isinstance(each, numbers.Real) and 0 <= float(each) <= 1 for each in ratios)
    ):
        raise ValueError(f"l1_ratio must be a number in [0, 1], or a list of them, not {value!r}")
    return list(map(float, ratios))


def read_floats(values: Any, name: str) -> np.ndarray:
    """A vector or matrix of real numbers, which may be infinite."""
    refuse_missing(values, name)
    try:
        array = check_array(values, ensure_2d=False, dtype=float, ensure_all_finite=False)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of numbers: {error}") from None
    # The string "nan" has only now become one.
    refuse_missing(array, name)
    return array


def read_finite(values: Any, name: str) -> np.ndarray:
    """A vector or matrix of finite numbers."""
    array = read_floats(values, name)
    if np.isinf(array).any():
        raise ValueError(f"{name} must not contain infinity")
    return array


def read_weights(sample_weight: Any, samples: int) -> np.ndarray:
    """A weight for each sample."""
    weights = read_finite(_filled(sample_weight, 1.0, (samples,)), "sample_weight")
    if weights.shape != (samples,):
        raise ValueError(f"sample_weight has shape {weights.shape}, but must have ({samples},)")
    if (weights < 0).any():
        raise ValueError("sample_weight must not be negative")
    if not weights.any():
        raise ValueError("every sample weight is zero; at least one must be non-zero")
    return weights


def read_offset(offset: Any, shape: tuple[int, ...], weights: np.ndarray) -> np.ndarray:
    """A finite offset for each entry of a linear predictor; zero for a sample without weight."""
    offset = _shaped_offset(offset, shape).copy()
    offset[weights == 0] = 0
    if np.isinf(offset).any():
        raise ValueError("offset must be finite; give a sample of zero exposure a weight of 0")
    return offset


def read_prediction_offset(offset: Any, shape: tuple[int, ...]) -> np.ndarray:
    """An offset to predict at. It may be -inf, for no exposure or a class that cannot occur."""
    offset = _shaped_offset(offset, shape)
    if np.isposinf(offset).any():
        raise ValueError("offset must be finite or -inf")
    if offset.ndim == 2 and np.isinf(offset).all(axis=1).any():
        raise ValueError("offset must not be -inf for every class of a sample")
    return offset


def _shaped_offset(offset: Any, shape: tuple[int, ...]) -> np.ndarray:
    offset = read_floats(_filled(offset, 0.0, shape), "offset")
    if offset.shape != shape:
        raise ValueError(f"offset has shape {offset.shape}, but must have {shape}")
    return offset


def _filled(values: Any, default: float, shape: tuple[int, ...]) -> Any:
    """`values`, where one number stands for an array of it, and None for one of `default`."""
    values = default if values is None else values
    return np.full(shape, values) if isinstance(values, numbers.Real) else values
