"""Reading the folds of a cross-validation, in each form that people have them."""

import numbers
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox.tracing.arrays import Numbers, is_traced, real_view, to_device


class Folds(NamedTuple):
    """How many times each fold trains on and holds out each sample; shape (folds, samples)."""

    train: Array
    test: Array


def read_folds(folds: Any, samples: int, seed: int) -> Folds:
    """The `folds` of `jaxprox.cross_validate`, checked."""
    folds = list(folds) if isinstance(folds, Iterator) else folds
    if isinstance(folds, list | tuple) and folds and all(isinstance(f, tuple) for f in folds):
        train = np.stack([_counts(seen, samples) for seen, _ in folds])
        test = np.stack([_counts(unseen, samples) for _, unseen in folds])
    else:
        test = _held_out_masks(folds, samples, seed)
        train = ~test
    if not is_traced((train, test)) and not (np.any(train, 1).all() and np.any(test, 1).all()):
        raise ValueError("each fold needs samples to train on and samples to hold out")
    return Folds(to_device(train, "folds", np.int32), to_device(test, "folds", np.int32))


def _counts(index: Numbers, samples: int) -> np.ndarray:
    """How many times `index` picks each sample, when NumPy reads it as an index of rows."""
    return np.bincount(np.ravel(np.arange(samples)[index, ...]), minlength=samples)


def _held_out_masks(folds: Any, samples: int, seed: int) -> Numbers:
    if isinstance(folds, numbers.Integral):
        if not 2 <= int(folds) <= samples:
            raise ValueError(f"folds must be from 2 to the {samples} samples, not {folds}")
        folds = np.random.default_rng(seed).permutation(samples) % int(folds)
    folds = real_view(folds, "folds")
    if folds.dtype == bool and folds.ndim == 2 and folds.shape[1] == samples and len(folds):
        return folds if is_traced(folds) else np.asarray(folds)
    if not jnp.issubdtype(folds.dtype, jnp.integer) or folds.shape != (samples,):
        raise ValueError(
            f"folds must be a count, integer ids of shape ({samples},), boolean masks of shape "
            f"(folds, {samples}) or (train, test) tuples, not {folds.dtype} of shape {folds.shape}"
        )
    if is_traced(folds):
        raise TypeError("traced fold ids hide the number of folds; pass boolean masks")
    ids = np.asarray(folds)
    if ids.max() < 0:
        raise ValueError("every fold id is negative, so nothing is held out")
    return ids == np.unique(ids[ids >= 0])[:, None]
