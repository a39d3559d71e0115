"""The augmented Lagrangian, in which each term is a Moreau envelope and so has a gradient."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.lagrangian.terms import Split
from jaxprox.numerics.vectors import LinearMap, dot
from jaxprox.objective.problem import Point, Problem
from jaxprox.tracing.pytree import Pytree


class Evaluated(NamedTuple):
    """The augmented Lagrangian at a point."""

    point: Point
    """Of f + g alone."""
    value: Array
    gradient: Array
    """Of all but g."""
    shifted: Array
    """`c(x) + y / r`, where h's prox is taken."""
    mismatch: Array
    """`c(x)` less that prox."""
    multipliers: Array
    """The next estimate of y: a subgradient of h at the prox."""

    @property
    def x(self) -> Array:
        return self.point.x

    @property
    def is_finite(self) -> Array:
        return jnp.isfinite(self.value + jnp.sum(0 * self.gradient))


class Lagrangian(Pytree):
    """`f(x) + g(x) + min over z of h(z) + y . (c(x) - z) + r . (c(x) - z)^2 / 2`."""

    problem: Problem
    """f + g."""
    terms: Split
    multipliers: Array
    """y."""
    weights: Array
    """r."""

    def evaluate(self, x: Array) -> Evaluated:
        point, c, h = self.problem.evaluate(x), self.terms.linearize(x), self.terms.h
        shifted = c.value + self.multipliers / self.weights
        z = h.prox(shifted, 1 / self.weights)
        mismatch, multipliers = c.value - z, self.weights * (shifted - z)
        envelope = h.finite_value(z) + dot(self.multipliers + multipliers, mismatch) / 2
        return Evaluated(
            point=point,
            value=point.fun + envelope,
            gradient=point.gradient + c.pull(multipliers),
            shifted=shifted,
            mismatch=mismatch,
            multipliers=multipliers,
        )

    def envelope_hessian(self, at: Evaluated) -> LinearMap:
        """W, the envelope's generalised Hessian in c: r on active rows, and zero on the rest."""
        jacobian = self.terms.h.prox_jacobian(at.shifted, 1 / self.weights)
        return lambda rows: self.weights * (rows - jacobian(rows))

    def hessian(self, at: Evaluated, offset: Array) -> LinearMap:
        """That of `f + y . c`, taken `offset` away from x, plus `J^T W J`."""
        c, weigh, beside = self.terms.linearize(at.x), self.envelope_hessian(at), at.x + offset
        of_f = self.problem.hessian(at.point._replace(x=beside))
        of_c = self.terms.curvature(beside, at.multipliers)
        return lambda v: of_f(v) + of_c(v) + c.pull(weigh(c.push(v)))
