"""What must be added to a model of f to make it convex, as interior steps need."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.lagrangian.scales import Scales
from jaxprox.numerics import cholesky
from jaxprox.numerics.vectors import epsilon
from jaxprox.tracing.control import while_loop

# Rows are pinned with eps to this power of f's stiffness.
_PIN_POWER = -0.25
# The damping then grows by this factor. From zero, it goes to this share of that stiffness.
_GROWTH, _FIRST_DAMPING = 2, 1e-2
# A matrix counts as convex if it is definite with its diagonal raised by eps to this power.
_ROUNDING_POWER = 0.75


class Additions(NamedTuple):
    """The Hessian gets `damping * columns + pin * J^T rows J`, over the rows that are held.

    A minimum need only be convex along its face. Pinning changes no step there, and so leaves
    Newton's rate as it is.
    """

    damping: Array
    pin: Array


def make_convex(
    hessian: Array, held: Array, width: int | None, damping: Array, scales: Scales, active: Array
) -> Additions:
    """The least that will do. `hessian` and `J^T rows J` come as their products with the probes."""
    eps, unit = epsilon(damping), scales.own_stiffness

    def attempt(last: tuple[Additions, Array]) -> tuple[Additions, Array]:
        added = last[0]
        products = damped(hessian + added.pin * held, added.damping, width, scales)
        convex = cholesky.is_definite(products, width, eps**_ROUNDING_POWER)
        more = jnp.where(added.damping > 0, _GROWTH * added.damping, _FIRST_DAMPING * unit)
        again = ~convex & (added.damping < unit / eps)
        return Additions(
            damping=jnp.where(again & (added.pin > 0), more, added.damping),
            pin=jnp.where(again, eps**_PIN_POWER * unit, added.pin),
        ), again

    first = Additions(damping, jnp.zeros_like(damping)), active
    return while_loop(lambda last: last[1], attempt, first)[0]


def damped(products: Array, damping: Array, width: int | None, scales: Scales) -> Array:
    """A matrix's `products` with the probes, once `damping * columns` is added to it."""
    # A coordinate that nothing depends on would leave a pivot of zero.
    shift = (damping + epsilon(damping) * scales.own_stiffness) * scales.columns
    return products + shift[None] * cholesky.probes(shift, width)
