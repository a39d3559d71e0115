"""The orthonormal Haar wavelet transform."""

import math
import operator
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxprox.operators.base import Operator, row_squares
from jaxprox.tracing.arrays import Shape, as_shape
from jaxprox.tracing.pytree import static

# The factor and the sign in `factor * (a + b)` and `factor * (a + sign * b)`.
_Butterfly = tuple[float, int]
_HAAR: _Butterfly = (math.sqrt(0.5), -1)
# One path leads from a pixel to a coefficient, so squaring each step squares the matrix's entries.
_SQUARED: _Butterfly = (0.5, 1)


class Haar(Operator):
    """The Haar coefficients of a raveled signal or image; `Haar(...).T` is the inverse.

    Each of the `levels` (by default, as many as there can be) splits the leading block into sums
    of neighbours followed by their differences, along each axis. A side may have any length: an odd
    sample out joins the sums unchanged, which keeps the transform orthonormal.
    """

    image_shape: Shape = static()
    levels: int = static()

    def __init__(self, image_shape: int | Shape, levels: int | None = None) -> None:
        image_shape = as_shape(image_shape, "Haar's image_shape", ranks=(1, 2))
        most = (max(image_shape) - 1).bit_length()
        levels = most if levels is None else operator.index(levels)
        if not 0 <= levels <= most:
            raise ValueError(
                f"Haar: levels must be from 0 to {most} for shape {image_shape}, not {levels}"
            )
        self._set(image_shape=image_shape, levels=levels)

    @property
    def shape(self) -> tuple[int, int]:
        return math.prod(self.image_shape), math.prod(self.image_shape)

    @property
    def orthonormal_rows(self) -> bool:
        return True

    def matvec(self, x: Array) -> Array:
        return self._analyse(self._operand(x, self.shape[1]), _HAAR)

    def rmatvec(self, y: Array) -> Array:
        return self._synthesise(self._operand(y, self.shape[0]), _HAAR)

    def column_squares(self, weights: Array) -> Array:
        return self._synthesise(weights, _SQUARED)

    def _analyse(self, x: Array, butterfly: _Butterfly) -> Array:
        def descend(block: Array, levels: int) -> Array:
            if levels == 0:
                return block
            block = self._along_each_axis(_split, block, butterfly)
            return self._map_corner(lambda corner: descend(corner, levels - 1), block)

        return descend(self._as_image(x), self.levels).reshape(x.shape)

    def _synthesise(self, y: Array, butterfly: _Butterfly) -> Array:
        def ascend(block: Array, levels: int) -> Array:
            if levels == 0:
                return block
            block = self._map_corner(lambda corner: ascend(corner, levels - 1), block)
            return self._along_each_axis(_merge, block, butterfly)

        return ascend(self._as_image(y), self.levels).reshape(y.shape)

    def _as_image(self, x: Array) -> Array:
        return x.reshape(*self.image_shape, *x.shape[1:])

    def _along_each_axis(self, step: Callable, block: Array, butterfly: _Butterfly) -> Array:
        for axis in range(len(self.image_shape)):
            block = step(block.swapaxes(0, axis), *butterfly).swapaxes(0, axis)
        return block

    def _map_corner(self, function: Callable, block: Array, axis: int = 0) -> Array:
        """`block` with `function` applied to the corner that holds the sums."""
        if axis == len(self.image_shape):
            return function(block)
        # Not `block.at[corner].set(...)`: on a CPU, JAX 0.10.2 can fuse that into an update in
        # place which reads entries that it has already overwritten.
        sums, differences = jnp.split(block, [(block.shape[axis] + 1) // 2], axis)
        return jnp.concatenate([self._map_corner(function, sums, axis + 1), differences], axis)


@row_squares.register
def _row_squares(A: Haar, weights: Array) -> Array:
    return A._analyse(weights, _SQUARED)


def _split(block: Array, factor: float, sign: int) -> Array:
    paired = len(block) // 2 * 2
    a, b = block[0:paired:2], block[1:paired:2]
    return jnp.concatenate([factor * (a + b), block[paired:], factor * (a + sign * b)])


def _merge(block: Array, factor: float, sign: int) -> Array:
    pairs = len(block) // 2
    sums, odd_one, differences = jnp.split(block, [pairs, len(block) - pairs])
    paired = factor * jnp.stack([sums + differences, sums + sign * differences], axis=1)
    return jnp.concatenate([paired.reshape(2 * pairs, *block.shape[1:]), odd_one])
