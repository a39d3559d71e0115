"""A loss of complex predictions as a real one, on pairs of reals."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.losses.base import Elementwise, Loss
from jaxprox.losses.regression import MultiSquared, Robust, Squared
from jaxprox.numerics.vectors import finite_or_zero, ratio
from jaxprox.tracing.arrays import ArraySpec, Shape
from jaxprox.tracing.control import linearize
from jaxprox.tracing.pairs import (
    as_complex,
    complex_dtype,
    from_pairs,
    halves,
    in_width_of,
    interleave,
    pair_means,
    paired_shape,
    to_pairs,
    twice,
)
from jaxprox.tracing.pytree import bind


class _Blocks(NamedTuple):
    """For each pair, the symmetric matrix `[[mean + skew, across], [across, mean - skew]]`."""

    mean: Array
    skew: Array
    across: Array

    @property
    def radius(self) -> Array:
        """From the mean to either eigenvalue."""
        return jnp.hypot(self.skew, self.across)

    def clipped(self) -> "_Blocks":
        """With zeros in place of negative eigenvalues."""
        low, high = (jnp.maximum(self.mean + side * self.radius, 0) for side in (-1, 1))
        kept = ratio(high - low, 2 * self.radius)
        return _Blocks((low + high) / 2, kept * self.skew, kept * self.across)

    def times(self, v: Array) -> Array:
        a, b = halves(v)
        mean, skew, across = self
        return interleave((mean + skew) * a + across * b, across * a + (mean - skew) * b)


class PairLoss(Loss):
    """`loss` of the complex numbers whose pairs are u. The `weights` are here, one for each part.

    Its Hessian couples the two parts, so to the solvers it is not `Elementwise`.
    """

    loss: Elementwise

    @property
    def shape(self) -> Shape:
        return paired_shape(self.loss.shape)

    @property
    def majorant_is_bound(self) -> bool:  # type: ignore[override]
        return isinstance(self.loss, Robust)

    def __call__(self, u: Array) -> Array:
        return self._with_weights()(from_pairs(u))

    def hessian(self, u: Array) -> Callable[[Array], Array]:
        return self._blocks(u).clipped().times

    def curvature(self, u: Array) -> Array:
        blocks = self._blocks(u)
        return twice(blocks.mean + blocks.radius)

    def majorant(self, u: Array) -> Array:
        if not self.majorant_is_bound:
            return super().majorant(u)
        return twice(self._with_weights().majorant(from_pairs(u)))

    def _with_weights(self) -> Elementwise:
        weights = None if self.weights is None else pair_means(self.weights)
        return self.loss._replace(weights=weights)

    def _blocks(self, u: Array) -> _Blocks:
        product, ones = linearize(self.gradient, u), jnp.ones_like(halves(u)[0])
        first, across = halves(product(interleave(ones, 0 * ones)))
        _, second = halves(product(interleave(0 * ones, ones)))
        return _Blocks(*map(finite_or_zero, ((first + second) / 2, (first - second) / 2, across)))


def loss_on_pairs(loss: Loss, x: ArraySpec) -> Loss:
    """The real loss of the pairs of complex predictions, made ready for a solve."""
    loss._check_takes_complex()
    assert isinstance(loss, Elementwise)
    loss = in_width_of(x.dtype, loss)
    if type(loss) in (Squared, MultiSquared):
        # A sum of squared moduli is a sum of squares, and keeps all the routes for those.
        return _stacked(loss)
    u = jax.ShapeDtypeStruct(loss.shape, complex_dtype(x.dtype))
    weights = None if loss.weights is None else twice(loss.weights)
    return PairLoss(bind(loss._replace(weights=None), u), weights=weights)


@jax.jit
def _stacked(loss: Squared) -> Squared:
    y, weights, offset = loss.y, loss.weights, loss.offset
    if offset is not None:
        offset = to_pairs(as_complex(offset if offset.ndim else jnp.full(len(y), offset)))
    weights = None if weights is None else twice(weights)
    return loss._replace(y=to_pairs(as_complex(y)), weights=weights, offset=offset)
