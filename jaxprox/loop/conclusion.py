"""From the loop's last state to a `Result`, with figures that come from the returned x alone."""

import jax.numpy as jnp
from jax import Array

from jaxprox.linalg.vectors import dot, epsilon
from jaxprox.loop import history
from jaxprox.loop.progress import confirm_bounded
from jaxprox.loop.state import LoopState, Setup
from jaxprox.objective.centring import to_solver, to_user
from jaxprox.objective.stopping import paper_residual, root_objective
from jaxprox.objective.work import Work
from jaxprox.result import Result, Status
from jaxprox.tracing.control import count, when


def conclude(setup: Setup, state: LoopState) -> Result:
    """The best point of a run that has ended."""
    problem, best, status = setup.problem, state.progress.best, state.status
    fun, residual = best.fun, best.residual
    if setup.stepper.may_estimate or setup.stepper.extrapolates:
        # A success was evaluated exactly. Any other best point may only have been estimated.
        def afresh(_: object) -> tuple[Array, Array]:
            point = problem.evaluate(best.x)
            return point.fun, paper_residual(problem, point)

        failed = ~state.has_status(Status.CONVERGED)
        fun, residual = when(failed, afresh, (fun, residual))
        state = state.plus_work(Work(products=count(failed) * problem.gradient_cost))
    if state.metric is not None:
        status, products = confirm_bounded(problem, state.progress, status, setup.default_rule)
        state = state.plus_work(Work(products=products))
    record = None if state.table is None else history.as_history(state.table, state.steps)
    return as_the_user_holds_it(setup, Result(best.x, fun, residual, status, state.stats, record))


def as_the_user_holds_it(setup: Setup, result: Result) -> Result:
    """Undo any centring. A huge intercept then rounds, and success must survive that too."""
    problem, tol = setup.problem, setup.settings.tol
    if problem.centre is None:
        return result
    x = to_user(problem, result.x)
    point = problem.evaluate(to_solver(problem, x))
    residual = paper_residual(problem, point)
    if tol is None:
        # Half the objective's digits must be left or, in an exact fit, half those of `A x`.
        eps, image = epsilon(x), point.image
        predictions = jnp.abs(dot(image, problem.loss_majorant(image) * image))
        holds = point.fun - result.fun <= eps**0.5 * root_objective(point) ** 2 + eps * predictions
    else:
        holds = residual <= tol
    return result._replace(
        x=x,
        fun=point.fun,
        residual=residual,
        status=jnp.where(result.success & ~holds, count(Status.STALLED), result.status),
        stats=result.stats._replace(products=result.stats.products + problem.gradient_cost),
    )
