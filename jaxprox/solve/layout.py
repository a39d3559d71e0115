"""From the user's x, which may be a pytree, to the solver's one array and back."""

import math
import numbers
from collections.abc import Iterable
from typing import Any, NamedTuple, TypeVar

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from jaxprox.tracing import sharding
from jaxprox.tracing.arrays import Shape, is_complex, is_floating, own_copy, real_dtype, view
from jaxprox.tracing.pairs import complex_dtype, from_pairs, paired_shape, to_pairs
from jaxprox.tracing.pytree import Pytree

T = TypeVar("T", bound=Pytree)


class Layout(NamedTuple):
    """How the user's x maps to the solver's array: as it is, or a pytree's leaves end to end.

    A complex array goes in as its pairs of reals.
    """

    structure: PyTreeDef
    shapes: tuple[Shape, ...]
    """Those of the leaves that are unknowns."""
    others: tuple[tuple[int, Any], ...] = ()
    """The leaves that only pass through, each with its position among all the leaves."""
    complex_at: tuple[int, ...] = ()
    """The positions, among the unknowns, of those that are complex."""

    @property
    def real_shapes(self) -> tuple[Shape, ...]:
        """The `shapes` that the solver sees."""
        shapes = enumerate(self.shapes)
        return tuple(paired_shape(own) if at in self.complex_at else own for at, own in shapes)

    @property
    def is_array(self) -> bool:
        return jax.tree_util.treedef_is_leaf(self.structure) and self.shapes != ((),)

    def pack(self, tree: Any) -> Array:
        leaves = [_pairs(leaf) if is_complex(leaf) else leaf for leaf in jax.tree.leaves(tree)]
        return leaves[0] if self.is_array else _end_to_end(leaves)

    def unpack(self, x: Array) -> Any:
        shapes = self.real_shapes
        chex.assert_size(x, sum(map(math.prod, shapes)))
        if self.is_array:
            return from_pairs(x) if self.complex_at else x
        pieces = jnp.split(x, np.cumsum([math.prod(shape) for shape in shapes])[:-1])
        leaves = [piece.reshape(shape) for piece, shape in zip(pieces, shapes, strict=True)]
        for at in self.complex_at:
            leaves[at] = from_pairs(leaves[at], self.shapes[at])
        return self.tree_of(leaves)

    def tree_of(self, unknowns: Iterable[Any]) -> Any:
        """The user's pytree, with these values in place of the unknowns."""
        leaves = list(unknowns)
        for position, leaf in self.others:
            leaves.insert(position, leaf)
        return jax.tree.unflatten(self.structure, leaves)

    def without_others(self) -> "Layout":
        """With None for what passes through, which `jit` could neither take nor return."""
        return self._replace(others=tuple((position, None) for position, _ in self.others))


@jax.jit
def _pairs(z: Array) -> Array:
    return sharding.partitioned_automatically(to_pairs, z)


@jax.jit
def _end_to_end(leaves: list[Array]) -> Array:
    def join(*leaves: Array) -> Array:
        return jnp.concatenate([jnp.ravel(leaf) for leaf in leaves])

    return sharding.partitioned_automatically(join, *leaves)


def read_start(x0: Any) -> tuple[Array, Layout]:
    """x0 as the solver's array, in the dtype of the solve. NumPy's arrays are copied."""
    leaves, structure = jax.tree.flatten(x0, is_leaf=spells_array)
    if isinstance(x0, tuple) and not hasattr(x0, "_fields") and spells_array(list(x0)):
        leaves, structure = jax.tree.flatten(np.asarray(x0))
    leaves, others = _set_apart(leaves)
    arrays = [own_copy(view(leaf, "x0")) for leaf in leaves]
    if sum(array.size for array in arrays) == 0:
        raise ValueError("x0 is empty")
    # Python numbers have no width of their own, and follow the arrays beside them.
    typed = [array for array, leaf in zip(arrays, leaves, strict=True) if hasattr(leaf, "shape")]
    dtype = widest_float(typed)
    if jnp.finfo(dtype).bits < 32:
        raise TypeError(f"x0 has dtype {dtype}; a solve needs float32 or float64")
    complex_at = tuple(at for at, array in enumerate(arrays) if is_complex(array))
    layout = Layout(structure, tuple(array.shape for array in arrays), others, complex_at)
    arrays = [a.astype(complex_dtype(dtype) if is_complex(a) else dtype) for a in arrays]
    return layout.pack(arrays), layout


def with_others_of(x0: Any, found: T) -> T:
    """A result or state from compiled code, with the leaves that only pass through put in its x."""
    leaves, structure = jax.tree.flatten(x0, is_leaf=spells_array)
    if not (others := _set_apart(leaves)[1]):
        return found
    x = Layout(structure, (), others).tree_of(jax.tree.leaves(found.x))  # type: ignore[attr-defined]
    return found._replace(x=x)


def _set_apart(leaves: list) -> tuple[list, tuple[tuple[int, Any], ...]]:
    """The unknowns, and the other leaves by position. If none holds numbers, all are unknowns."""
    unknowns = list(filter(_holds_numbers, leaves))
    if not unknowns:
        return leaves, ()
    return unknowns, tuple(entry for entry in enumerate(leaves) if not _holds_numbers(entry[1]))


def _holds_numbers(leaf: Any) -> bool:
    """False for a function, a string, a flag, a mask or a random key."""
    if isinstance(leaf, jax.Array | np.ndarray | np.bool_):
        return not (jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key) or leaf.dtype == bool)
    spelled = isinstance(leaf, numbers.Number | list | range) or hasattr(type(leaf), "__array__")
    return spelled and not isinstance(leaf, bool)


def widest_float(arrays: Iterable[Any]) -> np.dtype:
    """The widest dtype of the floats and complex parts in `arrays`; without any, JAX's default."""
    dtypes = [real_dtype(a.dtype) for a in arrays if is_floating(a) or is_complex(a)]
    dtypes = dtypes or [np.dtype(float)]
    return np.dtype(jax.dtypes.canonicalize_dtype(max(dtypes, key=lambda dtype: dtype.itemsize)))


def spells_array(node: Any) -> bool:
    """Whether `node` is a list that spells an array, not a pytree of arrays."""
    if not isinstance(node, list) or not node:
        return False
    return all(isinstance(item, numbers.Number) or spells_array(item) for item in node)
