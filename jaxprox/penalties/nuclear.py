"""The nuclear norm."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.penalties.base import Penalty
from jaxprox.penalties.guards import check_scalar, divide
from jaxprox.tracing.arrays import Numbers, Shape, as_floats
from jaxprox.tracing.pytree import floats


def _times(left: Array, right: Array) -> Array:
    return jnp.matmul(left, right, precision="highest")


def _finite(x: Array) -> Array:
    # LAPACK may never return from a matrix that is not finite.
    return jnp.where(jnp.isfinite(x), x, 0)


def _nan_unless_finite(result: Array, x: Array) -> Array:
    return jnp.where(jnp.all(jnp.isfinite(x)), result, jnp.nan)


def _singular_values(x: Array) -> Array:
    return _nan_unless_finite(jnp.linalg.svd(_finite(x), compute_uv=False), x)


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
        return jnp.where(bottom == 0, threshold == 0, divide(top, bottom))

    straddles = kept[:, None] != kept
    across = divide(shrunk[:, None] - shrunk, jnp.where(straddles, values[:, None] - values, 0))
    symmetric = jnp.where(kept[:, None] & kept, 1, across)
    skew = ratio(shrunk[:, None] + shrunk, values[:, None] + values)
    beyond = ratio(shrunk, values)

    def apply(tangent: Array) -> Array:
        rotated = _times(tangent, right.T)
        core = _times(left.T, rotated)
        mixed = (symmetric * (core + core.T) + skew * (core - core.T)) / 2
        return _times(_times(left, mixed - core * beyond) + rotated * beyond, right)

    return apply, -_times(left * above, right)


@jax.custom_jvp
def _shrink(v: Array, threshold: Array) -> Array:
    left, values, right = jnp.linalg.svd(v, full_matrices=False)
    shrunk = _times(left * jnp.maximum(values - threshold, 0), right)
    return jnp.where(threshold == 0, v, shrunk)


@_shrink.defjvp
def _shrink_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    in_v, in_threshold = _derivatives(*primals)
    return _shrink(*primals), in_v(tangents[0]) + in_threshold * tangents[1]


class NuclearNorm(Penalty):
    """`lam` times the sum of the singular values of a matrix x.

    The first derivative of the prox is right for any x. The second needs the singular values of
    `v` to be distinct and not zero.

    >>> x = NuclearNorm(2.0).prox(jnp.array([[3.0, 0.0], [0.0, 1.0]]))
    >>> int(jnp.linalg.matrix_rank(x))
    1
    """

    lam: Numbers = floats()

    def _prepare(self) -> None:
        check_scalar(self, "lam")

    def _violations(self) -> dict[str, Any]:
        return {"lam must not be negative": self.lam < 0}

    def __call__(self, x: Array) -> Array:
        return self.lam * jnp.sum(_singular_values(as_floats(x, "x")))

    def prox(self, v: Array, step: Numbers = 1.0) -> Array:
        v = as_floats(v, "v")
        self.check_shape(v.shape)
        if v.shape[0] < v.shape[1]:
            return self.prox(v.T, step).T
        return _nan_unless_finite(_shrink(_finite(v), (step * self.lam).astype(v.dtype)), v)

    def penalized(self, shape: Shape) -> Array:
        return jnp.broadcast_to(self.lam > 0, shape)

    def lambda_max(self, gradient: Array) -> Array:
        return divide(_singular_values(gradient)[0], self.lam)

    def check_shape(self, shape: Shape) -> None:
        if len(shape) != 2:
            raise ValueError(f"NuclearNorm needs a matrix x, not one of shape {shape}")
