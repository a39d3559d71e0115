"""The Hessian of least squares, which is the same at every x and so is formed once."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.curvature.base import Curvature, Model, Request
from jaxprox.curvature.datafit import concave_diagonal, gram_matrix
from jaxprox.linalg.vectors import dot, epsilon, number_true, sums
from jaxprox.losses import MultiSquared, Squared
from jaxprox.objective.hidden_descent import Hessian
from jaxprox.objective.problem import Point, Problem
from jaxprox.operators import Operator
from jaxprox.tracing.arrays import per_row
from jaxprox.tracing.control import count, fori_loop, when

# Curvature below eps to this power of the diagonal is partly rounding in a Gram matrix.
_LOST_POWER = 0.7
# Enough rows for a matrix product at full speed, and few enough to stay in the cache.
_ROW_BLOCK = 1024


def has_fixed_hessian(problem: Problem) -> bool:
    """Whether the loss is a plain sum of squares. A subclass may have changed that."""
    return type(problem.loss) in (Squared, MultiSquared)


class FixedGram(Curvature):
    """`A^T W A`, with W the sample weights."""

    gram: Array

    @classmethod
    def of(cls, problem: Problem) -> "FixedGram":
        A, weights = problem.A, problem.loss.weights
        # With several devices the rows may be sharded, and to pick some would gather them all.
        if weights is None or A.shape[0] < 2 * _ROW_BLOCK or jax.device_count() > 1:
            return cls(gram_matrix(A, weights))
        return cls(_gram_of_weighted_rows(A, weights))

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


def _gram_of_weighted_rows(A: Operator, weights: Array) -> Array:
    """`A^T diag(weights) A` in blocks of rows, which skip a fold's rows of zero weight."""
    height, width = A.shape
    half, kept = width // 2, weights != 0
    rows = jnp.flatnonzero(kept, size=height + _ROW_BLOCK, fill_value=height)

    def add(index: Array, totals: tuple[Array, Array]) -> tuple[Array, Array]:
        chosen = jax.lax.dynamic_slice_in_dim(rows, index * _ROW_BLOCK, _ROW_BLOCK)
        roots = jnp.sqrt(weights.at[chosen].get(mode="fill", fill_value=0))
        block = A.columns().at[chosen].get(mode="fill", fill_value=0) * roots[:, None]
        # By symmetry, a quarter of the matrix need not be multiplied out.
        left, right = block[:, :half], block[:, half:]
        return totals[0] + left.T @ block, totals[1] + right.T @ right

    zeros = jnp.zeros((half, width), weights.dtype), jnp.zeros((width - half,) * 2, weights.dtype)
    top, corner = fori_loop(count(), -(-number_true(kept) // _ROW_BLOCK), add, zeros)
    return jnp.block([[top], [top[:, half:].T, corner]])
