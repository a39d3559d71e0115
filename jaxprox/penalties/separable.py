"""Convex penalties that are sums over coordinates."""

import jax.numpy as jnp
from jax import Array

from jaxprox.numerics.vectors import exact_sum
from jaxprox.penalties.base import Constraint, Penalty
from jaxprox.penalties.bounds import bound_violations, clip, fill_missing
from jaxprox.penalties.guards import (
    Rules,
    alike,
    check_compatible,
    divide,
    largest,
    nan_where_any,
    promoting,
)
from jaxprox.penalties.moduli import by_modulus, real_only
from jaxprox.penalties.weights import (
    Weighted,
    finite_part,
    infinite_if_moved,
    is_pinned,
    pin,
    scale,
    weighted_sum,
)
from jaxprox.tracing.arrays import Numbers, Shape, check_broadcasts
from jaxprox.tracing.pytree import floats


def soft_threshold(v: Array, threshold: Numbers) -> Array:
    """Shrink `v` towards zero. A zero threshold is the identity, in its derivative too."""
    dropped = (jnp.abs(v) <= threshold) & (threshold > 0)
    return jnp.where(dropped, 0, v - jnp.sign(v) * jnp.where(dropped, 0, threshold))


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


class _Bounded(Coordinatewise):
    """A penalty with fields `lower` and `upper`, in which None stands for no bound."""

    def __post_init__(self) -> None:
        for name, infinity in (("lower", -jnp.inf), ("upper", jnp.inf)):
            self._set(**{name: fill_missing(getattr(self, name), infinity)})
        super().__post_init__()


@by_modulus
class L1(Weighted, Coordinatewise):
    """`sum(lam * |x|)`; `lam` is a scalar or a weight for each coordinate.

    A weight of zero leaves its coordinate unpenalised, and one of infinity pins it at zero.

    >>> L1(1.0).prox(jnp.array([3.0, -0.5, -2.0])).tolist()
    [2.0, 0.0, -1.0]
    """

    def __call__(self, x: Array) -> Array:
        x, lam = alike(x, self.lam)
        return weighted_sum(lam, jnp.abs(x))

    def finite_value(self, x: Array) -> Array:
        x, lam = alike(x, self.lam)
        return exact_sum(finite_part(lam) * jnp.abs(x))

    def prox(self, v: Array, step: Numbers = 1.0) -> Array:
        v, step, lam = alike(v, step, self.lam)
        return soft_threshold(v, scale(lam, step))

    def penalized(self, shape: Shape) -> Array:
        return jnp.broadcast_to(self.lam > 0, shape)

    def lambda_max(self, gradient: Array) -> Array:
        gradient, lam = alike(gradient, self.lam)
        return largest(divide(jnp.abs(gradient), finite_part(lam)))


@by_modulus
class ElasticNet(Weighted, Coordinatewise):
    """`sum(lam * (l1_ratio * |x| + (1 - l1_ratio) / 2 * x^2))`.

    `l1_ratio=0` is ridge. No finite strength of it sets a coordinate to zero, so `penalized` and
    `lambda_max` leave such coordinates out.

    >>> ElasticNet(2.0, l1_ratio=0.5).prox(jnp.array([3.0, -0.5])).tolist()
    [1.0, 0.0]
    """

    l1_ratio: Numbers = floats(default=0.5)

    def _violations(self) -> Rules:
        outside = (self.l1_ratio < 0) | (self.l1_ratio > 1)
        return {**super()._violations(), "l1_ratio must lie in [0, 1]": outside}

    def __call__(self, x: Array) -> Array:
        x, lam, ratio = alike(x, self.lam, self.l1_ratio)
        terms = finite_part(lam) * (ratio * jnp.abs(x) + (1 - ratio) / 2 * x * x)
        return infinite_if_moved(exact_sum(terms), lam, x)

    def prox(self, v: Array, step: Numbers = 1.0) -> Array:
        v, step, lam, ratio = alike(v, step, self.lam, self.l1_ratio)
        strength = step * finite_part(lam)
        return pin(soft_threshold(v, strength * ratio) / (1 + strength * (1 - ratio)), lam)

    @promoting()
    def penalized(self, shape: Shape) -> Array:
        return jnp.broadcast_to(self.lam > 0, shape) & jnp.broadcast_to(self.l1_ratio > 0, shape)

    def lambda_max(self, gradient: Array) -> Array:
        gradient, lam, ratio = alike(gradient, self.lam, self.l1_ratio)
        return largest(divide(jnp.abs(gradient), finite_part(lam) * ratio))


@real_only
class Box(Constraint, _Bounded):
    """`lower <= x <= upper`; each bound is a scalar or an array. None or infinity is no bound.

    >>> Box(0.0, 1.0).prox(jnp.array([-1.0, 0.5, 2.0])).tolist()
    [0.0, 0.5, 1.0]
    """

    lower: Numbers = floats()
    upper: Numbers = floats()

    def _violations(self) -> Rules:
        return bound_violations(self.lower, self.upper)

    def contains(self, x: Array) -> Array:
        x, lower, upper = alike(x, self.lower, self.upper)
        return jnp.all((lower <= x) & (x <= upper))

    def prox(self, v: Array, step: Numbers = 1.0) -> Array:
        return clip(*alike(v, self.lower, self.upper))


@real_only
class NonNegative(Constraint, Coordinatewise):
    """`x >= 0`."""

    def contains(self, x: Array) -> Array:
        return jnp.all(x >= 0)

    def prox(self, v: Array, step: Numbers = 1.0) -> Array:
        return jnp.where(v <= 0, 0, v)


@real_only
class BoundedL1(Weighted, _Bounded):
    """`sum(lam * |x|)` subject to `lower <= x <= upper`. Bounds of 0 and None fix a sign.

    >>> BoundedL1(1.0, 0.0, None).prox(jnp.array([3.0, -3.0])).tolist()
    [2.0, 0.0]
    """

    lower: Numbers = floats()
    upper: Numbers = floats()

    @promoting()
    def _violations(self) -> Rules:
        empty = is_pinned(self.lam) & ((self.lower > 0) | (self.upper < 0))
        return {
            **super()._violations(),
            **bound_violations(self.lower, self.upper),
            "the bounds must admit zero where lam is infinite": empty,
        }

    def __call__(self, x: Array) -> Array:
        x, lam, lower, upper = alike(x, self.lam, self.lower, self.upper)
        barrier = nan_where_any(jnp.where((x < lower) | (x > upper), jnp.inf, 0), lower, upper)
        return weighted_sum(lam, jnp.abs(x)) + jnp.sum(barrier.astype(x.dtype))

    def finite_value(self, x: Array) -> Array:
        x, lam = alike(x, self.lam)
        return exact_sum(finite_part(lam) * jnp.abs(x))

    def prox(self, v: Array, step: Numbers = 1.0) -> Array:
        v, step, lam, lower, upper = alike(v, step, self.lam, self.lower, self.upper)
        return pin(clip(soft_threshold(v, step * finite_part(lam)), lower, upper), lam)

    @promoting()
    def penalized(self, shape: Shape) -> Array:
        return jnp.broadcast_to((self.lam > 0) & (self.lower <= 0) & (self.upper >= 0), shape)

    def lambda_max(self, gradient: Array) -> Array:
        gradient, lam, lower, upper = alike(gradient, self.lam, self.lower, self.upper)
        # A bound at zero resists any pull towards it, with no help from lam.
        blocked = jnp.where(gradient > 0, lower >= 0, upper <= 0)
        counted = ~(blocked | (lower > 0) | (upper < 0))
        pull = jnp.abs(gradient) * counted.astype(gradient.dtype)
        return largest(divide(pull, finite_part(lam)))
