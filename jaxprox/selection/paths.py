"""Solutions along a sequence of penalty strengths."""

import operator
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox.methods.base import Method
from jaxprox.objective.datafit import Datafit
from jaxprox.objective.problem import Problem
from jaxprox.result import ConvergenceWarning, Result
from jaxprox.solve import intake
from jaxprox.solve.minimizing import minimize
from jaxprox.tracing.arrays import Numbers, as_real, is_floating, is_traced
from jaxprox.tracing.control import scan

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
    nonconvex problem, t is where zero becomes stationary.

    The arguments are those of `minimize`; a `Datafit` needs no `x0`.

    Example:
        >>> import jaxprox as jp
        >>> f = jp.Datafit(jp.losses.Squared([3.0, 0.5]), [[1.0, 0.0], [0.0, 1.0]])
        >>> print(jp.lambda_max(f, jp.penalties.L1(1.0)))
        3.0
    """
    problem, x, _ = read(f, g, x0, args)
    return _null_model(problem, x)[0]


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
) -> Path:
    """Minimise `f + g.scaled(lam)` for each of `lams`, starting each solve from the last success.

    The solves are one compiled `lax.scan`, which new data of the same shapes reuse. It works under
    `jit`, `vmap` and `grad`. Arguments not listed here are those of `minimize`.

    Args:
        lams: Factors on g, solved in the order given; falling is quickest. By default `num` of
            them, falling geometrically from `lambda_max` to `ratio` times that.
        x0: The first start; for a `Datafit`, zero by default.

    Returns:
        A `Path`. Outside a trace, any failure also gives a `ConvergenceWarning`.

    Example:
        >>> import jaxprox as jp
        >>> f = jp.Datafit(jp.losses.Squared([3.0, 0.5]), [[1.0, 0.0], [0.0, 1.0]])
        >>> print(jp.path(f, jp.penalties.L1(1.0), [4.0, 1.0, 0.0]).x.round(1))
        [[0.  0. ]
         [2.  0. ]
         [3.  0.5]]
    """
    problem, x, layout = read(f, g, x0, args)
    lams, x = read_grid(problem, x, lams, num, ratio)
    result = sweep(problem, x, lams, **read_options(method, tol, max_steps, x.dtype))
    if not is_traced(result.status) and not np.all(result.success):
        warnings.warn(result.message, ConvergenceWarning, stacklevel=2)
    return result if layout.is_array else result._replace(x=jax.vmap(layout.unpack)(result.x))


def read(f: Any, g: Any, x0: Any, args: Any) -> tuple[Problem, Array, intake.Layout]:
    """The problem as a pytree on one array, so that it can be an argument of a compiled program."""
    if x0 is None:
        if not isinstance(f, Datafit):
            raise TypeError("x0 is needed unless f is a Datafit, which knows the shape of x")
        x0 = jnp.zeros(f.x_shape, jnp.result_type(float, *filter(is_floating, jax.tree.leaves(f))))
    x, layout = intake.read_start(x0)
    return intake.read_problem(f, g, args, x, layout), x, layout


def read_options(method: Any, tol: Any, max_steps: Any, dtype: Any) -> dict[str, Any]:
    """Keywords for `minimize`, checked here because inside the scan their values are hidden."""
    method, settings = intake.read_options(method, tol, max_steps, False, False, dtype)
    return {"method": method, "tol": settings.tol, "max_steps": settings.max_steps}


def read_grid(
    problem: Problem, x: Array, lams: Numbers, num: int, ratio: float
) -> tuple[Array, Array]:
    """The factors to solve at, and the point to start from."""
    if lams is None:
        if operator.index(num) < 1:
            raise ValueError(f"num must be at least 1, not {num}")
        if not is_traced(ratio) and not 0 < ratio <= 1:
            raise ValueError(f"ratio must lie in (0, 1], not {ratio}")
        top, x = _null_model(problem, x)
        return top * jnp.asarray(ratio ** np.linspace(0, 1, num), x.dtype), x
    lams = as_real(lams, "lams")
    if lams.ndim != 1 or not lams.size:
        raise ValueError(f"lams must be a non-empty vector, but has shape {lams.shape}")
    if not is_traced(lams) and (np.asarray(lams) < 0).any():
        raise ValueError("lams must not be negative")
    return jnp.asarray(lams, x.dtype), x


@jax.jit
def sweep(problem: Problem, x: Array, lams: Array, **options: Any) -> Path:
    """The path of a problem that has been read."""

    def solve(start: Array, lam: Array) -> tuple[Array, Result]:
        result = minimize(problem.f, problem.g.scaled(lam), start, **options)
        # A failed solve may have run far away, and would take the next ones with it.
        return jax.lax.stop_gradient(jnp.where(result.success, result.x, start)), result

    return Path(**vars(scan(solve, x, lams)[1]), lams=lams)


def _null_model(problem: Problem, x: Array) -> tuple[Array, Array]:
    """`lambda_max`, and the solution there."""
    penalized = problem.g.penalized(x.shape)
    if not is_traced(penalized) and not np.any(penalized):
        raise ValueError(
            "no strength of g sets a coordinate to zero, so there is no lambda_max; "
            "for a path, give lams"
        )
    x = jnp.where(penalized, 0, x)
    guess = _threshold(problem, x)
    if not is_traced(penalized) and np.all(penalized):
        return guess, x
    # An overwhelming strength pins those coordinates, keeps any constraints on the others, and
    # shares its compiled program with ordinary solves of this problem.
    strength = jnp.where(guess > 0, guess, 1) * float(jnp.finfo(x.dtype).eps) ** -1.5
    fit = minimize(problem.f, problem.g.scaled(jax.lax.stop_gradient(strength)), x)
    return jnp.where(fit.success, _threshold(problem, fit.x), jnp.nan), fit.x


@jax.jit
@jax.default_matmul_precision("highest")
def _threshold(problem: Problem, x: Array) -> Array:
    return problem.g.lambda_max(jax.grad(problem.f)(x))
