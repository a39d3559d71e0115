"""A convex quadratic model of f with piecewise linear terms of an affine c, and Newton's system."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.lagrangian.convexity import damped, make_convex
from jaxprox.lagrangian.moves import Start
from jaxprox.lagrangian.scales import Scales
from jaxprox.lagrangian.systems import formed
from jaxprox.lagrangian.terms import Linearization, Rows, Split
from jaxprox.numerics import cholesky
from jaxprox.numerics.vectors import LinearMap, epsilon, finite_or_zero, norms, probe
from jaxprox.objective.problem import Problem
from jaxprox.penalties import Zero
from jaxprox.penalties.kinks import Kinks, by_row, kinks_of
from jaxprox.tracing.control import count

# Where the program is only a model of the problem, the next round mends what a step leaves. That
# may be eps to this power of it.
_SLACK_POWER = 0.4


class Plan(NamedTuple):
    """What a round minimises, and how it starts."""

    multipliers: Array
    rows: Array
    """Their units."""
    give: Array
    """The stiffness over the rows' weight in an augmented Lagrangian. At zero they are *hard*."""
    damping: Array
    """The multiple of `Scales.columns` that is added to the Hessian."""
    reach: Array
    """About how far x has to go."""
    warm: Array
    """Whether to try the face of x and the multipliers first."""
    forgets: Array
    """Whether the multipliers give only that face, and then start from zero."""
    recedes: Array
    """Whether every row is taken to be at its kinks, so that any step is along a ray."""
    seeking: Array
    """Whether the objective is left out, and only the constraints count."""

    @property
    def is_ordinary(self) -> Array:
        return ~self.seeking & ~self.recedes


class Position(NamedTuple):
    """A step from the start and a multiplier for each kink, with what follows from them.

    Unlike x, the step is not rounded to the size of data that are far from zero.
    """

    step: Array
    y: Array
    beyond: Array
    """From each kink to its row, less what the row's give allows."""
    gradient: Array
    """The model's."""


class Sizes(NamedTuple):
    """Norms at the end of a Newton step, in the problem's units."""

    step: Array
    dx: Array
    gradient: Array
    imbalance: Array
    y: Array
    dy: Array
    missed: Array
    """How far the rows are from where the interior point's excess puts them."""


class Program(NamedTuple):
    """The kept penalty counts as one more term, so that the first rows are x itself."""

    problem: Problem
    x: Array
    kept_rows: int
    kinks: Kinks
    scales: Scales
    c: Linearization
    centre: Position
    """At x, with the multipliers that rows with give are drawn towards."""
    side: Array
    """That of the `Face` which x and the plan's multipliers suggest."""
    compliance: Array
    """One over each row's weight. The kept penalty's rows are always hard."""
    width: int | None
    hessian: LinearMap
    hessian_probes: Array
    """These two are f's alone."""
    row_probes: Array
    damping: Array
    slack: Array
    """The share of the step that it may be off by, beyond rounding."""
    pins: Array | None = None
    """For each row, as in `convexity.py`."""

    @classmethod
    def of(cls, problem: Problem, terms: Split, start: Start, plan: Plan) -> "Program":
        def of_objective(value: Array) -> Array:
            return jnp.where(plan.seeking, 0, value)

        x, width = start.point.x, terms.structure.interior_width
        scales = start.scales._replace(
            rows=plan.rows,
            slope=of_objective(start.scales.slope),
            curvature=of_objective(start.scales.curvature),
        )
        compliance, kept_rows = plan.give / scales.row_weights, 0
        if not isinstance(problem.g, Zero):
            (terms, scales), kept_rows = _with_rows_for_x(problem, terms, scales, x), x.size
        c, probes = terms.linearize(x), cholesky.probes(x, width)
        hessian, hessian_probes = _hessian_of_f(problem, start, probes, width, plan.seeking)

        at, *slopes = kinks_of(terms.h, c.value)
        kinks = Kinks(at, *(jnp.where(jnp.isinf(a), a, of_objective(a)) for a in slopes))
        gradient = of_objective(start.point.gradient)
        beyond = jnp.where(plan.recedes, 0, c.value[None] - at)
        y = _shared_out(kinks, c, gradient, plan.multipliers, kept_rows)
        program = cls(
            problem=problem,
            x=x,
            kept_rows=kept_rows,
            kinks=kinks,
            scales=scales._replace(row_sizes=jnp.where(plan.recedes, 0, scales.row_sizes)),
            c=c,
            centre=Position(jnp.zeros_like(x), jnp.where(plan.forgets, 0, y), beyond, gradient),
            side=kinks.side_of(y + scales.row_weights[None] * beyond),
            compliance=jnp.pad(compliance, (kept_rows, 0))[None],
            width=width,
            hessian=hessian,
            hessian_probes=hessian_probes,
            row_probes=jax.vmap(c.push)(probes),
            damping=plan.damping,
            slack=jnp.zeros_like(plan.damping),
        )
        is_least_squares = terms.structure.is_program and problem.has_built_in_loss
        if not is_least_squares:
            program = program._made_convex(start.active)
        is_a_model = (program.damping > plan.damping) | (not terms.structure.is_program)
        slack = (plan.is_ordinary & is_a_model).astype(x.dtype) * epsilon(x) ** _SLACK_POWER
        return program._replace(slack=slack)

    def _made_convex(self, active: Array) -> "Program":
        scales, kinks = self.scales, self.kinks
        near = (
            abs(self.centre.beyond) <= epsilon(self.x) ** 0.5 * scales.in_rows(scales.length)[None]
        )
        is_equation = jnp.isinf(kinks.low) & jnp.isinf(kinks.high)
        held = by_row(count((self.side == 0) & (near | is_equation))) > 0

        rows = jnp.where(held, scales.rows, 0)
        products = self.hessian_probes, self._of_rows(rows)
        added = make_convex(*products, self.width, self.damping, scales, active)
        return self._replace(damping=added.damping, pins=added.pin * rows)

    @property
    def diagonal(self) -> Array:
        """That of f's Hessian."""
        return cholesky.diagonal(self.hessian_probes)

    @property
    def is_banded(self) -> Array:
        """Whether the systems fit in the band."""
        assert self.width is not None
        c, weights = self.c, abs(probe(0, self.c.value)) * self.scales.row_weights
        products = self.hessian_probes + self._of_rows(weights)
        return cholesky.is_banded(
            lambda v: self.hessian(v) + c.pull(weights * c.push(v)), products, self.width
        )

    def position(self, step: Array, y: Array) -> Position:
        centre, change = self.centre, self.c.push(step)
        gradient = centre.gradient + self.hessian(step) + self.damping * self.scales.columns * step
        if self.pins is not None:
            gradient += self.c.pull(self.pins * change)
        return self.with_multipliers(
            Position(step, centre.y, centre.beyond + change[None], gradient), y
        )

    def with_multipliers(self, at: Position, y: Array) -> Position:
        return at._replace(y=y, beyond=at.beyond - self.compliance * (y - at.y))

    def imbalance(self, at: Position) -> Array:
        """The gradient of the model plus `y . c`."""
        return at.gradient + self.c.pull(by_row(at.y))

    def newton(
        self, at: Position, weights: Array, share: Array, on_face: Array
    ) -> Callable[[Array], tuple[Array, Array]]:
        """For any q, the dx and `dy = weights * (q + J dx)` that cancel the imbalance."""
        # If a face leaves a coordinate level, as for a median of an even sample, rounding alone
        # would send it far.
        least = epsilon(share) ** 0.5 * self.scales.own_stiffness
        damping = self.damping + jnp.where(on_face & (self.diagonal == 0), least, 0)
        rows = by_row(weights) if self.pins is None else by_row(weights) + self.pins
        products = damped(self.hessian_probes, damping, self.width, self.scales)
        inverse = cholesky.factorize(products + self._of_rows(rows), self.width, share)

        def solve(q: Array) -> tuple[Array, Array]:
            dx = -inverse(self.imbalance(at._replace(y=at.y + weights * q)))
            return dx, weights * (q + self.c.push(dx)[None])

        return solve

    def _of_rows(self, weights: Array) -> Array:
        """The products of `J^T W J` with the probes."""
        return jax.vmap(self.c.pull)(weights[None] * self.row_probes)

    def sizes(self, at: Position, dx: Array, dy: Array, excess: Array) -> Sizes:
        root, row_root = jnp.sqrt(self.scales.columns), jnp.sqrt(self.scales.rows)[None]
        of_x = norms(root * at.step, root * dx, at.gradient / root, self.imbalance(at) / root)
        missed = jnp.where(self.kinks.exist, row_root * (at.beyond - excess[0] + excess[1]), 0)
        return Sizes(*of_x, *norms(at.y / row_root, dy / row_root, missed))

    def answer(self, at: Position, held: Array) -> tuple[Array, Array]:
        """x, exactly on the kept penalty's kinks that are `held`, and the terms' multipliers."""
        x, own = self.x + at.step, slice(self.kept_rows)
        if self.kept_rows:
            kink = jnp.max(jnp.where(held[:, own], self.kinks.at[:, own], -jnp.inf), axis=0)
            x = jnp.where(kink > -jnp.inf, kink, x.ravel()).reshape(x.shape)
        y = by_row(jnp.clip(at.y, self.kinks.low, self.kinks.high))
        return self.problem.project(x), y[self.kept_rows :]


def _with_rows_for_x(
    problem: Problem, terms: Split, scales: Scales, x: Array
) -> tuple[Split, Scales]:
    h = Rows((problem.g, *terms.h.penalties), (x.shape, *terms.h.shapes))
    columns = scales.columns.ravel()
    return terms._replace(h=h, maps=((), *terms.maps)), scales._replace(
        rows=jnp.concatenate([columns, scales.rows]),
        row_norms=jnp.concatenate([jax.lax.rsqrt(columns), scales.row_norms]),
        row_sizes=jnp.concatenate([abs(x).ravel(), scales.row_sizes]),
    )


def _hessian_of_f(
    problem: Problem, start: Start, probes: Array, width: int | None, left_out: Array
) -> tuple[LinearMap, Array]:
    """As a map, and as its products with the probes."""

    def usable(array: Array) -> Array:
        return jnp.where(left_out, 0, finite_or_zero(array))

    point, matrix = start.point, start.hessian
    if matrix is None or width is not None:
        exact = problem.hessian(point._replace(x=point.x + start.scales.offset))
        if width is not None:
            return lambda v: usable(exact(v)), usable(jax.vmap(exact)(probes))
        matrix = formed(exact, point.x, point.image.size)
    matrix = usable(matrix)
    return lambda v: (matrix @ v.ravel()).reshape(v.shape), matrix.reshape(probes.shape)


def _shared_out(
    kinks: Kinks, c: Linearization, gradient: Array, multipliers: Array, kept_rows: int
) -> Array:
    """A multiplier for each kink, from the terms'. The kept penalty takes what is left."""
    if kept_rows:
        left = -(gradient + c.pull(jnp.pad(multipliers, (kept_rows, 0))))
        multipliers = jnp.concatenate([left.ravel(), multipliers])
    return jnp.clip(multipliers[None], kinks.low, kinks.high)
