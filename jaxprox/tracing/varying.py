"""Solving inside `jax.shard_map`, where a value's type says along which mesh axes it varies.

Along an axis that x varies on, each device has a problem of its own. Along the others, devices
share one problem and take the same steps. Outside `shard_map` nothing here does anything.
"""

from typing import Any, TypeAlias, TypeVar

import jax

T = TypeVar("T")

Axes: TypeAlias = frozenset[str]


def inside_shard_map() -> bool:
    """Whether some axis of the mesh is in the user's hands."""
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def axes_of(tree: Any) -> Axes:
    """The axes along which any array in `tree` varies."""
    leaves = jax.tree.leaves(tree) if inside_shard_map() else []
    traced = [leaf for leaf in leaves if isinstance(leaf, jax.core.Tracer)]
    return frozenset().union(*(axes_of_type(jax.typeof(leaf)) for leaf in traced))


def axes_of_type(aval: Any) -> Axes:
    """The axes along which a value of this abstract type varies."""
    return aval.manual_axis_type.varying if hasattr(aval, "manual_axis_type") else aval.vma


def along(axes: Axes, tree: T) -> T:
    """`tree` with the same values, each typed as varying along at least `axes`."""

    def widen(leaf: Any) -> Any:
        missing = tuple(sorted(axes - axes_of(leaf), key=str))
        if hasattr(jax.lax, "pcast"):
            return jax.lax.pcast(leaf, missing, to="varying")
        return jax.lax.pvary(leaf, missing)  # type: ignore[attr-defined]

    return jax.tree.map(widen, tree) if axes else tree


def like(model: Any, tree: T) -> T:
    """`tree` typed as varying wherever `model` does, as a tangent or cotangent of it must be."""
    return along(axes_of(model), tree)


def summed_like(model: Any, value: jax.Array) -> jax.Array:
    """`value` summed over the devices that share `model`."""
    shared = tuple(sorted(axes_of(value) - axes_of(model), key=str))
    return jax.lax.psum(value, shared) if shared else value
