"""`A^T D A`, with D the loss's Hessian made positive semidefinite."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxprox.curvature.base import Curvature, Factors, Model, Request
from jaxprox.linalg.vectors import LinearMap, as_matrix
from jaxprox.losses import Elementwise
from jaxprox.objective.problem import Point, Problem
from jaxprox.operators import Dense, Operator
from jaxprox.tracing.pytree import static

_COLUMN_BATCH = 64


class DatafitHessian(Curvature):
    """`A^T D A` for a `Datafit`, with D the Hessian of its loss.

    Where a diagonal D is not positive, the paper's appendix shifts all of it, to `c / 2` at its
    least. With `clip=True` only the negative entries are raised, which keeps more of the true
    curvature.
    """

    clip: bool = static(default=False, kw_only=True)

    def check(self, problem: Problem) -> None:
        if not problem.is_datafit:
            raise ValueError(
                "DatafitHessian needs f to be a Datafit; for a plain function use "
                "curvature.ShiftedHessian() or curvature.LimitedMemoryBFGS()"
            )

    def is_weighted(self, problem: Problem) -> bool:
        return isinstance(problem.loss, Elementwise)

    def build(
        self, problem: Problem, point: Point, state: None, request: Request
    ) -> tuple[Model, None]:
        concave, factors = None, None
        if self.clip and not problem.g.convex:
            # Leaving a penalty's concave part out overestimates the curvature, which is safe.
            concave = (1 - request.majorant_weight) * problem.concave_curvature(point.x)
        if self.is_weighted(problem):
            weights = self._weights(problem, point.image, request)
            factors = Factors(problem.A, weights, problem.loss.gradient(point.image))
        weigh = problem.loss_hessian(point.image) if factors is None else factors.weights.__mul__
        return _model(problem.A, weigh, factors, concave, point.x, problem.has_columns), None

    def _weights(self, problem: Problem, image: Array, request: Request) -> Array:
        curvature = problem.loss_curvature(image)
        if self.clip:
            clipped = jnp.maximum(curvature, 0)
            return clipped + request.majorant_weight * (problem.loss_majorant(image) - clipped)
        least = jnp.min(curvature)
        return curvature + jnp.where(least > 0, 0, request.margin - least)


def _model(
    A: Operator, weigh: LinearMap, factors: Any, diagonal: Any, x: Array, has_columns: bool
) -> Model:
    """`A^T weigh A + diag(diagonal)`."""
    from_columns = has_columns and factors is not None and x.ndim == 1

    def product(v: Array) -> Array:
        image = A.rmatvec(weigh(A.matvec(v)))
        return image if diagonal is None else image + diagonal * v

    def matrix() -> Array:
        if not from_columns:
            return as_matrix(product, x, _COLUMN_BATCH if has_columns else 1)
        columns = A.columns() * jnp.sqrt(factors.weights)[:, None]
        gram = columns.T @ columns
        return gram if diagonal is None else gram + jnp.diag(diagonal)

    def restricted(indices: Array) -> Model:
        part, columns = None if diagonal is None else diagonal[indices], Dense(A.columns(indices))
        return _model(columns, weigh, factors._replace(A=columns), part, x[indices], True)

    return Model(product, 2, matrix, x.size * (1 if from_columns else 2), 0, factors, restricted)
