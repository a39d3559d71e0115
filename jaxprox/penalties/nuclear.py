"""The nuclear norm."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.penalties.guards import alike, check_scalar, divide
from jaxprox.penalties.spectral import finite, nan_unless_finite, product
from jaxprox.penalties.weights import Weighted, finite_part, infinite_if_moved, pin
from jaxprox.tracing.arrays import Numbers, Shape
from jaxprox.tracing.pairs import adjoint, times


def _singular_values(x: Array) -> Array:
    return nan_unless_finite(jnp.linalg.svd(finite(x), compute_uv=False), x)


def _derivatives(v: Array, threshold: Array) -> tuple[Callable[[Array], Array], Array]:
    """The derivatives of `_shrink` in a tall `v`, as a linear map, and in `threshold`.

    Those of the singular vectors blow up at repeated values, but cancel. What remains are divided
    differences of the shrunk values, each between 0 and 1.
    """
    left, values, right = jnp.linalg.svd(v, full_matrices=False)
    above = values > threshold
    kept = above | (threshold == 0)
    shrunk = jnp.where(above, values - threshold, 0)

    def ratio(top: Array, bottom: Array) -> Array:
        return jnp.where(bottom == 0, (threshold == 0).astype(top.dtype), divide(top, bottom))

    def pairs(operation: Callable[[Array, Array], Array], entries: Array) -> Array:
        return operation(entries[:, None], entries[None, :])

    gaps = jnp.where(pairs(jnp.not_equal, kept), pairs(jnp.subtract, values), 0)
    across = divide(pairs(jnp.subtract, shrunk), gaps)
    symmetric = jnp.where(pairs(jnp.logical_and, kept), 1, across)
    skew = ratio(pairs(jnp.add, shrunk), pairs(jnp.add, values))
    beyond = ratio(shrunk, values)[None, :].astype(v.dtype)

    def apply(tangent: Array) -> Array:
        rotated = product(tangent, adjoint(right))
        core = product(adjoint(left), rotated)
        mixed = (times(symmetric, core + adjoint(core)) + times(skew, core - adjoint(core))) / 2
        return product(product(left, mixed - core * beyond) + rotated * beyond, right)

    return apply, -product(jnp.where(above[None, :], left, 0), right)


@jax.custom_jvp
def _shrink(v: Array, threshold: Array) -> Array:
    left, values, right = jnp.linalg.svd(v, full_matrices=False)
    shrunk = product(left * jnp.maximum(values - threshold, 0)[None, :].astype(v.dtype), right)
    return jnp.where(threshold == 0, v, shrunk)


@_shrink.defjvp
def _shrink_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    in_v, in_threshold = _derivatives(*primals)
    return _shrink(*primals), in_v(tangents[0]) + in_threshold * tangents[1].astype(
        in_threshold.dtype
    )


class NuclearNorm(Weighted):
    """`lam` times the sum of the singular values of a matrix x.

    The first derivative of the prox is right for any x. The second needs the singular values of
    `v` to be distinct and not zero.

    >>> x = NuclearNorm(2.0).prox(jnp.array([[3.0, 0.0], [0.0, 1.0]]))
    >>> int(jnp.linalg.matrix_rank(x))
    1
    """

    def _prepare(self) -> None:
        check_scalar(self, "lam")

    def __call__(self, x: Array) -> Array:
        x, lam = alike(x, self.lam)
        return infinite_if_moved(finite_part(lam) * jnp.sum(_singular_values(x)), lam, x)

    def prox(self, v: Array, step: Numbers = 1.0) -> Array:
        v, step, lam = alike(v, step, self.lam)
        self.check_shape(v.shape)
        if v.shape[0] < v.shape[1]:
            return self.prox(v.T, step).T
        return nan_unless_finite(pin(_shrink(finite(v), step * finite_part(lam)), lam), v)

    def penalized(self, shape: Shape) -> Array:
        return jnp.broadcast_to(self.lam > 0, shape)

    def lambda_max(self, gradient: Array) -> Array:
        gradient, lam = alike(gradient, self.lam)
        return divide(_singular_values(gradient)[0], finite_part(lam))

    def check_shape(self, shape: Shape) -> None:
        if len(shape) != 2:
            raise ValueError(f"NuclearNorm needs a matrix x, not one of shape {shape}")
