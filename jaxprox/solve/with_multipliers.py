"""`solve` and `solve_path` for a penalty that has been split into terms with multipliers."""

import jax
from jax import Array

from jaxprox.lagrangian import rounds
from jaxprox.lagrangian.terms import take_terms
from jaxprox.loop.settings import Settings
from jaxprox.methods import ProxNewton
from jaxprox.objective.problem import Problem
from jaxprox.penalties.algebra import describe
from jaxprox.result import Result
from jaxprox.solve.entry import Task
from jaxprox.solve.multiplier_derivatives import attach_derivatives
from jaxprox.tracing.control import scan


def solve(task: Task) -> Result:
    """The solution, in the user's layout and with its derivatives."""
    return _with_derivatives(task, task.problem, rounds.run(*_inputs(task)))


def solve_path(task: Task, lams: Array) -> Result:
    """The stacked solutions for `g.scaled(lam)`."""
    results = rounds.run_path(*_inputs(task), jax.lax.stop_gradient(lams))

    def attach(_: None, solved: tuple[Array, Result]) -> tuple[None, Result]:
        lam, result = solved
        scaled = task.problem._replace(g=task.problem.g.scaled(lam))
        return None, _with_derivatives(task, scaled, result)

    return scan(attach, None, (lams, results))[1]


def _inputs(task: Task) -> tuple[Problem, Array, Settings]:
    method = task.method
    if not isinstance(method, ProxNewton) or method.curvature or method.inner:
        raise ValueError(
            f"{describe(task.problem.g)} has no prox, so it needs the default method: leave out "
            f"method={type(method).__name__}(...)"
        )
    return jax.lax.stop_gradient((task.problem, task.x, task.settings))


def _with_derivatives(task: Task, problem: Problem, result: Result) -> Result:
    (y,) = result.multipliers
    x, y, fun = attach_derivatives(problem, result.x, y, result.fun, result.success)
    return result._replace(
        x=task.layout.unpack(x),
        fun=fun,
        aux=problem.aux(x),
        multipliers=take_terms(problem)[1].listed_multipliers(y),
    )
