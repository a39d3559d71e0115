"""The problem's own units, from which weights, damping and tolerances take theirs.

A unit for each coordinate and each row of c comes from balancing the Jacobian. In those units all
that is left is a length, a force (the size of a gradient) and a stiffness (a force over a length).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.lagrangian.terms import NARROW_WIDTH, Linearization, Split
from jaxprox.numerics import cholesky
from jaxprox.numerics.vectors import (
    LinearMap,
    as_matrix,
    dot,
    epsilon,
    finite_or_zero,
    mean,
    norm,
    norms,
    probe,
    ratio,
    sums,
)
from jaxprox.objective.metric import Metric, hessian_point
from jaxprox.objective.problem import Point, Problem
from jaxprox.operators import Identity, Operator
from jaxprox.tracing.control import count, fori_loop

# The most entries of a Jacobian that is formed, to have its squares exactly.
_FORMED_ENTRIES = 2**20
# With this many random probes, an estimated sum of squares is nearly always within these factors.
_PROBES = 8
_PROBE_LOW, _PROBE_HIGH = 1 / 16, 4
# One pass for J alone, one that brings in f, and two that balance them. More would let a
# triangular J drift apart.
_BALANCING_PASSES = 4
# f may be flat along a coordinate by chance, so J's view of its unit counts with this share.
_FLATTEST = 1e-4
# f's typical curvature is at most this many times that along x. An entropy's is all but infinite in
# coordinates that have vanished, and would freeze the others.
_STIFFEST = 10
# Where x tends to zero, this share of its first length stands in for its length.
_LEAST_LENGTH = 0.01
# The gradient's terms count up to this many times the least so far, and beyond that ever less. They
# grow so only if x runs off where f is flat, and their rounding then hides what drives it.
_MOST_GROWTH = {"float32": 4, "float64": 1e5}


class Scales(NamedTuple):
    """Sizes at one point."""

    columns: Array
    """N: the squared length of a unit change in each coordinate."""
    rows: Array
    """The same for each row of c."""
    row_norms: Array
    """The norm of each row of J, in the columns' units."""
    row_sizes: Array
    """The size of the terms that add up to each row of c."""
    outside: Array
    """From the constraints to each row."""
    offset: Array
    """From x to where f has a finite Hessian."""
    unit: Array
    """The factor that `columns` and `rows` have in common."""
    length: Array
    """Of x, and of the way that it has still to go."""
    extent: Array
    """Of x alone, unless that vanishes."""
    violation: Array
    """The length of `outside`."""
    reach: Array
    """The length over which the forces change, if they do. It is the same wherever zero is."""
    slope: Array
    """The force of f."""
    force: Array
    """The forces that must balance at a solution."""
    curvature: Array
    """A typical one of f."""
    stiffness: Array
    """That, plus the curvature with which slopes and kinks would hold x within its length."""
    gradient_terms: Array
    """The size of the terms that add up to f's gradient."""

    @classmethod
    def none(cls, x: Array, rows: Array) -> "Scales":
        """Placeholders from before the first point, which leave `Past` as it is."""
        zero, ones = jnp.zeros((), x.dtype), jnp.ones_like(rows)
        arrays = jnp.zeros_like(x), ones, ones, ones, ones, jnp.zeros_like(x)
        worst = zero + jnp.finfo(x.dtype).max
        return cls._make([*arrays, *[zero] * 9, worst])

    @property
    def own_stiffness(self) -> Array:
        """The part of the stiffness that is f's, if it has any. Steep kinks must not drown that."""
        own = self.curvature + self.slope / self.length
        return jnp.where(own > 0, own, self.stiffness)

    @property
    def row_weights(self) -> Array:
        """The weights with which the rows are as stiff as the rest of the problem."""
        return self.stiffness * self.rows

    @property
    def metric(self) -> Array:
        """The same for the coordinates."""
        return self.stiffness * self.columns

    def length_of(self, x: Array) -> Array:
        return norm(jnp.sqrt(self.columns) * x)

    def force_of(self, gradient: Array) -> Array:
        return norm(gradient * jax.lax.rsqrt(self.columns))

    def row_length(self, rows: Array) -> Array:
        return norm(jnp.sqrt(self.rows) * rows)

    def in_rows(self, length: Array) -> Array:
        """The change in each row when x moves by `length`, in no special direction."""
        return length / self.columns.size**0.5 * self.row_norms

    def row_force(self, multipliers: Array) -> Array:
        return norm(multipliers * jax.lax.rsqrt(self.rows))


class Past(NamedTuple):
    """What the scales keep from earlier points. A zero means that there is none yet."""

    unit: Array
    first_length: Array
    """Of x, after the first round."""
    least_terms: Array
    """The least `gradient_terms`, with those that the way to the constraints would add."""

    @classmethod
    def none(cls, x: Array) -> "Past":
        zero = jnp.zeros((), x.dtype)
        return cls(zero, zero, zero + jnp.finfo(x.dtype).max)

    def after_round(self, scales: Scales, x: Array) -> "Past":
        """`scales` are those of the round's start, and x is its end."""
        terms = scales.gradient_terms + scales.curvature * scales.violation
        return Past(
            unit=scales.unit,
            first_length=jnp.where(self.first_length > 0, self.first_length, scales.length_of(x)),
            least_terms=jnp.fmin(terms, self.least_terms),
        )


class Squares(NamedTuple):
    """Products with the Jacobian's squared entries, and with their transpose."""

    by_row: LinearMap
    by_column: LinearMap

    @classmethod
    def of(cls, terms: Split, c: Linearization, x: Array) -> "Squares":
        if (width := terms.structure.width) is not None and width <= NARROW_WIDTH:
            return _by_combs(c, cholesky.combs(x, width + 1))
        if not has_small_jacobian(x, c.value):
            return _by_formula(terms, x) or cls(_estimator(c.push, c.value), _estimator(c.pull, x))
        squares = finite_or_zero(as_matrix(c.push, x)) ** 2
        return cls(lambda v: squares @ v.ravel(), lambda u: (u @ squares).reshape(x.shape))


def has_small_jacobian(x: Array, rows: Array) -> bool:
    """Whether J may be formed."""
    return x.size * max(x.size, rows.size) <= _FORMED_ENTRIES


def _by_combs(c: Linearization, combs: Array) -> Squares:
    """If no row of J has two entries in one comb."""

    def by_row(v: Array) -> Array:
        return jnp.sum(jax.vmap(lambda comb: c.push(comb * jnp.sqrt(v)) ** 2)(combs), axis=0)

    def by_column(u: Array) -> Array:
        return jnp.sum(jax.vmap(lambda comb: comb * c.pull(u * c.push(comb)))(combs), axis=0)

    return Squares(lambda v: finite_or_zero(by_row(v)), lambda u: finite_or_zero(by_column(u)))


def _by_formula(terms: Split, x: Array) -> Squares | None:
    """If each c is an operator that knows its squares, which saves over a hundred products."""
    maps = [chain[0] if chain else Identity(x.size) for chain in terms.maps if len(chain) <= 1]
    operators = [A for A in maps if isinstance(A, Operator)]
    if x.ndim != 1 or len(operators) < len(terms.maps):
        return None

    def by_row(v: Array) -> list:
        return [A.T.column_squares(v) for A in operators]

    def by_column(u: Array) -> list:
        return [A.column_squares(own) for A, own in zip(operators, terms.h.by_term(u), strict=True)]

    if any(each is None for each in by_row(x) + by_column(terms.no_multipliers(x))):
        return None
    return Squares(
        by_row=lambda v: finite_or_zero(jnp.concatenate(by_row(v))),
        by_column=lambda u: finite_or_zero(sum(by_column(u), jnp.zeros_like(x))),
    )


def _estimator(linear_map: LinearMap, output: Array) -> LinearMap:
    def estimate(weights: Array) -> Array:
        def add(seed: Array, total: Array) -> Array:
            return total + linear_map(jnp.sqrt(weights) * probe(seed, weights)) ** 2 / _PROBES

        squares = finite_or_zero(fori_loop(0, _PROBES, add, jnp.zeros_like(output)))
        # Differences within the probes' own noise would only spoil the conditioning.
        typical = jnp.mean(squares)
        usual = (squares > _PROBE_LOW * typical) & (squares < _PROBE_HIGH * typical)
        return jnp.where(usual, typical, squares)

    return estimate


def measure_scales(
    problem: Problem, terms: Split, point: Point, metric: Metric, past: Past
) -> Scales:
    """The scales at `point`, given f's metric there."""
    x, c, h = point.x, terms.linearize(point.x), terms.h
    squares, outside = Squares.of(terms, c, x), h.outside(c.value)
    columns, rows, row_squares = _balance(terms, squares, metric.diagonal, x, outside)
    # In the unit of f's first curvature, lengths and forces both have the size of a root of f.
    unit = jnp.where(past.unit > 0, past.unit, mean(metric.diagonal / columns))
    columns, rows, row_norms = unit * columns, unit * rows, jnp.sqrt(row_squares) / jnp.sqrt(unit)
    zero, beside = jnp.zeros_like(point.fun), hessian_point(point, metric)
    row_sizes = jnp.sqrt(squares.by_row(x * x))
    units = Scales(columns, rows, row_norms, row_sizes, outside, beside.x - x, unit, *[zero] * 9)

    direction = probe(0, x) * jax.lax.rsqrt(x.size * columns)
    products = _hessian_products(problem, beside, metric, [direction, x * probe(1, x)])
    forces = (each * jax.lax.rsqrt(columns) for each in (*products, point.gradient))
    curvature, over_x, slope, own_length = norms(*forces, jnp.sqrt(columns) * x)
    curvature = jnp.minimum(curvature, _STIFFEST * ratio(over_x, own_length, jnp.inf))

    charged = jnp.abs(h.charged(c.value))
    distances = outside, charged, jnp.abs(outside) + charged
    violation, to_kinks, to_all = norms(*(jnp.sqrt(rows) * each for each in distances))
    # At the start x may be zero for no reason, and f says how far it has to go.
    ahead = jnp.fmin(ratio(jnp.abs(point.smooth), slope), slope / curvature)
    ahead = jnp.where(past.first_length > 0, _LEAST_LENGTH * past.first_length, ahead)
    length = _or_one(own_length + to_all + ahead)
    extent = own_length + _LEAST_LENGTH**2 * length

    of_terms = jnp.sum(jnp.abs(h.term_values(c.value)))
    nearby = finite_or_zero(problem.penalty.finite_value(x + length * direction))
    holding = slope + (jnp.abs(nearby) + of_terms) / length
    of_f = over_x + jnp.sqrt(curvature * jnp.abs(point.smooth)) + epsilon(x) * curvature * length
    most = _MOST_GROWTH[x.dtype.name] * (past.least_terms + slope)
    of_f = jnp.where(of_f > most, most * (most / of_f) ** 3, of_f)
    return units._replace(
        length=length,
        extent=extent,
        violation=violation,
        reach=jnp.minimum(ratio(slope, curvature) + to_kinks, extent),
        slope=slope,
        force=slope + (jnp.abs(point.penalty_value) + of_terms) / length,
        curvature=curvature,
        stiffness=_or_one(curvature + holding / length),
        gradient_terms=of_f + jnp.where(curvature + holding > 0, holding, length),
    )


def _hessian_products(problem: Problem, point: Point, metric: Metric, vectors: list[Array]) -> list:
    if metric.hessian is not None:
        return [finite_or_zero(metric.hessian @ v.ravel()).reshape(v.shape) for v in vectors]
    return list(finite_or_zero(jax.vmap(problem.hessian(point))(jnp.stack(vectors))))


def _balance(
    terms: Split, squares: Squares, diagonal: Array, x: Array, outside: Array
) -> tuple[Array, ...]:
    """Units in which each row of J, and each column of J with f's metric below it, has norm one.

    The third result is the rows' squared norms. Where one is too small to use, its unit is typical.
    """

    def refine(index: Array, units: tuple[Array, ...]) -> tuple[Array, ...]:
        columns, rows, _ = units
        of_c = squares.by_column(rows)
        of_f, of_rows, in_units = (a / x.size for a in sums(diagonal, of_c, diagonal / columns))
        first = diagonal / of_f + _FLATTEST * ratio(of_c, of_rows)
        later = of_c + diagonal / in_units
        columns = jnp.where(index == 0, columns, jnp.where(index == 1, first, later))
        # A curved row may be flat just here. One that is violated is within about x's length.
        secants = ratio(outside**2, dot(columns * x, x) + dot(rows * outside, outside))
        sizes = terms.h.pool(squares.by_row(1 / columns) + jnp.where(index > 0, secants, 0))
        return columns, 1 / _filled(sizes), sizes

    none = jnp.zeros_like(outside)
    return fori_loop(count(), count(_BALANCING_PASSES), refine, (jnp.ones_like(x), none, none))


def _filled(sizes: Array) -> Array:
    """`sizes`, with the mean in place of any that has no reciprocal."""
    usable = sizes > float(jnp.finfo(sizes.dtype).tiny) ** 0.5
    return jnp.where(usable, sizes, _or_one(mean(jnp.where(usable, sizes, 0))))


def _or_one(size: Array) -> Array:
    return jnp.where((size > 0) & jnp.isfinite(size), size, 1)
