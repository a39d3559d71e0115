"""The front door for standard errors."""

import functools
import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox.inference import information
from jaxprox.inference.face import Solution, find_face, safe_sqrt
from jaxprox.inference.inverse import flat_level, pseudoinverse, whitened
from jaxprox.inference.likelihoods import Likelihood, has_likelihood, likelihood_of
from jaxprox.inference.multipliers import with_multipliers
from jaxprox.inference.summary import NO_LIKELIHOOD_NOTE, SELECTION_NOTE, Summary, describe_gaps
from jaxprox.inference.support import Support, check_size
from jaxprox.losses.pairs import PairLoss
from jaxprox.objective.centring import to_user
from jaxprox.objective.functions import BlackBox
from jaxprox.objective.problem import Problem
from jaxprox.penalties import Zero
from jaxprox.solve.entry import Task, compiled, read_task
from jaxprox.tracing.arrays import is_staging, is_traced, to_device
from jaxprox.tracing.pytree import is_invalid

# For a longer x, a plain call first finds the coordinates that can move, and works on those alone.
_SHORT = 256
# A variance is unknown if flat directions add this share to it, even at the most curvature that
# rounding could hide.
_UNKNOWN_SHARE = 0.01


def summarize(
    f: Any, g: Any, x: Any, *, args: Any = (), robust: bool = False, multipliers: Any = None
) -> Summary:
    """Standard errors, degrees of freedom and information criteria at a minimiser x of `f + g`.

    The covariance is the inverse Hessian of `f + g` on the face: the directions in which the zeros,
    bounds and active constraints at x let it move. So it is conditional on the face, and after
    selection by a penalty it is too small for tests of significance.

    With `Squared`, `Gamma` and `Tweedie` it is scaled by the estimated dispersion, which for
    `Squared` is `RSS / (samples - df)`. `Squared` with a model uses the Gauss-Newton matrix, as
    SciPy's `curve_fit` does. A plain f counts as a negative log-likelihood.

    It works under `jit` and `vmap`. `f`, `g` and `args` are those of `minimize`.

    Args:
        x: The solution, such as `result.x`.
        robust: Whether to give the sandwich covariance, HC0, which holds even if the loss is not
            the data's likelihood. It needs a `Datafit`.
        multipliers: `result.multipliers`. A nonlinear term `h.of(c)` needs them. Those of linear
            terms are otherwise found by solving again from x.

    Returns:
        A `Summary`. Coefficients that the data cannot tell apart have standard errors of NaN,
        which outside a trace also gives a `RuntimeWarning`.

    Example:
        >>> import jaxprox as jp
        >>> f = jp.Datafit(jp.losses.Squared([1.0, 2.0, 3.0, 6.0]), [[1.0]] * 4)
        >>> summary = jp.summarize(f, None, [3.0])
        >>> print(f"{summary.standard_errors[0]:.3f} {summary.df:.0f}")
        1.080 1
    """
    summary = summarize_quietly(f, g, x, args=args, robust=robust, multipliers=multipliers)
    if message := describe_gaps(summary):
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return summary


def summarize_quietly(
    f: Any, g: Any, x: Any, *, args: Any = (), robust: bool = False, multipliers: Any = None
) -> Summary:
    """`summarize` without its warning."""
    task = _read(f, g, x, args, multipliers)
    if not isinstance(robust, bool | np.bool_):
        raise TypeError(f"robust must be True or False, not {robust!r}")
    if robust and isinstance(task.problem.f, BlackBox):
        raise TypeError("robust=True needs a Datafit, since a plain f does not show its samples")
    task = with_multipliers(task, multipliers)
    return (_robust_summary if robust else _plain_summary)(task, _moving_indices(task))


def _read(f: Any, g: Any, x: Any, args: Any, multipliers: Any) -> Task:
    if f is None:
        raise TypeError("summarize needs an f, whose Hessian gives the standard errors")
    try:
        task = read_task(f, g, x, args, beside=multipliers)
    except (TypeError, ValueError) as error:
        error.add_note("In summarize, x0 means the argument x: the solution, such as result.x.")
        raise
    if task.problem.has_kinked_loss:
        raise TypeError(
            "summarize does not take the Quantile loss, which has no Hessian. For standard errors, "
            "fit bootstrap samples of the rows"
        )
    if task.layout.complex_at:
        raise TypeError("summarize does not take a complex x. Make its two parts the unknowns")
    if isinstance(getattr(task.problem.f, "loss", None), PairLoss):
        raise TypeError("summarize takes complex data or predictions only with the Squared loss")
    return task


def _moving_indices(task: Task) -> Array | None:
    """The coordinates to form matrices on, with padding; None for all."""
    size = task.x.size
    if size <= _SHORT or is_staging() or is_traced(task):
        advice = " Inside a trace all count; call it outside one if g holds most of them."
        check_size(size, size, "coordinates", advice)
        return None
    moving = np.flatnonzero(np.asarray(_free(task)))
    check_size(len(moving), len(moving), "coordinates that g does not hold")
    # Faces of nearby sizes share a program. There is always a row of zeros for the others.
    padding = _SHORT // 4 - len(moving) % (_SHORT // 4)
    return to_device(np.pad(moving, (0, padding), constant_values=size), "x's indices", np.int32)


def _solution_of(task: Task) -> Solution:
    given = task.multipliers
    multipliers = None if given is None else jnp.concatenate([each.ravel() for each in given])
    return Solution.at(task.problem, task.x, multipliers)


@compiled
def _free(task: Task) -> Array:
    solution = _solution_of(task)
    # NaN would pass for a face of all the coordinates.
    return solution.free() & _is_sound(task, solution)


def _is_sound(task: Task, solution: Solution) -> Array:
    is_finite = solution.point.is_finite & jnp.all(jnp.isfinite(solution.gradient))
    return is_finite & ~is_invalid(task.problem)


def _summary(task: Task, indices: Array | None, robust: bool) -> Summary:
    solution = _solution_of(task)
    support = Support(indices, task.x)
    block, df, moves = _covariance(solution, support, robust)
    sound = _is_sound(task, solution)
    df = jnp.where(sound, df, jnp.nan)
    value, dispersion, samples = _likelihood(solution, df)
    block = jnp.where(moves[:, None] & moves[None], block * (1 if robust else dispersion), 0)
    block, value = jnp.where(sound, block, jnp.nan), jnp.where(sound, value, jnp.nan)
    errors = jnp.where(sound, support.embed(safe_sqrt(jnp.diagonal(block))), jnp.nan)
    return Summary(
        x=task.layout.unpack(task.x),
        standard_errors=task.layout.unpack(errors),
        df=df,
        dispersion=dispersion,
        log_likelihood=value,
        aic=2 * df - 2 * value,
        bic=jnp.log(samples) * df - 2 * value,
        _block=block,
        _places=None if indices is None else _places(indices, task.x.size),
        _notes=_notes(task.problem, robust),
    )


@compiled
def _plain_summary(task: Task, indices: Array | None) -> Summary:
    return _summary(task, indices, robust=False)


@compiled
def _robust_summary(task: Task, indices: Array | None) -> Summary:
    return _summary(task, indices, robust=True)


def _covariance(solution: Solution, support: Support, robust: bool) -> tuple[Array, Array, Array]:
    """The covariance for a dispersion of one, df, and which coordinates the face moves."""
    face, problem = find_face(solution, support), solution.problem
    of_f, smooth = information.hessian_of_f(solution), information.smooth_curvature_of_g(solution)

    def of_g(basis: Array) -> Array:
        rows = face.root @ basis
        return rows.T @ rows + (0 if smooth is None else support.form(smooth, basis))

    basis = whitened(face.basis, support.form(of_f, face.basis) + of_g(face.basis))
    shrinkage, level = of_g(basis), flat_level(basis, information.is_sum_of_squares(problem))
    hessian = support.form(of_f, basis) + shrinkage
    inverse, flat, rank = pseudoinverse(hessian, jnp.asarray(level, basis.dtype))
    middle = inverse
    if robust:
        middle = inverse @ support.form(information.score_products(solution), basis) @ inverse

    if problem.centre is not None:
        basis = support.times(functools.partial(to_user, problem), basis)
    hidden = jnp.sum((basis @ flat) ** 2, axis=1) / level
    unknown = hidden > _UNKNOWN_SHARE * jnp.sum(basis @ inverse * basis, axis=1)
    covariance = basis @ middle @ basis.T
    covariance = jnp.where(unknown[:, None] | unknown[None], jnp.nan, covariance + covariance.T) / 2
    return covariance, rank - jnp.sum(inverse * shrinkage), jnp.any(face.basis != 0, axis=1)


def _likelihood(solution: Solution, df: Array) -> Likelihood:
    problem, point = solution.problem, solution.point
    if isinstance(problem.f, BlackBox):
        return Likelihood(-problem.f(point.x), jnp.ones_like(df), jnp.full_like(df, jnp.nan))
    u = point.image if problem.is_datafit else problem.model_fit.predict(point.x)
    return likelihood_of(problem.loss, u, df)


def _places(indices: Array, size: int) -> Array:
    rows = jnp.arange(len(indices), dtype=indices.dtype)
    return jnp.full(size, rows[-1]).at[indices].set(rows, mode="drop")


def _notes(problem: Problem, robust: bool) -> tuple[str, ...]:
    has_scale = robust or isinstance(problem.f, BlackBox) or has_likelihood(problem.loss)
    applies = {SELECTION_NOTE: not isinstance(problem.g, Zero), NO_LIKELIHOOD_NOTE: not has_scale}
    return tuple(filter(applies.get, applies))
