"""The strengths that a path solves at: the user's own, or a grid that falls from `lambda_max`."""

import contextlib
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox.lagrangian.terms import Split
from jaxprox.loop.null_model import NOT_YET_KNOWN, overwhelming, threshold
from jaxprox.methods.default import is_untouched_default
from jaxprox.numerics.vectors import epsilon
from jaxprox.penalties import Penalty
from jaxprox.penalties.coercive import is_known_positive
from jaxprox.result import Result
from jaxprox.selection.limits import check_grid_size
from jaxprox.solve.entry import Task, compiled
from jaxprox.solve.minimizing import solve
from jaxprox.solve.quantile import gradient_from_multipliers, with_loss_as_term
from jaxprox.solve.stages import in_two_stages
from jaxprox.tracing.arrays import Numbers, as_real, is_traced


class Grid(NamedTuple):
    """The factors on g to solve at."""

    factors: Array
    """The lams themselves or, beside a `lambda_max`, shares of that."""
    lambda_max: Array | None = None
    """It may be `NOT_YET_KNOWN`, for the path to find."""


def read_grid(
    task: Task, lams: Numbers, num: int, ratio: float, folds: int = 0, predictions: int = 0
) -> tuple[Task, Grid]:
    """`task` at the point to start from, and the factors to solve at.

    A cross-validation needs room for its `folds` too, and for that many `predictions` at each lam.
    """
    room = folds, task.x.size, predictions, task.x.dtype.itemsize
    if lams is None:
        num = _read_num(num)
        check_grid_size("num", num, *room)
        _check_ratio(ratio)
        # Pure ridge has a lambda_max of zero.
        task = _scaled_by(task, ratio, getattr(task.problem.g, "l1_ratio", 1))
        return _default_grid(task, jnp.asarray(ratio ** np.linspace(0, 1, num), task.x.dtype))
    lams = as_real(lams, "lams")
    if lams.ndim != 1 or not lams.size:
        raise ValueError(f"lams must be a non-empty vector, but has shape {lams.shape}")
    check_grid_size("lams", lams.size, *room)
    if not is_traced(lams) and (np.asarray(lams) < 0).any():
        raise ValueError("lams must not be negative")
    return _scaled_by(task, lams), Grid(lams.astype(task.x.dtype))


def _scaled_by(task: Task, *factors: Numbers) -> Task:
    """g is coercive all along a path only if no factor on it can be zero."""
    coercive = task.problem.coercive and is_known_positive(*factors)
    return task._replace(problem=task.problem._replace(coercive=coercive))


def _default_grid(task: Task, shares: Array) -> tuple[Task, Grid]:
    """The null model needs the default method and rule. A path that has them fits it itself."""
    is_default = is_untouched_default(task.method) and task.settings.tol is None
    has_multipliers = isinstance(task.problem.g, Split) or task.problem.has_kinked_loss
    if is_default and not has_multipliers and _may_need_a_fit(_read_penalized(task)):
        return task, Grid(shares, jnp.asarray(np.array(NOT_YET_KNOWN, shares.dtype)))
    null = fit_null_model(task)
    return task._replace(x=null.x), Grid(null.lambda_max * shares)


def _read_num(num: Any) -> int:
    with contextlib.suppress(TypeError):
        if (count := operator.index(num)) >= 1:
            return count
    raise ValueError(f"num must be an integer of at least 1, not {num!r}")


def _check_ratio(ratio: Any) -> None:
    with contextlib.suppress(TypeError, ValueError):
        if is_traced(ratio) or 0 < ratio <= 1:
            return
    raise ValueError(f"ratio must be a number in (0, 1], not {ratio!r}")


class NullModel(NamedTuple):
    """The solution at `lambda_max`, and the fit that found it, if any coordinate needed one."""

    lambda_max: Array
    x: Array
    fit: Result | None


def fit_null_model(task: Task) -> NullModel:
    """By the default method, whatever the options in `task`."""
    task, penalized = task.with_default_options(), _read_penalized(task)
    null = _at_zero(task, penalized)
    if task.problem.has_kinked_loss:
        return _fit_with_multipliers(task._replace(x=null.x))
    if not _may_need_a_fit(penalized):
        return null
    # A call of its own shares its compiled program with ordinary solves of this problem.
    fit = solve(task.changed(g=_overwhelming(task, null.lambda_max), x=null.x))
    return _at_fit(task, fit)


def _read_penalized(task: Task) -> Array:
    penalized = _penalized(task.with_default_options())
    if not is_traced(penalized) and not np.any(np.asarray(penalized)):
        raise ValueError(
            "no strength of g sets a coordinate to zero, so there is no lambda_max; "
            "for a path, give lams"
        )
    return penalized


def _may_need_a_fit(penalized: Array) -> bool:
    return is_traced(penalized) or not np.all(np.asarray(penalized))


@compiled
def _penalized(task: Task) -> Array:
    return task.problem.g.penalized(task.x.shape)


@compiled
def _at_zero(task: Task, penalized: Array) -> NullModel:
    x = jnp.where(penalized, 0, task.x)
    return NullModel(threshold(task.problem, x), x, None)


@compiled
def _overwhelming(task: Task, guess: Array) -> Penalty:
    """g so strong that it pins what it can zero. Its constraints on the rest stay as they are."""
    return task.problem.g.scaled(overwhelming(jax.lax.stop_gradient(guess)))


@in_two_stages(lambda null: null.fit.status)
@compiled
def _fit_with_multipliers(task: Task) -> NullModel:
    """At a kink of the loss, only the multipliers say which slope balances the free coordinates."""
    problem = task.problem
    pinned = problem._replace(g=problem.g.scaled(jnp.inf))
    fit = solve(task._replace(problem=with_loss_as_term(pinned, task.x, listed=True)))
    x = task.layout.pack(fit.x)
    strength = problem.g.lambda_max(gradient_from_multipliers(problem, x, fit.multipliers[-1]))
    # The objective is piecewise linear, so at the threshold zero only ties with other points.
    strength *= 1 + epsilon(x) ** (1 / 3)
    return NullModel(jnp.where(fit.success, strength, jnp.nan), x, fit)


@compiled
def _at_fit(task: Task, fit: Result) -> NullModel:
    x = task.layout.pack(fit.x)
    return NullModel(jnp.where(fit.success, threshold(task.problem, x), jnp.nan), x, fit)
