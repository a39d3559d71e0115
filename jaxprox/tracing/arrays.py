"""Turning what people pass into JAX arrays, with errors that name the input."""

import math
import operator
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jax.typing import DTypeLike

Numbers: TypeAlias = Any
"""A number, list, NumPy array, pandas object or JAX array going in; a JAX array once stored."""

Shape: TypeAlias = tuple[int, ...]

ArraySpec: TypeAlias = jax.Array | jax.ShapeDtypeStruct
"""An array of which only the shape and dtype are read."""

# On a CPU, JAX adopts a buffer that starts at a multiple of this many bytes, and copies any other.
_ALIGNMENT = 64


def is_traced(tree: Any) -> bool:
    """Whether any leaf is a tracer, so that Python cannot read its value."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_staging() -> bool:
    """Whether operations are being recorded to run later, as inside `jit` or a loop's body."""
    # There even a constant comes out traced. Elsewhere this operation costs next to nothing.
    return is_traced(checkpoint_name(np.False_, "jaxprox"))


def as_real(value: Numbers, name: str) -> Any:
    """`value` as a NumPy or JAX array of booleans, integers or floats, safe from later changes."""
    return own_copy(real_view(value, name))


def own_copy(array: Any) -> Any:
    """`array`, safe from later changes."""
    return array if isinstance(array, jax.Array) else _private_copy(array, array.dtype)


def real_view(value: Numbers, name: str) -> Any:
    """`as_real` without the copy: read it at once, or pass it to `to_device` or `as_floats`."""
    if is_complex(array := view(value, name)):
        raise TypeError(f"{name} is complex, but must be real")
    return array


def view(value: Numbers, name: str) -> Any:
    """`real_view` for a value that may be complex."""
    if isinstance(value, jax.Array):
        return value
    return _stacked(value, name) if is_traced(value) else _as_numpy(value, name)


def _stacked(value: Numbers, name: str) -> jax.Array:
    """Nested lists that hold tracers, as one array."""
    parts = jax.tree.map(lambda v: to_device(v, name) if isinstance(v, np.ndarray) else v, value)
    with jax.numpy_dtype_promotion("standard"):
        return jnp.asarray(parts)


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
        if array.dtype in (object, np.longdouble, np.clongdouble):
            kinds = set(map(type, array.flat)) if array.dtype == object else [array.dtype.type]
            has_parts = any(issubclass(kind, complex | np.complexfloating) for kind in kinds)
            return array.astype(complex if has_parts else float)
        return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a rectangular array of numbers: {error}") from None


def to_device(
    array: np.ndarray | jax.Array,
    name: str,
    dtype: DTypeLike | None = None,
    *,
    minus: np.ndarray | None = None,
) -> jax.Array:
    """`array` as a JAX array of `dtype`, by default its own: the one way in for host data.

    JAX may share a NumPy buffer or read it after the call returns, so it gets a private copy, made
    once. Host data are concrete inside a trace too, and `minus` is subtracted from them before
    they are narrowed. An integer that does not fit raises an error that says `name`.
    """
    if isinstance(array, jax.Array):
        return array if dtype is None else array.astype(dtype)
    dtype = np.dtype(jax.dtypes.canonicalize_dtype(array.dtype if dtype is None else dtype))
    _check_integers_fit(array, dtype, name)
    with jax.ensure_compile_time_eval():
        return jax.device_put(_private_copy(array, dtype, minus))


def _private_copy(
    array: np.ndarray, dtype: np.dtype, minus: np.ndarray | None = None
) -> np.ndarray:
    """A copy that JAX need not copy again."""
    size = math.prod(array.shape) * dtype.itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    copy = memory[start : start + size].view(dtype).reshape(array.shape)
    if minus is None:
        np.copyto(copy, array, casting="unsafe")
    else:
        np.subtract(array, minus, out=copy, casting="unsafe")
    return copy


def _check_integers_fit(array: np.ndarray, dtype: np.dtype, name: str) -> None:
    if dtype.kind not in "iu" or array.dtype.kind not in "iu" or np.can_cast(array.dtype, dtype):
        return
    limits = np.iinfo(dtype)
    for extreme in (int(array.min(initial=0)), int(array.max(initial=0))):
        if not limits.min <= extreme <= limits.max:
            hint = "" if limits.bits == 64 else ", or turn on jax_enable_x64"
            raise ValueError(f"{name}: {extreme} does not fit in {dtype}; use smaller values{hint}")


def as_floats(value: Numbers, name: str) -> jax.Array:
    """`value` as a floating JAX array. Floats keep their width; the rest take JAX's default."""
    if type(value) in (int, float):
        # A Python number stays weakly typed, so that it does not widen float32 data.
        with jax.ensure_compile_time_eval():
            return jnp.asarray(float(value))
    array = real_view(value, name)
    return to_device(array, name, None if is_floating(array) else float)


def as_numbers(value: Numbers, name: str) -> jax.Array:
    """`as_floats` for a value that may be complex, and then stays so."""
    if type(value) is complex:
        with jax.ensure_compile_time_eval():
            return jnp.asarray(value)
    array = value if type(value) in (int, float) else view(value, name)
    return to_device(array, name) if is_complex(array) else as_floats(array, name)


def as_indices(value: Numbers, name: str) -> Any:
    """`value` as an integer array: a tracer if it is traced, a NumPy copy in int64 otherwise."""
    array = real_view(value, name)
    if not jnp.issubdtype(array.dtype, jnp.integer):
        raise TypeError(f"{name} must hold integers, not {array.dtype}")
    # Arithmetic on narrow or unsigned indices would wrap around.
    if is_traced(array):
        return array.astype(int)
    _check_integers_fit(np.asarray(array), np.dtype(np.int64), name)
    return np.array(array, np.int64)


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


def take_in_bounds(values: jax.Array, indices: jax.Array) -> jax.Array:
    """`values[indices]`, without the tests that indices out of range or below zero would need."""
    return values.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def promoted(*arrays: Numbers) -> tuple[jax.Array, ...]:
    """The arrays in the dtype of their sum, also where the caller has made promotion strict."""
    with jax.numpy_dtype_promotion("standard"):
        dtype = jnp.result_type(*arrays)
    return tuple(jnp.asarray(array, dtype) for array in arrays)


def namespace(array: Numbers) -> Any:
    """`jax.numpy` for a JAX array, and NumPy for host data."""
    return jnp if isinstance(array, jax.Array) else np


def cast_floats(tree: Any, dtype: Any) -> Any:
    """`tree` with every real floating array in `dtype`, or in that of its parts."""
    dtype = real_dtype(dtype)

    def cast(leaf: Any) -> Any:
        is_ready = isinstance(leaf, jax.Array) and leaf.dtype == dtype and not leaf.weak_type
        return leaf if is_ready or not is_floating(leaf) else leaf.astype(dtype)

    return jax.tree.map(cast, tree)


def is_floating(leaf: Any) -> bool:
    """Whether `leaf` is an array of real floats."""
    return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating)


def is_complex(leaf: Any) -> bool:
    """Whether `leaf` is a complex array, or the shape and dtype of one."""
    return getattr(getattr(leaf, "dtype", None), "kind", "") == "c"


def holds_complex(tree: Any) -> bool:
    """Whether any leaf is a complex array or number."""
    return any(isinstance(leaf, complex) or is_complex(leaf) for leaf in jax.tree.leaves(tree))


def real_dtype(dtype: DTypeLike) -> np.dtype:
    """That of the parts of a complex `dtype`. Any other is its own."""
    dtype = np.dtype(dtype)
    return np.finfo(dtype).dtype if dtype.kind == "c" else dtype
