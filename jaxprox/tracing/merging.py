"""Merging a solver's arithmetic on single numbers into few kernels, which changes no value.

XLA compiles a kernel for each number that a loop keeps, and repeats in every one the arithmetic
that they share. Only a reduction can have several results. So a trace is cut into *phases*: each
ends where arrays need a number that was worked out in it, and its numbers leave by one reduction.
"""

import collections
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn, Var, jaxpr_as_fun

from jaxprox.tracing import jaxprs

# A number that takes up to this many operations may as well be worked out wherever it is used.
_CHEAP = 3
# XLA gives each of these a kernel rather than repeat it.
_NEVER_REPEATED = {"div", "exp", "log", "log1p", "pow", "rem", "rsqrt", "sqrt"}
_CONTROL_FLOW = {"cond", "platform_index", "scan", "while"}
_BODIES = {"body_jaxpr", "branches", "jaxpr"}
_LOWEST = {
    np.dtype(bool): False,
    np.dtype("int32"): -(2**31),
    np.dtype("int64"): -(2**63),
    np.dtype("float32"): -np.inf,
    np.dtype("float64"): -np.inf,
}
# A shorter trace has little to gain, and XLA may compile a loop of that size as a single kernel.
_FEW_EQUATIONS = 40


def with_merged_kernels(function: Callable) -> Callable:
    """`function`, which takes and returns pytrees of arrays, and is never differentiated."""

    @functools.wraps(function)
    def run(*args: Any) -> Any:
        # On a mesh, a value's type says where it lives, and one reduction has one such type.
        if not jax.sharding.get_abstract_mesh().empty:
            return function(*args)
        trace, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
        outputs = jaxpr_as_fun(_merged(trace, {}))(*jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return run


def _merged(trace: Any, done: dict[int, Any]) -> Any:
    """`done` keeps a body that is called twice as one object, which JAX then lowers once."""
    if id(trace) not in done:
        jaxpr = jaxprs.opened(trace)
        equations = [_with_merged_bodies(each, done) for each in _live_equations(jaxpr)]
        outputs = jaxpr.outvars
        if len(equations) > _FEW_EQUATIONS and not jaxpr.effects:
            equations, outputs = _in_phases(equations, outputs)
        jaxpr = jaxpr.replace(eqns=equations, outvars=outputs)
        done[id(trace)] = jaxprs.with_constants(jaxpr, jaxprs.constants(trace))
    return done[id(trace)]


def _with_merged_bodies(equation: JaxprEqn, done: dict[int, Any]) -> JaxprEqn:
    name, params = equation.primitive.name, equation.params
    if name not in _CONTROL_FLOW and not (name == "jit" and _has_control_flow(params["jaxpr"])):
        return equation
    bodies = {key: params[key] for key in _BODIES.intersection(params)}
    return equation.replace(params=params | jax.tree.map(lambda body: _merged(body, done), bodies))


def _has_control_flow(trace: Any) -> bool:
    return any(each.primitive.name in _CONTROL_FLOW for each in jaxprs.all_equations(trace))


def _live_equations(jaxpr: Any) -> list[JaxprEqn]:
    """Those that an output or an effect depends on. XLA could not drop the others once merged."""
    needed, live = set(_variables(jaxpr.outvars)), []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or not needed.isdisjoint(equation.outvars):
            live.append(equation)
            needed.update(_variables(equation.invars))
    return live[::-1]


def _variables(atoms: Sequence) -> list[Var]:
    """`atoms` without the literals."""
    return [atom for atom in atoms if isinstance(atom, Var)]


def _in_phases(equations: list[JaxprEqn], outputs: Sequence) -> tuple[list[JaxprEqn], list]:
    """The same computation, and the variables that now hold its outputs."""
    phases, results = _schedule(equations, outputs)
    merged: list[JaxprEqn] = []
    copies: dict[Var, Var] = {}

    def copied(atoms: Sequence) -> list:
        return [copies.get(atom, atom) if isinstance(atom, Var) else atom for atom in atoms]

    for phase in sorted(phases):
        merged += [each.replace(invars=copied(each.invars)) for each in phases[phase]]
        for numbers in _in_groups(list(results[phase])):
            copies.update((number, Var(number.aval)) for number in numbers)
            copy = _copying(*(number.aval.dtype for number in numbers))
            merged.append(copy.replace(invars=numbers, outvars=copied(numbers)))
    return merged, copied(outputs)


def _in_groups(numbers: list) -> list[list]:
    """Those that can share a reduction, which XLA refuses if it has floats of two widths."""
    wide = [each for each in numbers if each.aval.dtype == np.float64]
    is_mixed = any(each.aval.dtype == np.float32 for each in numbers)
    groups = (wide, [each for each in numbers if each not in wide]) if is_mixed else (numbers,)
    return [group for group in groups if len(group) > 1]


def _schedule(equations: list[JaxprEqn], outputs: Sequence) -> tuple[dict, dict]:
    """For each phase, the equations that can run by then, and the numbers that it leaves."""
    phases: dict[int, list[JaxprEqn]] = collections.defaultdict(list)
    results: dict[int, dict[Var, None]] = collections.defaultdict(dict)
    phase_of, cost = collections.Counter[Var](), collections.Counter[Var]()

    def leave(variables: list[Var], before: float, cheap: int = _CHEAP) -> None:
        for each in variables:
            if cost[each] > cheap and phase_of[each] < before:
                results[phase_of[each]][each] = None

    for equation in equations:
        inputs, own = _variables(equation.invars), _cost_as_arithmetic(equation)
        waits = [phase_of[each] + (own is None and cost[each] > _CHEAP) for each in inputs]
        phase = max(waits, default=0)
        phases[phase].append(equation)
        leave(inputs, before=phase)
        unshared = [cost[each] for each in inputs if phase_of[each] == phase]
        for each in equation.outvars:
            phase_of[each] = phase
            cost[each] = 0 if own is None or not inputs else min(own + sum(unshared), _CHEAP + 1)
    # An output has no other kernel to be worked out in. Those of one operation are often alike.
    leave(_variables(outputs), before=np.inf, cheap=1)
    return phases, results


def _cost_as_arithmetic(equation: JaxprEqn) -> int | None:
    """None unless it only combines single numbers."""
    name, atoms = equation.primitive.name, (*equation.outvars, *equation.invars)
    if name in _CONTROL_FLOW or not all(map(_is_a_number, atoms)):
        return None
    if name != "jit":
        return _CHEAP + 1 if name in _NEVER_REPEATED else int(name != "convert_element_type")
    costs: list = list(map(_cost_as_arithmetic, equation.params["jaxpr"].eqns))
    return None if None in costs else sum(costs)


def _is_a_number(atom: Any) -> bool:
    return getattr(atom.aval, "shape", None) == () and atom.aval.dtype in _LOWEST


@functools.cache
def _copying(*dtypes: np.dtype) -> JaxprEqn:
    numbers = (jax.ShapeDtypeStruct((), dtype) for dtype in dtypes)
    return jax.make_jaxpr(jax.jit(_copy_together))(*numbers).eqns[0]


def _copy_together(*numbers: Array) -> tuple[Array, ...]:
    """Each is the greater of itself and the least value there is. XLA does not see through that."""
    lowest = tuple(np.array(_LOWEST[each.dtype], each.dtype) for each in numbers)
    pairs = tuple(
        jax.lax.pad(jax.lax.reshape(number, (1,)), low, [(0, 1, 0)])
        for number, low in zip(numbers, lowest, strict=True)
    )
    return jax.lax.reduce(pairs, lowest, lambda a, b: tuple(map(jax.lax.max, a, b)), (0,))
