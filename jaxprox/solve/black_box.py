"""From a plain function or a model, and its `args`, to the forms that the solvers take."""

import functools
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox.losses.pairs import loss_on_pairs
from jaxprox.objective.datafit import Datafit
from jaxprox.objective.functions import BlackBox, ModelFit
from jaxprox.operators.sparse import Sparse, is_sparse
from jaxprox.solve.layout import Layout, spells_array
from jaxprox.tracing.arrays import Shape, is_complex, is_floating, real_view, to_device, view
from jaxprox.tracing.closures import hoist, private
from jaxprox.tracing.pairs import in_width_of, to_pairs
from jaxprox.tracing.pytree import bind


def read_black_box(
    f: Callable | None, args: tuple, x: Array, layout: Layout, has_aux: bool
) -> BlackBox:
    """f traced as it is now, with the arrays in `args` as its data. None is zero."""
    f = _no_smooth_term if f is None else f
    if not callable(f):
        raise TypeError(f"f must be a Datafit or a function, not {type(f).__name__}")
    read = functools.partial(real_view, name="the value of f")
    return _traced(_checked(f, "f", (), read, x.dtype, has_aux), args, x, layout)


def read_model_fit(f: Datafit, args: tuple, x: Array, layout: Layout, has_aux: bool) -> ModelFit:
    """A datafit with its model traced likewise. Complex predictions become pairs of reals."""

    def read(value: Any) -> Any:
        value = view(value, "the value of the model")
        return to_pairs(jnp.asarray(value)) if is_complex(value) or has_complex_data else value

    has_complex_data = f.loss._has_complex_data
    model = _checked(f.A, "the model", f.loss.shape, read, x.dtype, has_aux)
    traced = _traced(model, args, x, layout)
    gives_pairs = traced.function.jaxpr.outvars[0].aval.shape != f.loss.shape
    return ModelFit(loss_on_pairs(f.loss, x) if gives_pairs else bind(f.loss, x), traced)


def _no_smooth_term(*_: Any) -> float:
    return 0.0


def _traced(function: Callable, args: tuple, x: Array, layout: Layout) -> BlackBox:
    leaves, structure = jax.tree.flatten(jax.tree.map(_as_argument, args, is_leaf=spells_array))
    # Integers, strings and functions may shape the computation, so they are not traced.
    arrays = [leaf for leaf in leaves if _is_data(leaf)]
    data = [to_device(a, "args", x.dtype) if is_floating(a) else private(a) for a in arrays]
    data = in_width_of(x.dtype, data) if layout.complex_at else data

    def of_data(x: Array, data: list[Array]) -> tuple[Array, Any]:
        supply = iter(data)
        args = jax.tree.unflatten(structure, [next(supply) if _is_data(v) else v for v in leaves])
        return function(layout.unpack(x), *args)

    closure = hoist(of_data, x, data)
    for position, array in enumerate(data, start=1):
        if _would_wrap(array) and closure.reads(position):
            raise ValueError(
                f"an entry of args holds integers from {array.min()} to {array.max()}, which do "
                "not fit in 32 bits. Subtract an offset, renumber them, or set jax_enable_x64"
            )
    return BlackBox(closure, data)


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
            view(value.iloc[:1], "an entry of args")
        return view(value, "an entry of args")
    except (TypeError, ValueError):
        if isinstance(value, list):
            raise
        return value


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


def _checked(
    function: Callable, name: str, shape: Shape, read: Callable, dtype: np.dtype, has_aux: bool
) -> Callable:
    """`function`, whose value has this shape, as one that `read`s that; and its aux or None."""

    def call(*args: Any) -> tuple[Array, Any]:
        try:
            output = function(*args)
        except jax.errors.TracerArrayConversionError as error:
            error.add_note(
                f"jaxprox: {name} cannot be differentiated, since it uses NumPy. Write it in "
                "jax.numpy, or call it through jax.pure_callback with a jax.custom_vjp."
            )
            raise
        if has_aux and not (isinstance(output, tuple | list) and len(output) == 2):
            raise ValueError(f"with has_aux=True, {name} must return a pair (value, aux)")
        value, aux = output if has_aux else (output, None)
        _check_output(value, name, shape)
        return jnp.asarray(read(value), dtype), aux

    return call


def _check_output(value: Any, name: str, shape: Shape) -> None:
    wanted = f"predictions of the loss's shape {shape}" if shape else "a scalar"
    if not isinstance(value, jax.Array | np.ndarray | numbers.Number):
        is_pair = isinstance(value, tuple) and len(value) == 2
        hint = "; for a pair (value, aux), call minimize with has_aux=True" if is_pair else ""
        raise ValueError(f"{name} must return {wanted}, but returned {type(value).__name__}{hint}")
    if (found := np.shape(value)) != shape:  # type: ignore[arg-type]
        raise ValueError(f"{name} must return {wanted}, but returned shape {found}")
