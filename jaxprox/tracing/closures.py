"""Users' functions as pytrees, with the arrays that they close over as leaves.

Left inside a function, an array is baked into the compiled program and hidden from the rule that
differentiates the solution. Nothing short of running a function shows what it reads, so each solve
traces it afresh, and equal traces share a compiled solver.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun
from jax.sharding import AbstractMesh
from jax.tree_util import PyTreeDef

from jaxprox.tracing import jaxprs, sharding, varying
from jaxprox.tracing.arrays import ArraySpec
from jaxprox.tracing.fingerprint import fingerprint
from jaxprox.tracing.pytree import Pytree, static

_solve_axes = contextvars.ContextVar[varying.Axes]("solve_axes", default=frozenset())


class _Program:
    """A jaxpr that equals any other with the same operations, so that the two share a solver."""

    def __init__(self, jaxpr: Jaxpr) -> None:
        self.jaxpr, self._key = jaxpr, fingerprint(jaxpr)
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, _Program) and self._key == other._key)


class Closure(Pytree):
    """A function traced for fixed shapes and dtypes; `constants` is what it closed over."""

    constants: list[Array]
    program: _Program = static(repr=False)
    outputs: PyTreeDef = static(repr=False)

    @property
    def jaxpr(self) -> Any:
        return self.program.jaxpr

    @property
    def output_axes(self) -> varying.Axes:
        """The mesh axes along which the function's results vary."""
        return frozenset().union(*(varying.axes_of_type(atom.aval) for atom in self.jaxpr.outvars))

    def reads(self, position: int) -> bool:
        """Whether the function uses this leaf of its arguments."""
        used = [*self.jaxpr.outvars, *(atom for eqn in self.jaxpr.eqns for atom in eqn.invars)]
        return self.jaxpr.invars[position] in [a for a in used if not isinstance(a, Literal)]

    def __call__(self, *args: Any) -> Any:
        types = [variable.aval for variable in (*self.jaxpr.constvars, *self.jaxpr.invars)]
        values, count = [*self.constants, *jax.tree.leaves(args)], len(self.constants)
        inputs = [_as_type(value, aval) for value, aval in zip(values, types, strict=True)]

        def evaluate(*inputs: Any) -> list:
            outputs = jaxpr_as_fun(ClosedJaxpr(self.jaxpr, list(inputs[:count])))(*inputs[count:])
            # Older JAX returns a constant output as a literal, which has no arithmetic.
            return [each if isinstance(each, Array) else jnp.asarray(each) for each in outputs]

        return jax.tree.unflatten(self.outputs, sharding.call_as_typed(evaluate, types, *inputs))


def _as_type(value: Any, aval: Any) -> Array:
    if getattr(value, "dtype", None) != aval.dtype:
        value = jnp.asarray(value, aval.dtype)
    return varying.along(varying.axes_of_type(aval), value)


@contextlib.contextmanager
def hoisting_for(x: Array) -> Iterator[None]:
    """Within this, `hoist` types arguments and results as varying across devices where x does."""
    token = _solve_axes.set(varying.axes_of(x))
    try:
        yield
    finally:
        _solve_axes.reset(token)


def hoist(function: Callable, *args: Any) -> Closure:
    """Trace `function` on arrays like `args`."""
    axes = _solve_axes.get()
    examples = jax.tree.map(lambda array: _example(array, axes), args)
    closure = _trace(function, examples, axes, mesh=None)
    if (mesh := sharding.explicit_mesh(closure.constants)) is not None:
        # To differentiate a product with a sharded constant, JAX needs both factors on its mesh.
        closure = _trace(function, examples, axes, mesh)
    if axes and (crossed := axes & jaxprs.collective_axes(closure.jaxpr)):
        raise ValueError(
            f"each device along mesh axis {min(crossed)!r} has its own problem and takes its own "
            "steps, so f and g cannot communicate along it. To share one problem, give every "
            "device the same x0, g and options, and return a value that is summed over the axis"
        )
    return closure


def _trace(
    function: Callable, examples: tuple, axes: varying.Axes, mesh: AbstractMesh | None
) -> Closure:
    # JAX would answer from its cache for a function object that it has seen before.
    def fresh(*args: Any) -> Any:
        return varying.along(axes, function(*args))

    with jax.default_matmul_precision("highest"), sharding.tracing_on(mesh):
        closed, outputs = jax.make_jaxpr(fresh, return_shape=True)(*examples)
        if any(map(jaxprs.hides_arrays, closed.eqns)):
            inlined = functools.partial(jaxprs.run_inlined, closed)
            closed = jax.make_jaxpr(inlined)(*jax.tree.leaves(examples))
        # In new JAX a jaxpr holds its constants, which compilation caches would then keep alive.
        program = _Program(ClosedJaxpr(closed.jaxpr, [np.zeros(())] * len(closed.consts)).jaxpr)
    return Closure(list(map(private, closed.consts)), program, jax.tree.structure(outputs))


def private(array: Any) -> Any:
    """`array`, copied unless it is JAX's: a solve may read it after the call returns."""
    return array if isinstance(array, jax.Array) else np.array(array)


def _example(array: ArraySpec, axes: varying.Axes) -> ArraySpec:
    dtype: Any = jax.dtypes.canonicalize_dtype(array.dtype, allow_extended_dtype=True)
    if not varying.inside_shard_map():
        return jax.ShapeDtypeStruct(array.shape, dtype)
    # How a `ShapeDtypeStruct` is told its varying axes differs between versions of JAX.
    return varying.along(axes | varying.axes_of(array), jnp.zeros(array.shape, dtype))
