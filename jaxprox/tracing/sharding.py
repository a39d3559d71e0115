"""Solving on a mesh whose axes are `Explicit`, which is `jax.make_mesh`'s default in new JAX.

There, each sum over a sharded axis must name the sharding of its result. The solvers instead leave
that to the compiler, as on `Auto` axes.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax
from jax.sharding import AbstractMesh, PartitionSpec

from jaxprox.tracing.varying import inside_shard_map


def partitioned_automatically(function: Callable, *args: Any) -> Any:
    """`function(*args)` with every explicit axis automatic, and its outputs then replicated."""
    context = jax.sharding.get_abstract_mesh()
    mesh = context if context.explicit_axes else explicit_mesh(args)
    if mesh is None:
        return function(*args)
    with jax.sharding.use_abstract_mesh(mesh):
        axes, replicated = mesh.explicit_axes, PartitionSpec()
        return jax.sharding.auto_axes(function, axes=axes, out_sharding=replicated)(*args)


def explicit_mesh(tree: Any) -> AbstractMesh | None:
    """The mesh with explicit axes on which an array in `tree` lies, if there is one."""
    arrays = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]
    meshes = (jax.typeof(array).sharding.mesh for array in arrays)
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def tracing_on(mesh: AbstractMesh | None) -> AbstractContextManager:
    """A context in which a trace is tied to `mesh` or to none, unless `shard_map` has set one."""
    if inside_shard_map():
        return nullcontext()
    return jax.sharding.use_abstract_mesh(AbstractMesh((), ()) if mesh is None else mesh)


def call_as_typed(function: Callable, types: list, *args: Any) -> Any:
    """`function(*args)`, for a trace that closed over explicitly sharded arrays of these types."""
    for mesh in (aval.sharding.mesh for aval in types):
        if mesh.explicit_axes and jax.sharding.get_abstract_mesh().auto_axes:
            specs = tuple(aval.sharding.spec for aval in types)
            explicit = jax.sharding.explicit_axes(
                function, axes=mesh.explicit_axes, in_sharding=specs
            )
            return explicit(*args)
    return function(*args)
