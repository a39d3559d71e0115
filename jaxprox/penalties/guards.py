"""Small devices that keep values and derivatives right at zero, at NaN and far from 1."""

import contextlib
import functools
import math
from collections.abc import Iterator
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox.tracing.arrays import Numbers, as_numbers, holds_complex, real_dtype
from jaxprox.tracing.pytree import Pytree

Rules: TypeAlias = dict[str, Array | np.ndarray]
"""What `_violations` returns: for each rule on values, where it is broken."""


def alike(x: Numbers, *values: Numbers) -> tuple[Array, ...]:
    """x, then each of `values` as reals of its precision and, scalars aside, as many axes."""
    x = as_numbers(x, "x")
    check_real(values, "a step or a parameter of the penalty")
    arrays = [jnp.asarray(value, real_dtype(x.dtype)) for value in values]
    return x, *(jnp.array(a, ndmin=x.ndim, copy=False) if a.ndim else a for a in arrays)


@contextlib.contextmanager
def promoting() -> Iterator[None]:
    """JAX's usual promotion, for fields that meet with no x to set their dtype and rank."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


def nan_if_any(result: Array, *inputs: Numbers) -> Array:
    """`result`, or NaN throughout if an input holds one: comparisons and sorts would hide it."""
    flags = (jnp.any(jnp.isnan(value)) for value in inputs)
    return jnp.where(functools.reduce(jnp.logical_or, flags), jnp.nan, result)


def nan_where_any(result: Array, *inputs: Numbers) -> Array:
    """`result`, with NaN in each coordinate where an input has one."""
    return jnp.where(functools.reduce(jnp.logical_or, map(jnp.isnan, inputs)), jnp.nan, result)


def divide(top: Numbers, bottom: Numbers) -> Array:
    """`top / bottom`, but zero, with finite derivatives, where `bottom` is zero."""
    return jnp.where(bottom == 0, 0, top / jnp.where(bottom == 0, 1, bottom))


def quotient(top: Array, bottom: Array) -> Array:
    """`top / bottom`, whose derivatives form no power of `bottom`: that could leave float32."""
    bottom = jnp.where(bottom == 0, 1, bottom)
    # XLA would turn a quotient of quotients into one of products, which could too.
    inverse = 1 / lax.stop_gradient(bottom)
    return (top * inverse) / (bottom * inverse)


def largest(values: Array) -> Array:
    """The largest of zero and `values`. On a CPU `max` alone can drop a NaN."""
    return nan_if_any(jnp.max(values, initial=0), values)


def unit(values: Array, axis: int | None = None) -> Array:
    """A positive constant to divide `values` by, so that their squares stay in range."""
    size = jnp.max(jnp.abs(lax.stop_gradient(values)), axis=axis, initial=0)
    return jnp.where(size > 0, size, 1)


def rounding(x: Array) -> float:
    """A generous bound on the relative error of a sum with a term for each coordinate of x."""
    return 4 * (4 + math.sqrt(x.size)) * float(jnp.finfo(x.dtype).eps)


@jax.custom_jvp
def with_derivatives(value: Array, formula: Array) -> Array:
    """`value`, differentiated to every order as `formula`, which equals it but for rounding."""
    return value


@with_derivatives.defjvp
def _with_derivatives_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return with_derivatives(*primals), tangents[1]


def check_real(value: Numbers, name: str) -> None:
    """Raise if a cast to floats would drop an imaginary part."""
    if holds_complex(value):
        raise TypeError(f"{name} is complex, but must be real")


def check_scalar(owner: Pytree, *names: str) -> None:
    """Raise unless the named fields of `owner` are scalars."""
    for name in names:
        if shape := getattr(owner, name).shape:
            raise ValueError(f"{type(owner).__name__}: {name} must be a scalar, not shape {shape}")


def check_compatible(owner: Pytree, *names: str) -> None:
    """Raise unless the named fields of `owner` broadcast together."""
    shapes = {name: getattr(owner, name).shape for name in names}
    try:
        jnp.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} has shape {shape}" for name, shape in shapes.items())
        raise ValueError(f"{type(owner).__name__}: shapes do not fit together: {listed}") from None
