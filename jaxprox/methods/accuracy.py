"""How accurately the default step solves its subproblem.

The *forcing* is the error to leave, over the residual.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.inner.base import Solution
from jaxprox.methods.base import Iterate
from jaxprox.methods.choices import Parts
from jaxprox.objective.hidden_descent import search_depth

LOOSEST_FORCING = 0.1
"""Far from the end."""

# The last step aims at this share of the tolerance, with a forcing of at most the second number.
_FINAL_AIM, _LOOSEST_FINAL_FORCING = 0.6, 0.5
# float32 products cannot cut a subproblem's error by more than this.
_TIGHTEST_FORCING = 1e-6
# Steps before the last stop at this multiple of the tolerance, so as not to start the final test.
_CLEAR_OF_TOLERANCE = 30
# CG has run long after this many steps.
_LONG_CG = 100


class Aim(NamedTuple):
    error: Array
    """The error to leave in the subproblem, in the metric."""
    is_last: Array
    """Whether that should end the run."""


def aim_step(iterate: Iterate, parts: Parts, last_mu: Array, exactly: Array | bool) -> Aim:
    """Tighter as the solution nears, for a superlinear rate, but never far past the tolerance."""
    stationarity, relative_residual = iterate.stationarity, iterate.relative_residual
    residual, excess = stationarity.scaled_residual, stationarity.residual_over_tolerance
    final = residual * jnp.minimum(_FINAL_AIM / excess, _LOOSEST_FINAL_FORCING)
    if parts.forcing_factor is None:
        forcing = jnp.where(exactly, 0, jnp.minimum(jnp.sqrt(relative_residual), LOOSEST_FORCING))
        return Aim(jnp.maximum(forcing * residual, final), forcing * residual <= final)

    # On a matrix another step costs more than many iterations, so go as far as the model holds.
    tightest = _TIGHTEST_FORCING if parts.forcing_factor else 0.0
    forcing = jnp.clip(parts.forcing_factor * relative_residual, tightest, LOOSEST_FORCING)
    # While columns are missing, rough solves find them quickly. On collinear columns they would
    # zigzag for ever, so they tighten as the regularisation falls.
    rough = jnp.clip(jnp.where(last_mu > 0, jnp.sqrt(last_mu), 1), forcing, LOOSEST_FORCING)
    forcing = jnp.where(parts.evaluator.is_complete(iterate.cache), forcing, rough)
    reachable = jnp.where(exactly, 0, forcing) * residual
    if not iterate.default_rule:
        return Aim(jnp.maximum(reachable, final), is_last=reachable <= final)

    # The default rule ends with a search for hidden descent. Its iterations are dearer than ours,
    # so the last step goes as deep as that would, and the one before stays clear of the tolerance.
    final = jnp.minimum(search_depth(iterate.point, stationarity), residual) / 2
    clear = jnp.minimum(_CLEAR_OF_TOLERANCE / excess, LOOSEST_FORCING) * residual
    is_last = reachable <= final
    return Aim(jnp.where(is_last, final, jnp.maximum(reachable, clear)), is_last)


def ran_long_on_one_face(solution: Solution) -> Array:
    """Whether CG took many steps, all of which a further subproblem would have to take again."""
    return jnp.asarray((solution.work.cg_steps > _LONG_CG) & (solution.work.inner_steps == 1))


def is_slow_quadratic(iterate: Iterate, cg_ran_long: Array | None) -> Array | bool:
    """Whether CG is costly and the Hessian has not changed, so that one exact step is best."""
    if cg_ran_long is None:
        return False
    assert iterate.metric is not None and iterate.metric.sample is not None
    return cg_ran_long & iterate.metric.sample.repeated
