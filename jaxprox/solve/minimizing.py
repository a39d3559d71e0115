"""The front door."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.lagrangian.method import Multipliers
from jaxprox.lagrangian.terms import Split, take_terms
from jaxprox.loop import null_model, outer, sweep
from jaxprox.methods.base import Method
from jaxprox.methods.default import is_untouched_default
from jaxprox.numerics.vectors import finite_or_zero
from jaxprox.penalties.algebra import describe
from jaxprox.result import Result, warn_on_failure
from jaxprox.solve import batching, derivatives
from jaxprox.solve.entry import Task, compiled, read_task
from jaxprox.solve.layout import with_others_of
from jaxprox.solve.options import Options
from jaxprox.solve.quantile import with_loss_as_term
from jaxprox.solve.stages import in_two_stages
from jaxprox.solve.sums import listed_multipliers, read_multipliers
from jaxprox.tracing import varying
from jaxprox.tracing.control import scan


def minimize(
    f: Any,
    g: Any,
    x0: Any,
    *,
    args: Any = (),
    method: Method | None = None,
    tol: Any = None,
    max_steps: Any = None,
    history: bool = False,
    progress: bool = False,
    has_aux: bool = False,
    multipliers: Any = None,
) -> Result:
    """Minimise `f(x) + g(x)`, with f smooth and g convex with a cheap prox.

    It works under `jit` and `vmap`, and `result.x` and `result.fun` can be differentiated with
    respect to anything that f and g hold or close over.

    Args:
        f: A `Datafit`, any function `f(x, *args)` that returns a scalar, or None for zero.
        g: A penalty, or None for zero. For a pytree x, one penalty that applies to each leaf, or
            a tree of them like x. Sums `g1 + g2` and penalties of a map `h.of(c)` are solved by
            a method of multipliers, whose steps are its rounds.
        x0: The start: an array or a pytree of arrays. Its dtype is the dtype of the solve,
            and an array that is complex here is a complex unknown.
            Leaves that are not numbers, such as functions, flags and keys, pass through.
        args: Further arguments of a plain f or of a model. New arrays here do not recompile.
        method: One of `jaxprox.methods`; by default `ProxNewton()`.
        tol: Succeed when `||x - prox_g(x - grad f(x))|| <= tol`. The default is a rule that suits
            the dtype and does not depend on the data's units.
        max_steps: The limit on outer steps; by default 1,000 for `ProxNewton`, 10,000 for the
            paper's methods and 100,000 for `ProxGradient`.
        history: Whether to record each step in `result.history`. On a working set, this and
            `progress` take the full gradient at every step, so the steps may differ.
        progress: Whether to show the step, objective, residual and chosen parts while it runs.
        has_aux: Whether f, or a `Datafit`'s model, returns a pair `(value, aux)`. `result.aux` is
            then that at `result.x`.
        multipliers: Those of a nearby problem's result, to start from. Pass its x as `x0` too.

    Returns:
        A `Result`. Outside a trace, a failure also gives a `ConvergenceWarning`.

    Example:
        >>> import jaxprox as jp
        >>> f = jp.Datafit(jp.losses.Squared([3.0, 0.5]), [[1.0, 0.0], [0.0, 1.0]])
        >>> result = jp.minimize(f, jp.penalties.L1(1.0), [0.0, 0.0])
        >>> print(result.success, result.x.round(3))
        True [2. 0.]
    """
    options = Options(method, tol, max_steps, history, progress, has_aux)
    result = minimize_quietly(f, g, x0, args=args, multipliers=multipliers, **options._asdict())
    warn_on_failure(result)
    return result


def minimize_quietly(
    f: Any, g: Any, x0: Any, *, args: Any = (), multipliers: Any = None, **options: Any
) -> Result:
    """`minimize` without its warning."""
    task = read_task(f, g, x0, args, Options(**options), beside=multipliers)
    if multipliers is not None:
        task = task._replace(multipliers=read_multipliers(task.problem.g, multipliers, task.x))
    return with_others_of(x0, solve(task))


@in_two_stages(lambda result: result.status)
@compiled
def solve(task: Task) -> Result:
    """The solution, in the user's layout and with its derivatives."""
    y0, run = _first_multipliers(task), batching.sharing_matrices(outer.run)
    return _with_derivatives(task, run(*_inputs(task, y0, warm=y0 is not None)))


def solve_path(task: Task, lams: Array) -> Result:
    """The stacked solutions for `g.scaled(lam)`, for use in `compiled` code."""
    run = batching.sharing_matrices(sweep.run_path)
    return _path_with_derivatives(task, lams, run(*_inputs(task, lams, warm=True)))


def solve_path_from_null(task: Task, shares: Array, given: Array) -> tuple[Result, Array]:
    """`solve_path` for these shares of `lambda_max`, and the lams. That may be `NOT_YET_KNOWN`."""
    problem = task.problem
    start = task.changed(x=jnp.where(problem.g.penalized(task.x.shape), 0, task.x))
    run = batching.sharing_matrices(sweep.run_path_from_null)
    solved = run(*_inputs(start, shares, given))
    null, strength = jax.tree.map(lambda stacked: stacked[0], solved)
    results, lams = jax.tree.map(lambda stacked: stacked[1:], solved)

    pinned = problem._replace(g=problem.g.scaled(strength))
    x, *_ = derivatives.attach_derivatives(pinned, null.x, null.fun, null.success | (given >= 0))
    lambda_max = jnp.where(given < 0, null_model.threshold(problem, x), given)
    lams = derivatives.with_derivatives_of(shares * lambda_max, lams)
    return _path_with_derivatives(task, lams, results), lams


def _first_multipliers(task: Task) -> Array | None:
    if task.multipliers is None:
        return None
    of_loss = (
        [jnp.zeros(task.problem.loss.shape, task.x.dtype)] if task.problem.has_kinked_loss else []
    )
    y0 = jnp.concatenate([each.ravel() for each in task.multipliers + of_loss])
    # A failed solve may have left NaN, which must not spoil all that follow.
    return varying.like(task.x, finite_or_zero(y0))


def _inputs(task: Task, *arrays: Array | None, warm: bool = False) -> tuple:
    """The loops are never differentiated."""
    problem, method = with_loss_as_term(task.problem, task.x), task.method
    if isinstance(g := problem.g, Split):
        if not is_untouched_default(method):
            reason = (
                "the Quantile loss is not smooth"
                if g.ends_in_loss
                else f"{describe(g)} has no prox"
            )
            raise ValueError(
                f"{reason}, so it needs the default method: leave out "
                f"method={type(method).__name__}(...)"
            )
        method = Multipliers(warm=warm)
    return jax.lax.stop_gradient((problem, method, task.x, task.settings, *arrays))


def _path_with_derivatives(task: Task, lams: Array, results: Result) -> Result:
    def attach(_: None, solved: tuple[Array, Result]) -> tuple[None, Result]:
        lam, result = solved
        return None, _with_derivatives(task.changed(g=task.problem.g.scaled(lam)), result)

    return scan(attach, None, (lams, results))[1]


def _with_derivatives(task: Task, result: Result) -> Result:
    problem, duals = with_loss_as_term(task.problem, task.x), result.multipliers or None
    x, y, fun = derivatives.attach_derivatives(problem, result.x, result.fun, result.success, duals)  # type: ignore[arg-type]
    listed = () if y is None else listed_multipliers(take_terms(problem)[1], y)
    aux = task.problem.aux(x)
    return result._replace(x=task.layout.unpack(x), fun=fun, aux=aux, multipliers=listed)
