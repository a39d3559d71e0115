"""Choosing a penalty's strength by cross-validation."""

import numbers
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox.losses import Elementwise, Multinomial
from jaxprox.methods.base import Method
from jaxprox.objective.datafit import Datafit
from jaxprox.result import Result, Status, warn_on_failure
from jaxprox.selection.paths import Path, read_grid, sweep
from jaxprox.solve.entry import Task, compiled, default_start, read_task
from jaxprox.solve.options import Options
from jaxprox.tracing.arrays import Numbers, as_real, is_traced
from jaxprox.tracing.closures import private
from jaxprox.tracing.pytree import Pytree


class CrossValidation(Pytree):
    """The answer of `jaxprox.cross_validate`."""

    lam: Array
    """The factor with the least `mean_loss`; NaN if none has one."""
    result: Result
    """The fit to all the samples at `lam`. If `lam` is NaN, it does not report success."""
    losses: Array
    """Held-out loss for each unit of weight, of shape (folds, lams); NaN where a solve failed."""
    mean_loss: Array
    """`losses` averaged over folds, each counting by the weight it holds out."""
    status: Array
    """The `Status` of each fold's solves, like `losses`."""
    path: Path
    """The path on all the samples."""

    @property
    def lams(self) -> Array:
        """The factors tried."""
        return self.path.lams


def cross_validate(
    f: Datafit,
    g: Any,
    lams: Numbers = None,
    x0: Any = None,
    *,
    folds: Any = 5,
    seed: int = 0,
    num: int = 50,
    ratio: float = 1e-3,
    method: Method | None = None,
    tol: Any = None,
    max_steps: Any = None,
) -> CrossValidation:
    """Choose among `g.scaled(lam)` by the loss on held-out samples, and refit on all of them.

    A fold is a set of sample weights, so one compiled program serves them all. Each is fitted with
    the penalty scaled by its share of the weight, so that lam means the same as on all the data.
    For a loss that couples samples, as Cox's does, the held-out loss is what those samples add to
    the training loss. Arguments not listed here are those of `path`.

    Args:
        folds: One of: a number of random folds; an integer fold id for each sample, negative for
            one never held out; a boolean array (folds, samples), true where a sample is held out;
            `(train, test)` tuples of indices, as scikit-learn's splitters give.
        seed: The seed of the random folds.

    Returns:
        A `CrossValidation`. A lam at which any fold fails is never chosen, and outside a trace
        any failure gives a `ConvergenceWarning`.

    Example:
        >>> import jaxprox as jp
        >>> f = jp.Datafit(jp.losses.Squared([2.1, 3.9, 6.0, 8.1]), [[1.0], [2.0], [3.0], [4.0]])
        >>> cv = jp.cross_validate(f, jp.penalties.L1(1.0), [100.0, 10.0, 0.25], folds=2)
        >>> print(cv.lam, cv.result.x.round(1))
        0.25 [2.]
    """
    options = Options(method, tol, max_steps)._asdict()
    found = cross_validate_quietly(
        f, g, lams, x0, folds=folds, seed=seed, num=num, ratio=ratio, **options
    )
    if not is_traced(found.status):
        solves = found.path._replace(status=np.vstack([found.status, found.path.status]))
        unchosen = not is_traced(found.lam) and np.isnan(found.lam)
        warn_on_failure(solves, "No lam has a finite held-out loss." if unchosen else None)
    return found


def cross_validate_quietly(
    f: Datafit,
    g: Any,
    lams: Numbers = None,
    x0: Any = None,
    *,
    folds: Any = 5,
    seed: int = 0,
    num: int = 50,
    ratio: float = 1e-3,
    **options: Any,
) -> CrossValidation:
    """`cross_validate` without its warning."""
    if not isinstance(f, Datafit):
        raise TypeError(f"cross_validate needs a Datafit, not {type(f).__name__}")
    masks = _read_folds(folds, f.A.shape[0], seed)
    task = read_task(f, g, default_start(f, x0), (), Options(**options), (lams, ratio, masks))
    return _validate(*read_grid(task, lams, num, ratio), *map(private, masks))


@compiled
def _validate(task: Task, lams: Array, train: Array, test: Array) -> CrossValidation:
    f, x = task.problem.datafit, task.x
    weights = jnp.ones(f.A.shape[0], x.dtype) if f.loss.weights is None else f.loss.weights

    def fit(masks: tuple[Array, Array]) -> tuple[Path, Array]:
        seen, unseen = (jnp.where(mask, weights, 0) for mask in masks)
        # Raising the weights, unlike lowering lam, leaves the knees of MCP and SCAD in place.
        raised = _reweighted(f, seen * (weights.sum() / seen.sum()))
        fits = sweep(task.changed(f=raised), lams)
        totals = jax.lax.map(lambda x: _held_out_loss(f, seen, unseen, x), fits.x)
        return fits, jnp.where(fits.success, totals, jnp.nan)

    # The refit is one more fold, so the solver is compiled once.
    everything = jnp.ones_like(train[:1])
    fits, totals = jax.lax.map(
        fit, (jnp.vstack([train, everything]), jnp.vstack([test, ~everything]))
    )
    full, totals, status = _entry(fits, -1), totals[:-1], fits.status[:-1]

    held_out = jnp.sum(weights[None] * test.astype(x.dtype), axis=1, keepdims=True)
    mean_loss = totals.sum(axis=0) / held_out.sum()
    best = jnp.argmin(jnp.where(jnp.isnan(mean_loss), jnp.inf, mean_loss))
    chosen = jnp.isfinite(mean_loss[best])
    fields = vars(_entry(full, best)).copy()
    lam = jnp.where(chosen, fields.pop("lams"), jnp.nan)
    failure = jnp.where(status.any(), status.max(), int(Status.NONFINITE))
    fields["status"] = jnp.where(chosen, fields["status"], failure)
    return CrossValidation(lam, Result(**fields), totals / held_out, mean_loss, status, full)


def _entry(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def _reweighted(f: Datafit, weights: Array) -> Datafit:
    return f._replace(loss=f.loss._replace(weights=weights))


def _held_out_loss(f: Datafit, seen: Array, unseen: Array, x: Array) -> Array:
    if isinstance(f.loss, Elementwise | Multinomial):
        return _reweighted(f, unseen)(x)
    # Risk sets of the held-out samples alone would be too small to say much, or even empty.
    return _reweighted(f, seen + unseen)(x) - _reweighted(f, seen)(x)


def _read_folds(folds: Any, samples: int, seed: int) -> tuple[Any, Any]:
    """Masks of the samples to train on and to hold out, each of shape (folds, samples)."""
    folds = list(folds) if isinstance(folds, Iterator) else folds
    if isinstance(folds, list | tuple) and folds and all(isinstance(f, tuple) for f in folds):
        train, test = np.zeros((2, len(folds), samples), bool)
        for fold, (seen, unseen) in enumerate(folds):
            train[fold, seen], test[fold, unseen] = True, True
    else:
        test = _held_out_masks(folds, samples, seed)
        train = ~test
    if not is_traced((train, test)) and not (np.any(train, 1).all() and np.any(test, 1).all()):
        raise ValueError("each fold needs samples to train on and samples to hold out")
    return train, test


def _held_out_masks(folds: Any, samples: int, seed: int) -> Any:
    if isinstance(folds, numbers.Integral):
        if not 2 <= int(folds) <= samples:
            raise ValueError(f"folds must be from 2 to the {samples} samples, not {folds}")
        folds = np.random.default_rng(seed).permutation(samples) % int(folds)
    folds = as_real(folds, "folds")
    if folds.dtype == bool and folds.ndim == 2 and folds.shape[1] == samples and len(folds):
        return folds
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
