"""Rounds that minimise a quadratic model of f, with all the terms, by interior steps.

They are proximal Newton steps whose subproblem is a `Program`, so a quadratic f needs just one.
Whatever else may be needed is another `Plan` for the same solver.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.lagrangian import rays
from jaxprox.lagrangian.budget import ALLOWANCE, effort_of
from jaxprox.lagrangian.feasibility import DAMPING_POWER
from jaxprox.lagrangian.interior import Solution, solve_program
from jaxprox.lagrangian.model_step import NEARLY_FULL, ModelStep, part_of_the_way, step_size
from jaxprox.lagrangian.moves import Move, Outcome, Start
from jaxprox.lagrangian.program import Plan, Program
from jaxprox.lagrangian.terms import Split
from jaxprox.numerics.vectors import epsilon, ratio
from jaxprox.objective.problem import Problem
from jaxprox.objective.work import Work
from jaxprox.tracing.control import count, select

# The first damping of an f that is not quadratic, over its stiffness: at a cold start, and a warm.
_COLD_DAMPING, _WARM_DAMPING = 1e-2, 1e-6
# The damping falls by this factor after a full step, and rises by at most this after a short one.
_DAMPING_FACTOR = 100
# The next round mends what a step for such an f leaves, which may be eps to this power of it.
_SLACK_POWER = 0.4
# After two failures the rows get this give. It then falls by this factor a round,
_FIRST_GIVE, _GIVE_FACTOR = 0.1, 100
# and below eps to this power they are hard again. That is also the give of a round that forgets.
_LEAST_GIVE_POWER = 0.6
# A large program may fail three times before its error must have fallen.
_EFFORT_OF_A_FAILURE = ALLOWANCE // 3
# After a round that ends short of a face, the damping is at least eps to this power.
_DRIFT_POWER = 0.25
# One in so many idle rounds forgets the multipliers.
_IDLE_CYCLE = 3
# After this many setbacks, a fall in the objective no longer counts as progress.
_MAX_SETBACKS = 4
# A gain below this share of the least so far shows that the steps converge.
_GAIN_FALL = 0.25
# A step of over this many times x's length leaves more rounding than another round would.
_LONG_STEP = 4
# A step without damping may be eps to this power of x's length. Any more may be along a ray.
_LONGEST_POWER = -0.25


class InteriorRounds(NamedTuple):
    """The state between rounds."""

    damping: Array
    give: Array
    """These two are for the next `Plan`."""
    least_fun: Array
    """At a feasible point."""
    least_gain: Array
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
        return cls(zero, zero, worst, worst, count(), count(), jnp.array(warm), no, jnp.array(True))

    @property
    def name(self) -> str:
        return "interior steps"

    def is_due(self, terms: Split, start: Start) -> Array:
        return self.fits & (start.spent >= (terms.structure.interior_after or 0))

    def take_round(
        self, problem: Problem, terms: Split, start: Start
    ) -> tuple[Move, "InteriorRounds"]:
        x, is_quadratic = start.point.x, terms.structure.is_program
        plan = select(start.search.running, self._search_plan(start), self._plan(terms, start))
        program = Program.of(problem, terms, start, plan)
        fits = jnp.array(True) if program.width == terms.structure.width else program.is_banded
        solution = solve_program(program, plan, start.active & fits)
        step = ModelStep.to(solution.end, program, start)

        sound = _is_sound(program, plan, solution, step)
        size, trials = sound.astype(x.dtype), count()
        if not is_quadratic:
            size, trials = step_size(problem, start, solution.x, step, start.active & sound)
        ray = rays.Ray(jnp.array(False), jnp.array(False))
        if not (problem.is_bounded_below or problem.first_stage):
            ray = rays.follow(program, start.point, solution.end.step, step.length, is_quadratic)

        ordinary = ~plan.seeking & ~plan.recedes
        failed = ordinary & ~sound
        # Rounding can make two faces each seem better than the other.
        is_lowest = start.found.feasible & (start.found.fun < self.least_fun)
        gains = (size * step.curvature > step.noise) & (is_lowest | ~start.found.feasible)
        converges = (size > 0) & (step.curvature > 0)
        converges &= ordinary & (step.curvature < _GAIN_FALL * self.least_gain)
        is_exact = sound & (program.damping == 0) & (step.length <= _LONG_STEP * step.length_of_x)
        probes = len(program.row_probes) * (start.hessian is None)
        work = Work(solution.steps, count(), (probes + trials) * problem.gradient_cost)
        outcome = Outcome.of(
            effort_of(work, x.size, program.width) + count(failed) * _EFFORT_OF_A_FAILURE,
            finished=sound,
            advanced=converges | (ordinary & gains & (self.setbacks < _MAX_SETBACKS)),
            final=is_exact & is_quadratic,
            wants_search=(failed & (start.search.attempts == 0))
            | (plan.seeking & (plan.give == 0)),
            along_a_ray=ray.is_found,
        )
        after = InteriorRounds(
            damping=jnp.where(
                plan.recedes,
                self.damping,
                _next_damping(plan, program, start, step, solution.solved, size),
            ),
            give=jnp.where(
                ordinary, _next_give(plan.give, failed & (self.setbacks > 0)), self.give
            ),
            least_fun=jnp.where(is_lowest, start.found.fun, self.least_fun),
            least_gain=jnp.where(converges, step.curvature, self.least_gain),
            setbacks=self.setbacks + count(failed | (ordinary & plan.forgets)),
            searches=start.search.attempts,
            warm=sound & ordinary,
            suspects_a_ray=ray.is_near & ordinary,
            fits=fits,
        )
        moved = part_of_the_way(start, solution.x, size)
        y = jnp.where((size > 0) & ordinary, solution.multipliers, plan.multipliers)
        return Move(
            moved, y, outcome, work, program.damping / start.scales.stiffness, after.fits
        ), after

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
            slack=jnp.where(recedes | terms.structure.is_program, 0, eps**_SLACK_POWER).astype(
                unit.dtype
            ),
            warm=self.warm & ~recedes,
            forgets=forgets,
            recedes=recedes,
            seeking=jnp.array(False),
        )

    def _search_plan(self, start: Start) -> Plan:
        """First the nearest feasible point. If there seems to be none, the least violation."""
        scales, eps, no = start.scales, epsilon(self.give), jnp.array(False)
        soft = self.searches == start.search.attempts
        violation = scales.row_length(scales.outside) + eps * scales.length
        return Plan(
            multipliers=jnp.zeros_like(start.multipliers),
            rows=start.search.units_of_rows(scales),
            give=soft.astype(violation.dtype),
            damping=jnp.where(soft, eps**DAMPING_POWER * scales.stiffness, scales.stiffness),
            reach=jnp.where(soft, violation, scales.length),
            slack=jnp.zeros_like(violation),
            warm=no,
            forgets=no,
            recedes=no,
            seeking=jnp.array(True),
        )


def _is_sound(program: Program, plan: Plan, solution: Solution, step: ModelStep) -> Array:
    """Whether x should move towards the solution."""
    sound = solution.useful | solution.solved
    # The violation always has a minimum, so even unfinished steps have lowered it.
    sound |= plan.seeking & (plan.give > 0) & jnp.isfinite(step.length)
    if not program.problem.is_bounded_below:
        longest = program.scales.length * epsilon(step.length) ** _LONGEST_POWER
        sound &= (program.damping > 0) | (step.length < longest)
    return sound & ~plan.recedes


def _next_damping(
    plan: Plan, program: Program, start: Start, step: ModelStep, solved: Array, size: Array
) -> Array:
    unit, eps = start.scales.own_stiffness, epsilon(size)
    # Short of a face, interior steps drift along a flat ray, and the further the less the damping.
    eased = program.damping / _DAMPING_FACTOR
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
