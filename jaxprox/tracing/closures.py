"""Users' functions as pytrees, with the arrays that they close over as leaves.

Left inside a function, an array is baked into the compiled program and hidden from the rule that
differentiates the solution.
"""

import functools
import inspect
import weakref
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun

from jaxprox.tracing import sharding, snapshot
from jaxprox.tracing.arrays import is_traced
from jaxprox.tracing.pytree import Pytree, static


class _Program:
    """A jaxpr that equals any other with the same operations, so that the two share a solver."""

    def __init__(self, jaxpr: Any) -> None:
        self.jaxpr, self._key = jaxpr, _spell_jaxpr(jaxpr)
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, _Program) and self._key == other._key)


def _spell_jaxpr(jaxpr: Any) -> tuple:
    """A hashable description, with variables numbered in order of appearance."""
    numbers: dict[Any, int] = {}

    def spell(atoms: Any) -> tuple:
        return tuple(
            (atom.aval, np.asarray(atom.val).tobytes())
            if isinstance(atom, Literal)
            else (atom.aval, numbers.setdefault(atom, len(numbers)))
            for atom in atoms
        )

    inputs = spell(jaxpr.constvars), spell(jaxpr.invars)
    equations = tuple(
        (eqn.primitive, spell(eqn.invars), spell(eqn.outvars), _spell(tuple(eqn.params.items())))
        for eqn in jaxpr.eqns
    )
    return inputs, equations, spell(jaxpr.outvars)


def _spell(parameter: Any) -> Any:
    """Callbacks, derivative rules and jaxprs that hold arrays equal only themselves."""
    if isinstance(parameter, Jaxpr | ClosedJaxpr) and not getattr(parameter, "consts", ()):
        return _spell_jaxpr(getattr(parameter, "jaxpr", parameter))
    if isinstance(parameter, tuple | list):
        return tuple(map(_spell, parameter))
    return parameter if _is_hashable(parameter) else object()


def _is_hashable(value: Any) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True


class Closure(Pytree):
    """A function traced for fixed shapes and dtypes; `constants` is what it closed over."""

    constants: list[Any]
    program: _Program = static(repr=False)
    outputs: Any = static(repr=False)

    @property
    def jaxpr(self) -> Any:
        return self.program.jaxpr

    def __call__(self, *args: Any) -> Any:
        variables, count = [*self.jaxpr.constvars, *self.jaxpr.invars], len(self.constants)
        inputs = [
            jax.numpy.asarray(value, variable.aval.dtype) if _differs(value, variable) else value
            for value, variable in zip(
                [*self.constants, *jax.tree.leaves(args)], variables, strict=True
            )
        ]

        def evaluate(*inputs: Any) -> list:
            return jaxpr_as_fun(ClosedJaxpr(self.jaxpr, list(inputs[:count])))(*inputs[count:])

        outputs = sharding.call_as_typed(evaluate, [v.aval for v in variables], *inputs)
        return jax.tree.unflatten(self.outputs, outputs)


def _differs(value: Any, variable: Any) -> bool:
    return getattr(value, "dtype", None) != variable.aval.dtype


# Keyed by `id`, since objects that hold arrays are often unhashable.
_traced: dict[int, dict] = {}


def hoist(
    function: Callable, *args: Any, adapter: Callable | None = None, key: Any = ()
) -> Closure:
    """Trace `function` on arrays like `args`, unless nothing that it reads has changed since.

    If given, `adapter(function, key, *args)` is traced in place of `function(*args)`.
    """
    specs = jax.tree.map(_spec, args)
    leaves, structure = jax.tree.flatten(specs)
    signature = (adapter, key, structure, tuple(leaves), jax.config.jax_enable_x64)  # type: ignore[attr-defined]
    cache = _cache_of(function) if _is_hashable(signature) else None
    before = None if cache is None else snapshot.take((function, key))
    if cache and before and signature in cache:
        watched, closure = cache[signature]
        if len(snapshot.common(watched, before)) == len(watched):
            return closure
    call = functools.partial(adapter, function, key) if adapter else functools.partial(function)
    with jax.default_matmul_precision("highest"), sharding.no_mesh():
        closed, outputs = jax.make_jaxpr(call, return_shape=True)(*specs)
    # In new JAX a jaxpr holds its constants, which compilation caches would then keep alive.
    bare = ClosedJaxpr(closed.jaxpr, [np.zeros(())] * len(closed.consts)).jaxpr
    closure = Closure(list(closed.consts), _Program(bare), jax.tree.structure(outputs))
    after = before and snapshot.take((function, key))
    if cache is not None and before and after and not is_traced(closure):
        # What the function itself changes, such as a count of its calls, is no input to it.
        cache[signature] = (snapshot.common(before, after), closure)
    return closure


def _spec(array: Any) -> jax.ShapeDtypeStruct:
    dtype = jax.dtypes.canonicalize_dtype(array.dtype, allow_extended_dtype=True)
    return jax.ShapeDtypeStruct(array.shape, dtype)


def _cache_of(function: Any) -> dict | None:
    # Python makes a new bound method at each access, so its object holds the traces.
    bound = inspect.ismethod(function)
    owner, method = (function.__self__, function.__func__) if bound else (function, None)
    if id(owner) not in _traced:
        try:
            weakref.finalize(owner, _traced.pop, id(owner), None)
        except TypeError:  # Not weakly referable.
            return None
    return _traced.setdefault(id(owner), {}).setdefault(method, {})
