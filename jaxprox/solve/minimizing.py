"""The front door."""

import functools
import warnings
from typing import Any

import jax
from jax import Array

from jaxprox.loop import outer
from jaxprox.loop.settings import Settings
from jaxprox.methods.base import Method
from jaxprox.objective.problem import Problem
from jaxprox.result import ConvergenceWarning, Result
from jaxprox.solve import batching, derivatives, intake
from jaxprox.tracing import sharding
from jaxprox.tracing.arrays import is_traced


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
) -> Result:
    """Minimise `f(x) + g(x)`, with f smooth and g convex with a cheap prox.

    It works under `jit` and `vmap`, and `result.x` and `result.fun` can be differentiated with
    respect to anything that f and g hold or close over.

    Args:
        f: A `Datafit`, or any function `f(x, *args)` that returns a scalar.
        g: A penalty, or None for zero. For a pytree x, one penalty that applies to each leaf, or
            a tree of them like x.
        x0: The start: an array or a pytree of arrays. Its dtype is the dtype of the solve.
        args: Further arguments of a plain f. New arrays here do not recompile.
        method: One of `jaxprox.methods`; by default `ProxNewton()`.
        tol: Succeed when `||x - prox_g(x - grad f(x))|| <= tol`. The default is a rule that suits
            the dtype and does not depend on the data's units.
        max_steps: The limit on outer steps; by default 1,000 for `ProxNewton`, 10,000 for the
            paper's methods and 100,000 for `ProxGradient`.
        history: Whether to record each step in `result.history`.
        progress: Whether to show the step, objective and residual while it runs.

    Returns:
        A `Result`. Outside a trace, a failure also gives a `ConvergenceWarning`.

    Example:
        >>> import jaxprox as jp
        >>> f = jp.Datafit(jp.losses.Squared([3.0, 0.5]), [[1.0, 0.0], [0.0, 1.0]])
        >>> result = jp.minimize(f, jp.penalties.L1(1.0), [0.0, 0.0])
        >>> print(result.success, result.x.round(3))
        True [2. 0.]
    """
    x, layout = intake.read_start(x0)
    problem = intake.read_problem(f, g, args, x, layout)
    method, settings = intake.read_options(method, tol, max_steps, history, progress, x.dtype)
    result = _solve(problem, method, x, settings, layout)
    if not is_traced(result.status) and not result.success:
        warnings.warn(result.message, ConvergenceWarning, stacklevel=2)
    return result


@functools.partial(jax.jit, static_argnames="layout")
def _solve(
    problem: Problem, method: Method, x0: Array, settings: Settings, layout: intake.Layout
) -> Result:
    result = sharding.partitioned_automatically(_run, problem, method, x0, settings)
    return result._replace(x=layout.unpack(result.x))


# On a GPU, float32 matrix products otherwise keep ten bits.
@jax.default_matmul_precision("highest")
def _run(problem: Problem, method: Method, x0: Array, settings: Settings) -> Result:
    run = batching.sharing_matrices(outer.run)
    result = run(*jax.lax.stop_gradient((problem, method, x0, settings)))
    x, fun = derivatives.attach_derivatives(problem, result.x, result.fun, result.success)
    return result._replace(x=x, fun=fun)
