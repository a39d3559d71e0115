"""How near a point is to stationary, and whether that is near enough."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.linalg.vectors import dot, epsilon, norm, ratio
from jaxprox.objective.metric import Scaling, magnitude
from jaxprox.objective.problem import Point, Problem


class Gauge(NamedTuple):
    """What the stopping rule makes of a point."""

    residual: Array
    """The paper's `||G(x)||`."""
    noise: Array
    """The rounding error of the objective."""
    excess: Array
    """The residual that the rule tests, over its tolerance."""
    met: Array
    rounded: Array
    """Whether rounding explains the scaled residual. If progress has ended too, that will do."""
    scaled_residual: Any = None
    """The residual in the metric. Its square is about the decrease left in single coordinates."""
    reach: Any = None
    """The size of x and the root of the objective, in the units of `scaled_residual`."""
    scaling: Any = None


def gauge(problem: Problem, point: Point, scaling: Scaling | None, tol: Any, x0: Array) -> Gauge:
    """Test `point` against `tol`, or against the rule for `tol=None`, which needs `scaling`."""
    x, eps = point.x, epsilon(point.x)
    v = x - point.gradient
    residual = norm(x - problem.penalty.prox(v, jnp.ones((), x.dtype)))
    noise = 4 * eps * magnitude(point)
    if problem.is_datafit:
        noise += 4 * eps * dot(jnp.abs(problem.f.loss.gradient(point.image)), jnp.abs(point.image))
    found = Gauge(residual, noise, residual, jnp.array(False), jnp.array(False))
    if scaling is not None:
        found = _scaled_rule(problem, point, scaling, found, x0)
    if tol is None:
        return found
    return found._replace(excess=residual / jnp.maximum(tol, eps**2), met=residual <= tol)


def resolves(problem: Problem, point: Point, tol: Any) -> Any:
    """Whether a residual below `tol` means anything: beside a huge x the gradient rounds away."""
    if tol is None:
        return True
    v = point.x - point.gradient
    jacobian = problem.penalty.prox_jacobian(v, jnp.ones((), v.dtype))
    return norm(jacobian((point.x - v) - point.gradient)) <= tol


def _scaled_rule(
    problem: Problem, point: Point, scaling: Scaling, found: Gauge, x0: Array
) -> Gauge:
    x, penalty, eps = point.x, problem.penalty, epsilon(point.x)
    root = jnp.sqrt(scaling.metric)
    # Where coordinates share a step, the geometric mean serves large and small ones evenly.
    step = jnp.exp(-penalty.pool(jnp.log(scaling.metric))) if not penalty.separable else root**-2
    y = penalty.prox(x - step * point.gradient, step)
    scaled_residual = norm((x - y) / (step * root))
    # With little curvature a step ends at a kink or a bound, and its length understates its gain.
    penalty_fall = point.fun - point.smooth - penalty.finite_value(y)
    gain = dot(point.gradient - (x - y) / step, x - y) + penalty_fall

    root_objective = jnp.sqrt(jnp.abs(point.smooth) + jnp.abs(point.fun - point.smooth))
    size = norm(root * x)
    # Errors of eps * size in the terms of a sum of squares change it by this much.
    noise = found.noise + 4 * eps * size * (root_objective + eps * size)
    # The start gives the only scale when both x and the objective tend to zero.
    strict = max(4e-10, 64 * eps) * root_objective + eps**2 * norm(root * x0)
    loose = eps**0.4 * root_objective + 32 * eps * size
    # A shared step magnifies the rounding of x; that is allowed for, up to a limit.
    limit = eps**0.25 * root_objective + eps**0.5 * size
    loose += jnp.minimum(2 * eps * norm(x / (step * root)), limit)

    def within(tolerance: Array) -> Array:
        small = (scaled_residual <= tolerance) & (gain <= tolerance**2 + 4 * noise)
        return small & jnp.isfinite(tolerance + noise)

    return Gauge(
        residual=found.residual,
        noise=noise,
        excess=ratio(scaled_residual, strict + eps * size, jnp.inf),
        met=within(strict),
        rounded=within(loose),
        scaled_residual=scaled_residual,
        reach=size + root_objective,
        scaling=scaling,
    )
