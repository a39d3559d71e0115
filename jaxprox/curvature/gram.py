"""The Hessian of least squares, which is the same at every x and so is formed once."""

import jax.numpy as jnp
from jax import Array

from jaxprox.curvature.base import Curvature, Model, Request
from jaxprox.curvature.datafit import concave_diagonal
from jaxprox.curvature.gram_matrix import gram_matrix
from jaxprox.losses import MultiSquared, Squared
from jaxprox.numerics.vectors import dot, epsilon, sums
from jaxprox.objective.hidden_descent import Hessian
from jaxprox.objective.problem import Point, Problem
from jaxprox.tracing.arrays import per_row
from jaxprox.tracing.control import count, when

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
        if problem.known_gram is not None:
            return cls(problem.known_gram.completed(problem))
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

    def diagonal_like(self, x: Array) -> Array:
        """The diagonal, in a shape that broadcasts to x."""
        return per_row(jnp.diagonal(self.gram), x)

    def careful_hessian(self, problem: Problem, point: Point) -> Hessian:
        """The true Hessian: by the Gram matrix, or by A itself where that has lost the digits."""
        by_columns, concave = problem.hessian(point), problem.concave_curvature(point.x)

        def product(v: Array) -> Array:
            formed = self.gram @ v
            return when(
                self._curvature(v, formed)[1], lambda _: by_columns(v), formed + concave * v
            )

        return Hessian(product, cost=len(self.gram) / problem.A.shape[0])

    def along(self, problem: Problem, v: Array) -> tuple[Array, Array]:
        """`v^T A^T W A v`, with the same care, and the products spent."""

        def by_columns(_: Array) -> Array:
            image = problem.image(v)
            return dot(image, problem.loss_hessian(image)(image))

        curvature, lost = self._curvature(v, self.gram @ v)
        return when(lost, by_columns, curvature), count(lost)

    def _curvature(self, v: Array, formed: Array) -> tuple[Array, Array]:
        """The curvature along v, given its product, and whether that is partly rounding."""
        curvature, diagonal = sums(v * formed, v * self.diagonal_like(v) * v)
        return curvature, abs(curvature) < epsilon(v) ** _LOST_POWER * diagonal
