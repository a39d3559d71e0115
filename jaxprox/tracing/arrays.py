"""Turning what people pass into JAX arrays, with errors that name the input."""

import operator
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

Numbers: TypeAlias = Any
"""A number, list, NumPy array, pandas object or JAX array going in; a JAX array once stored."""

Shape: TypeAlias = tuple[int, ...]

ArraySpec: TypeAlias = jax.Array | jax.ShapeDtypeStruct
"""An array of which only the shape and dtype are read."""


def is_traced(tree: Any) -> bool:
    """Whether any leaf is a tracer, so that Python cannot read its value."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def as_real(value: Numbers, name: str) -> Any:
    """`value` as a NumPy or JAX array of booleans, integers or floats."""
    if not isinstance(value, jax.Array):
        value = jnp.asarray(value) if is_traced(value) else _as_numpy(value, name)
    if jnp.issubdtype(value.dtype, jnp.complexfloating):
        raise TypeError(f"{name} is complex; only real numbers are supported")
    return value


def _as_numpy(value: Numbers, name: str) -> np.ndarray:
    try:
        array = np.asarray(value)
        if array.dtype.kind in "USMm":
            raise TypeError(f"its dtype is {array.dtype}")
        if np.ma.is_masked(value):
            array = np.where(value.mask, np.nan, array)
        # pandas gives objects for mixed or nullable columns, and its NA has no float value.
        if array.dtype == object and hasattr(value, "isna"):
            array = np.where(value.isna(), np.nan, array)
        if array.dtype in (object, np.longdouble):
            return array.astype(float)
        return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a rectangular array of numbers: {error}") from None


def as_floats(value: Numbers, name: str) -> jax.Array:
    """`value` as a floating JAX array. Floats keep their width; the rest take JAX's default."""
    array = as_real(value, name)
    if not jnp.issubdtype(array.dtype, jnp.floating):
        array = array.astype(jnp.result_type(float))
    if isinstance(array, jax.Array):
        return array
    with jax.ensure_compile_time_eval():
        # A Python number stays weakly typed, so that it does not widen float32 data.
        return jnp.asarray(float(value)) if type(value) in (int, float) else jax.device_put(array)


def as_indices(value: Numbers, name: str) -> Any:
    """`value` as an integer array: a tracer if it is traced, NumPy's otherwise."""
    array = as_real(value, name)
    if not jnp.issubdtype(array.dtype, jnp.integer):
        raise TypeError(f"{name} must hold integers, not {array.dtype}")
    # Arithmetic on narrow or unsigned indices would wrap around.
    return (array if is_traced(array) else np.asarray(array)).astype(int)


def as_shape(value: Any, name: str, ranks: tuple[int, ...]) -> Shape:
    """`value`, an integer or several, as a tuple of positive integers with a length in `ranks`."""
    try:
        shape = tuple(map(operator.index, value if np.iterable(value) else [value]))
    except TypeError:
        raise TypeError(f"{name} must be given as concrete integers, not {value!r}") from None
    if len(shape) not in ranks or min(shape) < 1:
        count = " or ".join(map(str, ranks))
        raise ValueError(f"{name} must be {count} positive integer(s), not {value!r}")
    return shape


def check_broadcasts(array: Numbers, name: str, shape: Shape, target: str = "x") -> None:
    """Raise unless `array` broadcasts to `shape` without enlarging it."""
    own = jnp.shape(array)
    pairs = zip(reversed(own), reversed(shape), strict=False)
    if len(own) > len(shape) or any(size not in (1, wanted) for size, wanted in pairs):
        raise ValueError(f"{name} has shape {own}, which does not fit {target} of shape {shape}")


def per_row(values: jax.Array, like: jax.Array) -> jax.Array:
    """`values`, one for each row of the vector or matrix `like`, shaped to broadcast against it."""
    return values if like.ndim == 1 else values[:, None]


def cast_floats(tree: Any, dtype: Any) -> Any:
    """`tree` with every floating array in `dtype`."""
    return jax.tree.map(lambda leaf: leaf.astype(dtype) if is_floating(leaf) else leaf, tree)


def is_floating(leaf: Any) -> bool:
    """Whether `leaf` is an array of floats."""
    return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating)
