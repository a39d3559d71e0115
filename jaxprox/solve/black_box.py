"""From a plain function and its `args` to the `BlackBox` that the solvers take."""

import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox.objective.problem import BlackBox
from jaxprox.operators.sparse import Sparse, is_sparse
from jaxprox.solve.layout import Layout, spells_array
from jaxprox.tracing.arrays import is_floating, real_view, to_device
from jaxprox.tracing.closures import hoist, private


def read_black_box(f: Callable, args: tuple, x: Array, layout: Layout) -> BlackBox:
    """f traced as it is now, with the arrays in `args` as its data."""
    if not callable(f):
        raise TypeError(f"f must be a Datafit or a function, not {type(f).__name__}")
    leaves, structure = jax.tree.flatten(jax.tree.map(_as_argument, args, is_leaf=spells_array))
    # Integers, strings and functions may shape the computation, so they are not traced.
    arrays = [leaf for leaf in leaves if _is_data(leaf)]
    data = [to_device(a, "args", x.dtype) if is_floating(a) else private(a) for a in arrays]

    def of_data(x: Array, data: list[Array]) -> Array:
        supply = iter(data)
        args = jax.tree.unflatten(structure, [next(supply) if _is_data(v) else v for v in leaves])
        return _as_objective(f(layout.unpack(x), *args), x.dtype)

    function = hoist(of_data, x, data)
    for position, array in enumerate(data, start=1):
        if _would_wrap(array) and function.reads(position):
            raise ValueError(
                f"an entry of args holds integers from {array.min()} to {array.max()}, which do "
                "not fit in 32 bits. Subtract an offset, renumber them, or set jax_enable_x64"
            )
    return BlackBox(function, data)


def _as_argument(value: Any) -> Any:
    """Numbers as an array, a SciPy sparse matrix as an operator, and anything else as it is."""
    if is_sparse(value):
        return Sparse(value)
    if isinstance(value, jax.Array | str):
        return value
    if not (isinstance(value, float | complex | list) or hasattr(type(value), "__array__")):
        return value
    try:
        # A table's first row shows a column of text at once, however long it is.
        if hasattr(value, "iloc"):
            _as_array(value.iloc[:1])
        return _as_array(value)
    except (TypeError, ValueError):
        if isinstance(value, list):
            raise
        return value


def _as_array(value: Any) -> Any:
    # A real f may well read complex data, such as Fourier samples.
    return np.asarray(value) if np.iscomplexobj(value) else real_view(value, "an entry of args")


def _is_data(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.dtype.kind not in "OUSTMm" and not value.dtype.names
    return isinstance(value, jax.Array)


def _would_wrap(array: Any) -> bool:
    """Whether JAX would change these integers as it narrows them, which it does without a word."""
    if not (isinstance(array, np.ndarray) and array.dtype.kind in "iu" and array.size):
        return False
    limits = np.iinfo(jax.dtypes.canonicalize_dtype(array.dtype))
    return limits.dtype != array.dtype and (array.min() < limits.min or array.max() > limits.max)


def _as_objective(value: Any, dtype: np.dtype) -> Array:
    if not isinstance(value, jax.Array | np.ndarray | numbers.Number):
        raise ValueError(f"f must return a scalar, but returned {type(value).__name__}")
    if shape := np.shape(value):  # type: ignore[arg-type]
        raise ValueError(f"f must return a scalar, but returned shape {shape}")
    return jnp.asarray(real_view(value, "the value of f"), dtype)
