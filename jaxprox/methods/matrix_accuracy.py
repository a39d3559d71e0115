"""How far to solve a subproblem on a data matrix: as far as its model can be trusted.

A further Newton step takes a pass over A, which costs more than many iterations on a working set.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.methods.base import Iterate
from jaxprox.methods.damped_newton import LOOSEST_FORCING, final_forcing, relative_residual
from jaxprox.objective.hidden_descent import search_depth

NEWTON_ERROR = 3.0
"""An exact Newton step cuts the residual by about this times the relative residual."""
QUADRATIC_ERROR = 0.01
"""The same for a sum of squares, where only the regularisation and the choice of columns err."""

# float32 products cannot cut a subproblem's error by more than this.
_TIGHTEST_FORCING = 1e-6
# Steps before the last stop at this multiple of the tolerance, so as not to start the final test.
_CLEAR_OF_TOLERANCE = 30


class Aim(NamedTuple):
    error: Array
    """The error to leave in the subproblem, in the metric."""
    is_last: Array
    """Whether that should end the run."""


def aim_step(iterate: Iterate, model_error: float, complete: Array, regularization: Array) -> Aim:
    """`model_error` is one of the factors above, or zero for a model that needs no caution.

    Unless the working set is `complete`, the subproblem is not the right one yet.
    """
    stationarity = iterate.stationarity
    residual = stationarity.scaled_residual
    tightest = _TIGHTEST_FORCING if model_error else 0.0
    forcing = jnp.clip(model_error * relative_residual(iterate), tightest, LOOSEST_FORCING)
    # Rough solves find columns quickly, but on collinear ones they would zigzag for ever. So they
    # tighten as the regularisation falls.
    rough = jnp.where(regularization > 0, jnp.sqrt(regularization), LOOSEST_FORCING)
    reachable = jnp.where(complete, forcing, jnp.clip(rough, forcing, LOOSEST_FORCING)) * residual
    if not iterate.default_rule:
        final = final_forcing(iterate) * residual
        return Aim(jnp.maximum(reachable, final), is_last=reachable <= final)

    # The default rule ends with a search for hidden descent. Its iterations are dearer than ours,
    # so the last step goes as deep as that would, and the one before stays clear of the tolerance.
    final = jnp.minimum(search_depth(iterate.point, stationarity), residual) / 2
    clear = jnp.minimum(_CLEAR_OF_TOLERANCE / stationarity.residual_over_tolerance, LOOSEST_FORCING)
    is_last = reachable <= final
    return Aim(jnp.where(is_last, final, jnp.maximum(reachable, clear * residual)), is_last)
