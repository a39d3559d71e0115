"""The one rule that turns what is known of a run into its status."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.result import Status, first_that_applies
from jaxprox.tracing.control import count

# Without the prox's Jacobian, Newton's steps are gradient steps. So many slow ones end the run.
_MOST_BROKEN_STEPS = 20


class Ends(NamedTuple):
    """The reasons to stop. If several hold, the first counts."""

    nonfinite: Array
    infeasible: Array | bool
    converged: Array
    unbounded: Array
    stalled: Array


class Causes(NamedTuple):
    """What may lie behind an end, and then gives the status instead. The first counts."""

    out_of_range: Array
    """The dtype cannot hold the squares of the problem's numbers."""
    beside_a_pole: Array
    broken_steps: Array
    """The points at which a user's prox was not finite, and the residual had hardly fallen."""


def decide_status(ends: Ends, causes: Causes, tol: Array | None) -> Array:
    """The status, but for the limit on steps and for the last tests of a success."""
    status = first_that_applies(
        {
            Status.NONFINITE: ends.nonfinite,
            Status.INFEASIBLE: jnp.asarray(ends.infeasible),
            Status.CONVERGED: ends.converged,
            Status.UNBOUNDED: ends.unbounded,
            Status.STALLED: ends.stalled,
        },
        Status.RUNNING,
    )
    ended, failed = status != count(Status.RUNNING), status != count(Status.CONVERGED)
    gave_up = (status == count(Status.NONFINITE)) | (status == count(Status.STALLED))
    # A number for `tol` is met in the user's own units, unless its square vanishes.
    in_doubt = ended if tol is None else ended & (failed | (tol * tol == 0))
    broken = gave_up & (causes.broken_steps > 0)
    overruling = {
        Status.OUT_OF_RANGE: in_doubt & causes.out_of_range,
        Status.UNBOUNDED: in_doubt & causes.beside_a_pole,
        Status.NONFINITE_PROX: broken | (~ended & (causes.broken_steps >= _MOST_BROKEN_STEPS)),
    }
    return first_that_applies(overruling, status)
