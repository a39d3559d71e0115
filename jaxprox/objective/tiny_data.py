"""Data so small that f and its gradient may be zero for no other reason than underflow."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.objective.metric import FAINT_POWER
from jaxprox.objective.problem import Point, Problem
from jaxprox.objective.stopping import RANGE_POWER
from jaxprox.tracing.arrays import is_floating
from jaxprox.tracing.control import count, when
from jaxprox.tracing.varying import summed_like

# Below the least normal number to this power, a column's product with a residual has lost digits.
_PRODUCT_POWER = 0.9


def hides_a_slope(problem: Problem, point: Point, active: Array) -> Array:
    """Whether a vector among f's data, or a column, is too small to show in the gradient."""
    arrays = [a for a in jax.tree.leaves(problem.f) if is_floating(a) and a.size > 1]
    if not arrays or (problem.is_datafit and not problem.fits_residuals):
        return jnp.array(False)
    tiny, value = float(jnp.finfo(point.x.dtype).tiny), jnp.abs(point.smooth)
    least = jnp.minimum(tiny**RANGE_POWER, tiny**_PRODUCT_POWER / jnp.sqrt(value))
    due = active & (value < tiny**FAINT_POWER)

    def smallest_column(_: Array) -> Array:
        # XLA would take seconds to work this out in advance for a matrix that is closed over.
        data = jax.lax.optimization_barrier(arrays)
        # Taking `abs` first would copy the data.
        largest = [jnp.maximum(jnp.max(a, axis=0), -jnp.min(a, axis=0)) for a in data]
        sizes = jnp.concatenate([each.astype(value.dtype).ravel() for each in largest])
        return jnp.min(jnp.where(sizes > 0, sizes, 1))

    # This depends on the data alone, so a batch that shares them reads them once.
    found = when(due, smallest_column, jnp.ones_like(value)) < least
    # Devices that share a problem each hold some of its data, and must agree on its status.
    return summed_like(point.x, count(found)) > 0
