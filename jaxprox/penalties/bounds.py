"""Lower and upper bounds on each coordinate."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox.penalties.guards import Rules, nan_where_any, promoting
from jaxprox.tracing.arrays import Numbers


def fill_missing(bound: Numbers, infinity: float) -> Numbers:
    """`bound` with `infinity` for each None, which NumPy would read as NaN."""
    if bound is None:
        return infinity
    if isinstance(bound, list | tuple):
        return [fill_missing(entry, infinity) for entry in bound]
    if isinstance(bound, Array) or (entries := np.asarray(bound)).dtype != object:
        return bound
    missing = np.vectorize(lambda entry: entry is None, otypes=[bool])(entries)
    return np.where(missing, infinity, entries) if missing.any() else bound


@promoting()
def bound_violations(lower: Array, upper: Array) -> Rules:
    return {
        "lower must not be above upper": lower > upper,
        "lower must not be +inf, nor upper -inf": (lower == jnp.inf) | (upper == -jnp.inf),
    }


def clip(v: Array, lower: Array, upper: Array) -> Array:
    """Unlike `jnp.clip`, whose derivative on a bound is a half, this gives a projector."""
    clipped = jnp.where(v <= lower, lower, jnp.where(v >= upper, upper, v))
    return nan_where_any(clipped, lower, upper)
