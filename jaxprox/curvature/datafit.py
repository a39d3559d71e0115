"""`A^T D A`, with D the loss's Hessian made positive semidefinite."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.curvature.base import Curvature, Factors, Model, Request
from jaxprox.curvature.gram_matrix import gram_matrix, gram_matrix_of_outputs
from jaxprox.losses import Elementwise, Multinomial
from jaxprox.numerics.vectors import LinearMap, as_matrix
from jaxprox.objective.problem import Point, Problem
from jaxprox.operators import Operator
from jaxprox.tracing.pytree import static

# Hessian products taken at once: enough for a matrix multiplication, with small temporaries.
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
                "DatafitHessian needs f to be a Datafit on a matrix or an operator; for a model "
                "use curvature.GaussNewton(), and for a plain function "
                "curvature.ShiftedHessian() or curvature.LimitedMemoryBFGS()"
            )

    def is_weighted(self, problem: Problem) -> bool:
        return isinstance(problem.loss, Elementwise)

    def build(
        self, problem: Problem, point: Point, state: None, request: Request
    ) -> tuple[Model, None]:
        factors, weigh = None, problem.loss_hessian(point.image)
        if self.is_weighted(problem):
            weights = self._weights(problem, point.image, request)
            factors = Factors(problem.A, weights, problem.loss.gradient(point.image))
            weigh = weights.__mul__
        concave = concave_diagonal(problem, point.x, request) if self.clip else None
        parts = _Parts(
            A=problem.A,
            weigh=weigh,
            factors=factors,
            concave=concave,
            x=point.x,
            may_read_columns=not problem.products_only,
            by_sample=isinstance(problem.loss, Elementwise | Multinomial),
        )
        return _model(parts), None

    def _weights(self, problem: Problem, image: Array, request: Request) -> Array:
        if self.clip:
            return clipped_weights(problem, image, request)
        curvature = problem.loss_curvature(image)
        least = jnp.min(curvature)
        return curvature + jnp.where(least > 0, 0, request.margin - least)


def clipped_weights(problem: Problem, image: Array, request: Request) -> Array:
    """The loss's curvature with zeros for its negative entries, moved towards its majorant."""
    clipped = jnp.maximum(problem.loss_curvature(image), 0)
    return clipped + request.majorant_weight * (problem.loss_majorant(image) - clipped)


def concave_diagonal(problem: Problem, x: Array, request: Request) -> Array | None:
    """The curvature of g's concave part. Leaving it out overestimates, which is the safe side."""
    if problem.g.convex:
        return None
    return (1 - request.majorant_weight) * jnp.asarray(problem.concave_curvature(x))


class _Parts(NamedTuple):
    """`A^T weigh A + diag(concave)`, on arrays like x."""

    A: Operator
    weigh: LinearMap
    factors: Factors | None
    concave: Array | None
    x: Array
    may_read_columns: bool
    by_sample: bool
    """Whether `weigh` leaves samples apart."""


def _model(parts: _Parts) -> Model:
    A, weigh, factors, concave, x, may_read_columns, by_sample = parts
    has_columns = may_read_columns and A.explicit
    weights = factors.weights if has_columns and factors and x.ndim == 1 else None

    def product(v: Array) -> Array:
        image = A.rmatvec(weigh(A.matvec(v)))
        return image if concave is None else image + concave * v

    def matrix() -> Array:
        if weights is not None:
            gram = gram_matrix(A, weights)
        elif has_columns and by_sample and x.ndim == 2:
            gram = gram_matrix_of_outputs(A, weigh, x.shape[1], x.dtype)
        else:
            return as_matrix(product, x, _COLUMN_BATCH if has_columns else 1)
        return gram if concave is None else gram + jnp.diag(concave.ravel())

    def with_operator(part: Operator, take: Callable[[Array], Array]) -> Model:
        return _model(
            parts._replace(
                A=part,
                factors=factors and factors._replace(A=part),
                concave=None if concave is None else take(concave),
                x=take(x),
            )
        )

    return Model(
        product=product,
        product_cost=2,
        matrix=matrix,
        matrix_cost=x.size * (2 if weights is None else 1),
        factors=factors,
        with_operator=with_operator,
    )
