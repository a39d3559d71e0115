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

from jaxprox.linalg.vectors import dot, epsilon, norm, ratio, sums
from jaxprox.objective.centring import user_gradient
from jaxprox.objective.metric import Metric, prox_step, takes_any_step, term_size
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


def measure_stationarity(
    problem: Problem, point: Point, metric: Metric | None, tol: Array | None, x0: Array
) -> Stationarity:
    """Test `point` against `tol` or, if that is None, by the default rule, which needs `metric`."""
    zero, no = jnp.zeros_like(point.fun), jnp.array(False)
    found = Stationarity(
        residual=paper_residual(problem, point),
        residual_over_tolerance=zero,
        converged=no,
        within_rounding=no,
        objective_noise=_objective_noise(problem, point),
        scaled_residual=zero,
        problem_scale=zero,
    )
    if metric is not None:
        found = _apply_default_rule(problem, point, metric.diagonal, found, x0)
    if tol is None:
        return found
    return found._replace(
        residual_over_tolerance=found.residual / jnp.maximum(tol, epsilon(tol) ** 2),
        converged=(found.residual <= tol) & (_gradient_lost(problem, point) <= tol),
    )


def paper_residual(problem: Problem, point: Point) -> Array:
    """`||x - prox(x - grad f(x))||`, in the user's variables."""
    x, gradient = point.x, user_gradient(problem, point.gradient)
    return norm(x - problem.penalty.prox(x - gradient, jnp.ones((), x.dtype)))


def root_objective(point: Point) -> Array:
    """S, the scale of the default rule."""
    return jnp.sqrt(jnp.abs(point.smooth) + jnp.abs(point.penalty_value))


def _gradient_lost(problem: Problem, point: Point) -> Array:
    """What the residual misses: beside a huge x, the gradient rounds away in `x - grad f`."""
    gradient = user_gradient(problem, point.gradient)
    v = point.x - gradient
    jacobian = problem.penalty.prox_jacobian(v, jnp.ones((), v.dtype))
    return norm(jacobian((point.x - v) - gradient))


def _objective_noise(problem: Problem, point: Point) -> Array:
    size = term_size(point)
    if problem.is_datafit:
        size += dot(jnp.abs(problem.loss.gradient(point.image)), jnp.abs(point.image))
    return _ROUNDINGS * epsilon(size) * size


def _apply_default_rule(
    problem: Problem, point: Point, diagonal: Array, found: Stationarity, x0: Array
) -> Stationarity:
    x, eps = point.x, epsilon(point.x)
    step = prox_step(problem.penalty, diagonal)
    y = problem.penalty.prox(x - step * point.gradient, step)
    # Where each coordinate has its own step this is M, and divisions would only cost time.
    stiffness = diagonal if takes_any_step(problem.penalty, diagonal) else 1 / step
    weight = diagonal if stiffness is diagonal else stiffness * (stiffness / diagonal)
    squares = sums(weight * (x - y) * (x - y), diagonal * x * x, diagonal * x0 * x0, weight * x * x)
    scaled_residual, x_size, start_size, x_size_over_step = map(jnp.sqrt, squares)
    # With little curvature a step ends at a kink or a bound, and its length understates its gain.
    penalty_fall = point.penalty_value - problem.penalty.finite_value(y)
    gain = dot(point.gradient - stiffness * (x - y), x - y) + penalty_fall

    scale = root_objective(point)
    # Errors of `eps * x_size` in the terms of a sum of squares change it by this much.
    noise = found.objective_noise + _ROUNDINGS * eps * x_size * (scale + eps * x_size)
    strict = _strict_tolerance(scale, start_size)
    loose = _loose_tolerance(scale, x_size, x_size_over_step)

    def is_within(tolerance: Array) -> Array:
        small = (scaled_residual <= tolerance) & (gain <= tolerance**2 + _ROUNDINGS * noise)
        return small & jnp.isfinite(tolerance + noise)

    return found._replace(
        residual_over_tolerance=ratio(scaled_residual, strict + eps * x_size, jnp.inf),
        converged=is_within(strict),
        within_rounding=is_within(loose),
        objective_noise=noise,
        scaled_residual=scaled_residual,
        problem_scale=x_size + scale,
    )


def _strict_tolerance(scale: Array, start_size: Array) -> Array:
    eps = epsilon(scale)
    # The start gives the only scale when both x and the objective tend to zero.
    return max(_STRICT, _STRICT_ROUNDINGS * eps) * scale + eps**2 * start_size


def _loose_tolerance(scale: Array, x_size: Array, x_size_over_step: Array) -> Array:
    eps = epsilon(scale)
    # A step that coordinates share magnifies the rounding of x. That is allowed for, as long as
    # it leaves half the digits of the objective and of x.
    half_the_digits = eps**0.25 * scale + eps**0.5 * x_size
    magnified = jnp.minimum(2 * eps * x_size_over_step, half_the_digits)
    return eps**_LOOSE_POWER * scale + _X_ROUNDINGS * eps * x_size + magnified
