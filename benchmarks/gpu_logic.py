"""Run on the CPU what a program would do on a GPU, and count what would slow it there.

On a GPU the host waits for the device at each test of a loop whose trip count the compiler does not
know, and at each branch. This interprets a trace one operation at a time, with the GPU's side of
every `lax.platform_dependent`. It says nothing about time.
"""

import collections
import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

# A product with fewer entries than this is with something other than the data.
_LEAST_MATRIX = 1000
_CALLED = ("jaxpr", "call_jaxpr", "call")


class _Value(NamedTuple):
    array: Any
    known: bool
    """Whether it follows from constants alone, so that the compiler has it."""


@dataclasses.dataclass
class Tally:
    waits: int = 0
    work: collections.Counter = dataclasses.field(default_factory=collections.Counter)
    """The multiplications in matrix products and FFTs, by the bits of their floats."""
    crowding: float = 0.0
    """The greatest share of a large scattered sum's terms that take turns at one place."""

    @property
    def float32_share(self) -> float:
        return self.work[32] / max(self.work.total(), 1)


def run_as_on_a_gpu(function: Callable, *args: Any) -> tuple[Any, Tally]:
    """`function(*args)`, and its tally."""
    trace, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    tally = Tally()
    outputs = _run(trace, [_Value(leaf, False) for leaf in jax.tree.leaves(args)], tally)
    return jax.tree.unflatten(jax.tree.structure(shapes), [each.array for each in outputs]), tally


def _run(trace: Any, inputs: Sequence[_Value], tally: Tally) -> list[_Value]:
    jaxpr, constants = getattr(trace, "jaxpr", trace), getattr(trace, "consts", [])
    values = dict(zip(jaxpr.constvars, (_Value(each, True) for each in constants), strict=True))
    values |= zip(jaxpr.invars, inputs, strict=True)

    def read(atom: Any) -> _Value:
        return _Value(atom.val, True) if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        rule = _RULES.get(equation.primitive.name, _plain)
        outputs = rule(equation, [read(atom) for atom in equation.invars], tally)
        values |= zip(equation.outvars, outputs, strict=True)
    return [read(atom) for atom in jaxpr.outvars]


def _plain(equation: Any, inputs: list[_Value], tally: Tally) -> list[_Value]:
    primitive, params = equation.primitive, equation.params
    if called := [
        params[name] for name in _CALLED if name in params and primitive.name != "reduce"
    ]:
        return _run(called[0], inputs, tally)
    _note_work(equation, tally)
    if primitive.name == "scatter-add" and inputs[1].array.size >= _LEAST_MATRIX:
        places = np.asarray(inputs[1].array)[..., 0].ravel()
        counts = np.bincount(places[places < len(inputs[0].array)], minlength=1)
        tally.crowding = max(tally.crowding, counts.max() / places.size)
    outputs = primitive.bind(*(each.array for each in inputs), **params)
    known = all(each.known for each in inputs)
    return [_Value(each, known) for each in (outputs if primitive.multiple_results else [outputs])]


def _note_work(equation: Any, tally: Tally) -> None:
    if equation.primitive.name not in ("dot_general", "fft"):
        return
    operand = max((atom.aval for atom in equation.invars), key=lambda aval: aval.size)
    if operand.size < _LEAST_MATRIX:
        return
    if equation.primitive.name == "fft":
        work = operand.size * math.log2(operand.size)
    else:
        (summed, _), _ = equation.params["dimension_numbers"]
        terms = math.prod(equation.invars[0].aval.shape[axis] for axis in summed)
        work = equation.outvars[0].aval.size * terms
    tally.work[jnp.finfo(operand.dtype).bits] += work


def _while(equation: Any, inputs: list[_Value], tally: Tally) -> list[_Value]:
    params = equation.params
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    carry, tests = inputs[second:], []
    while True:
        (goes_on,) = _run(params["cond_jaxpr"], inputs[:first] + carry, tally)
        tests.append(goes_on.known)
        if not goes_on.array:
            break
        carry = _run(params["body_jaxpr"], inputs[first:second] + carry, tally)
    tally.waits += 0 if all(tests) else len(tests)
    return [_Value(each.array, False) for each in carry]


def _scan(equation: Any, inputs: list[_Value], tally: Tally) -> list[_Value]:
    params = equation.params
    first, kept = _constants_and_carried(equation)
    carry, rows = [_Value(each.array, False) for each in inputs[first : first + kept]], []
    order = slice(None, None, -1 if params["reverse"] else 1)
    for index in range(params["length"])[order]:
        items = [_Value(each.array[index], False) for each in inputs[first + kept :]]
        outputs = _run(params["jaxpr"], inputs[:first] + carry + items, tally)
        carry = [_Value(each.array, False) for each in outputs[:kept]]
        rows.append([each.array for each in outputs[kept:]])
    return carry + [_Value(jnp.stack(column), False) for column in zip(*rows[order], strict=True)]


def _constants_and_carried(scan: Any) -> tuple[int, int]:
    """How many of a scan's inputs are constants, and how many are carried.

    JAX's versions record this differently. In all, only what is scanned over or stacked has
    another shape inside the body.
    """

    def unchanged(outside: Sequence[Any], inside: Sequence[Any]) -> int:
        return sum(a.aval.shape == b.shape for a, b in zip(outside, inside, strict=True))

    body = scan.params["jaxpr"]
    carried = unchanged(scan.outvars, body.out_avals)
    return unchanged(scan.invars, body.in_avals) - carried, carried


def _cond(equation: Any, inputs: list[_Value], tally: Tally) -> list[_Value]:
    index = inputs[0]
    tally.waits += not index.known
    outputs = _run(equation.params["branches"][int(index.array)], inputs[1:], tally)
    return [_Value(each.array, each.known and index.known) for each in outputs]


def _platform_index(equation: Any, inputs: list[_Value], tally: Tally) -> list[_Value]:
    choices = enumerate(equation.params["platforms"])
    index = next(index for index, names in choices if names is None or "cuda" in names)
    return [_Value(jnp.int32(index), True)]


_RULES = {"while": _while, "scan": _scan, "cond": _cond, "platform_index": _platform_index}
