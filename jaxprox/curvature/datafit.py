"""`A^T D A`, with D the loss's Hessian made positive semidefinite."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxprox.curvature.base import Curvature, Model, Request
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
        return isinstance(problem.f.loss, Elementwise)

    def build(
        self, problem: Problem, point: Point, state: Any, request: Request
    ) -> tuple[Model, Any, Any]:
        loss, concave = problem.f.loss, None
        if self.clip and not problem.g.convex:
            # Leaving a penalty's concave part out overestimates the curvature, which is safe.
            concave = (1 - request.caution) * problem.concave_curvature(point.x)
        weights = self._weights(loss, point.image, request) if self.is_weighted(problem) else None
        weigh = loss.hessian(point.image) if weights is None else weights.__mul__
        return _model(problem.f.A, weigh, weights, concave, point.x), state, 0

    def _weights(self, loss: Elementwise, image: Array, request: Request) -> Array:
        curvature = loss.curvature(image)
        if self.clip:
            clipped = jnp.maximum(curvature, 0)
            return clipped + request.caution * (loss.majorant(image) - clipped)
        least = jnp.min(curvature)
        return curvature + jnp.where(least > 0, 0, request.margin - least)


def _model(A: Operator, weigh: LinearMap, weights: Any, diagonal: Any, x: Array) -> Model:
    """`A^T weigh A + diag(diagonal)`; `weights` is `weigh`'s diagonal if it has nothing else."""

    def product(v: Array) -> Array:
        image = A.rmatvec(weigh(A.matvec(v)))
        return image if diagonal is None else image + diagonal * v

    def matrix() -> tuple[Array, int]:
        if not (A.explicit and weights is not None and x.ndim == 1):
            return as_matrix(product, x, _COLUMN_BATCH if A.explicit else 1), 2 * x.size
        columns = A.columns() * jnp.sqrt(weights)[:, None]
        gram = columns.T @ columns
        return gram if diagonal is None else gram + jnp.diag(diagonal), x.size

    def restricted(indices: Array) -> Model:
        part = None if diagonal is None else diagonal[indices]
        return _model(Dense(A.columns(indices)), weigh, weights, part, x[indices])

    return Model(product, 2, matrix, A, weights, restricted)
