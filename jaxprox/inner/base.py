"""The Newton subproblem, and what its solvers return."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.curvature.base import Curvature, Model
from jaxprox.linalg.vectors import norm
from jaxprox.objective.problem import Problem
from jaxprox.operators import Operator
from jaxprox.penalties import Penalty
from jaxprox.tracing.control import count
from jaxprox.tracing.pytree import Pytree


class Accuracy(NamedTuple):
    """A solution will do if its error is at most `per_step * ||d|| + absolute`, in the metric."""

    per_step: Any
    absolute: Any = 0.0


class Subproblem(NamedTuple):
    """Minimise `gradient . d + d . H d / 2 + penalty(x + d)`, with `H = B + regularization M`."""

    x: Array
    gradient: Array
    penalty: Penalty
    model: Model
    metric: Any
    """M: an array like x, or 1."""
    regularization: Array
    accuracy: Accuracy
    loss_gradient: Any = None
    """For a datafit, the gradient of its loss, which the dual solver starts from."""

    def product(self, v: Array) -> Array:
        """`H v`."""
        return self.model.product(v) + self.regularization * self.metric * v

    def pooled_metric(self) -> Array:
        """M, averaged into a form that the prox takes as a step."""
        return self.penalty.pool(self.metric * jnp.ones_like(self.x))

    def error_norm(self, error: Array) -> Array:
        """The norm of a vector in the gradient's units."""
        return norm(error / self.metric**0.5)

    def allowed_error(self, y: Array) -> Array:
        """The right side of the accuracy condition at `y = x + d`."""
        step_norm = norm((y - self.x) * self.metric**0.5)
        return self.accuracy.per_step * step_norm + self.accuracy.absolute


class Work(NamedTuple):
    """Counts for `Stats`."""

    inner_steps: Any = 0
    cg_steps: Any = 0
    products: Any = 0

    def plus(self, other: "Work") -> "Work":
        return Work(*(count(a + b) for a, b in zip(self, other, strict=True)))


class Solution(NamedTuple):
    """An inexact minimiser y (x-hat in the paper)."""

    y: Array
    error_norm: Array
    """The norm of an element of the subdifferential at y; NaN if none was formed."""
    indefinite: Array
    """Whether H showed itself not positive definite."""
    strain: Array
    """How hard the solve was, from 0; at 1, less regularisation would not pay."""
    work: Work
    state: Any = None
    image: Any = None
    """`A (y - x)`, where the solver has it for free."""


def unsolved(x: Array, state: Any = None, image: Any = None) -> Solution:
    """The zero step, as a loop's first carry."""
    zero = jnp.zeros((), x.dtype)
    return Solution(x, zero + jnp.nan, jnp.array(False), zero, Work().plus(Work()), state, image)


def with_image(solution: Solution, x: Array, A: Operator) -> Solution:
    """Add `A d`, with which a line search needs no more products."""
    if solution.image is not None:
        return solution
    image = A.matvec(solution.y - x)
    return solution._replace(image=image, work=solution.work.plus(Work(products=1)))


class InnerSolver(Pytree):
    """A solver of the subproblem."""

    def check(self, problem: Problem, curvature: Curvature, x: Array) -> None:
        """Raise a `ValueError` if this solver makes no sense for the problem and model."""

    def init(self, problem: Problem, x: Array) -> Any:
        """The state carried from one subproblem to the next."""
        return None

    def solve(self, subproblem: Subproblem, state: Any, active: Array) -> Solution:
        """Solve to the accuracy asked. No loop runs unless `active`."""
        raise NotImplementedError
