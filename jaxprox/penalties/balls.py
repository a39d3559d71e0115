"""Norm balls and the simplex. Each treats x as raveled."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxprox.penalties.base import Constraint
from jaxprox.penalties.guards import (
    Rules,
    alike,
    check_scalar,
    nan_if_any,
    rounding,
    unit,
    with_derivatives,
)
from jaxprox.penalties.moduli import by_modulus, real_only
from jaxprox.tracing.arrays import Numbers
from jaxprox.tracing.control import count, while_loop
from jaxprox.tracing.pytree import floats

# A few are usual. At worst the level grows by half at each, through half the digits of float64.
_MAX_NEWTON_STEPS = 50
# Relative steps stop at this power of the least float, so that sums of their inverses are finite.
_LEAST_WEIGHT_POWER = 0.8


def _fill(v: Array, weights: Array, total: Array) -> tuple[Array, Array]:
    """`max(v - weights * level, 0)` at the level where it sums to `total`, and its support.

    The level itself is never formed. Far from the simplex it is as large as v, and subtracting it
    would cancel every digit of the answer; here each sum is of terms between 0 and `total`.
    """
    position = jnp.arange(v.size)
    depth, weights, order = lax.sort((-v / weights, weights, position), num_keys=1)
    width = jnp.cumsum(weights)
    needed = jnp.cumsum(jnp.pad(width[:-1] * jnp.diff(depth), (1, 0)))
    last = jnp.maximum(jnp.sum(needed < total) - 1, 0)
    support = position <= last
    base = jnp.where(support, weights * (depth[last] - depth), 0)
    rest = jnp.maximum(total - jnp.sum(base), 0)
    filled = jnp.where(support, base + weights / width[last] * rest, 0)
    return jnp.zeros_like(v).at[order].set(filled), jnp.zeros_like(support).at[order].set(support)


def _project_simplex(v: Array, step: Array, total: Array) -> Array:
    flat = v.ravel()
    weights = step.ravel() if step.ndim else jnp.ones_like(flat)
    value, support = _fill(*lax.stop_gradient((flat, weights, total)))
    kept, share = jnp.where(support, flat, 0), jnp.where(support, weights, 0)
    share = share / unit(share)
    formula = kept - share / jnp.sum(share) * (jnp.sum(kept) - total)
    return with_derivatives(value, formula).reshape(v.shape)


@real_only
class Simplex(Constraint):
    """`x >= 0` and `sum(x) = total`. The prox takes a step for each coordinate.

    >>> Simplex().prox(jnp.array([1.0, 0.5, -1.0])).tolist()
    [0.75, 0.25, 0.0]
    """

    total: Numbers = floats(default=1.0)

    def _prepare(self) -> None:
        check_scalar(self, "total")

    def _violations(self) -> Rules:
        return {"total must be finite and not negative": (self.total < 0) | (self.total == jnp.inf)}

    def contains(self, x: Array) -> Array:
        x, total = alike(x, self.total)
        return jnp.all(x >= 0) & (jnp.abs(jnp.sum(x) - total) <= rounding(x) * total)

    def prox(self, v: Array, step: Numbers = 1.0) -> Array:
        v, step, total = alike(v, step, self.total)
        return nan_if_any(_project_simplex(v, step, total), v, step, total)

    def pool(self, metric: Array) -> Array:
        return metric


class _Ball(Constraint):
    radius: Numbers = floats()

    def _prepare(self) -> None:
        check_scalar(self, "radius")

    def _violations(self) -> Rules:
        return {"radius must not be negative": self.radius < 0}

    def pool(self, metric: Array) -> Array:
        return metric


@by_modulus
class L1Ball(_Ball):
    """`sum(|x|) <= radius`. The prox takes a step for each coordinate.

    >>> L1Ball(1.0).prox(jnp.array([1.0, -0.5])).tolist()
    [0.75, -0.25]
    """

    def contains(self, x: Array) -> Array:
        x, radius = alike(x, self.radius)
        return jnp.sum(jnp.abs(x)) <= radius * (1 + rounding(x))

    def prox(self, v: Array, step: Numbers = 1.0) -> Array:
        v, step, radius = alike(v, step, self.radius)
        inside = jnp.sum(jnp.abs(v)) < radius
        # An infinite radius must not reach the unused branch, whose derivative it would spoil.
        sizes = _project_simplex(jnp.abs(v), step, jnp.where(inside, 0, radius))
        projected = jnp.where(inside, v, jnp.where(v < 0, -sizes, sizes))
        return nan_if_any(projected, v, step, radius)


def _weighted_direction(u: Array, share: Array, weights: Array) -> Array:
    """The unit vector `u / (share + level * weights)`, for a unit u, and the others up to 1."""

    def excess(level: Array) -> Array:
        return jnp.linalg.norm(u / (share + level * weights)) - 1

    def solve(_: Callable, level: Array) -> Array:
        # Newton's method on the reciprocal of the norm, which is concave: it never overshoots.
        def rise(carry: tuple) -> tuple:
            level, _, steps = carry
            scale = share + level * weights
            squares = (u / scale) ** 2
            gap = jnp.sqrt(jnp.sum(squares)) - 1
            level += gap * jnp.sum(squares) / jnp.sum(squares * weights / scale)
            return level, (gap > rounding(u)) & (steps < _MAX_NEWTON_STEPS), steps + 1

        return while_loop(lambda carry: carry[1], rise, (level, jnp.array(True), count()))[0]

    least = lax.stop_gradient(jnp.maximum(1 - share, jnp.max((jnp.abs(u) - share) / weights)))
    level = lax.custom_root(excess, least, solve, lambda slope, b: b / slope(jnp.ones_like(b)))
    return u / (share + level * weights) / (excess(level) + 1)


@by_modulus
class L2Ball(_Ball):
    """`sqrt(sum(x^2)) <= radius`. The prox takes a step for each coordinate."""

    def contains(self, x: Array) -> Array:
        x, radius = alike(x, self.radius)
        size = unit(x)
        return size * jnp.sqrt(jnp.sum((x / size) ** 2)) <= radius * (1 + rounding(x))

    def prox(self, v: Array, step: Numbers = 1.0) -> Array:
        v, step, radius = alike(v, step, self.radius)
        size = unit(v)
        squares = jnp.sum((v / size) ** 2)
        inside = size * jnp.sqrt(squares) < radius
        radius = jnp.where(inside, 0, radius)
        inverse_norm = lax.rsqrt(jnp.where(squares == 0, 1, squares))
        direction = v / size * inverse_norm
        if step.ndim:
            # At zero any direction serves, and this one keeps the derivatives finite.
            direction = jnp.where(squares == 0, v.size**-0.5, direction)
            least = float(jnp.finfo(v.dtype).tiny) ** _LEAST_WEIGHT_POWER
            weights = jnp.maximum(step / unit(step), least)
            direction = _weighted_direction(direction, radius / size * inverse_norm, weights)
        return jnp.where(inside, v, radius * direction)
