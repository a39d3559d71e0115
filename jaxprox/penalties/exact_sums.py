"""Sums of two penalties whose prox is that of one followed by that of the other."""

from collections.abc import Callable
from typing import Self

import jax.numpy as jnp
from jax import Array, lax

from jaxprox.penalties.base import Penalty, Zero, scale_parts
from jaxprox.penalties.groups import L21, GroupL2, SparseGroup
from jaxprox.penalties.guards import divide
from jaxprox.penalties.pinball import Pinball
from jaxprox.penalties.separable import L1, BoundedL1, Box, ElasticNet, NonNegative
from jaxprox.penalties.total_variation import TotalVariation
from jaxprox.tracing.arrays import Numbers, Shape, is_complex
from jaxprox.tracing.control import fori_loop

# Halvings beyond the dtype's digits, since the search starts from the whole range of exponents.
_EXTRA_BISECTIONS = 12
# Just short of `lambda_max` by this many roundings, the prox is clear of its own rounding.
_MARGIN_ROUNDINGS = 64


class Chained(Penalty):
    """`first + second`, where the prox of `second` keeps every subgradient of `first`."""

    first: Penalty
    second: Penalty

    def __call__(self, x: Array) -> Array:
        return self.first(x) + self.second(x)

    def finite_value(self, x: Array) -> Array:
        return self.first.finite_value(x) + self.second.finite_value(x)

    def prox(self, v: Array, step: Numbers = 1.0) -> Array:
        return self.second.prox(self.first.prox(v, step), step)

    def prox_jacobian(self, v: Array, step: Numbers = 1.0) -> Callable[[Array], Array]:
        inner = self.first.prox_jacobian(v, step)
        outer = self.second.prox_jacobian(self.first.prox(v, step), step)
        return lambda tangent: outer(inner(tangent))

    def pool(self, metric: Array) -> Array:
        # Uneven steps would shrink the coordinates of one flat stretch by different amounts.
        tears = isinstance(self.first, TotalVariation) and not self.second.is_indicator
        return jnp.mean(metric) if tears else metric

    def scaled(self, factor: Numbers) -> Self:
        first, second = scale_parts((self.first, self.second), factor)
        return self._replace(first=first, second=second)

    def penalized(self, shape: Shape) -> Array:
        zero_is_allowed = self.prox(jnp.zeros(shape)) == 0
        return zero_is_allowed & (self.first.penalized(shape) | self.second.penalized(shape))

    def lambda_max(self, gradient: Array) -> Array:
        """By bisection on the least step at which the prox maps the pull on x to zero."""
        if is_complex(gradient):
            return self.lambda_max(jnp.abs(gradient))
        precision, penalized = jnp.finfo(gradient.dtype), self.penalized(gradient.shape)
        fixed, pull = lax.stop_gradient((self, jnp.where(penalized, -gradient, 0)))

        def excess(step: Array) -> Array:
            return jnp.where(penalized, fixed.prox(pull, step), 0)

        def bisect(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = bracket
            middle = jnp.sqrt(low) * jnp.sqrt(high)
            moves = jnp.any(excess(middle) != 0)
            return jnp.where(moves, middle, low), jnp.where(moves, high, middle)

        least = jnp.sqrt(jnp.asarray(precision.tiny, gradient.dtype))
        low, _ = fori_loop(0, precision.nmant + _EXTRA_BISECTIONS, bisect, (least, 1 / least))
        # The excess attains the supremum that defines the dual norm, so it carries the derivative.
        best = excess(low * (1 - _MARGIN_ROUNDINGS * float(precision.eps)))
        return divide(-jnp.sum(gradient * best), self.finite_value(best))


class ChainedCoordinatewise(Chained):
    """The same, where both are sums over coordinates."""

    @property
    def separable(self) -> bool:
        return True


def exact_sum(a: Penalty, b: Penalty) -> Penalty | None:
    """`a + b` as one penalty with a prox, if their kinds and shapes are known to allow that."""
    return _in_order(a, b) or _in_order(b, a)


def _in_order(first: Penalty, second: Penalty) -> Penalty | None:
    kinds = type(first), type(second)
    if kinds[1] is Zero:
        return first
    if isinstance(first, L1) and kinds == (L1, NonNegative):
        return BoundedL1(first.lam, 0.0, None)
    if isinstance(first, L1) and isinstance(second, Box) and kinds == (L1, Box):
        return BoundedL1(first.lam, second.lower, second.upper)
    if kinds[0] in (L1, ElasticNet, Pinball) and kinds[1] in (Box, NonNegative, ElasticNet, L1):
        # A ridge must come last: it would change what a later threshold sees.
        ordered = kinds[0] is not ElasticNet or second.is_indicator
        return ChainedCoordinatewise(first, second) if ordered else None
    if kinds[0] in (L1, NonNegative) and kinds[1] in (GroupL2, L21, SparseGroup):
        return Chained(first, second)
    if kinds[0] is TotalVariation and kinds[1] in (L1, ElasticNet, Box, NonNegative, BoundedL1):
        # One rising function of every coordinate keeps their order, and so the jumps' signs.
        uniform = all(jnp.ndim(field) == 0 for field in vars(second).values())
        return Chained(first, second) if uniform else None
    return None
