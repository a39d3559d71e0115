"""A float32 matrix whose width is known only at run time, and whose products cost in proportion.

Shapes are fixed under `jit`, and XLA copies a slice before it multiplies by it. So the columns are
kept in segments of sizes s, 2s, 4s and so on, and the binary digits of the width, counted in units
of s, say which segments are in use. Only the product knows the size: the loop around it is compiled
once.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxprox.operators import Dense, Operator
from jaxprox.tracing.control import branch
from jaxprox.working_set.columns import blocks

# Each segment takes time to compile.
_MOST_SEGMENTS = 4
# A product with fewer entries than this would be hardly any quicker.
_LEAST_ENTRIES = 2**11


def sizes(most: int, height: int, run: int, at_least: bool = False) -> list[int]:
    """Segments for nearly `most` columns, or `at_least` so many. Each is a multiple of `run`."""
    number = _MOST_SEGMENTS
    while number > 1 and most // (2**number - 1) < max(_LEAST_ENTRIES // height, run):
        number -= 1
    runs = most / ((2**number - 1) * run)
    unit = max(math.ceil(runs) if at_least else int(runs), 1) * run
    return [unit * 2**k for k in range(number)]


def fill(
    segments: tuple[Array, ...], width: Array, columns: Callable[[Array, int], Array]
) -> tuple[Array, ...]:
    """Segments that hold `width` columns. `columns(start, length)` gives some of them, as rows."""

    def read(segment: Array, start: Array, _: Array) -> Array:
        return columns(start, len(segment)).astype(segment.dtype)

    return tuple(
        _if_in_use(segments, digit, width, read, segment) for digit, segment in enumerate(segments)
    )


def rows_from(array: Array, start: Array, length: int) -> Array:
    return lax.dynamic_slice_in_dim(array, start, length, allow_negative_indices=False)


def _if_in_use(
    segments: tuple[Array, ...], digit: int, width: Array, update: Callable, value: Array
) -> Array:
    """`update(segment, its first column, value)` for this one. Smaller segments come first."""
    unit = len(segments[0])
    units = blocks(width, unit)

    def updated(value: Array) -> Array:
        return update(segments[digit], unit * (units & (2**digit - 1)), value)

    return branch((units >> digit) & 1, updated, value)


class Segmented(Operator):
    """The first `width` columns, and zeros after those that are `in_use`."""

    segments: tuple[Array, ...]
    width: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.segments[0].shape[1], sum(map(len, self.segments))

    @property
    def in_use(self) -> Array:
        return blocks(self.width, len(self.segments[0])) * len(self.segments[0])

    def _over_segments(self, add: Callable[[Array, Array, Array], Array], total: Array) -> Array:
        if len(self.segments) == 1:
            return add(self.segments[0], 0 * self.width, total)
        for digit in range(len(self.segments)):
            total = _if_in_use(self.segments, digit, self.width, add, total)
        return total

    def matvec(self, x: Array) -> Array:
        def add(segment: Array, start: Array, total: Array) -> Array:
            return total + Dense(segment).rmatvec(rows_from(x, start, len(segment)))

        return self._over_segments(add, jnp.zeros((self.shape[0], *x.shape[1:]), x.dtype))

    def rmatvec(self, y: Array) -> Array:
        def write(segment: Array, start: Array, total: Array) -> Array:
            return lax.dynamic_update_slice_in_dim(total, Dense(segment).matvec(y), start, 0)

        return self._over_segments(write, jnp.zeros((self.shape[1], *y.shape[1:]), y.dtype))
