"""The Hessian of least squares, which is the same at every x and so is formed once."""

import jax.numpy as jnp
from jax import Array

from jaxprox.curvature.base import Curvature, Model, Request
from jaxprox.curvature.datafit import concave_diagonal, gram_matrix
from jaxprox.linalg.vectors import dot, epsilon
from jaxprox.losses import MultiSquared, Squared
from jaxprox.objective.hidden_descent import Hessian
from jaxprox.objective.problem import Point, Problem
from jaxprox.tracing.control import when

# Curvature below eps to this power of the diagonal is partly rounding in a Gram matrix.
_LOST_POWER = 0.7


def has_fixed_hessian(problem: Problem) -> bool:
    """Whether the loss is a plain sum of squares. A subclass may have changed that."""
    return type(problem.loss) in (Squared, MultiSquared)


class FixedGram(Curvature):
    """`A^T W A`, with W the sample weights."""

    gram: Array

    @classmethod
    def of(cls, problem: Problem) -> "FixedGram":
        return cls(gram_matrix(problem.A, problem.loss.weights))

    def build(
        self, problem: Problem, point: Point, state: None, request: Request
    ) -> tuple[Model, None]:
        x = point.x
        concave = concave_diagonal(problem, x, request)

        def product(v: Array) -> Array:
            return self.gram @ v if concave is None else self.gram @ v + concave * v

        def matrix() -> Array:
            whole = jnp.kron(self.gram, jnp.eye(x.size // len(x), dtype=x.dtype))
            return whole if concave is None else whole + jnp.diag(concave.ravel())

        return Model(product, 0, matrix, 0), None

    def careful_hessian(self, problem: Problem, point: Point, diagonal: Array) -> Hessian:
        """The true Hessian: by the Gram matrix, or by A itself where that has lost the digits."""
        by_columns, concave = problem.hessian(point), problem.concave_curvature(point.x)

        def product(v: Array) -> Array:
            formed = self.gram @ v + concave * v
            lost = abs(dot(v, formed)) < epsilon(v) ** _LOST_POWER * dot(v, diagonal * v)
            return when(lost, lambda _: by_columns(v), formed)

        return Hessian(product, cost=len(self.gram) / problem.A.shape[0])
