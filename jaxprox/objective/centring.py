"""A change of variables that makes a free intercept independent of the columns' means.

With `WithIntercept`, the solver works on centred columns and the intercept `b + centre @ w`. That
is the same problem if g does not depend on b, and a column far from zero is then like any other.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.numerics.vectors import outer, probe
from jaxprox.objective.problem import Problem
from jaxprox.operators import WithIntercept
from jaxprox.operators.intercept import centred
from jaxprox.penalties import FreeIntercept, Penalty

# An intercept of the largest float to this power is beyond any bound, and its square is in range.
_FAR_POWER = 0.45


def centre_problem(problem: Problem, x: Array) -> Problem:
    """The problem in the solver's variables. Where g holds the intercept, its `centre` is zero."""
    if not (problem.is_datafit and isinstance(problem.A, WithIntercept)):
        return problem
    weights = problem.loss.weights
    weights = jnp.ones(problem.A.shape[0], x.dtype) if weights is None else weights
    A, centre = centred(problem.A, weights, frees_intercept(problem.penalty, x))
    return problem._replace(f=problem.datafit._replace(A=A), centre=centre)


def to_solver(problem: Problem, x: Array) -> Array:
    """The user's x in the variables of a centred `problem`."""
    if problem.centre is None:
        return x
    return x.at[-1].add(jnp.tensordot(problem.centre, x[:-1], axes=1))


def to_user(problem: Problem, x: Array) -> Array:
    """The inverse of `to_solver`."""
    if problem.centre is None:
        return x
    return x.at[-1].add(-jnp.tensordot(problem.centre, x[:-1], axes=1))


def user_gradient(problem: Problem, gradient: Array) -> Array:
    """A gradient in the solver's variables, as one in the user's."""
    if problem.centre is None:
        return gradient
    return gradient.at[:-1].add(outer(problem.centre, gradient[-1]))


def frees_intercept(penalty: Penalty, x: Array) -> Array:
    """Whether the prox leaves the intercept alone far out on both sides, and so all between."""
    if isinstance(penalty, FreeIntercept):
        return jnp.array(True)
    penalty, far = jax.lax.stop_gradient(penalty), float(jnp.finfo(x.dtype).max) ** _FAR_POWER
    zero = jnp.zeros_like(x)

    def is_left_alone(side: Array) -> Array:
        v = zero.at[-1].set(side * far * probe(0, zero[-1]))
        return jnp.all(penalty.prox(v, jnp.asarray(far**2, x.dtype))[-1] == v[-1])

    return jnp.all(jax.vmap(is_left_alone)(jnp.array([1, -1], x.dtype)))
