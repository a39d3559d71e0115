"""Negative log-likelihoods of generalised linear models, without their constants."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxprox.losses.base import Elementwise, promoting


class Logistic(Elementwise):
    """`log(1 + e^u) - y u`, for labels or probabilities y in [0, 1]."""

    @promoting
    def terms(self, u: Array) -> Array:
        # Each branch is the whole function, so every derivative is right at zero (with `abs` and
        # `maximum` they are not), and neither cancels when the label is predicted confidently.
        positive = u > 0
        softened = jnp.log1p(jnp.exp(jnp.where(positive, -u, u)))
        return softened + jnp.where(positive, 1 - self.y, -self.y) * u

    def _violations(self) -> dict[str, Any]:
        rule = "y must be in [0, 1]; convert -1/+1 labels with (y + 1) / 2"
        return {**super()._violations(), rule: (self.y < 0) | (self.y > 1)}


class Poisson(Elementwise):
    """`e^u - y u`, for counts y with mean `e^u`."""

    @promoting
    def terms(self, u: Array) -> Array:
        return jnp.exp(u) - self.y * u

    def _violations(self) -> dict[str, Any]:
        return {**super()._violations(), "the counts y must not be negative": self.y < 0}


class Gamma(Elementwise):
    """`u + y e^-u`, for positive y with mean `e^u`."""

    @promoting
    def terms(self, u: Array) -> Array:
        return u + self.y * jnp.exp(-u)

    def _violations(self) -> dict[str, Any]:
        return {**super()._violations(), "y must be positive": self.y <= 0}
