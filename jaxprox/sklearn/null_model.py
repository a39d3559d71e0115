"""The fit of the intercept alone, from which the grid of `alpha="cv"` starts.

It has one unknown for each output, so a search on the host spares the compiling of a solver.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import optimize

from jaxprox.losses import Loss
from jaxprox.objective.datafit import Datafit
from jaxprox.penalties import Penalty

# A first step this many doublings short of the root would have to be below its rounding.
_MAX_DOUBLINGS = 64
# Several intercepts are fitted in turn, until a sweep moves none by more than this.
_SETTLED, _MAX_SWEEPS = 1e-10, 100


def fit_intercept_alone(loss: Loss, start: np.ndarray) -> np.ndarray:
    """The intercepts that minimise the loss, going downhill from `start`; NaN if there are none."""
    intercept = np.array(start, float)
    for _ in range(_MAX_SWEEPS if intercept.size > 1 else 1):
        before = intercept.copy()
        for output in np.ndindex(intercept.shape):
            intercept[output] = _fit_one(loss, intercept, output)
        if not np.max(abs(intercept - before)) > _SETTLED:
            break
    return intercept


def _fit_one(loss: Loss, intercept: np.ndarray, output: tuple[int, ...]) -> float:
    def slope_at(value: float) -> float:
        moved = intercept.copy()
        moved[output] = value
        return float(np.asarray(_slope_and_curvature(loss, moved)[0])[output])

    slope, curvature = (np.asarray(part)[output] for part in _slope_and_curvature(loss, intercept))
    if slope == 0:
        return float(intercept[output])
    first_step = -slope / curvature if curvature > 0 else -np.sign(slope)
    return _root_downhill(slope_at, float(intercept[output]), float(first_step))


def _root_downhill(slope_at: Callable[[float], float], start: float, step: float) -> float:
    """Double `step` until the slope turns uphill, and find the root on the way there."""
    # A start at the root gives a step of one rounding, and a flat loss one that would overflow.
    step = np.sign(step) * np.clip(abs(step), np.spacing(abs(start)), 1 + abs(start))
    for _ in range(_MAX_DOUBLINGS):
        if slope_at(start + step) * np.sign(step) > 0:
            return optimize.brentq(
                slope_at, start, start + step, xtol=1e-14 * abs(step), disp=False
            )
        start, step = start + step, 2 * step
    return np.nan


@jax.jit
def _slope_and_curvature(loss: Loss, intercept: Array) -> tuple[Array, Array]:
    u = jnp.broadcast_to(intercept, loss.shape)
    return loss.gradient(u).sum(axis=0), loss.majorant(u).sum(axis=0)


@jax.jit
def lambda_max_at(f: Datafit, g: Penalty, x: Array) -> Array:
    """The least factor on g that holds every coefficient at zero, if x has the best intercept."""
    return g.lambda_max(jax.grad(f)(x))
