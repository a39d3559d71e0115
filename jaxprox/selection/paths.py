"""Solutions along a sequence of penalty strengths."""

import warnings
from typing import Any

import numpy as np
from jax import Array

from jaxprox.methods.base import Method
from jaxprox.result import Result, warn_on_failure
from jaxprox.selection.grids import Grid, fit_null_model, read_grid
from jaxprox.selection.one_fit import ONE_FIT, lacks_smooth_term, scales_as_a_whole
from jaxprox.solve.entry import Task, compiled, default_start, read_task
from jaxprox.solve.layout import with_others_of
from jaxprox.solve.minimizing import solve_path, solve_path_from_null
from jaxprox.solve.options import Options
from jaxprox.solve.stages import in_two_stages
from jaxprox.tracing.arrays import Numbers

__all__ = ["Path", "lambda_max", "path"]


class Path(Result):
    """A `Result` whose arrays have a leading axis, with an entry for each of `lams`."""

    lams: Array
    """The factors by which g was scaled, in the order solved."""

    def __repr__(self) -> str:
        with np.printoptions(threshold=8):
            return f"{super().__repr__()}\n{'lams':>11}: {self.lams}"


def lambda_max(f: Any, g: Any, x0: Any = None, *, args: Any = ()) -> Array:
    """The least factor t at which `g.scaled(t)` holds the penalised coordinates at zero.

    The other coordinates, such as an intercept, are fitted first, and the answer is NaN if that
    fit fails. Any that g shrinks but never zeroes (a ridge on some coordinates beside l1 on
    others) are taken at their limit for large t, which makes the answer approximate. For a
    nonconvex problem, t is where zero becomes stationary. For a quantile loss it is a little above
    the least, and may be well above it if many targets are equal.

    The arguments are those of `minimize`; a `Datafit` needs no `x0`.

    Example:
        >>> import jaxprox as jp
        >>> f = jp.Datafit(jp.losses.Squared([3.0, 0.5]), [[1.0, 0.0], [0.0, 1.0]])
        >>> print(jp.lambda_max(f, jp.penalties.L1(1.0)))
        3.0
    """
    null = fit_null_model(read_task(f, g, default_start(f, x0), args))
    if null.fit is not None:
        warn_on_failure(null.fit)
    return null.lambda_max


def path(
    f: Any,
    g: Any,
    lams: Numbers = None,
    x0: Any = None,
    *,
    num: int = 50,
    ratio: float = 1e-3,
    args: Any = (),
    method: Method | None = None,
    tol: Any = None,
    max_steps: Any = None,
    progress: bool = False,
) -> Path:
    """Minimise `f + g.scaled(lam)` for each of `lams`, starting each solve from the last success.

    The solves are one compiled `lax.scan`, which new data of the same shapes reuse. It works under
    `jit`, `vmap` and `grad`. Arguments not listed here are those of `minimize`.

    Args:
        lams: Factors on g, solved in the order given; falling is quickest. By default `num` of
            them, falling geometrically from `lambda_max` to `ratio` times that.
        x0: The first start; for a `Datafit`, zero by default.
        progress: Whether to show a bar that counts the solves: tqdm's, if that is installed.

    Returns:
        A `Path`. Outside a trace, any failure also gives a `ConvergenceWarning`. With `f=None`
        lam multiplies the whole objective and changes no fit, which gives a `UserWarning`.

    Example:
        >>> import jaxprox as jp
        >>> f = jp.Datafit(jp.losses.Squared([3.0, 0.5]), [[1.0, 0.0], [0.0, 1.0]])
        >>> print(jp.path(f, jp.penalties.L1(1.0), [4.0, 1.0, 0.0]).x.round(1))
        [[0.  0. ]
         [2.  0. ]
         [3.  0.5]]
    """
    options = Options(method, tol, max_steps, progress=progress)._asdict()
    result = path_quietly(f, g, lams, x0, num=num, ratio=ratio, args=args, **options)
    if lacks_smooth_term(f, g, args, result.x) and scales_as_a_whole(g, result.lams, result.fun):
        warnings.warn(ONE_FIT, stacklevel=2)
    warn_on_failure(result)
    return result


def path_quietly(
    f: Any,
    g: Any,
    lams: Numbers = None,
    x0: Any = None,
    *,
    num: int = 50,
    ratio: float = 1e-3,
    args: Any = (),
    **options: Any,
) -> Path:
    """`path` without its warning."""
    task = read_task(f, g, default_start(f, x0), args, Options(**options), beside=(lams, ratio))
    return with_others_of(x0, sweep(*read_grid(task, lams, num, ratio)))


@in_two_stages(lambda path: path.status)
@compiled
def sweep(task: Task, grid: Grid) -> Path:
    """The path of a task that has been read."""
    if grid.lambda_max is None:
        return Path(**vars(solve_path(task, grid.factors)), lams=grid.factors)
    results, lams = solve_path_from_null(task, grid.factors, grid.lambda_max)
    return Path(**vars(results), lams=lams)
