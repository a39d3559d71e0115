"""Choosing a penalty's strength by cross-validation."""

import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox.curvature.shared_gram import Cells
from jaxprox.loop.bar import PathCount
from jaxprox.losses import Elementwise, Loss, Multinomial
from jaxprox.methods.base import Method
from jaxprox.methods.choices import suits_gram_matrix
from jaxprox.methods.default import is_untouched_default
from jaxprox.objective.datafit import Datafit
from jaxprox.operators import Dense, Operator, Sparse
from jaxprox.operators.sparse import entries_of
from jaxprox.result import ConvergenceWarning, Result, Status
from jaxprox.selection.choice import folds_to_use, least, mean_and_error, within_one_error
from jaxprox.selection.folds import Folds, read_folds
from jaxprox.selection.grids import Grid, read_grid
from jaxprox.selection.missing_outcomes import lacks_an_outcome
from jaxprox.selection.paths import Path, sweep
from jaxprox.solve.entry import Task, compiled, default_start, read_task
from jaxprox.solve.layout import with_others_of
from jaxprox.solve.options import Options
from jaxprox.solve.stages import in_two_stages
from jaxprox.tracing.arrays import Numbers, is_traced
from jaxprox.tracing.control import scan, select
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
    """`losses` averaged over the folds that could be fitted, each by the weight it holds out."""
    status: Array
    """The `Status` of each fold's solves, like `losses`."""
    path: Path
    """The path on all the samples."""

    @property
    def lams(self) -> Array:
        """The factors tried."""
        return self.path.lams

    @property
    def standard_error(self) -> Array:
        """That of each `mean_loss`, from the spread over the folds used. One fold gives NaN."""
        return jnp.vectorize(mean_and_error, signature="(f,n)->(n),(n)")(self.losses)[1]

    @property
    def lam_1se(self) -> Array:
        """The largest factor whose `mean_loss` is within one `standard_error` of the least."""
        choose = jnp.vectorize(_lam_1se, signature="(n),(n),(f,n)->()")
        return choose(self.lams, self.mean_loss, self.losses)


def _lam_1se(lams: Array, mean_loss: Array, losses: Array) -> Array:
    position = within_one_error(lams, mean_loss, losses)
    return jnp.where(jnp.isfinite(mean_loss[position]), lams[position], jnp.nan)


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
    progress: bool = False,
) -> CrossValidation:
    """Choose among `g.scaled(lam)` by the loss on held-out samples, and refit on all of them.

    A fold is a set of sample weights, so one compiled program serves them all. Each is fitted with
    the penalty scaled by its share of the weight, so that lam means the same as on all the data.
    For a loss that couples samples, as Cox's does, the held-out loss is what those samples add to
    the training loss. Arguments not listed here are those of `path`.

    Args:
        folds: One of: a number of random folds; an integer fold id for each sample, negative for
            one never held out; a boolean array (folds, samples), true where a sample is held out;
            `(train, test)` pairs of indices or masks, as scikit-learn's splitters give. A sample
            that is listed twice, as in a bootstrap, counts twice.
        seed: The seed of the random folds.

    Returns:
        A `CrossValidation`. A fold that cannot be fitted, for want of a class, say, is left
        out, and a lam at which any other fold fails is never chosen. (If that leaves no lam, the
        folds used are those of the first lam at which the most were fitted.) Outside a trace, any
        of this gives a `ConvergenceWarning`.

    Example:
        >>> import jaxprox as jp
        >>> f = jp.Datafit(jp.losses.Squared([2.1, 3.9, 6.0, 8.1]), [[1.0], [2.0], [3.0], [4.0]])
        >>> cv = jp.cross_validate(f, jp.penalties.L1(1.0), [100.0, 10.0, 0.25], folds=2)
        >>> print(cv.lam, cv.result.x.round(1))
        0.25 [2.]
    """
    options = Options(method, tol, max_steps, progress=progress)._asdict()
    found = cross_validate_quietly(
        f, g, lams, x0, folds=folds, seed=seed, num=num, ratio=ratio, **options
    )
    if not is_traced(found.status) and (message := describe_failures(found)):
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return found


def cross_validate_quietly(*args: Any, **options: Any) -> CrossValidation:
    """`cross_validate` without its warning."""
    return fit_folds(*args, **options)[0]


def fit_folds(
    f: Datafit,
    g: Any,
    lams: Numbers = None,
    x0: Any = None,
    *,
    folds: Any = 5,
    seed: int = 0,
    num: int = 50,
    ratio: float = 1e-3,
    factors: Numbers = None,
    **options: Any,
) -> tuple[CrossValidation, Any]:
    """A cross-validation, and its solutions: first on all the data, then in each fold.

    Each fold is fitted with the columns of a `Dense` or `Sparse` A multiplied by its row of
    `factors`, which changes what g penalises. Its solutions are for A itself.
    """
    if not isinstance(f, Datafit):
        raise TypeError(f"cross_validate needs a Datafit, not {type(f).__name__}")
    counts = read_folds(folds, f.loss.shape[0], seed)
    task = read_task(f, g, default_start(f, x0), (), Options(**options), (lams, ratio, counts))
    task, grid = read_grid(task, lams, num, ratio, len(counts.train), math.prod(f.loss.shape))
    found, solutions = _validate(task, grid, counts, factors)
    result, path = (with_others_of(x0, part) for part in (found.result, found.path))
    return found._replace(result=result, path=path), solutions


def describe_failures(found: CrossValidation) -> str:
    """What failed and how that bears on the choice of lam; empty if nothing did."""
    # Under `grad` the statuses are known but the losses are not.
    scored = np.asarray(found.status) == Status.CONVERGED
    if not is_traced(found.losses):
        scored &= np.isfinite(np.asarray(found.losses))
    solves = found.path._replace(status=np.vstack([found.status, found.path.status]))
    failed_solves = [] if np.all(solves.success) else [solves.message]
    return "\n".join([*_limits_on_choice(scored), *failed_solves])


def _limits_on_choice(scored: np.ndarray) -> Iterator[str]:
    (folds, lams), used = scored.shape, folds_to_use(scored)
    if not used.any():
        yield "No lam has a finite held-out loss."
        return
    if left_out := np.flatnonzero(~used).tolist():
        yield (
            f"{len(left_out)} of {folds} folds could not be fitted or scored (at positions "
            f"{left_out}), so the choice rests on the others."
        )
    if passed_over := np.sum(~scored[used].all(axis=0)):
        yield (
            f"{passed_over} of {lams} strengths failed in some fold and could not be chosen, so "
            "the choice may not be the best."
        )


class _Start(NamedTuple):
    """Where each fold's path begins."""

    x: Array
    lambda_max: Array | None


@in_two_stages(lambda pair: (pair[0].status, pair[0].path.status))
@compiled
def _validate(
    task: Task, grid: Grid, folds: Folds, factors: Array | None
) -> tuple[CrossValidation, Any]:
    problem, x = task.problem, task.x
    f = problem.model_fit if problem.is_model_fit else problem.datafit
    weights = jnp.ones(f.loss.shape[0], x.dtype) if f.loss.weights is None else f.loss.weights
    # The solver sees a complex sample as two rows.
    rows_each = len(weights) // folds.train.shape[1]
    if rows_each > 1:
        folds = Folds(*(jnp.repeat(counts, rows_each, axis=1) for counts in folds))
    paths, cells = len(folds.train) + 1, None
    if factors is None and is_untouched_default(task.method) and suits_gram_matrix(problem, x):
        cells = Cells.if_worthwhile(problem, x, weights, folds.train)

    def fit(start: _Start, item: tuple[Array, Folds, Array | None]) -> tuple[_Start, tuple]:
        number, fold, columns = item
        settings = task.settings._replace(paths=PathCount(number, paths))
        seen, unseen = (jnp.where(count > 0, weights, 0) * count.astype(x.dtype) for count in fold)
        # Raising the weights, unlike lowering lam, leaves the knees of MCP and SCAD in place.
        factor = weights.sum() / seen.sum()
        raised = f._replace(loss=f.loss._replace(weights=seen * factor))
        if columns is not None:
            raised = raised._replace(A=_times_columns(problem.A, columns))
        known = cells and cells.without(number - 1, jax.lax.stop_gradient(factor))
        changed = problem._replace(f=raised, known_gram=known)
        own = task._replace(problem=changed, x=start.x, settings=settings)
        fits = sweep(own, Grid(grid.factors, start.lambda_max))
        if start.lambda_max is not None:
            null = _Start(task.layout.pack(_entry(fits.x, 0)), fits.lams[0])
            start = select(number == 0, null, start)
        if columns is not None:
            fits = fits._replace(x=fits.x * jnp.expand_dims(columns, (0, *range(2, fits.x.ndim))))
        if problem.is_datafit:
            hopeless = fits.success & lacks_an_outcome(problem, x, weights, seen)
            fits = fits._replace(status=jnp.where(hopeless, int(Status.UNBOUNDED), fits.status))
        images = _predictions(task, fits.x)
        totals = _map(lambda image: _held_out_loss(f.loss, seen, unseen, image), images)
        return start, (fits, jnp.where(fits.success, totals, jnp.nan), unseen.sum(keepdims=True))

    # The refit is one more fold, so the solver is compiled once. It comes first, and on a default
    # grid its null model is the start of the others.
    refit = (1, 0), (0, 0)
    folds = Folds(jnp.pad(folds.train, refit, constant_values=1), jnp.pad(folds.test, refit))
    factors = None if factors is None else jnp.pad(factors, refit, constant_values=1)
    items = jnp.arange(paths, dtype=jnp.int32), folds, factors
    fits, totals, held_out = scan(fit, _Start(x, grid.lambda_max), items)[1]
    full, status = _entry(fits, 0), fits.status[1:]
    totals, held_out = totals[1:], held_out[1:]
    held_out = held_out / rows_each if rows_each > 1 else held_out

    losses = totals / held_out
    used = folds_to_use(jnp.isfinite(losses))[:, None]
    mean_loss = jnp.where(used, totals, 0).sum(axis=0) / jnp.where(used, held_out, 0).sum()
    lam, result = _choose(full, mean_loss, status)
    return CrossValidation(lam, result, losses, mean_loss, status, full), fits.x


def _times_columns(A: Operator, factors: Array) -> Operator:
    """Still a matrix, so that a working set can read its columns."""
    if isinstance(A, Sparse):
        return A._replace(values=A.values * entries_of(A).by_column(factors))
    assert isinstance(A, Dense)
    return A._replace(matrix=A.matrix * factors[None])


def _predictions(task: Task, solutions: Any) -> Array:
    if task.problem.is_datafit:
        # All of them in one matrix product.
        return jax.vmap(lambda x: task.problem.A.matvec(task.layout.pack(x)))(solutions)
    return _map(lambda x: task.problem.model_fit.predict(task.layout.pack(x)), solutions)


def _choose(full: Path, mean_loss: Array, status: Array) -> tuple[Array, Result]:
    """The best lam and the fit there; without one, NaN and a fit that reports the failure."""
    best = least(mean_loss)
    chosen = jnp.isfinite(mean_loss[best])
    fields = vars(_entry(full, best)).copy()
    lam = jnp.where(chosen, fields.pop("lams"), jnp.nan)
    failure = jnp.where(status.any(), status.max(), int(Status.NONFINITE))
    fields["status"] = jnp.where(chosen, fields["status"], failure)
    return lam, Result(**fields)


def _map(function: Callable, inputs: Any) -> Any:
    return scan(lambda _, item: (None, function(item)), None, inputs)[1]


def _entry(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def _held_out_loss(loss: Loss, seen: Array, unseen: Array, image: Array) -> Array:
    if isinstance(loss, Elementwise | Multinomial):
        return loss._replace(weights=unseen)(image)
    # Risk sets of the held-out samples alone would be too small to say much, or even empty.
    return loss._replace(weights=seen + unseen)(image) - loss._replace(weights=seen)(image)
