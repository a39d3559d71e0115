"""The subproblem's dual, for a model Hessian `A^T D A`: the appendix of arXiv 2412.16535."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.curvature.base import Curvature
from jaxprox.inner.base import InnerSolver, Subproblem
from jaxprox.linalg.vectors import LinearMap, dot, ratio
from jaxprox.objective.problem import Problem
from jaxprox.tracing.control import select


class DualPoint(NamedTuple):
    """z (the paper's `z - g_k`), `pull = grad f + A_k^T z`, and the primal point y."""

    z: Array
    pull: Array
    y: Array


class Dual(NamedTuple):
    """The dual function phi, with `A_k = root A` and the prox's step `1 / mu-hat`."""

    sub: Subproblem
    root: Array
    step: Array

    @classmethod
    def of(cls, sub: Subproblem) -> "Dual":
        return cls(sub, jnp.sqrt(sub.model.weights), 1 / (sub.regularization * sub.pooled_metric()))

    def adjoint(self, z: Array) -> Array:
        """`A_k^T z`: one product."""
        return self.sub.model.operator.rmatvec(self.root * z)

    def at(self, z: Array, pull: Array) -> DualPoint:
        return DualPoint(z, pull, self.sub.penalty.prox(self.sub.x - self.step * pull, self.step))

    def value(self, point: DualPoint) -> Array:
        d = point.y - self.sub.x
        primal = dot(point.pull + d / (2 * self.step), d) + self.sub.penalty.finite_value(point.y)
        return dot(point.z, point.z) / 2 - primal

    def gradient(self, point: DualPoint) -> tuple[Array, Array]:
        """grad phi, and `A (y - x)` on the way to it: one product."""
        image = self.sub.model.operator.matvec(point.y - self.sub.x)
        return point.z - self.root * image, image

    def jacobian(self, point: DualPoint) -> LinearMap:
        """The prox's Jacobian U."""
        return self.sub.penalty.prox_jacobian(self.sub.x - self.step * point.pull, self.step)

    def along(
        self, start: DualPoint, s: Array, pull: Array, size: Array
    ) -> tuple[DualPoint, Array]:
        """The point `z + size s`, and the rise in phi's slope on the way. `pull` is `A_k^T s`."""
        point = self.at(start.z + size * s, start.pull + size * pull)
        return point, size * dot(s, s) - dot(pull, point.y - start.y)

    def multiplier(self, point: DualPoint) -> Array:
        """z in the units of the loss's gradient, where it outlives D."""
        return self.sub.loss_gradient + self.root * point.z

    def warm_start(self, multiplier: Array) -> DualPoint:
        """The better of the last subproblem's multiplier and zero: one product."""
        sub, weights = self.sub, self.sub.model.weights
        z = ratio((multiplier - sub.loss_gradient) * self.root, weights + 1e-3 * jnp.mean(weights))
        warm = self.at(z, sub.gradient + self.adjoint(z))
        cold = self.at(jnp.zeros_like(z), sub.gradient)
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

    def init(self, problem: Problem, x: Array) -> Array:
        return jnp.full(problem.f.loss.shape, jnp.nan, x.dtype)
