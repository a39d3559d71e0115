"""The subproblem's dual, for a model Hessian `A^T D A`: the appendix of arXiv 2412.16535."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.curvature.base import Curvature, Factors
from jaxprox.inner.base import InnerSolver, Subproblem
from jaxprox.numerics.vectors import LinearMap, dot, ratio, sums
from jaxprox.objective.problem import Problem
from jaxprox.tracing.control import select

# A floor on D, over its mean, so that a row whose curvature has vanished gets no huge warm start.
_WARM_START_FLOOR = 1e-3


class DualPoint(NamedTuple):
    """A value of the dual variable, and the primal point that it gives."""

    z: Array
    """The paper's `z - g_k`."""
    primal_gradient: Array
    """`grad f + A_k^T z`."""
    y: Array


class Multiplier(NamedTuple):
    """A subproblem's last z, in the units of the loss's gradient, where it outlives D."""

    value: Array
    known: Array


class Dual(NamedTuple):
    """The dual function phi, with `A_k = root_weights A` and the prox's step `1 / mu-hat`."""

    subproblem: Subproblem
    factors: Factors
    root_weights: Array
    total_weight: Array
    step: Array

    @classmethod
    def of(cls, subproblem: Subproblem) -> "Dual":
        factors = subproblem.model.factors
        assert factors is not None
        step = 1 / (subproblem.regularization * subproblem.pooled_metric())
        return cls(subproblem, factors, jnp.sqrt(factors.weights), sums(factors.weights)[0], step)

    def adjoint(self, z: Array) -> Array:
        """`A_k^T z`: one product."""
        return self.factors.A.rmatvec(self.root_weights * z)

    def at(self, z: Array, primal_gradient: Array) -> DualPoint:
        v = self.subproblem.x - self.step * primal_gradient
        return DualPoint(z, primal_gradient, self.subproblem.penalty.prox(v, self.step))

    def value(self, point: DualPoint) -> Array:
        d = point.y - self.subproblem.x
        quadratic = dot(point.primal_gradient + d / (2 * self.step), d)
        primal = quadratic + self.subproblem.penalty.finite_value(point.y)
        return dot(point.z, point.z) / 2 - primal

    def gradient(self, point: DualPoint) -> tuple[Array, Array]:
        """grad phi, and `A (y - x)` on the way to it: one product."""
        image = self.factors.A.matvec(point.y - self.subproblem.x)
        return point.z - self.root_weights * image, image

    def jacobian(self, point: DualPoint) -> LinearMap:
        """The prox's Jacobian U."""
        v = self.subproblem.x - self.step * point.primal_gradient
        return self.subproblem.penalty.prox_jacobian(v, self.step)

    def along(
        self, start: DualPoint, s: Array, adjoint: Array, size: Array
    ) -> tuple[DualPoint, Array]:
        """The point `z + size s`, and the rise in phi's slope on the way, given `A_k^T s`."""
        point = self.at(start.z + size * s, start.primal_gradient + size * adjoint)
        return point, size * dot(s, s) - dot(adjoint, point.y - start.y)

    def multiplier(self, point: DualPoint) -> Multiplier:
        return Multiplier(self.factors.loss_gradient + self.root_weights * point.z, jnp.array(True))

    def z_of(self, last: Multiplier) -> Array:
        """The last subproblem's multiplier in this one's units; zero if there is none."""
        weights = self.factors.weights
        change = (last.value - self.factors.loss_gradient) * self.root_weights
        floor = _WARM_START_FLOOR * self.total_weight / weights.size
        return jnp.where(last.known, ratio(change, weights + floor), 0)

    def warm_start(self, last: Multiplier) -> DualPoint:
        """The better of that and zero: one product."""
        z, gradient = self.z_of(last), self.subproblem.gradient
        warm = self.at(z, gradient + self.adjoint(z))
        cold = self.at(jnp.zeros_like(z), gradient)
        return select(self.value(warm) <= self.value(cold), warm, cold)


class DualSolver(InnerSolver):
    """A solver whose unknown has an entry for each row of A, which suits wide problems."""

    def check(self, problem: Problem, curvature: Curvature, x: Array) -> None:
        if not curvature.is_weighted(problem):
            raise ValueError(
                f"{type(self).__name__} needs a Datafit with an elementwise loss, and "
                "curvature.DatafitHessian(); otherwise use inner.PrimalSSN(), inner.FISTA() or "
                "inner.ProxGradient()"
            )

    def init(self, problem: Problem, x: Array) -> Multiplier:
        return Multiplier(problem.zero_image(x), jnp.array(False))
