"""The Hessian of any f, shifted by its least eigenvalue."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.curvature.base import Curvature, Model, Request
from jaxprox.numerics.lanczos import least_eigenvalue
from jaxprox.numerics.vectors import LinearMap, as_matrix, probe
from jaxprox.objective.metric import (
    DENSE_HESSIAN_SIZE,
    free_coordinates,
    hessian_matrix,
    hessian_point,
)
from jaxprox.objective.problem import Point, Problem
from jaxprox.tracing.control import count, when
from jaxprox.tracing.pytree import static

# Enough to find a clearly negative eigenvalue; CG reports any that is missed.
_LANCZOS_STEPS = 24
# Lanczos approaches the least eigenvalue from above.
_LANCZOS_MARGIN = 1.1
# Just lifting the least eigenvalue to zero would give its direction an enormous step.
_FACE_MARGIN = 1.5


class ShiftedHessian(Curvature):
    """The Hessian of f plus `max(0, -least eigenvalue)` times the identity.

    Products come from `jax.jvp` of the gradient. The eigenvalue is exact up to 128 unknowns, and
    from Lanczos above that. With `on_face=True` it is taken over the coordinates that the penalty
    leaves free: the others may have negative curvature even at a minimiser, and shifting for them
    would cost Newton's local rate. The shift is then 1.5 times as large. Under `ProxNewton`, the
    eigenvalue and the shift are in its metric, not the identity.
    """

    on_face: bool = static(default=False, kw_only=True)

    def init(self, x: Array) -> Array:
        """The state is the last shift."""
        return jnp.zeros((), x.dtype)

    def build(
        self, problem: Problem, point: Point, state: Array, request: Request
    ) -> tuple[Model, Array]:
        x, units = point.x, request.units * jnp.ones_like(point.x)
        hessian = _unshifted(problem, point, request)
        scaled = self._scaled(problem, point, hessian.product, units)
        if x.size <= DENSE_HESSIAN_SIZE:
            least, cost = jnp.minimum(jnp.linalg.eigvalsh(as_matrix(scaled, x))[0], 0), count()
        else:
            # On a convex problem the search is wasted, so it waits for evidence of need.
            suspected = (state > 0) | (request.majorant_weight >= 1)
            needed = request.active & (suspected | (not self.on_face))

            def search(_: Array) -> Array:
                return _LANCZOS_MARGIN * least_eigenvalue(scaled, probe(0, x), _LANCZOS_STEPS)

            least = when(needed, search, jnp.zeros_like(state))
            cost = count(needed) * _LANCZOS_STEPS * problem.gradient_cost
        shift = -least * (_FACE_MARGIN if self.on_face else 1)
        shifted = hessian._replace(
            product=lambda v: hessian.product(v) + shift * units * v,
            matrix=lambda: hessian.matrix() + jnp.diag((shift * units).ravel()),
            build_cost=hessian.build_cost + cost,
        )
        return shifted, shift

    def _scaled(
        self, problem: Problem, point: Point, hessian: LinearMap, units: Array
    ) -> LinearMap:
        """The Hessian in these units, with zeros off the face if `on_face`."""
        scale = jax.lax.rsqrt(units)
        if self.on_face:
            scale = jnp.where(free_coordinates(problem.penalty, point, units), scale, 0)
        return lambda v: scale * hessian(scale * v)


class ExactHessian(Curvature):
    """The Hessian as it is, for an inner solver that follows any negative curvature it meets."""

    def build(
        self, problem: Problem, point: Point, state: None, request: Request
    ) -> tuple[Model, None]:
        return _unshifted(problem, point, request)._replace(may_be_indefinite=True), None


def _unshifted(problem: Problem, point: Point, request: Request) -> Model:
    """The Hessian itself: as a matrix if it is small, and otherwise by its products."""
    x, point = point.x, hessian_point(point, request.metric)
    all_columns = problem.gradient_cost * x.size
    if x.size > DENSE_HESSIAN_SIZE:
        product = problem.hessian(point)
        return Model(product, problem.gradient_cost, lambda: as_matrix(product, x, 1), all_columns)
    known = None if request.metric is None else request.metric.hessian
    matrix = hessian_matrix(problem, point) if known is None else known
    return Model(
        product=lambda v: (matrix @ v.ravel()).reshape(x.shape),
        product_cost=0,
        matrix=lambda: matrix,
        matrix_cost=0,
        build_cost=all_columns if known is None else 0,
    )
