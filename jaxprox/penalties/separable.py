"""Convex penalties that are sums over coordinates."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxprox.penalties.base import Constraint, Penalty
from jaxprox.penalties.guards import check_compatible, divide, largest, nan_where_any
from jaxprox.tracing.arrays import Numbers, Shape, check_broadcasts
from jaxprox.tracing.pytree import floats


def soft_threshold(v: Array, threshold: Numbers) -> Array:
    """Shrink `v` towards zero. A zero threshold is the identity, in its derivative too."""
    dropped = (jnp.abs(v) <= threshold) & (threshold > 0)
    return jnp.where(dropped, 0, v - jnp.sign(v) * threshold)


def _clip(v: Array, lower: Numbers, upper: Numbers) -> Array:
    # Unlike `jnp.clip`, whose derivative on a bound is a half, this gives a projector.
    clipped = jnp.where(v <= lower, lower, jnp.where(v >= upper, upper, v))
    return nan_where_any(clipped, lower, upper)


def _bound_violations(lower: Numbers, upper: Numbers) -> dict[str, Any]:
    return {
        "lower must not be above upper": lower > upper,
        "lower must not be +inf, nor upper -inf": (lower == jnp.inf) | (upper == -jnp.inf),
    }


class Coordinatewise(Penalty):
    """A sum over coordinates, each of whose fields is a scalar or broadcasts to x."""

    def _prepare(self) -> None:
        check_compatible(self, *vars(self))

    @property
    def separable(self) -> bool:
        return True

    def check_shape(self, shape: Shape) -> None:
        for name, value in vars(self).items():
            check_broadcasts(value, f"{type(self).__name__}'s {name}", shape)


class L1(Coordinatewise):
    """`sum(lam * |x|)`; `lam` is a scalar or a weight for each coordinate, zero for none.

    >>> L1(1.0).prox(jnp.array([3.0, -0.5, -2.0])).tolist()
    [2.0, 0.0, -1.0]
    """

    lam: Numbers = floats()

    def _violations(self) -> dict[str, Any]:
        return {"lam must not be negative": self.lam < 0}

    def __call__(self, x: Array) -> Array:
        return jnp.sum(self.lam * jnp.abs(x))

    def prox(self, v: Array, step: Numbers = 1.0) -> Array:
        return soft_threshold(v, step * self.lam)

    def penalized(self, shape: Shape) -> Array:
        return jnp.broadcast_to(self.lam > 0, shape)

    def lambda_max(self, gradient: Array) -> Array:
        return largest(divide(jnp.abs(gradient), self.lam))


class ElasticNet(Coordinatewise):
    """`sum(lam * (l1_ratio * |x| + (1 - l1_ratio) / 2 * x^2))`.

    `l1_ratio=0` is ridge. No strength of it sets a coordinate to zero, so `penalized` and
    `lambda_max` leave such coordinates out.

    >>> ElasticNet(2.0, l1_ratio=0.5).prox(jnp.array([3.0, -0.5])).tolist()
    [1.0, 0.0]
    """

    lam: Numbers = floats()
    l1_ratio: Numbers = floats(default=0.5)

    def _violations(self) -> dict[str, Any]:
        return {
            "lam must not be negative": self.lam < 0,
            "l1_ratio must lie in [0, 1]": (self.l1_ratio < 0) | (self.l1_ratio > 1),
        }

    def __call__(self, x: Array) -> Array:
        return jnp.sum(self.lam * (self.l1_ratio * jnp.abs(x) + (1 - self.l1_ratio) / 2 * x * x))

    def prox(self, v: Array, step: Numbers = 1.0) -> Array:
        strength = step * self.lam
        return soft_threshold(v, strength * self.l1_ratio) / (1 + strength * (1 - self.l1_ratio))

    def penalized(self, shape: Shape) -> Array:
        return jnp.broadcast_to(self.lam * self.l1_ratio > 0, shape)

    def lambda_max(self, gradient: Array) -> Array:
        return largest(divide(jnp.abs(gradient), self.lam * self.l1_ratio))


class Box(Constraint, Coordinatewise):
    """`lower <= x <= upper`; each bound is a scalar or an array, and may be infinite.

    >>> Box(0.0, 1.0).prox(jnp.array([-1.0, 0.5, 2.0])).tolist()
    [0.0, 0.5, 1.0]
    """

    lower: Numbers = floats()
    upper: Numbers = floats()

    def _violations(self) -> dict[str, Any]:
        return _bound_violations(self.lower, self.upper)

    def contains(self, x: Array) -> Array:
        return jnp.all((self.lower <= x) & (x <= self.upper))

    def prox(self, v: Array, step: Numbers = 1.0) -> Array:
        return _clip(v, self.lower, self.upper)


class NonNegative(Constraint, Coordinatewise):
    """`x >= 0`."""

    def contains(self, x: Array) -> Array:
        return jnp.all(x >= 0)

    def prox(self, v: Array, step: Numbers = 1.0) -> Array:
        return jnp.where(v <= 0, 0, v)


class BoundedL1(Coordinatewise):
    """`sum(lam * |x|)` subject to `lower <= x <= upper`. Bounds of 0 and infinity fix a sign.

    >>> BoundedL1(1.0, 0.0, jnp.inf).prox(jnp.array([3.0, -3.0])).tolist()
    [2.0, 0.0]
    """

    lam: Numbers = floats()
    lower: Numbers = floats()
    upper: Numbers = floats()

    def _violations(self) -> dict[str, Any]:
        rules = _bound_violations(self.lower, self.upper)
        return {"lam must not be negative": self.lam < 0, **rules}

    def __call__(self, x: Array) -> Array:
        outside = (x < self.lower) | (x > self.upper)
        terms = jnp.where(outside, jnp.inf, 0) + self.lam * jnp.abs(x)
        return jnp.sum(nan_where_any(terms, self.lower, self.upper))

    def finite_value(self, x: Array) -> Array:
        return jnp.sum(self.lam * jnp.abs(x))

    def prox(self, v: Array, step: Numbers = 1.0) -> Array:
        return _clip(soft_threshold(v, step * self.lam), self.lower, self.upper)

    def penalized(self, shape: Shape) -> Array:
        return jnp.broadcast_to((self.lam > 0) & (self.lower <= 0) & (self.upper >= 0), shape)

    def lambda_max(self, gradient: Array) -> Array:
        # A bound at zero resists any pull towards it, with no help from lam.
        blocked = jnp.where(gradient > 0, self.lower >= 0, self.upper <= 0)
        ignored = blocked | (self.lower > 0) | (self.upper < 0)
        return largest(divide(jnp.abs(gradient) * ~ignored, self.lam))
