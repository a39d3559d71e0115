"""The prox of `g + h(c(x))` for an affine c, by semismooth Newton steps on the multipliers y.

Given y, g's own prox gives x, so only y is unknown. A few proxes of g then do what takes a
first-order method hundreds. For the nearest correlation matrix this is Qi and Sun's method.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.lagrangian.optimality import ROUNDINGS
from jaxprox.lagrangian.terms import Split
from jaxprox.numerics import face
from jaxprox.numerics.vectors import LinearMap, dot, epsilon, norm, ratio
from jaxprox.objective.problem import Problem
from jaxprox.objective.work import Work
from jaxprox.penalties.guards import rounding
from jaxprox.tracing.control import only_when, select, while_loop

# The most trials of y, and CG steps for each.
_TRIALS, _CG_STEPS = 40, 50
# The rows are met to this share of what the stopping rule allows, or of the step's own error.
_SHARE = 0.1
# CG cuts the mismatch by its share of the first, within these limits.
_LEAST_FORCING, _MOST_FORCING = 1e-4, 0.03
# The first damping of Newton's systems, and its factor after a full step.
_FIRST_DAMPING, _RELIEF = 0.01, 0.1
# A size that fails shrinks by this factor, down to that.
_SHRINK, _LEAST_SIZE = 0.3, 1e-9


class Found(NamedTuple):
    """What some multipliers give."""

    x: Array
    y: Array
    """The subgradient of h that they lead to."""
    error: Array
    """By how much f's gradient at x differs from that of the step's quadratic."""
    met: Array
    """The curvature of f on the way to x."""
    blurred: Array
    """Whether the rounding of g's prox keeps x from meeting the rows."""
    work: Work


class _Search(NamedTuple):
    """A line search from the best multipliers so far."""

    found: Found
    base: Array
    direction: Array
    size: Array
    value: Array
    """Of the augmented Lagrangian, which in y is an envelope of the dual, and must rise."""
    mismatch: Array
    first_mismatch: Array
    damping: Array
    running: Array


class _Trial(NamedTuple):
    """x for some y, and the augmented Lagrangian there. Rows are scaled by their weights' root."""

    x: Array
    miss: Array
    """From h's prox to `c(x)`, unscaled."""
    value: Array
    noise: Array
    """The rounding error of `value`;"""
    blur: Array
    """and that of the mismatch."""
    curvature: LinearMap
    """The dual's, through g's prox."""
    of_h: LinearMap
    """The Jacobian of h's prox."""


class DualProx(NamedTuple):
    """One proximal gradient step from `ahead`, of size `1 / lipschitz`."""

    problem: Problem
    terms: Split
    ahead: Array
    lipschitz: Array
    rows: Array
    """Weights under which J has norm one."""
    allowed: Array
    """The mismatch that will do in each row."""

    def solve(self, y: Array, active: Array) -> Found:
        gradient, zero = self.problem.evaluate(self.ahead).gradient, jnp.zeros((), y.dtype)
        worst = zero + jnp.finfo(y.dtype).max
        start = _Search(
            found=Found(self.ahead, y, gradient, zero, jnp.array(False), Work.none()),
            base=y,
            direction=0 * y,
            size=zero + 1,
            value=-worst,
            mismatch=worst,
            first_mismatch=zero,
            damping=zero + _FIRST_DAMPING,
            running=active,
        )
        end = while_loop(lambda last: last.running, lambda last: self._try(gradient, last), start)
        return end.found

    @property
    def _root(self) -> Array:
        return jnp.sqrt(self.lipschitz * self.rows)

    def _at(self, gradient: Array, y: Array) -> _Trial:
        g, h, c = self.problem.penalty, self.terms.h, self.terms.linearize(self.ahead)
        lipschitz, weights, root = self.lipschitz, self.lipschitz * self.rows, self._root
        v = self.ahead - (gradient + c.pull(y)) / lipschitz
        x, of_g = jax.linearize(lambda v: g.prox(v, 1 / lipschitz), v)
        rows, move = self.terms.linearize(x).value, x - self.ahead
        z, of_h = jax.linearize(lambda rows: h.prox(rows, 1 / weights), rows + y / weights)
        of_f = dot(gradient + lipschitz / 2 * move, move)
        of_rows = dot(y, rows - z) + norm(root * (rows - z)) ** 2 / 2
        parts = jnp.stack([of_f, g.finite_value(x) + h.finite_value(z), of_rows])
        return _Trial(
            x=x,
            miss=rows - z,
            value=jnp.sum(parts),
            noise=rounding(x) * (jnp.sum(abs(parts)) + lipschitz * dot(v, v)),
            blur=ROUNDINGS * epsilon(x) * jnp.sqrt(lipschitz) * norm(v),
            curvature=lambda d: root * c.push(of_g(c.pull(root * d))) / lipschitz,
            of_h=of_h,
        )

    def _try(self, gradient: Array, last: _Search) -> _Search:
        """One trial of y, with one prox of g. If it is kept, Newton's direction from there."""
        y, root = last.base + last.size * last.direction, self._root
        trial, trials = self._at(gradient, y), last.found.work.inner_steps + 1
        mismatch, gain = norm(root * trial.miss), trial.value - last.value
        is_blurred = jnp.minimum(mismatch, last.mismatch) <= trial.blur
        is_nearer = mismatch < jnp.where(is_blurred, 0.5, 1) * last.mismatch
        kept = (gain > trial.noise) | ((gain >= -trial.noise) & is_nearer)

        move, turn = trial.x - self.ahead, self.problem.evaluate(trial.x).gradient - gradient
        error = turn - self.lipschitz * move
        enough = jnp.all(abs(trial.miss) <= _SHARE * self.allowed)
        enough |= mismatch <= _SHARE * norm(error) / jnp.sqrt(self.lipschitz)
        running = jnp.where(kept, ~enough, ~is_blurred & (last.size > _LEAST_SIZE))
        running &= trials < _TRIALS

        first = jnp.where(trials == 1, mismatch, last.first_mismatch)
        damping = jnp.where(last.size == 1, _RELIEF * last.damping, last.damping / last.size)
        tolerance = jnp.clip(ratio(mismatch, first), _LEAST_FORCING, _MOST_FORCING) * mismatch
        active = last.running & running & kept
        direction, cg_steps = _newton(trial, root * trial.miss, damping, tolerance, active)

        found = Found(
            x=trial.x,
            y=y + root * (root * trial.miss),
            error=error,
            met=ratio(norm(turn), norm(move)),
            blurred=is_blurred & jnp.any(abs(trial.miss) > self.allowed),
            work=last.found.work.plus(Work(1, cg_steps, self.problem.gradient_cost)),
        )
        moved = _Search(
            found=found,
            base=y,
            direction=root * direction,
            size=jnp.ones_like(gain),
            value=trial.value,
            mismatch=mismatch,
            first_mismatch=first,
            damping=damping,
            running=running,
        )
        stayed = last._replace(
            found=last.found._replace(work=found.work), size=_SHRINK * last.size, running=running
        )
        # A first trial that is not finite must show, so that the round is undone.
        return select(kept | (trials == 1), moved, stayed)


def _newton(
    trial: _Trial, slope: Array, damping: Array, tolerance: Array, active: Array
) -> tuple[Array, Array]:
    """The direction and its CG steps. Rows that h does not hold go straight to their answer."""

    def curvature(d: Array) -> Array:
        return trial.curvature(d) + damping * d

    held = face.System(curvature, lambda d: d - trial.of_h(d), slope, jnp.ones_like(slope))
    free = slope - held.projector(slope)
    pushed = only_when(jnp.any(free != 0), curvature, free, free)
    system = held._replace(b=slope + free - pushed)
    found = face.solve_by_cg(system, tolerance=tolerance, max_steps=_CG_STEPS, active=active)
    return free + found.direction, found.cg_steps
