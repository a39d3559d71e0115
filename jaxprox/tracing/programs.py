"""Sharing one program among the traces that compute the same thing, their numbers aside.

A function's scalars are first compiled in, where XLA makes the most of them. Once it comes back
with other values, they are passed as data.
"""

import dataclasses
import itertools
import threading
import weakref
from collections.abc import Hashable
from typing import Any

import jax.numpy as jnp
from jax.extend.core import Jaxpr, Literal, jaxpr_as_fun

from jaxprox.tracing import interpreter, jaxprs, literals, unrolled
from jaxprox.tracing.fingerprint import fingerprint
from jaxprox.tracing.literals import Place


class Trace:
    """The first jaxpr with a fingerprint, which stands for the later ones.

    Whether it still can depends on the moment. So JAX's caches know it by identity alone.
    """

    def __init__(self, jaxpr: Jaxpr, key: Hashable) -> None:
        self.jaxpr, self.key, self.hash = jaxpr, key, hash(key)
        self.numbers = literals.numbers_in(jaxpr)
        self._variable_places: list[frozenset[Place]] = []

    def changed_in(self, numbers: dict[Place, Literal]) -> frozenset[Place]:
        return frozenset(
            place
            for place, own in self.numbers.items()
            if own is not numbers[place]
            and literals.as_bytes(own) != literals.as_bytes(numbers[place])
        )

    def places_covering(self, changed: frozenset[Place]) -> frozenset[Place]:
        """Places to fill from data: a set that has served before, or else a wider one."""
        for places in self._variable_places:
            if changed <= places:
                return places
        places = changed.union(self._likely_to_change(), *self._variable_places)
        self._variable_places.append(places)
        return places

    def _likely_to_change(self) -> list[Place]:
        """The floats outside any body, but for exponents: a known one saves a call of `pow`."""
        equations = enumerate(self.jaxpr.eqns)
        exponents = {(index, 1) for index, each in equations if each.primitive.name == "pow"}
        outer: dict[Place, Any] = {p: each for p, each in self.numbers.items() if len(p) == 2}
        floats = [p for p, each in outer.items() if jnp.issubdtype(each.aval.dtype, jnp.floating)]
        return [place for place in floats if place not in exponents]


@dataclasses.dataclass(frozen=True)
class Program:
    """A trace, and the places in it whose numbers are data."""

    trace: Trace
    places: frozenset[Place] = frozenset()

    @property
    def number_types(self) -> list:
        return [self.trace.numbers[place].aval for place in sorted(self.places)]

    def run(self, *inputs: Any) -> list:
        """The outputs, from the numbers, the constants and the arguments, in that order."""
        first = len(self.places)
        second = first + len(self.trace.jaxpr.constvars)
        closed = jaxprs.with_constants(self.trace.jaxpr, inputs[first:second])
        numbers = dict(zip(sorted(self.places), inputs[:first], strict=True))
        if unrolled.is_long(self.trace.jaxpr, numbers):
            return unrolled.run(closed, numbers, *inputs[second:])
        if not numbers:
            return jaxpr_as_fun(closed)(*inputs[second:])
        return interpreter.run(closed, numbers, *inputs[second:])

    def generalized(self) -> tuple["Program", list]:
        """In place of a program with its numbers compiled in: one that takes them, and those."""
        return _taking(self.trace, frozenset(), self.trace.numbers)


# A trace lasts for as long as some cache holds a solver for it.
_traces: weakref.WeakValueDictionary[int, Trace] = weakref.WeakValueDictionary()
_serial_numbers = itertools.count()
_lock = threading.Lock()


def program_for(jaxpr: Jaxpr) -> tuple[Program, list]:
    """A program that computes `jaxpr`, and the numbers to pass to it."""
    new = Trace(jaxpr, fingerprint(jaxpr))
    trace = _first_like(new)
    changed = trace.changed_in(new.numbers)
    return _taking(trace, changed, new.numbers) if changed else (Program(trace), [])


def _first_like(new: Trace) -> Trace:
    with _lock:
        candidates = [each for each in _traces.values() if each.hash == new.hash]
    for earlier in candidates:
        if earlier.key == new.key:
            return earlier
    with _lock:
        _traces[next(_serial_numbers)] = new
    return new


def _taking(
    trace: Trace, changed: frozenset[Place], numbers: dict[Place, Literal]
) -> tuple[Program, list]:
    places = trace.places_covering(changed)
    return Program(trace, places), [literals.packed(numbers[place]) for place in sorted(places)]
