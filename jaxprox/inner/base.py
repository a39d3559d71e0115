"""The Newton subproblem, and what its solvers return."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.curvature.base import Curvature, Model
from jaxprox.numerics.vectors import dot, norm
from jaxprox.objective.problem import Problem
from jaxprox.objective.work import Work
from jaxprox.penalties import Penalty
from jaxprox.tracing.pytree import OwnState, Pytree


class Accuracy(NamedTuple):
    """A solution will do if its error is at most `per_step * ||d|| + absolute`, in the metric."""

    per_step: Array | None = None
    absolute: Array | float = 0.0


class Subproblem(NamedTuple):
    """Minimise `gradient . d + d . H d / 2 + penalty(x + d)`, with `H = B + regularization M`."""

    x: Array
    gradient: Array
    penalty: Penalty
    model: Model
    """B."""
    metric: Array | float
    """M: an array like x, or 1."""
    regularization: Array
    accuracy: Accuracy
    columns: OwnState = None
    """On a data matrix, those that it may be solved on: a `working_set.columns.Offer`."""
    stalling: Array | bool = False
    """Whether the last few steps have gained nothing."""

    def product(self, v: Array) -> Array:
        """`H v`."""
        return self.model.product(v) + self.regularization * self.metric * v

    def pooled_metric(self) -> Array:
        """M, averaged into a form that the prox takes as a step."""
        return self.penalty.pool(self.metric * jnp.ones_like(self.x))

    def error_norm(self, error: Array) -> Array:
        """The norm of a vector in the gradient's units."""
        return jnp.sqrt(dot(error, error / self.metric))

    def allowed_error(self, y: Array) -> Array:
        """The right side of the accuracy condition at `y = x + d`."""
        if self.accuracy.per_step is None:
            return jnp.asarray(self.accuracy.absolute, y.dtype)
        step_norm = norm((y - self.x) * self.metric**0.5)
        return self.accuracy.per_step * step_norm + self.accuracy.absolute


class Solution(NamedTuple):
    """An inexact minimiser y (x-hat in the paper)."""

    y: Array
    error_norm: Array
    """The norm of an element of the subdifferential at y; NaN if none was formed."""
    indefinite: Array
    """Whether H showed itself not positive definite."""
    effort: Array
    """How hard the solve was, from 0. At 1 the default method stops lowering the regularisation."""
    work: Work
    image: Array | None = None
    """`A (y - x)`, where the solver has it for free."""

    @classmethod
    def zero_step(cls, x: Array, image: Array | None = None) -> "Solution":
        """y = x, as a loop's first carry."""
        zero = jnp.zeros((), x.dtype)
        return cls(
            y=x,
            error_norm=zero + jnp.nan,
            indefinite=jnp.array(False),
            effort=zero,
            work=Work.none(),
            image=None if image is None else jnp.zeros_like(image),
        )


class InnerSolver(Pytree):
    """A solver of the subproblem. A subclass lists its settings and defines `solve`."""

    @property
    def name(self) -> str:
        """For `progress=True`."""
        return type(self).__name__

    def check(self, problem: Problem, curvature: Curvature, x: Array) -> None:
        """Raise a `ValueError` if this solver makes no sense for the problem and model."""

    def init(self, problem: Problem, x: Array) -> OwnState:
        """The state carried between subproblems: any pytree of arrays, none of them NaN."""
        return None

    def resume(self, state: OwnState) -> OwnState:
        """The state to start a path's next problem with."""
        return state

    def puts_off(self, state: OwnState) -> Array | bool:
        """Whether a subproblem has wanted a part that the first stage lacks."""
        return False

    def ignores_conditioning(self, state: OwnState, columns: OwnState) -> Array | bool:
        """Whether the next subproblem would cost no less for being damped or solved roughly."""
        return False

    def solve(
        self, subproblem: Subproblem, state: OwnState, active: Array
    ) -> tuple[Solution, OwnState]:
        """A solution to the accuracy asked, and the next state. No loop runs unless `active`."""
        raise NotImplementedError
