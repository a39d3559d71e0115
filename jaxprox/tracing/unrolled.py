"""Running a trace that a Python loop has made long, with like operations side by side.

XLA would take minutes over hundreds of copies of a few scalar operations, and their derivatives.
"""

import collections
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn, Literal

from jaxprox.tracing import jaxprs, literals, varying
from jaxprox.tracing.interpreter import read_operands
from jaxprox.tracing.literals import Place

# A trace is long from this many equations on. Fewer than this many like ones are left as they are.
_LONG_TRACE, _LEAST_BATCH = 500, 8
# Larger operands would be copied for no gain.
_SMALL_OPERAND = 64
_FLAT = ("stop_gradient", "sign", "floor", "ceil", "round")


class _Row(NamedTuple):
    """A value that is one row of a batch's result."""

    rows: Array
    index: int  # type: ignore[assignment]


def is_long(jaxpr: Any, numbers: dict[Place, Any]) -> bool:
    """Whether `run` is worth while, and may reorder it."""
    if len(jaxpr.eqns) < _LONG_TRACE or jaxpr.effects or varying.inside_shard_map():
        return False
    return all(len(place) == 2 for place in numbers)


def run(closed: Any, numbers: dict[Place, Any], *args: Any) -> list:
    """As `interpreter.run`."""
    jaxpr = jaxprs.opened(closed)
    inputs = [*jaxprs.constants(closed), *args]
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))
    for batch in _batches(jaxpr):
        equations = [jaxpr.eqns[index] for index in batch]
        rows = [read_operands(values, numbers, index, jaxpr.eqns[index].invars) for index in batch]
        apply = jaxprs.as_function(equations[0], jaxpr)
        if len(batch) == 1:
            values.update(zip(equations[0].outvars, apply(*map(_alone, rows[0])), strict=True))
            continue
        columns = zip(zip(*rows, strict=True), equations[0].invars, strict=True)
        stacked = [_stacked(column, atom.aval) for column, atom in columns]
        axes = [None if each is None else 0 for each in stacked]
        inputs = [
            _alone(own) if each is None else each
            for each, own in zip(stacked, rows[0], strict=True)
        ]
        results = jax.vmap(apply, axes, axis_size=len(batch))(*inputs)
        for index, equation in enumerate(equations):
            values.update(zip(equation.outvars, (_Row(a, index) for a in results), strict=True))
    return list(map(_alone, read_operands(values, numbers, literals.OUTPUTS, jaxpr.outvars)))


def _batches(jaxpr: Any) -> list[list[int]]:
    """The equations' positions, in an order that they can run in.

    Derivatives reach a batch's members from the same sources, and reach the result from all or from
    none. Otherwise a member would get a derivative of zero, which an infinite slope turns into NaN.
    """
    depths: dict[Any, int] = {}
    sources = {atom: frozenset([atom]) for atom in (*jaxpr.constvars, *jaxpr.invars)}
    differentiated, nothing = _reaching_the_result(jaxpr), frozenset[Any]()
    alike: dict[tuple, list[int]] = collections.defaultdict(list)
    for index, equation in enumerate(jaxpr.eqns):
        names = list(map(_name, equation.invars))
        depth = 1 + max((depths.get(name, 0) for name in names), default=0)
        origins = tuple(sources.get(name, nothing) for name in names)
        reached = nothing.union(*origins) if _has_a_derivative(equation) else nothing
        for atom in equation.outvars:
            depths[atom], sources[atom] = depth, reached
        uses = tuple(atom in differentiated for atom in equation.outvars)
        alike[depth, _kind(equation) or index, origins, uses].append(index)
    ordered = (alike[key] for key in sorted(alike, key=lambda key: key[0]))
    return [part for each in ordered for part in _whole_or_singly(each)]


def _whole_or_singly(batch: list[int]) -> list[list[int]]:
    return [batch] if len(batch) >= _LEAST_BATCH else [[index] for index in batch]


def _name(atom: Any) -> Any:
    """A literal cannot be hashed."""
    return None if isinstance(atom, Literal) else atom


def _reaching_the_result(jaxpr: Any) -> set:
    """The variables whose derivatives do."""
    found = set(map(_name, jaxpr.outvars))
    for equation in reversed(jaxpr.eqns):
        if _has_a_derivative(equation) and found.intersection(equation.outvars):
            found.update(map(_name, equation.invars))
    return found


def _has_a_derivative(equation: JaxprEqn) -> bool:
    types: list[Any] = [atom.aval for atom in equation.outvars]
    is_float = any(jnp.issubdtype(getattr(each, "dtype", bool), jnp.inexact) for each in types)
    return is_float and not any(each.primitive.name in _FLAT for each in _with_inner(equation))


def _with_inner(equation: JaxprEqn) -> list[JaxprEqn]:
    bodies = jaxprs.inner_jaxprs(list(equation.params.values()))
    return [equation, *(each for body in bodies for each in jaxprs.all_equations(body))]


def _kind(equation: JaxprEqn) -> Hashable | None:
    """What equations share if one `vmap` can do for all; None if this must run alone."""
    types: list[Any] = [atom.aval for atom in equation.invars]
    if not all(_is_plain(each.primitive.name) for each in _with_inner(equation)):
        return None
    if not types or any(getattr(each, "size", np.inf) > _SMALL_OPERAND for each in types):
        return None
    if not all(isinstance(each.dtype, np.dtype) for each in types):
        return None
    try:
        return equation.primitive, frozenset(equation.params.items()), tuple(types)
    except TypeError:
        return None


def _is_plain(name: str) -> bool:
    """Under `vmap` a branch would run whether or not it is taken, and a callback might refuse."""
    return name == "jit" or (name not in ("cond", "while") and hasattr(jax.lax, f"{name}_p"))


def _alone(value: Any) -> Any:
    if isinstance(value, _Row):
        return jax.lax.index_in_dim(value.rows, value.index, keepdims=False)
    return value


def _stacked(column: tuple, aval: Any) -> Array | None:
    """One operand of each equation in a batch, with each source read once; None if shared."""
    if all(each is column[0] for each in column):
        return None
    if not any(isinstance(each, _Row | Array) for each in column):
        numbers = np.array(column, aval.dtype)
        is_shared = len({each.tobytes() for each in numbers}) == 1
        return None if is_shared else jnp.asarray(numbers)
    starts: dict[int, int] = {}
    parts, positions, length = [], [], 0
    for each in column:
        source, index = each if isinstance(each, _Row) else (each, 0)
        if id(source) not in starts:
            parts.append(
                source if isinstance(each, _Row) else jnp.asarray(source, aval.dtype)[None]
            )
            starts[id(source)], length = length, length + len(parts[-1])
        positions.append(starts[id(source)] + index)
    joined = jnp.concatenate(parts)
    return joined if positions == list(range(length)) else joined[np.array(positions)]
