"""With multipliers, a solution is a fixed point of a step on the augmented Lagrangian.

That is a proximal gradient step in x, with the update of y.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox.lagrangian.function import Lagrangian
from jaxprox.lagrangian.optimality import row_rounding
from jaxprox.lagrangian.scales import Scales
from jaxprox.lagrangian.terms import take_terms
from jaxprox.numerics.vectors import dot, probe
from jaxprox.objective.metric import prox_step
from jaxprox.objective.problem import Problem
from jaxprox.solve.multiplier_system import Linearized, join, part, solve_linearized
from jaxprox.tracing.control import count, while_loop

# The search for the active rows takes at most this many steps, to this many times their rounding.
_MAX_FACE_STEPS, _FACE_SLACK = 50, 16
# A step of over this share of x's length corrects nothing: the system is singular.
_LONGEST_STEP = 0.1
# The shares of a step at which it is searched for a kink.
_SIZES = np.r_[0, np.geomspace(2.0**-12, 1, 49)]
# At a kink the prox's Jacobian changes by about 1. Along a curved boundary it changes far less.
_SWITCH = 0.5


class MultiplierConditions(NamedTuple):
    """The `Conditions` of `derivatives.py`. Any scales give the same derivative."""

    problem: Problem
    x: Array
    y: Array
    scales: Scales

    @property
    def step(self) -> Array:
        kept = take_terms(jax.lax.stop_gradient(self.problem))[0]
        return prox_step(kept.penalty, self.scales.metric)

    @property
    def units(self) -> Array:
        """In these, every entry of the linear system is the root of an energy."""
        return jnp.sqrt(join(self.step * jnp.ones_like(self.x), self.scales.row_weights))

    def linearized(self, given: Problem) -> Linearized:
        lagrangian = Lagrangian(*take_terms(given), self.y, self.scales.row_weights)
        at = lagrangian.evaluate(self.x)
        return Linearized(lagrangian, at, self.step, at.x - self.step * at.gradient, self.scales)

    def on_the_right_face(self, active: Array) -> tuple["MultiplierConditions", Array]:
        if self.x.dtype != jnp.float32:
            return self, active
        dx, dy, found = _find_face(jax.lax.stop_gradient(self), active)
        return self._replace(x=self.x + dx, y=self.y + dy), found

    def fixed_point_map(self, given: Problem) -> Array:
        here = self.linearized(given)
        return join(here.moved, here.at.multipliers) / self.units

    def tangent(self, change: Array, active: Array) -> Array:
        return self.units * solve_linearized(self.linearized(self.problem), change, active)

    def unpack(self, tangent: Array) -> tuple[Array, Array]:
        return part(tangent, self.x)

    def lagrangian(self, given: Problem) -> Array:
        (problem, terms), x, here = take_terms(given), self.x, self.linearized(self.problem)
        # Through each prox, a constraint that moves carries its point along against the force.
        kept = problem.penalty.prox(here.prox_input, here.step)
        z = terms.h.prox(here.at.shifted, 1 / self.scales.row_weights)
        value = problem.smooth(x, problem.image(x)) + dot(self.y, terms.linearize(x).value - z)
        value += problem.penalty.finite_value(kept) + dot(here.at.gradient, kept)
        return value + terms.h.finite_value(z)


class _Face(NamedTuple):
    x: Array
    y: Array
    steps: Array
    found: Array
    running: Array


def _find_face(given: MultiplierConditions, active: Array) -> tuple[Array, Array, Array]:
    """The way to where the rows that look active are so to rounding, and whether it was found.

    float32's tolerance can leave a wrong row active. That hardly moves x, but it does move the
    derivative. Newton's steps on the fixed-point map show such rows. Each stops at the first that
    it switches, since switching many at once may cycle.
    """

    scales, units = given.scales, given.units

    def linearized(x: Array, y: Array) -> Linearized:
        return given._replace(x=x, y=y).linearized(given.problem)

    def step(last: _Face) -> _Face:
        here = linearized(last.x, last.y)
        b = join(here.moved - last.x, scales.row_weights * here.at.mismatch) / units
        change = units * solve_linearized(here, b, last.running, check=False)
        solved = scales.length_of(part(change, last.x)[0]) <= _LONGEST_STEP * scales.length
        change = jnp.where(solved, change, 0)
        size = _past_first_kink(here, *part(change, last.x))
        x, y = part(join(last.x, last.y) + size * change, last.x)
        at = linearized(x, y).at
        agrees = jnp.all(abs(at.mismatch) <= _FACE_SLACK * row_rounding(at.shifted, scales))
        # Where the solution is not unique there is no step, and no one face to find.
        found = jnp.where(solved, agrees & (size == 1), last.steps == 0)
        steps = last.steps + 1
        return _Face(x, y, steps, found, solved & ~found & (steps < _MAX_FACE_STEPS))

    start = _Face(given.x, given.y, count(), jnp.array(False), active)
    end = while_loop(lambda face: face.running, step, start)
    return end.x - given.x, end.y - given.y, end.found


def _past_first_kink(here: Linearized, dx: Array, dy: Array) -> Array:
    """The share of a step that just switches a row, or 1 if none switches."""
    lagrangian, shifted = here.lagrangian, here.at.shifted
    change = lagrangian.terms.linearize(here.at.x).push(dx) + dy / lagrangian.weights

    def free_rows(size: Array) -> Array:
        jacobian = lagrangian.terms.h.prox_jacobian(shifted + size * change, 1 / lagrangian.weights)
        return jacobian(probe(0, shifted))

    sizes = jnp.asarray(_SIZES, shifted.dtype)
    free = jax.vmap(free_rows)(sizes)
    switches = jnp.any(jnp.abs(free - free[:1]) > _SWITCH, axis=1)
    return jnp.min(jnp.where(switches, sizes, 1))
