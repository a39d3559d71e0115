"""Solving on a mesh whose axes are `Explicit`, which is `jax.make_mesh`'s default in new JAX.

There, each sum over a sharded axis must name the sharding of its result. The solvers instead leave
that to the compiler, as on `Auto` axes.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax
from jax.sharding import PartitionSpec

from jaxprox.tracing.varying import inside_shard_map


def partitioned_automatically(function: Callable, *args: Any) -> Any:
    """`function(*args)` with every explicit axis automatic, and its outputs then replicated."""
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(args)]
    for mesh in (jax.sharding.get_abstract_mesh(), *meshes):
        if mesh.explicit_axes:
            with jax.sharding.use_abstract_mesh(mesh):
                automatic = jax.sharding.auto_axes(
                    function, axes=mesh.explicit_axes, out_sharding=PartitionSpec()
                )
                return automatic(*args)
    return function(*args)


def no_mesh() -> AbstractContextManager:
    """A context in which a trace does not tie itself to the caller's mesh, `shard_map`'s aside."""
    if inside_shard_map():
        return nullcontext()
    return jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ()))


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
