"""An opening for a g whose prox is costly: accelerated proximal gradient steps on f.

Each takes the prox of `g + h(c(x))` by Newton's method (`dual_prox.py`). If f is a squared
distance, one step is exact.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.lagrangian.dual_prox import DualProx
from jaxprox.lagrangian.gradient_opening import largest_eigenvalue
from jaxprox.lagrangian.moves import Start
from jaxprox.lagrangian.opening import Proposal
from jaxprox.lagrangian.optimality import relative_tolerance, row_rounding
from jaxprox.lagrangian.terms import Split
from jaxprox.numerics.vectors import dot, norm, probe
from jaxprox.objective.problem import Problem
from jaxprox.objective.work import Work
from jaxprox.penalties import PSD
from jaxprox.tracing.control import count, select, while_loop
from jaxprox.tracing.pytree import nodes

# The most steps on f in a round.
_STEPS = 20
# The power iterations for the norm of c's Jacobian.
_JACOBIAN_POWERS = 12
# Where f is flat, each step is this many times as long as the last.
_LENGTHENING = 1.3
# Where rounding keeps the rows from being met, a round ends with steps that are so much shorter.
_SHORTENING, _MOST_SHORTENINGS = 30.0, 3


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
        allowed = row_rounding(c.value, scales)
        allowed += relative_tolerance(x) * scales.in_rows(scales.reach)

        def step(last: _Steps) -> _Steps:
            state = last.state
            subproblem = DualProx(problem, terms, state.ahead, state.lipschitz, rows, allowed)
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
            shortened = last.shortened + count(sharpens)
            return _Steps(found.x, found.y, state, last.steps + 1, shortened, work, running)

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
