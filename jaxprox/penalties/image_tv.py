"""Total variation of an image."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxprox.penalties.algebra import Compound
from jaxprox.penalties.base import Penalty
from jaxprox.penalties.guards import alike, check_scalar
from jaxprox.penalties.separable import L1
from jaxprox.penalties.weights import Weighted, scale, weighted_sum
from jaxprox.tracing.arrays import Numbers, Shape, as_floats, as_shape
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
        x = as_floats(x, "x")
        self.check_shape(x.shape)
        return self.norm(self.differences(x))

    def check_shape(self, shape: Shape) -> None:
        if tuple(shape) not in (self.image_shape, (math.prod(self.image_shape),)):
            raise ValueError(
                f"ImageTV's image_shape {self.image_shape} does not fit x of shape {shape}"
            )

    @property
    def norm(self) -> Penalty:
        """The penalty on `differences`."""
        return (PairNorms if self.isotropic else L1)(self.lam)

    def differences(self, x: Array) -> Array:
        """Those down and those across, stacked along a first axis."""
        image = x.reshape(self.image_shape)
        down = jnp.pad(jnp.diff(image, axis=0), ((0, 1), (0, 0)))
        across = jnp.pad(jnp.diff(image, axis=1), ((0, 0), (0, 1)))
        return jnp.stack([down, across])


class PairNorms(Weighted):
    """`lam * sum(hypot(x[0], x[1]))`. With pairs along the first axis it needs no reduction."""

    def __call__(self, x: Array) -> Array:
        x, lam = alike(x, self.lam)
        squares = x[0] ** 2 + x[1] ** 2
        return weighted_sum(lam, squares * lax.rsqrt(jnp.where(squares == 0, 1, squares)))

    def prox(self, v: Array, step: Numbers = 1.0) -> Array:
        v, kept, _ = self._shrinkage(v, step)
        return kept[None] * v

    def prox_jacobian(self, v: Array, step: Numbers = 1.0) -> Callable[[Array], Array]:
        v, kept, radial = self._shrinkage(v, step)
        return lambda d: kept[None] * d + (radial * (v[0] * d[0] + v[1] * d[1]))[None] * v

    def _shrinkage(self, v: Array, step: Numbers) -> tuple[Array, Array, Array]:
        """v, the share of each pair that is kept, and twice its derivative in the squared norm."""
        v, step, lam = alike(v, step, self.lam)
        threshold, squares = scale(lam, step), v[0] ** 2 + v[1] ** 2
        dropped = (squares <= threshold**2) & (threshold > 0)
        inverse = lax.rsqrt(jnp.where(squares == 0, 1, squares))
        cut = jnp.where(dropped, 0, threshold) * inverse
        return v, jnp.where(dropped, 0, 1 - cut), cut * inverse**2
