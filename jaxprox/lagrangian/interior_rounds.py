"""Rounds that minimise a quadratic model of f, with all the terms, by interior steps.

They are proximal Newton steps whose subproblem is a `Program`, so a quadratic f needs just one.
Whatever else may be needed is another `Plan` for the same solver.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.lagrangian.budget import ALLOWANCE, effort_of
from jaxprox.lagrangian.feasibility import DAMPING_POWER
from jaxprox.lagrangian.interior import solve_program
from jaxprox.lagrangian.model_step import NEARLY_FULL, ModelStep
from jaxprox.lagrangian.moves import Move, Outcome, Start
from jaxprox.lagrangian.program import Plan, Program
from jaxprox.lagrangian.terms import Split
from jaxprox.numerics.vectors import epsilon, ratio
from jaxprox.objective.problem import Problem
from jaxprox.tracing.control import count, select

# The first damping of an f that is not quadratic, over its stiffness: at a cold start, and a warm.
_COLD_DAMPING, _WARM_DAMPING = 1e-2, 1e-6
# The damping falls by this factor after a full step, and rises by it after a failure.
_DAMPING_FACTOR = 100
# It falls by only this factor if it was needed to make the model convex.
_NONCONVEX_FACTOR = 4
# After two failures the rows get this give. It then falls by this factor a round,
_FIRST_GIVE, _GIVE_FACTOR = 0.1, 100
# and below eps to this power they are hard again. That is also the give of a round that forgets.
_LEAST_GIVE_POWER = 0.6
# A large program may fail three times before its error must have fallen.
_EFFORT_OF_A_FAILURE = ALLOWANCE // 3
# After a round that ends short of a face, the damping is at least eps to this power.
_DRIFT_POWER = 0.25
# So many models of an f that is not quadratic do about as much as one semismooth round.
_MODELS_IN_A_STEP = 8
# One in so many idle rounds forgets the multipliers.
_IDLE_CYCLE = 3
# After this many setbacks, a fall in the objective no longer counts as progress.
_MAX_SETBACKS = 4
# A gain below this share of the least so far shows that the steps converge.
_GAIN_FALL = 0.25


class InteriorRounds(NamedTuple):
    """The state between rounds."""

    damping: Array
    give: Array
    """These two are for the next `Plan`."""
    least_fun: Array
    """At a feasible point."""
    least_gain: Array
    models: Array
    setbacks: Array
    """The rounds that have failed, or have had to forget their multipliers."""
    searches: Array
    """Those that it has taken part in."""
    warm: Array
    suspects_a_ray: Array
    fits: Array
    """False once the systems have not fitted in the band that was guessed."""

    @classmethod
    def first(cls, x: Array, warm: bool) -> "InteriorRounds":
        zero, no = jnp.zeros((), x.dtype), jnp.array(False)
        worst = zero + jnp.finfo(x.dtype).max
        return cls(
            damping=zero,
            give=zero,
            least_fun=worst,
            least_gain=worst,
            models=count(),
            setbacks=count(),
            searches=count(),
            warm=jnp.array(warm),
            suspects_a_ray=no,
            fits=jnp.array(True),
        )

    @property
    def name(self) -> str:
        return "interior steps"

    def is_due(self, terms: Split, start: Start) -> Array:
        return self.fits & (start.spent >= (terms.structure.interior_after or 0))

    def take_round(
        self, problem: Problem, terms: Split, start: Start
    ) -> tuple[Move, "InteriorRounds"]:
        plan = select(start.search.running, self._search_plan(start), self._plan(terms, start))
        program = Program.of(problem, terms, start, plan)
        fits = jnp.array(True) if program.width == terms.structure.width else program.is_banded
        solution = solve_program(program, plan, start.active & fits)
        step = ModelStep.of(program, plan, start, solution, terms.structure.is_program)

        # Rounding can make each of two faces seem better than the other.
        is_lowest = plan.is_ordinary & start.found.feasible & (start.found.fun < self.least_fun)
        gains = (step.size * step.curvature > step.noise) & (is_lowest | ~start.found.feasible)
        converges = plan.is_ordinary & (step.size * step.curvature > 0)
        converges &= step.curvature < _GAIN_FALL * self.least_gain
        failed = plan.is_ordinary & ~step.sound
        # A search goes on after its hard round, whatever that has found.
        wants_search = (failed & (start.search.attempts == 0)) | (plan.seeking & (plan.give == 0))
        outcome = Outcome.of(
            effort_of(step.work, step.x.size, program.width) + count(failed) * _EFFORT_OF_A_FAILURE,
            finished=step.sound,
            advanced=converges | (plan.is_ordinary & gains & (self.setbacks < _MAX_SETBACKS)),
            # Far along a ray, rounding hides the slope, and the test would pass.
            descending=plan.is_ordinary & step.ray.is_open & (program.damping > 0),
            final=step.is_exact,
            wants_search=wants_search,
            continues=(self.models % _MODELS_IN_A_STEP > 0) & (not terms.structure.is_program),
            along_a_ray=step.ray.is_found,
        )
        damping = _next_damping(plan, program, start, step, solution.solved)
        give = _next_give(plan.give, failed & (self.setbacks > 0))
        after = InteriorRounds(
            damping=jnp.where(plan.recedes, self.damping, damping),
            give=jnp.where(plan.is_ordinary, give, self.give),
            least_fun=jnp.where(is_lowest, start.found.fun, self.least_fun),
            least_gain=jnp.where(converges, step.curvature, self.least_gain),
            models=self.models + 1,
            setbacks=self.setbacks + count(failed | (plan.is_ordinary & plan.forgets)),
            searches=start.search.attempts,
            warm=plan.is_ordinary & step.sound,
            suspects_a_ray=plan.is_ordinary & step.ray.is_near,
            fits=fits,
        )
        y = jnp.where(plan.is_ordinary & (step.size > 0), solution.multipliers, plan.multipliers)
        relative = program.damping / start.scales.stiffness
        return Move(step.x, y, outcome, step.work, relative, made=fits), after

    def _plan(self, terms: Split, start: Start) -> Plan:
        unit, eps, recedes = start.scales.own_stiffness, epsilon(self.give), self.suspects_a_ray
        damping = self.damping
        if not terms.structure.is_program:
            first = jnp.where(self.warm, _WARM_DAMPING, _COLD_DAMPING).astype(damping.dtype)
            damping = jnp.where(damping > 0, damping, first * unit)
        # Hard rows that leave no interior get huge multipliers, and the test then refuses x.
        forgets = self.warm & (self.give == 0) & (start.idle_rounds % _IDLE_CYCLE == 1)
        give = jnp.where(forgets, eps**_LEAST_GIVE_POWER, self.give)
        return Plan(
            multipliers=start.multipliers,
            rows=start.scales.rows,
            give=jnp.where(recedes, 0, give),
            damping=jnp.where(recedes, jnp.maximum(damping, eps**0.5 * unit), damping),
            reach=start.scales.length,
            warm=self.warm & ~recedes,
            forgets=forgets,
            recedes=recedes,
            seeking=jnp.array(False),
        )

    def _search_plan(self, start: Start) -> Plan:
        """First the nearest feasible point. If there seems to be none, the least violation."""
        scales, eps, no = start.scales, epsilon(self.give), jnp.array(False)
        soft = self.searches == start.search.attempts
        violation = scales.violation + eps * scales.length
        return Plan(
            multipliers=jnp.zeros_like(start.multipliers),
            rows=start.search.units_of_rows(scales),
            give=soft.astype(violation.dtype),
            damping=jnp.where(soft, eps**DAMPING_POWER * scales.stiffness, scales.stiffness),
            reach=jnp.where(soft, violation, scales.length),
            warm=no,
            forgets=no,
            recedes=no,
            seeking=jnp.array(True),
        )


def _next_damping(
    plan: Plan, program: Program, start: Start, step: ModelStep, solved: Array
) -> Array:
    unit, size, eps = start.scales.own_stiffness, step.size, epsilon(step.size)
    eased = program.damping / _DAMPING_FACTOR
    eased = jnp.where(program.damping > plan.damping, program.damping / _NONCONVEX_FACTOR, eased)
    # Short of a face, interior steps drift along a flat ray, and the further the less the damping.
    eased = jnp.where(solved, eased, jnp.maximum(eased, eps**_DRIFT_POWER * unit))
    # As much more curvature as would have made the step that short.
    shortened = program.damping + ratio(step.curvature, step.length**2) * (1 / size - 1)
    raised = jnp.where(
        size > 0, shortened, jnp.maximum(_DAMPING_FACTOR * program.damping, _COLD_DAMPING * unit)
    )
    damping = jnp.where(size >= NEARLY_FULL, eased, raised)
    return jnp.clip(jnp.where(plan.seeking, _COLD_DAMPING * unit, damping), eps * unit, unit / eps)


def _next_give(give: Array, failed_again: Array) -> Array:
    """The rows stay hard after one failure, which more damping may cure."""
    less = jnp.where(give > epsilon(give) ** _LEAST_GIVE_POWER, give / _GIVE_FACTOR, 0)
    return jnp.where(failed_again, _FIRST_GIVE, less)
