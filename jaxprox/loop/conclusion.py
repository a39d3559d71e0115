"""From the loop's last state to a `Result`, with figures that come from the returned x alone."""

import jax.numpy as jnp
from jax import Array

from jaxprox.loop import history
from jaxprox.loop.progress import confirm_bounded
from jaxprox.loop.state import LoopState, Setup
from jaxprox.numerics.vectors import dot, epsilon, norm, norms
from jaxprox.objective.centring import to_solver, to_user
from jaxprox.objective.metric import Metric
from jaxprox.objective.stopping import paper_residual, root_objective
from jaxprox.objective.work import Work
from jaxprox.result import Result, Status
from jaxprox.tracing.control import count, when

# A product with A moves x by about as many roundings, so a second test would show nothing new.
_HARMLESS_ROUNDINGS = 8


def conclude(setup: Setup, state: LoopState) -> Result:
    """The best point of a run that has ended."""
    problem, best, status = setup.problem, state.progress.best, state.status
    fun, residual = best.fun, best.residual
    if setup.stepper.may_estimate or setup.stepper.extrapolates:
        # A success was evaluated exactly. Any other best point may only have been estimated or,
        # after an extrapolated start, not evaluated at all.
        def afresh(_: object) -> tuple[Array, Array]:
            point = problem.evaluate(best.x)
            return point.fun, paper_residual(problem, point)

        failed = ~state.has_status(Status.CONVERGED)
        fun, residual = when(failed, afresh, (fun, residual))
        state = state.plus_work(Work(products=count(failed) * problem.gradient_cost))
    if state.metric is not None and not problem.is_bounded_below:
        status, products = confirm_bounded(problem, state.progress, status, setup.default_rule)
        state = state.plus_work(Work(products=products))
    record = None if state.table is None else history.as_history(state.table, state.steps)
    result = Result(best.x, fun, residual, status, state.stats, record)
    return as_the_user_holds_it(setup, result, state.metric)


def as_the_user_holds_it(setup: Setup, result: Result, metric: Metric | None) -> Result:
    """Undo any centring. A huge intercept then rounds, and success must survive that too."""
    problem = setup.problem
    if problem.centre is None:
        return result
    held = result._replace(x=to_user(problem, result.x))
    if metric is None:
        return _test_again(setup, held)
    return when(_rounding_matters(setup, result, metric), lambda _: _test_again(setup, held), held)


def _rounding_matters(setup: Setup, result: Result, metric: Metric) -> Array:
    """Whether the intercept's way to the user's variables and back could change the figures."""
    problem, x, tol = setup.problem, result.x, setup.settings.tol
    root = jnp.sqrt(metric.diagonal)
    shift, size = norms(root * (to_solver(problem, to_user(problem, x)) - x), root * x)
    small = shift <= _HARMLESS_ROUNDINGS * epsilon(x) * size
    if tol is None:
        return ~small
    # By Cauchy and Schwarz, no entry of the gradient changes by more than `shift * root`.
    assert problem.centre is not None
    change = shift * (norm(root) + norm(problem.centre) * norm(root[-1]))
    return ~(small & (result.residual + change <= tol))


def _test_again(setup: Setup, result: Result) -> Result:
    """`result`, with the figures and the status that its x, in the user's variables, earns."""
    problem, x, tol = setup.problem, result.x, setup.settings.tol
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
        fun=point.fun,
        residual=residual,
        status=jnp.where(result.success & ~holds, count(Status.STALLED), result.status),
        stats=result.stats._replace(products=result.stats.products + problem.gradient_cost),
    )
