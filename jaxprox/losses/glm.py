"""Negative log-likelihoods of generalised linear models, without their constants."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.losses.base import RealElementwise, promoting
from jaxprox.tracing.arrays import Numbers
from jaxprox.tracing.pytree import floats


@jax.custom_jvp
def _softplus(negative: Array) -> Array:
    return jnp.log1p(jnp.exp(negative))


# Autodiff's own derivatives would take several kernels more at each place that uses them.
_softplus.defjvps(lambda tangent, _, negative: jax.lax.logistic(negative) * tangent)


class Logistic(RealElementwise):
    """`log(1 + e^u) - y u`, for labels or probabilities y in [0, 1]."""

    @promoting
    def terms(self, u: Array) -> Array:
        # Each branch is the whole function, so every derivative is right at zero (with `abs` and
        # `maximum` they are not), and neither cancels when the label is predicted confidently.
        positive = u > 0
        softened = _softplus(jnp.where(positive, -u, u))
        return softened + (positive.astype(u.dtype) - self.y) * u

    def _violations(self) -> dict[str, Any]:
        rule = "y must be in [0, 1]; convert -1/+1 labels with (y + 1) / 2"
        return {**super()._violations(), rule: (self.y < 0) | (self.y > 1)}


class Poisson(RealElementwise):
    """`e^u - y u`, for counts y with mean `e^u`."""

    @promoting
    def terms(self, u: Array) -> Array:
        return jnp.exp(u) - self.y * u

    def _violations(self) -> dict[str, Any]:
        return {**super()._violations(), "the counts y must not be negative": self.y < 0}


class Gamma(RealElementwise):
    """`u + y e^-u`, for positive y with mean `e^u`."""

    @promoting
    def terms(self, u: Array) -> Array:
        return u + self.y * jnp.exp(-u)

    def _violations(self) -> dict[str, Any]:
        return {**super()._violations(), "y must be positive": self.y <= 0}


class NegativeBinomial(RealElementwise):
    """`(y + 1 / dispersion) log(1 + dispersion e^u) - y u`, up to a constant.

    The counts y have mean `e^u` and variance `mean + dispersion * mean^2`. The constant depends on
    `dispersion`, so values of this loss do not tell which dispersion fits best.
    """

    dispersion: Numbers = floats()

    @promoting
    def terms(self, u: Array) -> Array:
        # As in `Logistic`, each branch is the whole function, arranged so that it does not cancel.
        log_dispersion = jnp.log(self.dispersion)
        log_odds = u + log_dispersion
        large = log_odds > 0
        softened = jnp.log1p(jnp.exp(jnp.where(large, -log_odds, log_odds)))
        # For a large count, the constant `y log(dispersion)` would take the loss's digits.
        removed = jnp.where(self.dispersion * self.y > 1, log_dispersion, 0)
        linear = jnp.where(
            large,
            log_odds / self.dispersion + self.y * (log_dispersion - removed),
            -self.y * (u + removed),
        )
        return (self.y + 1 / self.dispersion) * softened + linear

    def _prepare(self) -> None:
        super()._prepare()
        self._fit_to_y("dispersion")

    def _violations(self) -> dict[str, Any]:
        outside = (self.dispersion <= 0) | (self.dispersion == jnp.inf)
        return {
            **super()._violations(),
            "the counts y must not be negative": self.y < 0,
            "dispersion must be positive and finite; for none, use Poisson": outside,
        }


class Tweedie(RealElementwise):
    """Half the deviance of y with mean `e^u` and a variance proportional to `mean^power`.

    A power of 1 is Poisson's model and 2 the Gamma; between them y is positive or exactly zero, as
    insurance claims are. Outside that range the loss is nonconvex. No distribution has a power
    strictly between 0 and 1.
    """

    power: Numbers = floats()

    @promoting
    def terms(self, u: Array) -> Array:
        # Each form is given harmless numbers where the other applies, lest its derivative be NaN.
        y, power = self.y, jnp.broadcast_to(self.power, u.shape)
        rest = y <= 0
        positive = _half_deviance(jnp.where(rest, 0, u), jnp.where(rest, 1, y), power)
        others = _half_deviance_up_to_zero(jnp.where(rest, u, 0), y, jnp.where(rest, power, 0))
        return jnp.where(rest, others, positive)

    def majorant(self, u: Array) -> Array:
        return jnp.maximum(self.curvature(u), self._weighted(type(self)._least_curvature, u))

    def _least_curvature(self, u: Array) -> Array:
        """For a nonconvex loss, the curvature's expectation, as in Fisher's scoring."""
        convex = (self.power >= 1) & (self.power <= 2)
        return jnp.where(convex, 0, jnp.exp((2 - self.power) * u))

    def _prepare(self) -> None:
        super()._prepare()
        self._fit_to_y("power")

    def _violations(self) -> dict[str, Any]:
        y, power = self.y, self.power
        impossible = ((power > 0) & (power < 1)) | (abs(power) == jnp.inf)
        return {
            **super()._violations(),
            "power must be finite, and at most 0 or at least 1": impossible,
            "y must be positive for a power of 2 or more": (y <= 0) & (power >= 2),
            "y must not be negative for a power of 1 or more": (y < 0) & (power >= 1),
        }


def _half_deviance(u: Array, y: Array, power: Array) -> Array:
    """For positive y. It is zero at `u = log(y)`, so no large constant takes the loss's digits."""
    gap = u - jnp.log(y)
    return y ** (2 - power) * (_growth(2 - power, gap) - _growth(1 - power, gap))


def _half_deviance_up_to_zero(u: Array, y: Array, power: Array) -> Array:
    """For `y <= 0`, which a power below 2 allows."""
    is_poisson = power == 1
    rate = jnp.where(is_poisson, 1, 1 - power)
    # An overflow times a y of zero would be NaN.
    highest = jnp.where(y == 0, math.log(float(jnp.finfo(u.dtype).max)) / 2, jnp.inf)
    natural_parameter = jnp.where(is_poisson, u, jnp.exp(jnp.minimum(rate * u, highest)) / rate)
    return jnp.exp((2 - power) * u) / (2 - power) - y * natural_parameter


def _growth(rate: Array, t: Array) -> Array:
    """`(e^(rate t) - 1) / rate`, with its limit and that limit's derivatives at a rate of zero."""
    z, still = rate * t, rate == 0
    # The derivative of `expm1` is its value plus one, which cancels far below zero.
    grown = jnp.where(z < -1, jnp.exp(z) - 1, jnp.expm1(z))
    return jnp.where(still, t * (1 + z / 2 + z**2 / 6), grown / jnp.where(still, 1, rate))
