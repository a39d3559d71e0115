"""Telling a tail from a minimum or a flat floor, by f's slope at even distances along a line.

Past a minimum the slope turns uphill, and on a floor it ends abruptly. On a tail it only dies away.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox.numerics.vectors import dot, epsilon, finite_or_zero
from jaxprox.objective.problem import Point, Problem
from jaxprox.penalties.custom import is_users_own
from jaxprox.tracing.control import count, while_loop

# The slope is sampled this often in each of three stretches: the direction's length behind, the
# same ahead, and a far one from three lengths to six.
_SAMPLES = 16
# Far down a tail, `y * log(mean)` is NaN for a y of zero. The far distances are then halved, at
# most this many times. The near ones sit out the first few, or they would see no steep slope.
_MOST_HALVINGS, _HALVINGS_OF_FAR_ALONE = 3, 2
# If x has overshot, the slope dies between two samples. The first two stretches then shrink towards
# their outer ends, by this factor and at most this many times.
_ZOOM, _MOST_ZOOMS = 8, 2
# An error in the direction may leave an uphill slope of eps to this power of the steepest,
_MOST_ERROR_POWER = 0.3
# and leaves at least this share, even in float64.
_LEAST_ERROR = 1e-13
# The terms of a slope that is lost in rounding are at most about this many times f.
_LARGEST_TERMS = 30
# A slope has faded below this share of the steepest, and counts at this many times its rounding.
_FADED, _ROUNDINGS = 0.1, 10
# It must also be this many times the largest rise from one far slope to the next.
_REVERSALS = 3
# The last few may each fall to this share of an exponential's, as a normal distribution's would.
_LAST_SAMPLES, _FASTEST_DECAY = 3, 0.5
# The order of the samples: the two ends, and then the three stretches.
_FAR_END, _BACK_END, _FIRST = range(3)


class _Samples(NamedTuple):
    slopes: Array
    taken: Array
    halvings: Array
    zooms: Array


def _distance(index: Array, samples: _Samples) -> Array:
    behind = np.arange(1 - _SAMPLES, 1) / _SAMPLES
    even = np.r_[6, -1, behind, -behind, np.linspace(3, 6, _SAMPLES)]
    outer_end = np.r_[6, -1, np.repeat([-1, 1], _SAMPLES), even[-_SAMPLES:]]
    dtype = samples.slopes.dtype
    even, outer_end = jnp.asarray(even, dtype)[index], jnp.asarray(outer_end, dtype)[index]
    zoomed = outer_end + (even - outer_end) * _powers(1 / _ZOOM, _MOST_ZOOMS, dtype)[samples.zooms]
    halvings = samples.halvings - _HALVINGS_OF_FAR_ALONE * count(even <= 1)
    return zoomed * _powers(1 / 2, _MOST_HALVINGS, dtype)[jnp.maximum(halvings, 0)]


def _powers(base: float, highest: int, dtype: np.dtype) -> Array:
    """From the zeroth on. A table takes no kernel of its own, as a power would."""
    return jnp.asarray(base ** np.arange(highest + 1), dtype)


def downhill_slopes(problem: Problem, point: Point, direction: Array) -> tuple[Array, Array]:
    """The slopes in the three stretches, and the products spent. A steep far end ends it early."""
    image, eps = problem.image(direction), epsilon(direction)
    # A user's function may have a floor, which would look like a tail from so close.
    most_zooms = _MOST_ZOOMS if problem.is_datafit and not is_users_own(problem.loss) else 0

    def slope_at(distance: Array) -> Array:
        if problem.is_datafit:
            return -dot(problem.loss.gradient(point.image + distance * image), image)
        return -dot(problem.evaluate(point.x + distance * direction).gradient, direction)

    def sample(last: _Samples) -> _Samples:
        slope = slope_at(_distance(last.taken, last))
        too_far = (last.taken == _FAR_END) & jnp.isnan(slope) & (last.halvings < _MOST_HALVINGS)
        has_died = abs(slope) < max(eps, _LEAST_ERROR) ** 0.5 * last.slopes[_BACK_END]
        too_coarse = (last.taken == _FIRST) & has_died & (last.zooms < most_zooms)
        return _Samples(
            slopes=last.slopes.at[last.taken].set(slope),
            taken=last.taken + count(~too_far & ~too_coarse),
            halvings=last.halvings + count(too_far),
            zooms=last.zooms + count(too_coarse),
        )

    def goes_on(last: _Samples) -> Array:
        # This holds for a direction of zero too.
        is_steep = -last.slopes[_FAR_END] >= eps**_MOST_ERROR_POWER * last.slopes[_FIRST]
        return (last.taken < last.slopes.size) & ((last.taken <= _FIRST) | ~is_steep)

    first = _Samples(jnp.zeros(_FIRST + 3 * _SAMPLES, direction.dtype), count(), count(), count())
    end = while_loop(goes_on, sample, first)
    return end.slopes[_FIRST:], count(problem.image_cost or end.taken + end.halvings + end.zooms)


def dies_away(slopes: Array, smooth: Array) -> Array:
    """Whether these are the slopes of a tail of f, whose value at distance zero is `smooth`."""
    eps, far = epsilon(slopes), slopes[-_SAMPLES:]
    # An error in the direction adds opposite slopes behind and ahead, which cancel in their sum.
    near = finite_or_zero(slopes[:_SAMPLES] + slopes[_SAMPLES : 2 * _SAMPLES])
    # Far ahead that error grows along a line through zero. Past a minimum the line lies lower.
    line = far[0] + (far[-1] - far[0]) * np.linspace(0, 1, _SAMPLES, dtype=slopes.dtype)
    steepest, uphill, scatter = jnp.max(jnp.stack([near, -far, jnp.abs(far - line)]), axis=1)
    share = max(eps, _LEAST_ERROR)
    underflow = float(jnp.finfo(slopes.dtype).tiny) ** 0.5
    size = jnp.clip(jnp.abs(smooth), underflow * steepest, steepest / _LARGEST_TERMS)
    noise = _ROUNDINGS * share * _LARGEST_TERMS * size
    # That rounding shifts the whole line too.
    is_uphill = far[-1] - 2 * far[0] > _ROUNDINGS * scatter + share * steepest + noise
    is_uphill |= ~(uphill <= eps**_MOST_ERROR_POWER * steepest)

    # Terms that cancel leave more. It shows far ahead, where no true slope steepens again.
    noise = jnp.maximum(noise, _REVERSALS * jnp.max(jnp.diff(far)))
    before, here, after = near[:-2], near[1:-1], near[2:]
    is_fading = (here > noise) & (here < _FADED * steepest) & (before > here)
    is_abrupt = is_fading & (after < _FASTEST_DECAY * here * (here / before) - noise)
    position = jnp.arange(here.size, dtype=jnp.int32)
    marks = jnp.where(jnp.stack([is_fading, is_abrupt]), position[None], -here.size)
    last, last_abrupt = jnp.max(marks, axis=1)
    return (last >= 0) & (last_abrupt <= last - _LAST_SAMPLES) & ~is_uphill
