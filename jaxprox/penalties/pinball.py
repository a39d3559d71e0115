"""The penalty of quantile regression."""

import jax.numpy as jnp
from jax import Array

from jaxprox.penalties.guards import Rules, alike, divide, largest, nan_where_any
from jaxprox.penalties.moduli import real_only
from jaxprox.penalties.separable import Coordinatewise
from jaxprox.penalties.weights import Weighted, finite_part, infinite_if_moved, pin
from jaxprox.tracing.arrays import Numbers, Shape
from jaxprox.tracing.pytree import floats


@real_only
class Pinball(Weighted, Coordinatewise):
    """`sum(lam * max(quantile * x, (quantile - 1) * x))`.

    Of the residuals, as in `Pinball(0.9).of(lambda x: y - A @ x)`, it is quantile regression.
    A quantile of 1 gives the hinge `max(x, 0)`.

    >>> Pinball(0.75).prox(jnp.array([2.0, 0.5, -2.0])).tolist()
    [1.25, 0.0, -1.75]
    """

    quantile: Numbers = floats()

    def __init__(self, quantile: Numbers, lam: Numbers = 1.0) -> None:
        self._set(lam=lam, quantile=quantile)
        self.__post_init__()

    def _violations(self) -> Rules:
        outside = (self.quantile < 0) | (self.quantile > 1)
        return {**super()._violations(), "quantile must lie in [0, 1]": outside}

    def __call__(self, x: Array) -> Array:
        x, lam, quantile = alike(x, self.lam, self.quantile)
        slope = jnp.where(x > 0, quantile, quantile - 1)
        return infinite_if_moved(jnp.sum(finite_part(lam) * slope * x), lam, x)

    def prox(self, v: Array, step: Numbers = 1.0) -> Array:
        v, step, lam, quantile = alike(v, step, self.lam, self.quantile)
        width = step * finite_part(lam)
        high, low = width * quantile, width * (quantile - 1)
        stopped = (low <= v) & (v <= high) & (width > 0)
        x = jnp.where(stopped, 0, v - jnp.where(v > 0, high, low))
        return pin(nan_where_any(x, high), lam)

    def penalized(self, shape: Shape) -> Array:
        flags = self.lam > 0, self.quantile > 0, self.quantile < 1
        return jnp.all(jnp.stack([jnp.broadcast_to(flag, shape) for flag in flags]), axis=0)

    def lambda_max(self, gradient: Array) -> Array:
        gradient, lam, quantile = alike(gradient, self.lam, self.quantile)
        slope = jnp.where(gradient < 0, quantile, 1 - quantile)
        pull = jnp.abs(gradient) * self.penalized(gradient.shape).astype(gradient.dtype)
        return largest(divide(pull, finite_part(lam) * slope))
