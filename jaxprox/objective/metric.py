"""The metric M: a positive estimate of the Hessian's diagonal.

It is each coordinate's unit. Steps, regularisation and residuals measured in it do not depend on
the units of the data or of single columns.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.numerics.equilibration import Sample, equilibrate
from jaxprox.numerics.vectors import LinearMap, as_matrix, epsilon, outer, probe, ratio, sums
from jaxprox.objective.linearization import Jacobian, gram_product, has_room_for_jacobian
from jaxprox.objective.problem import Point, Problem
from jaxprox.operators import Operator
from jaxprox.operators.moments import column_statistic
from jaxprox.penalties import Penalty
from jaxprox.tracing.control import count, fori_loop, when, while_loop

DENSE_HESSIAN_SIZE = 128
"""Up to this many unknowns, the Hessian of a plain function or a model's Jacobian is formed."""

# With this many random probes, a column's estimated square is nearly always within these factors.
_COLUMN_PROBES = 12
_PROBE_LOW, _PROBE_HIGH = 1 / 8, 3
# An entry below this power of the least normal number would overflow in steps that divide by it.
_UNDERFLOW_POWER = 0.85
# Below this power of it, f is so small that its gradient along a tiny column may underflow.
FAINT_POWER = 0.25


class Metric(NamedTuple):
    """The metric at a point, with what was found on the way to it."""

    diagonal: Array
    out_of_range: Array | None = None
    """The coordinates that f depends on, but whose curvature the dtype cannot hold."""
    hessian: Array | None = None
    """A small plain function's Hessian, if it is still at hand."""
    offset: Array | None = None
    """From x to where a plain function's Hessian is taken: zero, unless it is infinite at x."""
    column_squares: Array | None = None
    """For a datafit, the mean square of each column of A."""
    jacobian: Jacobian | None = None
    """A small model's, if it is still at hand."""
    sample: Sample | None = None
    """For a large f, one product from the last estimate, to tell when another is due."""

    def without_hessian(self) -> "Metric":
        """What a loop carries to the next point."""
        return self._replace(hessian=None, jacobian=None)


def start_metric(problem: Problem, x: Array) -> tuple[Metric, int]:
    """A metric of ones, ready for `measure_metric`, and the products spent."""
    ones = Metric(jnp.ones_like(x), out_of_range=jnp.zeros_like(x, bool))
    if not problem.is_datafit:
        sample = Sample.blank(x) if x.size > DENSE_HESSIAN_SIZE else None
        return ones._replace(offset=jnp.zeros_like(x), sample=sample), 0
    A, weights = problem.A, problem.loss.weights
    weights = jnp.ones(A.shape[0], x.dtype) if weights is None else weights
    products = 0
    if problem.centre is None:
        squares = A.column_squares(weights)
    else:
        squares = column_statistic(type(A).column_squares, A, weights)
    if squares is None:
        squares, products = _probe_columns(A, weights), _COLUMN_PROBES
    return ones._replace(column_squares=ratio(squares, jnp.sum(weights))), products


def measure_metric(
    problem: Problem, point: Point, last: Metric, step: Array, active: Array
) -> tuple[Metric, Array]:
    """The metric at `point`, which is the `step`-th of a run, and the products spent."""
    if last.column_squares is None:
        return _measure_function(problem, point, last, step, active)
    diagonal = outer(last.column_squares, problem.total_majorant(point.image))
    return _completed(last._replace(diagonal=diagonal), point), count()


def hessian_point(point: Point, metric: Metric | None) -> Point:
    """Where to take the Hessian that belongs to `point`."""
    if metric is None or metric.offset is None:
        return point
    return point._replace(x=point.x + metric.offset)


def prox_step(penalty: Penalty, diagonal: Array) -> Array:
    """The step `1 / M`, in a form that the penalty's prox takes.

    Where coordinates share a step, the geometric mean serves large and small ones evenly.
    """
    if takes_any_step(penalty, diagonal):
        return 1 / diagonal
    return jnp.exp(-penalty.pool(jnp.log(diagonal)))


def free_coordinates(penalty: Penalty, point: Point, diagonal: Array) -> Array:
    """Those that a proximal gradient step in the metric `diagonal` does not hold at a kink."""
    step = 1 / penalty.pool(diagonal)
    jacobian = penalty.prox_jacobian(point.x - step * point.gradient, step)
    # Entries that the Jacobian maps to zero for a generic input are fixed.
    return jacobian(probe(0, point.x)) != 0


def takes_any_step(penalty: Penalty, diagonal: Array) -> bool:
    """Whether the prox takes a step for each coordinate, so that nothing is pooled."""
    return penalty.separable or penalty.pool(diagonal) is diagonal


def hessian_matrix(problem: Problem, point: Point) -> Array:
    """The Hessian as a matrix. Taking all its products at once would copy large data for each."""
    one_by_one = problem.products_only or problem.is_datafit
    return as_matrix(problem.hessian(point), point.x, 1 if one_by_one else None)


def _completed(metric: Metric, point: Point) -> Metric:
    """`metric` with a positive diagonal, and a note of where that stands in for a true one."""
    tiny, size = float(jnp.finfo(point.x.dtype).tiny), jnp.abs(point.smooth)
    measured = metric.diagonal if metric.sample is None else metric.sample.estimate
    usable = _usable(measured, point)
    diagonal, least = _filled_in(usable, point)
    # A gradient of zero shows that f ignores a coordinate, unless it may have underflowed too.
    is_faint = (size > 0) & (size < tiny**FAINT_POWER) & (least == jnp.inf)
    # A linear f has no floor where all its terms are zero, and that is no fault of the data.
    matters = point.is_finite & (point.term_size > 0) & ((point.gradient != 0) | is_faint)
    # The step is the inverse, which must not vanish either.
    out_of_range = matters & (usable > 1 / tiny)
    if metric.sample is not None:
        diagonal = _positive(metric.diagonal, point)
    return metric._replace(diagonal=diagonal, out_of_range=out_of_range)


def _usable(diagonal: Array, point: Point) -> Array:
    """With a floor from the gradient, for a linear f; and infinity where it cannot be used."""
    size = point.term_size
    # A sum of squares has at least twice this curvature, so the floor leaves it alone.
    floor = (point.gradient * jnp.where(size > 0, jax.lax.rsqrt(size) / 2, 0)) ** 2
    diagonal = jnp.maximum(diagonal, floor)
    return jnp.where(diagonal > _smallest(diagonal), diagonal, jnp.inf)


def _positive(diagonal: Array, point: Point) -> Array:
    return _filled_in(_usable(diagonal, point), point)[0]


def _filled_in(usable: Array, point: Point) -> tuple[Array, Array]:
    """With the least entry where curvature vanishes, as for a zero column; and that entry."""
    minus_least, size = sums(largest=(-usable, jnp.abs(point.x)))
    # Where f is flat all round, g gives the unit. A step too short to move x would pass any test.
    of_g = ratio(jnp.abs(point.penalty_value), size**2)
    of_g = jnp.where((of_g > _smallest(of_g)) & (of_g < jnp.inf), of_g, 1)
    least = -minus_least
    return jnp.where(usable < jnp.inf, usable, jnp.where(least < jnp.inf, least, of_g)), least


def _smallest(like: Array) -> float:
    return float(jnp.finfo(like.dtype).tiny) ** _UNDERFLOW_POWER


def _probe_columns(A: Operator, weights: Array) -> Array:
    def add(seed: Array, total: Array) -> Array:
        return total + A.rmatvec(jnp.sqrt(weights) * probe(seed, weights)) ** 2 / _COLUMN_PROBES

    squares = fori_loop(0, _COLUMN_PROBES, add, jnp.zeros(A.shape[1], weights.dtype))
    # Differences within the probes' own noise would only spoil the conditioning.
    mean = jnp.mean(squares)
    return jnp.where((squares > _PROBE_LOW * mean) & (squares < _PROBE_HIGH * mean), mean, squares)


class _Attempt(NamedTuple):
    metric: Metric
    number: Array
    products: Array
    again: Array


def _measure_function(
    problem: Problem, point: Point, last: Metric, step: Array, active: Array
) -> tuple[Metric, Array]:
    """From Hessian products at x or, if they are not finite, beside it.

    `x**1.5` has infinite curvature at zero, and autodiff spreads that as NaN to other coordinates.
    """
    x, dense = point.x, point.x.size <= DENSE_HESSIAN_SIZE

    def attempt(state: _Attempt) -> _Attempt:
        offset = jnp.zeros_like(x)
        if not problem.is_polynomial:
            offset = when(state.number > 0, lambda _: _step_inside(problem, x), offset)
        beside = point._replace(x=x + offset)
        if dense:
            metric, products = _measure_densely(problem, beside), count(x.size)
        else:
            assert last.sample is not None
            positive = functools.partial(_positive, point=point)
            diagonal, sample, products = equilibrate(
                _curvature(problem, beside), last.diagonal, last.sample, positive, step, active
            )
            metric = Metric(diagonal, sample=sample)
        total = jnp.sum(metric.diagonal if metric.hessian is None else metric.hessian)
        again = active & point.is_finite & ~jnp.isfinite(total) & (state.number == 0)
        metric = metric._replace(offset=offset)
        return _Attempt(metric, state.number + 1, state.products + products, again)

    blank = last._replace(out_of_range=None)
    blank = _with_blank_matrices(problem, blank) if dense else blank
    first = _Attempt(blank, count(), count(), jnp.array(True))
    end = (
        attempt(first)
        if problem.is_polynomial
        else while_loop(lambda state: state.again, attempt, first)
    )
    return _completed(end.metric, point), end.products


def _measure_densely(problem: Problem, point: Point) -> Metric:
    """The diagonal from a product for each unknown, with the matrix that steps can use."""
    x = point.x
    if not problem.is_model_fit:
        hessian = hessian_matrix(problem, point)
        return Metric(jnp.abs(jnp.diagonal(hessian)).reshape(x.shape), hessian=hessian)
    if not has_room_for_jacobian(problem, x):
        return Metric(jnp.diagonal(as_matrix(_curvature(problem, point), x, 1)).reshape(x.shape))
    jacobian = Jacobian.at(problem, x)
    return Metric(jnp.diagonal(jacobian.gram).reshape(x.shape), jacobian=jacobian)


def _with_blank_matrices(problem: Problem, metric: Metric) -> Metric:
    """`metric` in the form that `_measure_densely` gives, as a loop's first carry."""
    x = metric.diagonal
    if not problem.is_model_fit:
        return metric._replace(hessian=jnp.zeros((x.size, x.size), x.dtype))
    has_room = has_room_for_jacobian(problem, x)
    return metric._replace(jacobian=Jacobian.blank(problem, x) if has_room else None)


def _curvature(problem: Problem, point: Point) -> LinearMap:
    """The map whose diagonal M estimates. For a model it needs first derivatives alone."""
    if not problem.is_model_fit:
        return problem.hessian(point)
    return gram_product(problem, point.x, lambda image: problem.loss_majorant(image).__mul__)


def _step_inside(problem: Problem, x: Array) -> Array:
    """A step of a few roundings that takes every coordinate off its bound or kink, if it can."""
    size = jnp.max(jnp.abs(x))
    nudge = 16 * epsilon(x) * jnp.where(x == 0, jnp.where(size > 0, size, 1), jnp.abs(x))
    # One of the two sides is inside. Unequal lengths keep them from cancelling if both are.
    sides = jnp.stack([x + 2 * nudge * abs(probe(0, x)), x - nudge / 2])
    return jnp.mean(jax.vmap(problem.project)(sides), axis=0) - x
