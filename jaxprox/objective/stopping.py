"""The stopping rule: how near a point is to stationary, and whether that is near enough.

With a number for `tol`, the rule is the paper's: `||x - prox(x - grad f)|| <= tol`.

With `tol=None` it takes the prox step `1 / M` in the metric M, and measures that step in M. This
*scaled residual* has the units of `S = sqrt(|f| + |g|)`, and its square is about what single
coordinates could still gain. Below a strict multiple of S the point has `converged`. Below a loose
one it is `within_rounding`, which is enough once progress has ended too (`loop/progress.py`).
Either way `hidden_descent.py` must then find nothing that the diagonal M has missed.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.losses import Elementwise
from jaxprox.numerics.vectors import epsilon, norm, ratio, sums
from jaxprox.objective.centring import user_gradient
from jaxprox.objective.metric import Metric, prox_step, takes_any_step
from jaxprox.objective.problem import Point, Problem

# The roundings that a computed value is taken to be off by.
_ROUNDINGS = 4
# The strict tolerance, over S. It leaves eight digits of the objective at a condition of 1e10.
_STRICT = 4e-10
# float32 cannot reach that, and its gradients are good to about this many roundings.
_STRICT_ROUNDINGS = 64
# The loose tolerance, over S, is eps to this power: its square is then just above rounding.
_LOOSE_POWER = 0.4
# The roundings of x that the loose tolerance allows for.
_X_ROUNDINGS = 32
# Beyond the extreme floats to this power, a residual of a thousandth of S has no square.
RANGE_POWER = 0.42


class Stationarity(NamedTuple):
    """What the stopping rule makes of a point."""

    residual: Array
    """The paper's `||G(x)||`."""
    residual_over_tolerance: Array
    """For whichever residual the rule tests; about 1 where it is just met."""
    converged: Array
    """Whether the residual meets `tol`, or the strict bound. The status has the last word."""
    within_rounding: Array
    """Whether the scaled residual meets the loose bound, so that rounding could explain it."""
    objective_noise: Array
    """The rounding error of f + g."""
    scaled_residual: Array
    problem_scale: Array
    """S plus the size of x in the metric. Like `scaled_residual`, it is zero without a metric."""
    promised_gain: Array
    """About the square of `scaled_residual`, but also for a step that is too short to change x."""
    steepness: Array
    """The 1-norm of the gradient; for a datafit, of the loss's."""
    largest_entry: Array
    """Of x, in size."""
    out_of_range: Array
    """Whether a square that the rule needs has left the dtype's range."""
    misjudged: Array
    """Whether that matters. It does not for a coordinate that the penalty holds in place."""

    @classmethod
    def blank(cls, x: Array) -> "Stationarity":
        """Nothing measured, and no test passed."""
        zero, no = jnp.zeros((), x.dtype), jnp.array(False)
        return cls(zero, zero, no, no, zero, zero, zero, zero, zero, zero, no, no)


def measure_stationarity(
    problem: Problem, point: Point, metric: Metric | None, tol: Array | None, x0: Array
) -> Stationarity:
    """Test `point` against `tol` or, if that is None, by the default rule, which needs `metric`."""
    noise, steepness = _noise_and_steepness(problem, point)
    squares, largest_entry = sums(_paper_step(problem, point) ** 2, largest=(jnp.abs(point.x),))
    found = Stationarity.blank(point.x)._replace(
        residual=jnp.sqrt(squares),
        objective_noise=noise,
        steepness=steepness,
        largest_entry=largest_entry,
    )
    if metric is not None:
        found = _apply_default_rule(problem, point, metric, found, x0)
    if tol is None:
        return found
    return found._replace(
        residual_over_tolerance=found.residual / jnp.maximum(tol, epsilon(tol) ** 2),
        converged=(found.residual <= tol) & (_gradient_lost(problem, point) <= tol),
    )


def paper_residual(problem: Problem, point: Point) -> Array:
    """`||x - prox(x - grad f(x))||`, in the user's variables."""
    return norm(_paper_step(problem, point))


def _paper_step(problem: Problem, point: Point) -> Array:
    x, gradient = point.x, user_gradient(problem, point.gradient)
    return x - problem.penalty.prox(x - gradient, jnp.ones((), x.dtype))


def root_objective(point: Point) -> Array:
    """S, the scale of the default rule."""
    return jnp.sqrt(jnp.abs(point.smooth) + jnp.abs(point.penalty_value))


def _gradient_lost(problem: Problem, point: Point) -> Array:
    """What the residual misses: beside a huge x, the gradient rounds away in `x - grad f`."""
    gradient = user_gradient(problem, point.gradient)
    v = point.x - gradient
    jacobian = problem.penalty.prox_jacobian(v, jnp.ones((), v.dtype))
    lost = (point.x - v) - gradient
    # No Jacobian of a prox lengthens a vector, so one that is NaN need not bar success.
    return jnp.sqrt(jnp.fmin(*sums(jacobian(lost) ** 2, lost**2)))


def _noise_and_steepness(problem: Problem, point: Point) -> tuple[Array, Array]:
    size = point.term_size
    if problem.is_datafit:
        slopes = jnp.abs(problem.loss.gradient(point.image))
        first_order, steepness = sums(slopes * jnp.abs(point.image), slopes)
        size += first_order
    else:
        (steepness,) = sums(jnp.abs(point.gradient))
    return _ROUNDINGS * epsilon(size) * size, steepness


def _apply_default_rule(
    problem: Problem, point: Point, metric: Metric, found: Stationarity, x0: Array
) -> Stationarity:
    assert metric.out_of_range is not None
    x, eps, diagonal = point.x, epsilon(point.x), metric.diagonal
    step = prox_step(problem.penalty, diagonal)
    v = x - step * point.gradient
    y = problem.penalty.prox(v, step)
    # Where each coordinate has its own step this is M, and divisions would only cost time.
    stiffness = diagonal if takes_any_step(problem.penalty, diagonal) else 1 / step
    weight = diagonal if stiffness is diagonal else stiffness * (stiffness / diagonal)
    error = point.gradient + stiffness * (v - y)
    is_held = jnp.abs(error) < jnp.abs(point.gradient) / 2
    *squares, smooth_fall, promised_gain, pushed, unmeasured, misjudged = sums(
        weight * (x - y) * (x - y),
        diagonal * x * x,
        diagonal * x0 * x0,
        weight * x * x,
        (point.gradient - stiffness * (x - y)) * (x - y),
        error * (error / diagonal),
        jnp.where(is_held, 0, jnp.abs(point.gradient)),
        metric.out_of_range.astype(x.dtype),
        (metric.out_of_range & ~is_held).astype(x.dtype),
    )
    scaled_residual, x_size, start_size, x_size_over_step = map(jnp.sqrt, squares)
    x_size_over_step = x_size if weight is diagonal else x_size_over_step
    # With little curvature a step ends at a kink or a bound, and its length understates its gain.
    gain = smooth_fall + (point.penalty_value - problem.penalty.finite_value(y))

    scale = root_objective(point)
    # Errors of `eps * x_size` in the terms of a sum of squares change it by this much.
    noise = found.objective_noise + _ROUNDINGS * eps * x_size * (scale + eps * x_size)
    strict = _strict_tolerance(scale, jnp.where(point.fun < 0, 0, start_size))
    loose = _loose_tolerance(scale, x_size, x_size_over_step)

    def is_within(tolerance: Array) -> Array:
        small = (scaled_residual <= tolerance) & (gain <= tolerance**2 + _ROUNDINGS * noise)
        return small & jnp.isfinite(tolerance + noise)

    # f may be exactly zero at zero. Then either the residual has a size, or g holds x in place.
    no_scale = _underflows(x_size + scale + scaled_residual, pushed) | _has_tiny_targets(problem)
    no_scale |= _overflows(x_size + scale, found.steepness)
    return found._replace(
        promised_gain=promised_gain,
        out_of_range=no_scale | (unmeasured > 0),
        misjudged=no_scale | (misjudged > 0),
        residual_over_tolerance=ratio(scaled_residual, strict + eps * x_size, jnp.inf),
        converged=is_within(strict),
        within_rounding=is_within(loose),
        objective_noise=noise,
        scaled_residual=scaled_residual,
        problem_scale=x_size + scale,
    )


def _underflows(scale: Array, slope: Array) -> Array:
    """Whether `scale` is too small to square. The slope shows that it is not truly zero."""
    return (scale < float(jnp.finfo(scale.dtype).tiny) ** RANGE_POWER) & (slope > 0)


def _overflows(scale: Array, slope: Array) -> Array:
    """Whether `scale` is too large to square. The slope shows that it is not truly infinite."""
    largest = float(jnp.finfo(scale.dtype).max)
    is_huge = (slope > largest**RANGE_POWER) & jnp.isfinite(slope)
    return is_huge & ~(scale < largest**0.5 / _ROUNDINGS)


def _has_tiny_targets(problem: Problem) -> Array | bool:
    """From a start of ordinary size, such targets would pass for zeros."""
    if not problem.fits_residuals:
        return False
    assert isinstance(problem.loss, Elementwise)
    (size,) = sums(jnp.abs(problem.loss.y))
    return _underflows(size, size)


def _strict_tolerance(scale: Array, start_size: Array) -> Array:
    eps = epsilon(scale)
    # The start gives the only scale when both x and the objective fall towards zero.
    return max(_STRICT, _STRICT_ROUNDINGS * eps) * scale + eps**2 * start_size


def _loose_tolerance(scale: Array, x_size: Array, x_size_over_step: Array) -> Array:
    eps = epsilon(scale)
    # A step that coordinates share magnifies the rounding of x. That is allowed for, as long as
    # it leaves half the digits of the objective and of x.
    half_the_digits = eps**0.25 * scale + eps**0.5 * x_size
    magnified = jnp.minimum(2 * eps * x_size_over_step, half_the_digits)
    return eps**_LOOSE_POWER * scale + _X_ROUNDINGS * eps * x_size + magnified
