"""Primal-dual interior steps for a `Program`, which end with semismooth ones.

Both solve one system, `H + J^T W J`. A semismooth step gives a kink the weight r if it *holds* its
row, and otherwise zero, so it finds those kinks only a few at a time. An interior step gives it a
weight in between (Mehrotra's method, with the proximal term of PIQP, arXiv 2304.00290). Once two
interior steps agree on which kinks hold, semismooth steps try that face. They are exact if it is
the right one. If it is not, the interior steps go on from where they were.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.inner.central_path import Direction, Slacks
from jaxprox.lagrangian.face_steps import Face, after_step
from jaxprox.lagrangian.program import Plan, Position, Program, Sizes
from jaxprox.numerics.vectors import epsilon, number_true, ratio, sums
from jaxprox.penalties.kinks import Kinks
from jaxprox.tracing.control import count, fori_loop, select, while_loop

# The diagonal is raised by this many roundings, and by this factor more after a failure.
_FIRST_RAISE, _RAISE_GROWTH = 4, 30
# r is between eps to these powers, over the stiffness.
_LEAST_POWER, _MOST_POWER = -0.4, -0.9
# The steps end after this many in all, this many that have halved no error, or this many faces.
_MAX_STEPS, _PATIENCE, _MAX_FACES = 150, 12, 6
# The first mu, over the stiffness times the squared reach: at a cold start, and at a warm.
_COLD_MU, _WARM_MU = 0.1, 1e-3
# Two steps agree on the face if they differ in at most this many kinks.
_FEW_CHANGES = 2
# Before each try of a face, mu must fall by this factor.
_FALL_BETWEEN_FACES = 30
# Below eps to this power of the first mu, a face is tried even if some kinks waver.
_LATE_POWER = 0.6
# Without a face, a point is of use if its errors are within eps to this power of their sizes.
_USEFUL_POWER = 0.4


class Interior(NamedTuple):
    """A point near the central path."""

    at: Position
    slacks: Slacks
    side: Array
    """That of the `Face` which the steps seem bound for."""

    @property
    def mu(self) -> Array:
        return self.slacks.mu

    def after_step(self, kinks: Kinks, at: Position, way: Direction) -> tuple["Interior", Array]:
        """The next point, and whether it agrees with this one on the face."""
        old, new = self.slacks, self.slacks.moved(kinks, way)
        # Of each pair one tends to zero, and it falls by the greater share (Tapia's indicator).
        leaves = kinks.finite_sides & (new.room / old.room < ratio(new.excess, old.excess))
        right = leaves[0] & ~(leaves[1] & (new.room[1] < new.room[0]))
        side = jnp.where(right | ~kinks.exist, count(1), -count(leaves[1]))
        agrees = (number_true(side != self.side) <= _FEW_CHANGES) & (new.mu <= old.mu / 2)
        return Interior(at, new, side), agrees


class _State(NamedTuple):
    interior: Interior
    face: Face
    on_face: Array
    faces: Array
    next_face_mu: Array
    marks: tuple[Array, Array]
    """mu and the rows' error, when each last halved."""
    idle_steps: Array
    weight: Array
    """r, over the stiffness."""
    share: Array
    """Of itself, by which the diagonal is raised."""
    steps: Array
    solved: Array
    useful: Array
    running: Array


class Solution(NamedTuple):
    x: Array
    multipliers: Array
    solved: Array
    """Whether it is exact, on a face."""
    useful: Array
    """Whether the interior steps have at least come near."""
    end: Position
    steps: Array


def solve_program(program: Program, plan: Plan, active: Array) -> Solution:
    """Its minimiser, or else the last interior point."""
    first = _first_state(program, plan, active)
    end = while_loop(lambda state: state.running, lambda s: _step(program, s, first), first)
    at = select(end.solved, end.face.at, end.interior.at)
    x, multipliers = program.answer(at, held=end.solved & (end.face.side == 0))
    return Solution(x, multipliers, end.solved, end.useful, at, end.steps)


def _first_state(program: Program, plan: Plan, active: Array) -> _State:
    scales, at, warm, no = program.scales, program.centre, plan.warm, jnp.array(False)
    # Too large a mu costs a step or two, and too small a one leaves no room for the multipliers.
    unit, share = scales.stiffness * plan.reach**2, _FIRST_RAISE * epsilon(at.y)
    mu = jnp.where(warm, _WARM_MU * unit, _COLD_MU * unit)
    # As after a prox step, a kink that is far from its row has the multiplier of that side.
    kinks, weights = program.kinks, scales.row_weights
    y = jnp.clip(at.y + weights[None] * at.beyond, kinks.low, kinks.high)
    y, slacks = Slacks.near(kinks, y, at.beyond, mu, weights)
    return _State(
        interior=Interior(program.with_multipliers(at, y), slacks, program.side),
        face=Face.of(at, program.side),
        on_face=warm,
        faces=count(),
        next_face_mu=mu / (at.step.size * _FALL_BETWEEN_FACES),
        marks=(mu, jnp.full_like(mu, jnp.finfo(mu.dtype).max)),
        idle_steps=count(),
        weight=scales.own_stiffness / scales.stiffness / share**0.5,
        share=jnp.full_like(mu, share),
        steps=count(),
        solved=no,
        useful=no,
        running=active,
    )


def _step(program: Program, state: _State, first: _State) -> _State:
    on_face, eps = state.on_face, epsilon(state.weight)
    start = select(on_face, state.face.position(program), state.interior.at)
    way = _direction(program, state, start)
    size = jnp.where(on_face, 1, way.size)
    at = program.position(start.step + size * way.dx, start.y + size * way.dy)
    moved, agrees = state.interior.after_step(program.kinks, at, way)
    sizes = program.sizes(at, way.dx, way.dy, moved.slacks.excess)
    factorised = jnp.isfinite(sizes.imbalance)

    face, solved, stays = after_step(program, state.face, at, sizes)
    solved, stays = on_face & factorised & solved, on_face & factorised & stays
    moves = ~on_face & factorised
    interior = select(moves, moved, state.interior)

    is_late = interior.mu <= eps**_LATE_POWER * first.interior.mu
    tries = moves & (agrees | is_late) & (interior.mu <= state.next_face_mu)
    faces = state.faces + count(tries)
    share = jnp.where(factorised, state.share, _RAISE_GROWTH * state.share)
    errors = moved.mu, sizes.missed
    halved = jax.tree.map(lambda error, mark: moves & (error < mark / 2), errors, state.marks)
    idle_steps = jnp.where(halved[0] | halved[1], 0, state.idle_steps + count(moves))
    spent = (faces >= _MAX_FACES) | (idle_steps >= _PATIENCE) | (share > eps**0.5)
    return _State(
        interior=interior,
        face=select(on_face, face, Face.of(at, moved.side)),
        on_face=stays | tries,
        faces=faces,
        next_face_mu=jnp.where(tries, interior.mu / _FALL_BETWEEN_FACES, state.next_face_mu),
        marks=jax.tree.map(jnp.where, halved, errors, state.marks),
        idle_steps=idle_steps,
        weight=jnp.where(moves, _balanced_weight(program, state, sizes), state.weight),
        share=share,
        steps=state.steps + 1,
        solved=solved,
        useful=jnp.where(moves, _is_useful(program, moved, sizes), state.useful),
        running=~solved & (stays | tries | ~spent) & (state.steps + 1 < _MAX_STEPS),
    )


def _direction(program: Program, state: _State, at: Position) -> Direction:
    """Two solves with one factor: predictor and corrector or, on a face, two updates of y."""
    now, kinks = state.interior.slacks, program.kinks
    r = state.weight * program.scales.row_weights[None]
    most = 1 / (1 / r + program.compliance)
    weights = jnp.where(
        state.on_face, (state.face.side == 0).astype(r.dtype) * most, now.weights(kinks, most)
    )
    solve = program.newton(at, weights, state.share, state.on_face)

    def improve(index: Array, last: Direction) -> Direction:
        # Until the pull of r has faded, y has far to go, and needs room for that.
        pull = jnp.minimum(sums(last.dy * (last.dy / r))[0] / last.dy.size, now.mu)
        wanted = now.corrected_excess(kinks, last, now.moved(kinks, last).mu, least_mu=pull)
        wanted = jnp.where(index > 0, wanted, 0)
        dx, dy = solve(at.beyond + jnp.where(state.on_face, last.dy / r, wanted[1] - wanted[0]))
        return now.direction(kinks, dx, dy, wanted)

    return fori_loop(count(), count(2), improve, now.no_direction(at.step))


def _balanced_weight(program: Program, state: _State, sizes: Sizes) -> Array:
    """Halfway to the r whose pull on y does as much harm as the raised diagonal's on x."""
    scales, eps = program.scales, epsilon(state.weight)
    wanted = ratio(sizes.dy, scales.stiffness * sizes.dx * jnp.sqrt(state.share))
    halfway = jnp.sqrt(wanted) * jnp.sqrt(state.weight)
    least = eps**_LEAST_POWER * scales.own_stiffness / scales.stiffness
    return jnp.clip(halfway, least, eps**_MOST_POWER)


def _is_useful(program: Program, point: Interior, sizes: Sizes) -> Array:
    """Whether the steps are near a solution, and not stuck because there is none."""
    scales, share = program.scales, epsilon(point.mu) ** _USEFUL_POWER
    length = jnp.minimum(sizes.step + share * scales.length, scales.length / share)
    force = scales.force + sizes.gradient
    return (
        (sizes.missed <= share * length)
        & (sizes.imbalance <= share * force)
        & (point.mu * point.side.size <= share * force * length)
    )
