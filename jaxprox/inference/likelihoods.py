"""Each loss as a statistical model: its dispersion, and its likelihood with all the constants.

Weights are precisions, as in weighted least squares and statsmodels' `var_weights`.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln, logsumexp

from jaxprox import losses
from jaxprox.losses import Elementwise, Loss
from jaxprox.tracing.arrays import per_row

# Tweedie's series is summed over this many terms on each side of its largest: 8 widths or more.
_SERIES_REACH = 32


class Likelihood(NamedTuple):
    value: Array
    """Its logarithm; NaN for a loss that has none."""
    dispersion: Array
    """The factor on the inverse Hessian."""
    samples: Array


class _Samples(NamedTuple):
    """Arrays like y, which hold harmless numbers where the weight is zero."""

    y: Array
    u: Array
    """With the offset."""
    weights: Array
    present: Array

    @classmethod
    def of(cls, loss: Elementwise, u: Array) -> "_Samples":
        if (offset := loss._added_offset()) is not None:
            u = u + (per_row(offset, u) if offset.ndim == 1 else offset)
        weights = jnp.ones_like(u) * (1 if loss.weights is None else per_row(loss.weights, u))
        present = weights != 0
        y, u, weights = (jnp.where(present, each, 1) for each in (loss.y, u, weights))
        return cls(y, u, weights, present)

    def total(self, terms: Array) -> Array:
        return jnp.sum(jnp.where(self.present, terms, 0))


def likelihood_of(loss: Loss, u: Array, df: Array) -> Likelihood:
    """At the predictions u of a fit with `df` degrees of freedom."""
    one = jnp.ones_like(df)
    if not isinstance(loss, Elementwise):
        present = jnp.ones(len(u), bool) if loss.weights is None else loss.weights != 0
        value = -loss(u) if has_likelihood(loss) else jnp.nan * one
        return Likelihood(value, one, jnp.sum(present, dtype=u.dtype))
    data, dispersion = _Samples.of(loss, u), one
    samples = jnp.sum(data.present, dtype=u.dtype)
    if (squares := _pearson_squares(loss, data)) is not None:
        dispersion = data.total(data.weights * squares) / jnp.where(
            samples > df, samples - df, jnp.nan
        )
    if not has_likelihood(loss):
        return Likelihood(jnp.nan * one, dispersion, samples)
    terms = _LOG_DENSITIES[type(loss)](loss, data, dispersion)
    return Likelihood(data.total(terms), dispersion, samples)


def has_likelihood(loss: Loss) -> bool:
    """By exact type, since a subclass may have other terms."""
    return type(loss) in (*_LOG_DENSITIES, losses.Multinomial, losses.Cox)


def _pearson_squares(loss: Elementwise, data: _Samples) -> Array | None:
    """The squared residuals over the variance function, if the loss leaves the dispersion open."""
    if isinstance(loss, losses.Squared):
        return (data.y - data.u) ** 2
    if not isinstance(loss, losses.Gamma | losses.Tweedie):
        return None
    power = getattr(loss, "power", 2)
    return (data.y - jnp.exp(data.u)) ** 2 * jnp.exp(-power * data.u)


def _normal(loss: Loss, data: _Samples, dispersion: Array) -> Array:
    """At the variance that maximises it, which unlike `dispersion` makes no allowance for df."""
    squares = data.total(data.weights * (data.y - data.u) ** 2)
    variance = squares / data.total(jnp.ones_like(data.y))
    return -(jnp.log(2 * math.pi * variance / data.weights) + 1) / 2


def _binomial(loss: Loss, data: _Samples, dispersion: Array) -> Array:
    y, u, weights, _ = data
    constant = jnp.where((y > 0) & (y < 1), gammaln(1 + y) + gammaln(2 - y), 0)
    return -weights * (y * jax.nn.softplus(-u) + (1 - y) * jax.nn.softplus(u) + constant)


def _poisson(loss: Loss, data: _Samples, dispersion: Array) -> Array:
    y, u, weights, _ = data
    return weights * (y * u - jnp.exp(u) - gammaln(y + 1))


def _negative_binomial(loss: losses.NegativeBinomial, data: _Samples, dispersion: Array) -> Array:
    y, u, weights, _ = data
    size, log_odds = 1 / loss.dispersion, u + jnp.log(loss.dispersion)
    ways = gammaln(y + size) - gammaln(size) - gammaln(y + 1)
    return weights * (ways - y * jax.nn.softplus(-log_odds) - size * jax.nn.softplus(log_odds))


def _gamma(loss: Loss, data: _Samples, dispersion: Array) -> Array:
    y, u, weights, _ = data
    shape = weights / dispersion
    return shape * (jnp.log(shape * y) - u - y * jnp.exp(-u)) - gammaln(shape) - jnp.log(y)


def _tweedie(loss: losses.Tweedie, data: _Samples, dispersion: Array) -> Array:
    """For a Poisson number of Gamma claims, which is a power between 1 and 2."""
    y, u, weights, _ = data
    power, scale = jnp.broadcast_to(loss.power, y.shape), dispersion / weights
    exponent = y * jnp.exp((1 - power) * u) / (1 - power) - jnp.exp((2 - power) * u) / (2 - power)
    constant = jnp.where(y > 0, _log_series(jnp.where(y > 0, y, 1), power, scale), 0)
    return jnp.where((power > 1) & (power < 2), exponent / scale + constant, jnp.nan)


def _log_series(y: Array, power: Array, scale: Array) -> Array:
    """The part of Tweedie's log density that is free of the mean: a sum over the count of claims.

    The terms form a smooth bell, so where that is wide, every few of them give the same sum.
    """
    shape = (2 - power) / (power - 1)
    rate = shape * jnp.log(y / (power - 1)) - (1 + shape) * jnp.log(scale) - jnp.log(2 - power)
    likeliest = jnp.round(y ** (2 - power) / (scale * (2 - power)))
    stride = jnp.maximum(jnp.floor(jnp.sqrt(likeliest * (power - 1)) / 2), 1)
    first = jnp.maximum(likeliest - _SERIES_REACH * stride, 1)

    def log_term(position: Array) -> Array:
        claims = jax.lax.stop_gradient(first + position * stride)
        return claims * rate - gammaln(claims + 1) - gammaln(claims * shape)

    terms = jax.vmap(log_term)(jnp.arange(2 * _SERIES_REACH + 1, dtype=y.dtype))
    return logsumexp(terms, axis=0) + jnp.log(jax.lax.stop_gradient(stride) / y)


_LOG_DENSITIES: dict[type, Callable[[Any, _Samples, Array], Array]] = {
    losses.Squared: _normal,
    losses.MultiSquared: _normal,
    losses.Logistic: _binomial,
    losses.Poisson: _poisson,
    losses.NegativeBinomial: _negative_binomial,
    losses.Gamma: _gamma,
    losses.Tweedie: _tweedie,
}
