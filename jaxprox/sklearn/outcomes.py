"""Reading survival data: times and events, strata, and times of entry."""

import warnings
from typing import Any

import numpy as np

from jaxprox.sklearn.inputs import read_finite, read_floats
from jaxprox.sklearn.missing import refuse_missing


def read_outcomes(y: Any) -> np.ndarray:
    """y as a matrix whose columns are the time and the event."""
    if fields := field_names(y):
        y = np.column_stack([y[name] for name in _time_and_event(y, fields)])
    elif hasattr(y, "iloc") and y.ndim == 2 and {"time", "event"} & set(y.columns):
        y = y[list(_by_name(list(y.columns)))]
    y = read_finite(y, "y")
    if y.size == len(y):
        # scikit-learn's checks, like some of its tools, know only targets of one column.
        warnings.warn("y has times but no column of events, so none is censored", stacklevel=4)
        y = np.column_stack([y, np.ones(len(y))])
    if y.shape[1] != 2:
        raise ValueError(
            "y must have the columns time and event, or be a structured array of them, but has "
            f"shape {y.shape}"
        )
    if not np.isin(y[:, 1], (0, 1)).all():
        raise ValueError("y's second column, the event, must be 1 (observed) or 0 (censored)")
    return y


def field_names(y: Any) -> tuple[str, ...]:
    """Those of a structured array; none for anything else."""
    return getattr(getattr(y, "dtype", None), "names", None) or ()


def _time_and_event(y: np.ndarray, fields: tuple[str, ...]) -> tuple[str, ...]:
    """scikit-survival's fields have any names, and the event is the boolean one."""
    if {"time", "event"} & set(fields):
        return _by_name(list(fields))
    if [y.dtype[name].kind for name in fields].count("b") != 1:
        raise ValueError(
            f"y must have a boolean field for the event and one for the time: {y.dtype}"
        )
    return tuple(sorted(fields, key=lambda name: y.dtype[name].kind == "b"))


def _by_name(names: list) -> tuple:
    """One of the two names is enough, if there is only one other."""
    if {"time", "event"} <= set(names):
        return "time", "event"
    return tuple(sorted(names, key=lambda name: (name == "event") - (name == "time")))


def read_entry(entry: Any, time: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """When each sample joins the risk sets; by default at -inf."""
    entry = np.full(len(time), -np.inf) if entry is None else read_floats(entry, "entry")
    _check_length(entry, "entry", len(time))
    if (late := np.flatnonzero((entry >= time) & (weights > 0))).size:
        raise ValueError(f"entry must be before the time in y, but is not in row {late[0]}")
    return entry


def read_strata(strata: Any, samples: int) -> tuple[list, np.ndarray]:
    """The distinct labels, and each sample's place among them. No strata are one, of None."""
    if strata is None:
        return [None], np.zeros(samples, int)
    refuse_missing(strata, "strata")
    _check_length(np.asarray(strata), "strata", samples)
    try:
        labels, places = np.unique(np.asarray(strata), return_inverse=True)
    except TypeError as error:
        raise ValueError(f"strata must be labels of one kind, but {error}") from None
    return labels.tolist(), places


def _check_length(values: np.ndarray, name: str, samples: int) -> None:
    if values.shape != (samples,):
        raise ValueError(f"{name} has shape {values.shape}, but must have ({samples},)")
