"""Telling whether two traces compute the same thing, and so may share a compiled solver.

A fingerprint is a nested tuple. What cannot be compared equals only itself, which at worst costs a
compilation.
"""

import dataclasses
import functools
import hashlib
import types
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from jaxprox.tracing import jaxprs, varying

# A custom rule may call its own function, so rules are followed only as far as Newton's method and
# the solution's first derivative go.
_DERIVATIVE_ORDER = 2

# JAX hands back the same jaxpr for each call of a jitted function, `jax.numpy`'s among them.
_known: weakref.WeakKeyDictionary[Any, dict[int, Hashable]] = weakref.WeakKeyDictionary()


def fingerprint(jaxpr: Any, order: int = _DERIVATIVE_ORDER) -> Hashable:
    """The operations of `jaxpr`, and those of its custom derivatives up to `order`."""
    numbers: dict[Any, int] = {}

    def numbered(atoms: Any) -> tuple:
        return tuple(
            (atom.aval, np.asarray(atom.val).tobytes())
            if isinstance(atom, Literal)
            else (atom.aval, numbers.setdefault(atom, len(numbers)))
            for atom in atoms
        )

    inputs = numbered([*jaxpr.constvars, *jaxpr.invars])
    equations = tuple(
        (eqn.primitive, numbered(eqn.invars), numbered(eqn.outvars), _operation(eqn, jaxpr, order))
        for eqn in jaxpr.eqns
    )
    return inputs, equations, numbered(jaxpr.outvars)


class _Same:
    """Equal for one very object. Holding it keeps its id from being reused."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.value is other.value


def _operation(equation: JaxprEqn, within: Any, order: int) -> Hashable:
    """What sets `equation` apart from others of its primitive."""
    if derivative := _CUSTOM_DERIVATIVES.get(equation.primitive.name):
        rule = _rule(derivative, equation, within, order) if order else None
        return _parameter(equation.params["call_jaxpr"], 0), rule
    return tuple(
        (name, _callback(value) if name in ("callback", "policy") else _parameter(value, order))
        for name, value in equation.params.items()
    )


def _parameter(value: Any, order: int) -> Hashable:
    if isinstance(value, Jaxpr | ClosedJaxpr):
        return _inner(value, order)
    if isinstance(value, tuple | list):
        return tuple(_parameter(item, order) for item in value)
    return _array(value) if isinstance(value, np.ndarray) else _plain(value)


def _inner(jaxpr: Any, order: int) -> Hashable:
    by_order = _known.setdefault(jaxpr, {})
    if order not in by_order:
        by_order[order] = fingerprint(getattr(jaxpr, "jaxpr", jaxpr), order)
    return by_order[order], tuple(map(_array, getattr(jaxpr, "consts", ())))


def _array(array: Any) -> Hashable:
    """An array that is baked into the program. JAX's cannot change; NumPy's can."""
    if isinstance(array, jax.Array):
        return _Same(array)
    array = np.asarray(array)
    return array.shape, array.dtype, hashlib.sha256(array.tobytes()).digest()


def _plain(value: Any) -> Hashable:
    try:
        hash(value)
    except TypeError:
        return _Same(value)
    # Python holds 1, 1.0 and True equal, and so 0.0 and -0.0.
    return value.hex() if isinstance(value, float) else (value, isinstance(value, bool))


def _rule(derivative: Callable, equation: JaxprEqn, within: Any, order: int) -> Hashable:
    """A custom derivative is a new Python object in each trace, so compare what it computes."""
    primal = equation.params["call_jaxpr"]
    if derivative is _backward and equation.params["symbolic_zeros"] and _has_loop(primal):
        # Such is an ODE solver's adjoint. It refuses to move some inputs, and after a refusal JAX
        # can no longer use the rule for the others.
        return equation.params["bwd"].debug_info.func_src_info
    variables = jaxprs.variables_read(equation)
    closed_over = equation.invars[: equation.params["num_consts"]]
    moving = [
        position
        for position, variable in enumerate(variables)
        if _is_inexact(variable) and variable not in closed_over
    ]
    call = jaxprs.as_function(equation, within)

    def differentiated(*inputs: Any) -> Any:
        def of_moving(*values: Any) -> list:
            moved = dict(zip(moving, values, strict=True))
            outputs = call(*(moved.get(*entry) for entry in enumerate(inputs[:count])))
            return [output for output in outputs if jnp.issubdtype(output.dtype, jnp.inexact)]

        return derivative(of_moving, [inputs[position] for position in moving], inputs[count:])

    count = len(variables)
    outputs = list(filter(_is_inexact, equation.outvars))
    seeds = outputs if derivative is _backward else [variables[position] for position in moving]
    try:
        traced = jax.make_jaxpr(differentiated)(*(_example(v.aval) for v in [*variables, *seeds]))
    except Exception:
        # The rule refuses, and the solver may never need it or may move other inputs. On an
        # identity it is only a guard against differentiating.
        return object() if primal.eqns else "refuses"
    return fingerprint(traced.jaxpr, order - 1), tuple(map(_array, traced.consts))


def _has_loop(jaxpr: Any) -> bool:
    return any(equation.primitive.name == "while" for equation in jaxprs.all_equations(jaxpr))


def _is_inexact(variable: Any) -> bool:
    return jnp.issubdtype(variable.aval.dtype, jnp.inexact)


def _example(aval: Any) -> Any:
    if varying.inside_shard_map():
        return varying.along(varying.axes_of_type(aval), jnp.zeros(aval.shape, aval.dtype))
    return aval


def _forward(function: Callable, primals: list, tangents: tuple) -> Any:
    return jax.jvp(function, primals, list(tangents))


def _backward(function: Callable, primals: list, cotangents: tuple) -> Any:
    outputs, pull_back = jax.vjp(function, *primals)
    return outputs, pull_back(list(cotangents))


_CUSTOM_DERIVATIVES = {"custom_jvp_call": _forward, "custom_vjp_call": _backward}


def _callback(value: Any, enclosing: tuple = ()) -> Hashable:
    """A function that runs on the host, by its code and the very objects that it refers to.

    It reads those objects as it runs, so their contents do not matter here.
    """
    if any(value is outer for outer in enclosing):
        return [value is outer for outer in enclosing].index(True)
    parts = _parts_of_callable(value)
    if parts is None:
        return _plain(value)
    return tuple(_callback(part, (*enclosing, value)) for part in parts)


def _parts_of_callable(value: Any) -> tuple | None:
    if type(value) is tuple:
        return value
    if isinstance(value, functools.partial):
        return value.func, value.args, tuple(value.keywords.items())
    # JAX wraps a callback in new objects, functions and dictionaries at each call.
    from_jax = callable(value) and str(getattr(value, "__module__", "")).startswith("jax.")
    if from_jax and dataclasses.is_dataclass(value) and not isinstance(value, type):
        return type(value), *(getattr(value, field.name) for field in dataclasses.fields(value))
    if not isinstance(value, types.FunctionType):
        return None
    try:
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
    except ValueError:  # A variable that is not yet assigned.
        return None
    cells = [tuple(c.items()) if from_jax and type(c) is dict else c for c in cells]
    keywords = tuple((value.__kwdefaults__ or {}).items())
    return value.__code__, value.__globals__, value.__defaults__, keywords, *cells
