"""An opening for a g whose prox is costly: proximal gradient steps on f, by Newton's method on y.

A step needs the prox of `g + h(c(x))`. Given the multipliers y, g's own prox gives x, so only y
is unknown. Semismooth Newton steps find it with a few proxes where first-order ones take hundreds.
If f is a squared distance, one step on f is exact: that is Qi and Sun's method for the nearest
correlation matrix.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.lagrangian.gradient_opening import largest_eigenvalue
from jaxprox.lagrangian.moves import Start
from jaxprox.lagrangian.opening import Proposal
from jaxprox.lagrangian.optimality import ROUNDINGS, relative_tolerance, row_rounding
from jaxprox.lagrangian.terms import Split
from jaxprox.numerics import face
from jaxprox.numerics.vectors import dot, epsilon, norm, probe, ratio
from jaxprox.objective.problem import Problem
from jaxprox.objective.work import Work
from jaxprox.penalties import PSD
from jaxprox.penalties.guards import rounding
from jaxprox.tracing.control import count, only_when, select, while_loop
from jaxprox.tracing.pytree import nodes

# The most steps on f in a round, trials of y in a step, and CG steps for a trial.
_STEPS, _TRIALS, _CG_STEPS = 20, 40, 50
_JACOBIAN_POWERS = 12
# The rows are met to this share of what the stopping rule allows, or of the step's own error.
_SHARE = 0.1
# CG cuts the mismatch by its share of the first, within these limits.
_LEAST_FORCING, _MOST_FORCING = 1e-4, 0.03
# The first damping of Newton's systems, its factor after a full step, and that of a failed size.
_FIRST_DAMPING, _RELIEF, _SHRINK = 0.01, 0.1, 0.3
# Where f is flat, each step is this many times as long as the last.
_LENGTHENING = 1.3
# Where rounding keeps the rows from being met, a round ends with steps that are so much shorter.
_SHORTENING, _MOST_SHORTENINGS = 30.0, 3
# A search gives up below this size.
_LEAST_SIZE = 1e-9


class DualOpening(NamedTuple):
    """The state between rounds."""

    lipschitz: Array
    """The curvature of f that steps allow for; zero before the first."""
    ahead: Array
    """Where momentum carries x."""
    age: Array
    """The steps since momentum was last dropped."""

    @classmethod
    def if_suited(cls, problem: Problem, x: Array) -> "DualOpening | None":
        if not any(isinstance(part, PSD) for part in nodes(problem.g)):
            return None
        return cls(jnp.zeros((), x.dtype), x, jnp.zeros((), x.dtype))

    def take_round(
        self, problem: Problem, terms: Split, start: Start
    ) -> tuple[Proposal, "DualOpening"]:
        x, scales, c = start.point.x, start.scales, terms.linearize(start.point.x)
        linear = jnp.all(terms.curvature(x, probe(0, c.value))(probe(1, x)) == 0)
        rows = scales.rows / largest_eigenvalue(
            lambda v: c.pull(scales.rows * c.push(v)), probe(0, x), _JACOBIAN_POWERS
        )
        allowed = row_rounding(c.value, scales) + relative_tolerance(x) * scales.in_rows(
            scales.reach
        )

        def step(last: _Steps) -> _Steps:
            state = last.state
            subproblem = _Prox(problem, terms, state, rows, allowed)
            found = subproblem.solve(last.y, last.running)
            uphill = dot(state.ahead - found.x, found.x - last.x) > 0
            age = jnp.where(uphill, 0, state.age + 1)
            lipschitz = jnp.where(found.met > 0, state.lipschitz, state.lipschitz / _LENGTHENING)
            # A shorter step hands the prox a point that is nearer to x, and so rounds less.
            sharpens = found.blurred & (last.shortened < _MOST_SHORTENINGS)
            lipschitz = jnp.where(sharpens, _SHORTENING * state.lipschitz, lipschitz)
            ahead = found.x + jnp.where(sharpens, 0, age) / (age + 3) * (found.x - last.x)
            work = last.work.plus(found.work)
            done = (scales.force_of(found.error) <= start.found.aim) | (last.shortened > 0)
            running = (last.steps + 1 < _STEPS) & (sharpens | ~done) & jnp.isfinite(found.met)
            state = DualOpening(jnp.maximum(lipschitz, found.met), ahead, age)
            return _Steps(
                found.x,
                found.y,
                state,
                last.steps + 1,
                last.shortened + count(sharpens),
                work,
                running,
            )

        first = select(self.lipschitz > 0, self, self._first(problem, start))
        active = start.active & linear
        steps = _Steps(x, start.multipliers, first, count(), count(), Work.none(), active)
        end = while_loop(lambda last: last.running, step, steps)
        sound = active & jnp.isfinite(jnp.sum(end.x) + jnp.sum(end.y) + end.state.lipschitz)
        effort = count(end.work.inner_steps + end.work.cg_steps)
        proposal = Proposal(end.x, end.y, sound, jnp.array(False), effort, end.work)
        usual = end.state.lipschitz / _SHORTENING ** end.shortened.astype(x.dtype)
        return proposal, select(sound, end.state._replace(lipschitz=usual), self)

    def _first(self, problem: Problem, start: Start) -> "DualOpening":
        """With f's typical curvature or, if it has none, the stiffness."""
        v = probe(0, start.point.x)
        curvature = norm(problem.hessian(start.point)(v)) / norm(v)
        flat = jnp.mean(start.scales.metric)
        return DualOpening(jnp.where(curvature > 0, curvature, flat), start.point.x, self.age)


class _Steps(NamedTuple):
    x: Array
    y: Array
    state: DualOpening
    steps: Array
    shortened: Array
    work: Work
    running: Array


class _Found(NamedTuple):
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

    found: _Found
    base: Array
    direction: Array
    size: Array
    value: Array
    """Of the augmented Lagrangian, which in y is an envelope of the dual, and must rise."""
    mismatch: Array
    first_mismatch: Array
    damping: Array
    running: Array


class _Prox(NamedTuple):
    """The prox of `g + h(c(x))` in one step from `state.ahead`."""

    problem: Problem
    terms: Split
    state: DualOpening
    rows: Array
    """Weights under which J has norm one."""
    allowed: Array
    """The mismatch that will do in each row."""

    def solve(self, y: Array, active: Array) -> _Found:
        ahead, zero = self.state.ahead, jnp.zeros((), y.dtype)
        gradient = self.problem.evaluate(ahead).gradient
        none, worst = (
            _Found(ahead, y, gradient, zero, jnp.array(False), Work.none()),
            zero + jnp.finfo(y.dtype).max,
        )
        start = _Search(
            none, y, 0 * y, zero + 1, -worst, worst, zero, zero + _FIRST_DAMPING, active
        )
        return while_loop(
            lambda last: last.running, lambda last: self._try(gradient, last), start
        ).found

    def _try(self, gradient: Array, last: _Search) -> _Search:
        """One trial of y, with one prox of g. If it is kept, Newton's direction from there."""
        (lipschitz, ahead, _), g, h = self.state, self.problem.penalty, self.terms.h
        y, weights = last.base + last.size * last.direction, lipschitz * self.rows
        c, root = self.terms.linearize(ahead), jnp.sqrt(weights)
        v = ahead - (gradient + c.pull(y)) / lipschitz
        x, of_g = jax.linearize(lambda v: g.prox(v, 1 / lipschitz), v)
        rows, move = self.terms.linearize(x).value, x - ahead
        z, of_h = jax.linearize(lambda rows: h.prox(rows, 1 / weights), rows + y / weights)
        scaled = root * (rows - z)
        mismatch, turn = norm(scaled), self.problem.evaluate(x).gradient - gradient
        parts = jnp.stack(
            [
                dot(gradient + lipschitz / 2 * move, move),
                g.finite_value(x) + h.finite_value(z),
                dot(y, rows - z) + mismatch**2 / 2,
            ]
        )
        noise = rounding(x) * (jnp.sum(abs(parts)) + lipschitz * dot(v, v))
        gain = jnp.sum(parts) - last.value
        blur = ROUNDINGS * epsilon(x) * jnp.sqrt(lipschitz) * norm(v)
        is_blurred = jnp.minimum(mismatch, last.mismatch) <= blur
        fall = jnp.where(is_blurred, 0.5, 1)
        kept = (gain > noise) | ((gain >= -noise) & (mismatch < fall * last.mismatch))

        error = turn - lipschitz * move
        enough = jnp.all(abs(rows - z) <= _SHARE * self.allowed)
        enough |= mismatch <= _SHARE * norm(error) / jnp.sqrt(lipschitz)
        trials = last.found.work.inner_steps + 1
        running = jnp.where(kept, ~enough, ~is_blurred & (last.size > _LEAST_SIZE)) & (
            trials < _TRIALS
        )
        first = jnp.where(trials == 1, mismatch, last.first_mismatch)
        damping = jnp.where(last.size == 1, _RELIEF * last.damping, last.damping / last.size)

        def curvature(d: Array) -> Array:
            return root * c.push(of_g(c.pull(root * d))) / lipschitz + damping * d

        # Rows that h does not hold go straight to their multipliers, and the rest by Newton's step.
        held = face.System(curvature, lambda d: d - of_h(d), scaled, jnp.ones_like(y))
        free = scaled - held.projector(scaled)
        pushed = only_when(jnp.any(free != 0), curvature, free, free)
        forcing = jnp.clip(ratio(mismatch, first), _LEAST_FORCING, _MOST_FORCING)
        newton = face.solve_by_cg(
            held._replace(b=scaled + free - pushed),
            tolerance=forcing * mismatch,
            max_steps=_CG_STEPS,
            active=last.running & running & kept,
        )
        work = last.found.work.plus(Work(1, newton.cg_steps, self.problem.gradient_cost))
        misses = is_blurred & jnp.any(abs(rows - z) > self.allowed)
        found = _Found(x, y + root * scaled, error, ratio(norm(turn), norm(move)), misses, work)
        direction, one = root * (free + newton.direction), jnp.ones_like(gain)
        moved = _Search(found, y, direction, one, jnp.sum(parts), mismatch, first, damping, running)
        stayed = last._replace(
            found=last.found._replace(work=work), size=_SHRINK * last.size, running=running
        )
        # A first trial that is not finite must show, so that the round is undone.
        return select(kept | (trials == 1), moved, stayed)
