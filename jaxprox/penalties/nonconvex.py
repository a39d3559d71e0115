"""Sparsity penalties that spare large coefficients: an l1 norm plus a smooth concave part."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxprox.penalties.base import Penalty
from jaxprox.penalties.guards import nan_where_any
from jaxprox.penalties.separable import L1, Coordinatewise, soft_threshold
from jaxprox.tracing.arrays import Numbers, Shape
from jaxprox.tracing.pytree import floats


def _size(x: Array) -> Array:
    """`|x|` with a slope of 1 at zero, so that even functions of it keep their curvature there."""
    return jnp.where(x < 0, -x, x)


class _Folded(Coordinatewise):
    """A concave function of each `|x|`. `lambda_max` is where zero becomes stationary."""

    lam: Numbers = floats()

    def _violations(self) -> dict[str, Any]:
        return {"lam must not be negative": self.lam < 0}

    @property
    def convex(self) -> bool:
        return False

    def convex_part(self) -> Penalty:
        return _unchecked_l1(self.lam)

    def penalized(self, shape: Shape) -> Array:
        return self.convex_part().penalized(shape)

    def lambda_max(self, gradient: Array) -> Array:
        return self.convex_part().lambda_max(gradient)


def _unchecked_l1(lam: Array) -> L1:
    # A bad lam is for the owner's rules to report, under the owner's name.
    return object.__new__(L1)._replace(lam=lam)


class MCP(_Folded):
    """The minimax concave penalty, summed over coordinates.

    It is `lam |x| - x^2 / (2 gamma)` up to `|x| = gamma lam`, and constant beyond.

    >>> MCP(1.0, gamma=3.0).prox(jnp.array([0.5, 2.0, 4.0])).tolist()
    [0.0, 1.5, 4.0]
    """

    gamma: Numbers = floats(default=3.0)

    def _violations(self) -> dict[str, Any]:
        bad = (self.gamma <= 0) | (self.gamma == jnp.inf)
        return {**super()._violations(), "gamma must be positive and finite": bad}

    def __call__(self, x: Array) -> Array:
        size = jnp.minimum(jnp.abs(x), self.gamma * self.lam)
        return jnp.sum(size * (self.lam - size / (2 * self.gamma)))

    def concave_part(self, x: Array) -> Array:
        knee = self.gamma * self.lam
        beyond = self.lam * (knee / 2 - _size(x))
        return jnp.sum(jnp.where(_size(x) < knee, -x * x / (2 * self.gamma), beyond))

    def prox(self, v: Array, step: Numbers = 1.0) -> Array:
        # From a step of gamma on, the problem is concave up to the knee: a hard threshold.
        firm = step < self.gamma
        stretch = self.gamma / jnp.where(firm, self.gamma - step, 1)
        inner = jnp.where(firm, soft_threshold(v, step * self.lam) * stretch, 0)
        knee = self.lam * jnp.where(firm, self.gamma, jnp.sqrt(step * self.gamma))
        return nan_where_any(jnp.where(jnp.abs(v) >= knee, v, inner), v, knee)


class SCAD(_Folded):
    """The smoothly clipped absolute deviation, summed over coordinates.

    It is `lam |x|` up to `|x| = lam`; its slope then falls linearly, to zero at `gamma lam`.
    """

    gamma: Numbers = floats(default=3.7)

    def _violations(self) -> dict[str, Any]:
        bad = (self.gamma <= 1) | (self.gamma == jnp.inf)
        return {**super()._violations(), "gamma must be above 1 and finite": bad}

    def _bend(self, size: Array) -> Array:
        return jnp.where(size <= self.lam, 0, (size - self.lam) ** 2) / (2 * (self.gamma - 1))

    def __call__(self, x: Array) -> Array:
        size = jnp.minimum(jnp.abs(x), self.gamma * self.lam)
        return jnp.sum(self.lam * size - self._bend(size))

    def concave_part(self, x: Array) -> Array:
        size = _size(x)
        beyond = self.lam * ((self.gamma + 1) * self.lam / 2 - size)
        return jnp.sum(jnp.where(size < self.gamma * self.lam, -self._bend(size), beyond))

    def prox(self, v: Array, step: Numbers = 1.0) -> Array:
        lam, gamma, size = self.lam, self.gamma, jnp.abs(v)
        soft = soft_threshold(v, step * lam)
        linear = size <= lam * (1 + step)
        firm = step < gamma - 1
        slack = jnp.where(firm, gamma - 1 - step, 1)
        middle = v - jnp.sign(v) * jnp.where(firm, step, 0) * (gamma * lam - size) / slack
        continuous = jnp.where(size >= gamma * lam, v, jnp.where(linear, soft, middle))
        # With a longer step the middle piece is concave, and the outer two compete.
        moved = jnp.minimum(size, step * lam)
        cost = lam * jnp.abs(soft) + moved * (moved / (2 * step))
        flat = ~linear | ((size >= gamma * lam) & (cost >= (gamma + 1) * lam * lam / 2))
        x = jnp.where(firm, continuous, jnp.where(flat, v, soft))
        return nan_where_any(x, step, lam, gamma)


class LogSum(_Folded):
    """`sum(lam * log(1 + |x| / eps))`, whose slope at zero is `lam / eps`."""

    eps: Numbers = floats()

    def _violations(self) -> dict[str, Any]:
        bad = (self.eps <= 0) | (self.eps == jnp.inf)
        return {**super()._violations(), "eps must be positive and finite": bad}

    def __call__(self, x: Array) -> Array:
        return jnp.sum(self.lam * jnp.log1p(jnp.abs(x) / self.eps))

    def convex_part(self) -> Penalty:
        return _unchecked_l1(self.lam / self.eps)

    def concave_part(self, x: Array) -> Array:
        ratio = _size(x) / self.eps
        return jnp.sum(self.lam * (jnp.log1p(ratio) - ratio))

    def prox(self, v: Array, step: Numbers = 1.0) -> Array:
        # The only local minimum off zero is the larger root of `(|v| - x) (x + eps) = strength`.
        size, strength = _size(v), step * self.lam
        reach = size + self.eps
        real = 4 * (strength / reach) < reach
        pull = jnp.where(real, strength, 0) / reach
        shift = 2 * pull / (1 + jnp.sqrt(1 - 4 * pull / reach))
        root = size - shift
        beats_zero = strength * (jnp.log1p(root / self.eps) / root) < size - root / 2
        kept = (strength == 0) | (real & (root > 0) & beats_zero)
        return nan_where_any(jnp.where(kept, v - jnp.sign(v) * shift, 0), reach, strength)
