"""From what a user passes to a checked `Problem` on one array of one dtype."""

import math
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox.loop.settings import Settings
from jaxprox.methods import ProxNewton
from jaxprox.methods.base import Method
from jaxprox.objective.datafit import Datafit
from jaxprox.objective.problem import BlackBox, Problem
from jaxprox.operators.sparse import Sparse, is_sparse
from jaxprox.penalties import Penalty, as_penalty
from jaxprox.penalties.tree import PerLeaf
from jaxprox.tracing.arrays import Shape, as_real, cast_floats, is_floating, is_traced
from jaxprox.tracing.closures import hoist
from jaxprox.tracing.pytree import bind

MAX_HISTORY = 1_000_000
"""The largest `max_steps` for which a history is kept."""


class Layout(NamedTuple):
    """How the user's x maps to the solver's array: as it is, or a pytree's leaves end to end."""

    structure: Any
    shapes: tuple[Shape, ...]

    @property
    def is_array(self) -> bool:
        return jax.tree_util.treedef_is_leaf(self.structure) and self.shapes != ((),)

    def pack(self, tree: Any) -> Array:
        if self.is_array:
            return tree
        return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(tree)])

    def unpack(self, x: Array) -> Any:
        if self.is_array:
            return x
        pieces = jnp.split(x, np.cumsum([math.prod(shape) for shape in self.shapes])[:-1])
        leaves = [piece.reshape(shape) for piece, shape in zip(pieces, self.shapes, strict=True)]
        return jax.tree.unflatten(self.structure, leaves)


def read_start(x0: Any) -> tuple[Array, Layout]:
    """x0 as the solver's array, in the dtype of the solve."""
    leaves, structure = jax.tree.flatten(x0, is_leaf=_is_numbers)
    if isinstance(x0, tuple) and not hasattr(x0, "_fields") and _is_numbers(list(x0)):
        leaves, structure = jax.tree.flatten(np.asarray(x0))
    arrays = [as_real(leaf, "x0") for leaf in leaves]
    if sum(array.size for array in arrays) == 0:
        raise ValueError("x0 is empty")
    # Python numbers have no width of their own, and follow the arrays beside them.
    typed = [array for array, leaf in zip(arrays, leaves, strict=True) if hasattr(leaf, "shape")]
    widths = [array.dtype for array in typed if is_floating(array)] or [float]
    dtype = jnp.result_type(*map(jax.dtypes.canonicalize_dtype, widths))
    if jnp.finfo(dtype).bits < 32:
        raise TypeError(f"x0 has dtype {dtype}; a solve needs float32 or float64")
    layout = Layout(structure, tuple(array.shape for array in arrays))
    return layout.pack(jax.tree.unflatten(structure, [a.astype(dtype) for a in arrays])), layout


def read_problem(f: Any, g: Any, args: Any, x: Array, layout: Layout) -> Problem:
    """f and g, checked against x and cast to its dtype."""
    args = args if isinstance(args, tuple) else (args,)
    f = _read_datafit(f, args, x, layout) if isinstance(f, Datafit) else _read_f(f, args, x, layout)
    return cast_floats(Problem(f, _read_penalty(g, x, layout)), x.dtype)


def read_options(
    method: Any, tol: Any, max_steps: Any, history: bool, progress: bool, dtype: Any
) -> tuple[Method, Settings]:
    """The method and the settings, with defaults filled in."""
    method = ProxNewton() if method is None else method
    if not isinstance(method, Method):
        raise TypeError(f"method must be an instance from jaxprox.methods, not {method!r}")
    max_steps = method.default_max_steps if max_steps is None else max_steps
    limit = _read_limit(max_steps)
    if history and is_traced(limit):
        raise TypeError("history=True needs a max_steps that is not traced")
    if history and limit > MAX_HISTORY:
        raise ValueError(f"history=True needs max_steps <= {MAX_HISTORY}, not {max_steps}")
    length = int(limit) if history else None
    tol = None if tol is None else _scalar(tol, "tol").astype(dtype)
    return cast_floats(method, dtype), Settings(tol, limit, length, bool(progress))


def _read_limit(max_steps: Any) -> Any:
    """`max_steps` as an int32. Infinity means the most that fits; NaN is as invalid as -1."""
    limit, xp = _scalar(max_steps, "max_steps"), jnp if is_traced(max_steps) else np
    limit = xp.asarray(limit, float)
    return xp.where(limit >= 0, xp.minimum(limit, 2**30), -1).astype(np.int32)


def _scalar(value: Any, name: str) -> Any:
    array = as_real(value, name)
    if array.shape != ():
        raise ValueError(f"{name} must be one number, but has shape {array.shape}")
    return array


def _is_numbers(node: Any) -> bool:
    """Whether `node` is a list that spells an array, not a pytree of arrays."""
    if not isinstance(node, list) or not node:
        return False
    return all(isinstance(item, numbers.Number) or _is_numbers(item) for item in node)


def _read_datafit(f: Datafit, args: tuple, x: Array, layout: Layout) -> Datafit:
    if args:
        raise TypeError("args go to a plain function; a Datafit already holds its data")
    if not layout.is_array or x.shape != f.x_shape:
        given = layout.shapes[0] if len(layout.shapes) == 1 else layout.shapes
        raise ValueError(
            f"x0 has shape {given}, but A has shape {f.A.shape}, so x needs shape {f.x_shape}"
        )
    return bind(f, x)


def _read_f(f: Any, args: tuple, x: Array, layout: Layout) -> BlackBox:
    if not callable(f):
        raise TypeError(f"f must be a Datafit or a function, not {type(f).__name__}")
    args = jax.tree.map(_as_argument, args, is_leaf=_is_numbers)
    leaves, structure = jax.tree.flatten(args)
    # Integers, strings and functions may shape the computation, so they are not traced.
    data = cast_floats([leaf for leaf in leaves if _is_array(leaf)], x.dtype)
    fixed = tuple(None if _is_array(leaf) else leaf for leaf in leaves)
    return BlackBox(hoist(f, x, data, adapter=_call, key=(layout, structure, fixed)), data)


def _as_argument(value: Any) -> Any:
    """Data as an array, a SciPy sparse matrix as an operator, and anything else as it is."""
    if is_sparse(value):
        return Sparse(value)
    if isinstance(value, jax.Array | str):
        return value
    if not (isinstance(value, float | complex | list) or hasattr(type(value), "__array__")):
        return value
    # A real f may well read complex data, such as Fourier samples.
    return np.asarray(value) if np.iscomplexobj(value) else as_real(value, "an entry of args")


def _is_array(value: Any) -> bool:
    return isinstance(value, jax.Array | np.ndarray)


def _call(f: Callable, key: tuple, x: Array, data: list[Array]) -> Array:
    layout, structure, fixed = key
    supply = iter(data)
    args = jax.tree.unflatten(structure, [next(supply) if v is None else v for v in fixed])
    value = f(layout.unpack(x), *args)
    if not isinstance(value, jax.Array | np.ndarray | numbers.Number):
        raise ValueError(f"f must return a scalar, but returned {type(value).__name__}")
    if shape := np.shape(value):  # type: ignore[arg-type]
        raise ValueError(f"f must return a scalar, but returned shape {shape}")
    return jnp.asarray(as_real(value, "the value of f"), x.dtype)


def _read_penalty(g: Any, x: Array, layout: Layout) -> Penalty:
    """One penalty for an array. For a pytree, one for each leaf or a prefix tree of them."""

    def is_penalty(node: Any) -> bool:
        return node is None or hasattr(node, "prox")

    def fitted(penalty: Any, shape: Shape) -> Penalty:
        penalty = as_penalty(penalty)
        penalty.check_shape(shape)
        return bind(penalty, jax.ShapeDtypeStruct(shape, x.dtype))

    if layout.is_array or g is None:
        return fitted(g, x.shape)
    positions = jax.tree.unflatten(layout.structure, range(len(layout.shapes)))
    given, prefix = jax.tree.flatten(g, is_leaf=is_penalty)
    try:
        subtrees = prefix.flatten_up_to(positions)  # type: ignore[attr-defined]
    except ValueError:
        raise ValueError(f"g has structure {prefix}, but x0 has {layout.structure}") from None
    penalties = [
        fitted(penalty, layout.shapes[position])
        for penalty, subtree in zip(given, subtrees, strict=True)
        for position in jax.tree.leaves(subtree)
    ]
    return PerLeaf(tuple(penalties), layout.shapes)
