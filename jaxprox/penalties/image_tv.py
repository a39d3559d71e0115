"""Total variation of an image."""

import functools
import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxprox.operators import Operator
from jaxprox.operators.base import row_squares, spectrum_shape
from jaxprox.penalties.algebra import Compound
from jaxprox.penalties.base import Penalty
from jaxprox.penalties.guards import alike, check_scalar
from jaxprox.penalties.separable import L1
from jaxprox.penalties.weights import Weighted, scale, weighted_sum
from jaxprox.tracing.arrays import Numbers, Shape, as_numbers, as_shape, real_dtype
from jaxprox.tracing.pairs import real_product, times
from jaxprox.tracing.pytree import static


class ImageTV(Weighted, Compound):
    """`lam` times the total variation of a raveled image of shape `image_shape`.

    Each pixel has a forward difference down and one across, which are zero past the last row and
    column. It adds their 2-norm or, unless `isotropic`, their 1-norm. `lam` is a scalar.

    >>> float(ImageTV(1.0, (2, 2))(jnp.array([0.0, 3.0, 4.0, 4.0])))
    6.0
    """

    image_shape: Shape = static()
    isotropic: bool = static(default=True)

    def _prepare(self) -> None:
        shape = as_shape(self.image_shape, "ImageTV's image_shape", ranks=(2,))
        self._set(image_shape=shape, isotropic=bool(self.isotropic))
        check_scalar(self, "lam")

    def __call__(self, x: Array) -> Array:
        x = as_numbers(x, "x")
        self.check_shape(x.shape)
        return self.norm(self.differences.matvec(x.ravel()))

    def check_shape(self, shape: Shape) -> None:
        if tuple(shape) not in (self.image_shape, (math.prod(self.image_shape),)):
            raise ValueError(
                f"ImageTV's image_shape {self.image_shape} does not fit x of shape {shape}"
            )

    @property
    def norm(self) -> Penalty:
        """The penalty on `differences`."""
        return (PairNorms if self.isotropic else L1)(self.lam)

    @property
    def differences(self) -> Operator:
        return Differences(self.image_shape)


class Differences(Operator):
    """All the differences down, and then all those across."""

    image_shape: Shape = static()

    @property
    def shape(self) -> tuple[int, int]:
        pixels = math.prod(self.image_shape)
        return 2 * pixels, pixels

    def matvec(self, x: Array) -> Array:
        image = x.reshape(self.image_shape)
        down = jnp.pad(jnp.diff(image, axis=0), ((0, 1), (0, 0)))
        across = jnp.pad(jnp.diff(image, axis=1), ((0, 0), (0, 1)))
        return jnp.stack([down, across]).ravel()

    def rmatvec(self, y: Array) -> Array:
        above, down, left, across = self._at_pixels(y)
        return above - down + left - across

    def column_squares(self, weights: Array) -> Array:
        above, down, left, across = self._at_pixels(weights)
        return above + down + left + across

    def _at_pixels(self, y: Array) -> tuple[Array, Array, Array, Array]:
        """The entries of y for the four differences that each pixel is in."""
        # On the raveled image, since XLA is slow to pad rows inside a larger kernel.
        pixels, width = self.shape[1], self.image_shape[1]
        index = jnp.arange(pixels, dtype=jnp.uint32)
        above = jnp.concatenate([jnp.zeros(width, y.dtype), y[: pixels - width]])
        down = jnp.where(index < pixels - width, y[:pixels], 0)
        left = jnp.where(index % width > 0, y[pixels - 1 : -1], 0)
        across = jnp.where(index % width < width - 1, y[pixels:], 0)
        return above, down, left, across

    def periodic_spectrum(self, dtype: DTypeLike) -> Array:
        """The `gram_spectrum` if the differences wrapped around, which adds rows to these."""
        sides = zip(self.image_shape, spectrum_shape(self.image_shape, dtype), strict=True)
        down, across = (
            jnp.sin(jnp.arange(bins, dtype=real_dtype(dtype)) * (math.pi / side))
            for side, bins in sides
        )
        return 4 * (down[:, None] ** 2 + across[None] ** 2)


@row_squares.register
def _row_squares(A: Differences, weights: Array) -> Array:
    image = weights.reshape(A.image_shape)
    down = jnp.pad(image[1:] + image[:-1], ((0, 1), (0, 0)))
    across = jnp.pad(image[:, 1:] + image[:, :-1], ((0, 0), (0, 1)))
    return jnp.stack([down, across]).ravel()


class PairNorms(Weighted):
    """`lam * sum(hypot(a, b))`, where a and b are the two halves of a vector."""

    parts: int = static(default=2)
    """With more, each norm takes an entry from each of that many equal parts."""

    def __call__(self, x: Array) -> Array:
        x, lam = alike(x, self.lam)
        squares = _pair_products(x, x, self.parts)
        return weighted_sum(lam, squares * lax.rsqrt(jnp.where(squares == 0, 1, squares)))

    def prox(self, v: Array, step: Numbers = 1.0) -> Array:
        return _times_pairs(self._shrinkage(v, step)[0], v)

    def prox_jacobian(self, v: Array, step: Numbers = 1.0) -> Callable[[Array], Array]:
        kept, radial = self._shrinkage(v, step)
        return lambda d: (
            _times_pairs(kept, d) + _times_pairs(radial * _pair_products(v, d, self.parts), v)
        )

    def _shrinkage(self, v: Array, step: Numbers) -> tuple[Array, Array]:
        """The share of each pair that is kept, and twice its derivative in the squared norm."""
        v, step, lam = alike(v, step, self.lam)
        threshold, squares = scale(lam, step), _pair_products(v, v, self.parts)
        dropped = (squares <= threshold**2) & (threshold > 0)
        # XLA stores the roots, and would compute all else again wherever it is used. So a zero
        # among them marks a pair that is dropped.
        inverse = lax.rsqrt(jnp.where(dropped, jnp.inf, jnp.where(squares == 0, 1, squares)))
        cut = jnp.where(inverse == 0, 0, threshold) * inverse
        return jnp.where(inverse == 0, 0, 1 - cut), cut * inverse**2


def _pair_products(u: Array, v: Array, parts: int) -> Array:
    length = u.size // parts
    pieces = (slice(part * length, (part + 1) * length) for part in range(parts))
    return functools.reduce(jnp.add, (real_product(u[own], v[own]) for own in pieces))


def _times_pairs(factors: Array, v: Array) -> Array:
    return times(factors[None], v.reshape(-1, len(factors))).ravel()
