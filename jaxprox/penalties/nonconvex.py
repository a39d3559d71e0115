"""Sparsity penalties that spare large coefficients: an l1 norm plus a smooth concave part."""

import jax.numpy as jnp
from jax import Array

from jaxprox.penalties.base import Penalty
from jaxprox.penalties.guards import Rules, alike, nan_where_any, promoting
from jaxprox.penalties.moduli import by_modulus
from jaxprox.penalties.separable import L1, Coordinatewise, soft_threshold
from jaxprox.penalties.weights import Weighted, finite_part, infinite_if_moved, pin, scale
from jaxprox.tracing.arrays import Numbers, Shape
from jaxprox.tracing.pytree import floats


def _size(x: Array) -> Array:
    """`|x|` with a slope of 1 at zero, so that even functions of it keep their curvature there."""
    return jnp.where(x < 0, -x, x)


@by_modulus
class _Folded(Weighted, Coordinatewise):
    """A concave function of each `|x|`. `lambda_max` is where zero becomes stationary.

    A subclass gives its formulas for a finite `lam`, and the parameter that shapes them.
    """

    def _parameter(self) -> Array:
        raise NotImplementedError

    def _terms(self, size: Array, lam: Array, parameter: Array) -> Array:
        raise NotImplementedError

    def _concave_terms(self, size: Array, lam: Array, parameter: Array) -> Array:
        raise NotImplementedError

    def _threshold(self, v: Array, step: Array, lam: Array, parameter: Array) -> Array:
        raise NotImplementedError

    def __call__(self, x: Array) -> Array:
        x, lam, parameter = alike(x, self.lam, self._parameter())
        terms = self._terms(jnp.abs(x), finite_part(lam), parameter)
        return infinite_if_moved(jnp.sum(terms), lam, x)

    def concave_part(self, x: Array) -> Array:
        x, lam, parameter = alike(x, self.lam, self._parameter())
        return jnp.sum(self._concave_terms(_size(x), finite_part(lam), parameter))

    def prox(self, v: Array, step: Numbers = 1.0) -> Array:
        v, step, lam, parameter = alike(v, step, self.lam, self._parameter())
        return pin(self._threshold(v, step, finite_part(lam), parameter), lam)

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

    def _violations(self) -> Rules:
        bad = (self.gamma <= 0) | (self.gamma == jnp.inf)
        return {**super()._violations(), "gamma must be positive and finite": bad}

    def _parameter(self) -> Array:
        return self.gamma

    def _terms(self, size: Array, lam: Array, gamma: Array) -> Array:
        size = jnp.minimum(size, gamma * lam)
        return size * (lam - size / (2 * gamma))

    def _concave_terms(self, size: Array, lam: Array, gamma: Array) -> Array:
        knee = gamma * lam
        return jnp.where(size < knee, -size * size / (2 * gamma), lam * (knee / 2 - size))

    def _threshold(self, v: Array, step: Array, lam: Array, gamma: Array) -> Array:
        # From a step of gamma on, the problem is concave up to the knee: a hard threshold.
        firm = step < gamma
        stretch = gamma / jnp.where(firm, gamma - step, 1)
        inner = jnp.where(firm, soft_threshold(v, step * lam) * stretch, 0)
        knee = lam * jnp.where(firm, gamma, jnp.sqrt(step * gamma))
        return nan_where_any(jnp.where(jnp.abs(v) >= knee, v, inner), v, knee)


class SCAD(_Folded):
    """The smoothly clipped absolute deviation, summed over coordinates.

    It is `lam |x|` up to `|x| = lam`; its slope then falls linearly, to zero at `gamma lam`.
    """

    gamma: Numbers = floats(default=3.7)

    def _violations(self) -> Rules:
        bad = (self.gamma <= 1) | (self.gamma == jnp.inf)
        return {**super()._violations(), "gamma must be above 1 and finite": bad}

    def _parameter(self) -> Array:
        return self.gamma

    def _bend(self, size: Array, lam: Array, gamma: Array) -> Array:
        return jnp.where(size <= lam, 0, (size - lam) ** 2) / (2 * (gamma - 1))

    def _terms(self, size: Array, lam: Array, gamma: Array) -> Array:
        size = jnp.minimum(size, gamma * lam)
        return lam * size - self._bend(size, lam, gamma)

    def _concave_terms(self, size: Array, lam: Array, gamma: Array) -> Array:
        beyond = lam * ((gamma + 1) * lam / 2 - size)
        return jnp.where(size < gamma * lam, -self._bend(size, lam, gamma), beyond)

    def _threshold(self, v: Array, step: Array, lam: Array, gamma: Array) -> Array:
        size = jnp.abs(v)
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

    def _violations(self) -> Rules:
        bad = (self.eps <= 0) | (self.eps == jnp.inf)
        return {**super()._violations(), "eps must be positive and finite": bad}

    def _parameter(self) -> Array:
        return self.eps

    def _terms(self, size: Array, lam: Array, eps: Array) -> Array:
        return lam * jnp.log1p(size / eps)

    @promoting()
    def convex_part(self) -> Penalty:
        return _unchecked_l1(scale(self.lam, 1 / self.eps))

    def _concave_terms(self, size: Array, lam: Array, eps: Array) -> Array:
        return lam * (jnp.log1p(size / eps) - size / eps)

    def _threshold(self, v: Array, step: Array, lam: Array, eps: Array) -> Array:
        # The only local minimum off zero is the larger root of `(|v| - x) (x + eps) = strength`.
        size, strength = _size(v), step * lam
        reach = size + eps
        real = 4 * (strength / reach) < reach
        pull = jnp.where(real, strength, 0) / reach
        shift = 2 * pull / (1 + jnp.sqrt(1 - 4 * pull / reach))
        positive = real & (size > shift)
        root = jnp.where(positive, size - shift, 1)
        beats_zero = strength * (jnp.log1p(root / eps) / root) < size - root / 2
        kept = (strength == 0) | (positive & beats_zero)
        return nan_where_any(jnp.where(kept, v - jnp.sign(v) * shift, 0), reach, strength)
