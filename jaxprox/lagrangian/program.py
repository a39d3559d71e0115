"""A quadratic f with piecewise linear terms of an affine c, and Newton's system for it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.lagrangian.kinks import Kinks, kinks_of
from jaxprox.lagrangian.scales import Scales
from jaxprox.lagrangian.terms import Linearization, Rows, Split
from jaxprox.numerics import cholesky
from jaxprox.numerics.vectors import epsilon, norms, probe
from jaxprox.objective.problem import Point, Problem
from jaxprox.penalties import Zero


class Position(NamedTuple):
    """x and a multiplier for each kink, with what follows from them."""

    x: Array
    y: Array
    beyond: Array
    """From each kink to its row."""
    gradient: Array
    """f's."""


class Sizes(NamedTuple):
    """Norms at the end of a step, in the problem's units."""

    x: Array
    dx: Array
    gradient: Array
    imbalance: Array
    y: Array
    dy: Array


class Program(NamedTuple):
    """The kept penalty counts as one more term, so that the first rows are x itself."""

    problem: Problem
    terms: Split
    kept_rows: int
    kinks: Kinks
    scales: Scales
    c: Linearization
    width: int | None
    hessian_probes: Array
    row_probes: Array
    is_sound: Array
    """False if f is not convex, or if the systems do not fit in the band that was guessed."""

    @classmethod
    def of(cls, problem: Problem, terms: Split, point: Point, scales: Scales) -> "Program":
        x, width, rows, row_norms = (
            point.x,
            terms.structure.interior_width,
            scales.rows,
            scales.row_norms,
        )
        kept_rows = 0 if isinstance(problem.g, Zero) else x.size
        if kept_rows:
            h = Rows((problem.g, *terms.h.penalties), (x.shape, *terms.h.shapes))
            terms = terms._replace(h=h, maps=((), *terms.maps))
            rows = jnp.concatenate([scales.columns.ravel(), rows])
            row_norms = jnp.concatenate([jax.lax.rsqrt(scales.columns.ravel()), row_norms])
        c, hessian, probes = terms.linearize(x), problem.hessian(point), cholesky.probes(x, width)

        def shifted(v: Array) -> Array:
            # A coordinate that nothing depends on would leave a pivot of zero.
            return hessian(v) + epsilon(x) * softness(scales) * scales.metric * v

        hessian_probes = jax.vmap(shifted)(probes)
        program = cls(
            problem=problem,
            terms=terms,
            kept_rows=kept_rows,
            kinks=kinks_of(terms.h, c.value),
            scales=scales._replace(rows=rows, row_norms=row_norms),
            c=c,
            width=width,
            hessian_probes=hessian_probes,
            row_probes=jax.vmap(c.push)(probes),
            is_sound=_is_convex(problem, hessian_probes, width),
        )
        if width is None or terms.structure.width is not None:
            return program
        weights = abs(probe(0, rows)) * program.scales.row_weights
        is_banded = cholesky.is_banded(
            lambda v: shifted(v) + c.pull(weights * c.push(v)), program._products(weights), width
        )
        return program._replace(is_sound=program.is_sound & is_banded)

    def position(self, x: Array, y: Array) -> Position:
        gradient = self.problem.evaluate(x).gradient
        beyond = self.terms.linearize(x).value[None] - self.kinks.at
        return Position(x, y, beyond, gradient)

    def imbalance(self, at: Position) -> Array:
        """The gradient of `f + y . c`."""
        return at.gradient + self.c.pull(_by_row(at.y))

    def newton(
        self, at: Position, weights: Array, share: Array
    ) -> Callable[[Array], tuple[Array, Array]]:
        """For any q, the dx and `dy = weights * (q + J dx)` that cancel the imbalance."""
        inverse = cholesky.factorize(self._products(_by_row(weights)), self.width, share)

        def solve(q: Array) -> tuple[Array, Array]:
            dx = -inverse(self.imbalance(at._replace(y=at.y + weights * q)))
            return dx, weights * (q + self.c.push(dx)[None])

        return solve

    def _products(self, weights: Array) -> Array:
        """Those of `H + J^T W J` with the probes."""
        return self.hessian_probes + jax.vmap(self.c.pull)(weights[None] * self.row_probes)

    def sizes(self, at: Position, dx: Array, dy: Array) -> Sizes:
        root, row_root = jnp.sqrt(self.scales.columns), jnp.sqrt(self.scales.rows)[None]
        of_x = norms(root * at.x, root * dx, at.gradient / root, self.imbalance(at) / root)
        return Sizes(*of_x, *norms(at.y / row_root, dy / row_root))

    def answer(self, at: Position, held: Array) -> tuple[Array, Array]:
        """x, exactly on the kept penalty's kinks that are `held`, and the terms' multipliers."""
        x, own = at.x, slice(self.kept_rows)
        if self.kept_rows:
            kink = jnp.max(jnp.where(held[:, own], self.kinks.at[:, own], -jnp.inf), axis=0)
            x = jnp.where(kink > -jnp.inf, kink, x.ravel()).reshape(x.shape)
        y = _by_row(jnp.clip(at.y, self.kinks.low, self.kinks.high))
        return self.problem.project(x), y[self.kept_rows :]

    def share_out(self, gradient: Array, multipliers: Array) -> Array:
        """A multiplier for each kink, from the terms'. The kept penalty takes what is left."""
        if self.kept_rows:
            padded = jnp.pad(multipliers, (self.kept_rows, 0))
            multipliers = jnp.concatenate([-(gradient + self.c.pull(padded)).ravel(), multipliers])
        return jnp.clip(multipliers[None], self.kinks.low, self.kinks.high)


def _is_convex(problem: Problem, hessian_probes: Array, width: int | None) -> Array:
    """Interior steps forget their start, which for any other f must choose the minimum."""
    if problem.has_built_in_loss:
        return jnp.array(True)
    return cholesky.is_definite(hessian_probes, width, epsilon(hessian_probes) ** 0.5)


def softness(scales: Scales) -> Array:
    """The share of the stiffness that is f's. Steep kinks must not drown that."""
    own = (scales.curvature + scales.slope / scales.length) / scales.stiffness
    return jnp.where(own > 0, own, 1)


def _by_row(array: Array) -> Array:
    """The sum over each row's kinks. They are few, and `jnp.sum` would take a kernel."""
    return sum(array[1:], array[0])
