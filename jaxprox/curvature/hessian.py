"""The Hessian of any f, shifted by its least eigenvalue."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.curvature.base import Curvature, Model, Request
from jaxprox.linalg.lanczos import least_eigenvalue
from jaxprox.linalg.vectors import LinearMap, as_matrix, probe
from jaxprox.objective.metric import DENSE_HESSIAN_SIZE
from jaxprox.objective.problem import Point, Problem
from jaxprox.tracing.control import when
from jaxprox.tracing.pytree import static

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
    would cost Newton's local rate.
    """

    on_face: bool = static(default=False, kw_only=True)

    def init(self, x: Array) -> Array:
        return jnp.zeros((), x.dtype)

    def build(
        self, problem: Problem, point: Point, state: Array, request: Request
    ) -> tuple[Model, Array, Any]:
        x, matrix, products = point.x, request.hessian, 0
        hessian = problem.hessian(point)
        if matrix is None and x.size <= DENSE_HESSIAN_SIZE:
            matrix = as_matrix(hessian, x, 1 if problem.is_datafit else problem.f.column_batch)
            products = problem.cost * x.size
        if matrix is not None:
            hessian = lambda v: (matrix @ v.ravel()).reshape(x.shape)  # noqa: E731
        scaled = self._scaled(problem, point, hessian, request.metric)
        if matrix is not None:
            least = jnp.minimum(jnp.linalg.eigvalsh(as_matrix(scaled, x))[0], 0)
        else:
            # On a convex problem the search is wasted, so it waits for evidence of need.
            needed = request.active & ((not self.on_face) | (state > 0) | (request.caution >= 1))
            search = lambda _: least_eigenvalue(scaled, probe(0, x), _LANCZOS_STEPS)  # noqa: E731
            least = _LANCZOS_MARGIN * when(needed, search, jnp.zeros_like(state))
            products = needed * _LANCZOS_STEPS * problem.cost
        shift = -least * (_FACE_MARGIN if self.on_face else 1)

        def product(v: Array) -> Array:
            return hessian(v) + shift * request.metric * v

        def formed() -> tuple[Array, int]:
            if matrix is None:
                return as_matrix(product, x, 1), problem.cost * x.size
            return matrix + jnp.diag((shift * request.metric * jnp.ones_like(x)).ravel()), 0

        return Model(product, problem.cost if matrix is None else 0, formed), shift, products

    def _scaled(self, problem: Problem, point: Point, hessian: LinearMap, metric: Any) -> LinearMap:
        """The Hessian in the metric, with zeros off the face if `on_face`."""
        unit = jax.lax.rsqrt(metric * jnp.ones_like(point.x))
        if self.on_face:
            step = 1 / problem.penalty.pool(metric * jnp.ones_like(point.x))
            jacobian = problem.penalty.prox_jacobian(point.x - step * point.gradient, step)
            # Entries that the Jacobian maps to zero for a generic input are fixed.
            unit = jnp.where(jacobian(probe(0, point.x)) != 0, unit, 0)
        return lambda v: unit * hessian(unit * v)
