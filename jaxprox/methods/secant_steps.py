"""A run of limited-memory BFGS steps, for where Newton's are slow.

Among many unknowns, a few always lie where the curvature is negative or changing fast, and they
spoil the Newton step for all. In a curved valley, Newton's steps are short however exact they are.
Secants see the curvature averaged over a step, and each costs one gradient.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.inner.base import Solution, Subproblem
from jaxprox.methods.base import Iterate, Step
from jaxprox.numerics.search import SUFFICIENT_DECREASE, accelerating
from jaxprox.numerics.vectors import LinearMap, dot, ratio, sums
from jaxprox.objective.metric import DENSE_HESSIAN_SIZE, free_coordinates
from jaxprox.objective.problem import Point, Problem
from jaxprox.tracing.control import count, fori_loop, select, when, while_loop

# Most problems are solved within so many steps. After that, secant steps get a try now and then.
_MANY_STEPS, _STEPS_BETWEEN_TRIES = 20, 10
# The least and the most gradients in a run.
_SHORTEST_RUN, _LONGEST_RUN = 8, 256
# About what the loop spends on each Newton step, in products, beside the step's own work.
_LOOP_PRODUCTS = 5
# The slots for pairs, one of them spare. More save few gradients, and each costs four passes.
_PAIRS = 6
# A step that must be cut below this is no descent direction.
_LEAST_SIZE = 1e-4


class SecantRun(NamedTuple):
    x: Array
    first_fun: Array
    fun: Array
    gradients: Array


class _Pairs(NamedTuple):
    """Steps and their changes of residual, in a ring; unused rows are zero."""

    steps: Array
    changes: Array
    weights: Array
    """The reciprocals of their inner products."""
    scale: Array
    """The factor on the first estimate of the inverse, for directions that no pair spans."""
    total: Array


class _State(NamedTuple):
    point: Point
    residual: Array
    """At `point`, in the gradient's units."""
    pairs: _Pairs
    trial: Array
    size: Array
    run: SecantRun
    running: Array


def follow_with_secant_steps(
    problem: Problem,
    iterate: Iterate,
    subproblem: Subproblem,
    solution: Solution,
    step: Step,
    length: Array,
) -> tuple[Step, Array]:
    """Newton's `step`, then a run of `length` gradients; and the next length, which may be zero.

    Runs get longer while they gain faster than Newton's steps.
    """
    due = (iterate.steps >= _MANY_STEPS) & (iterate.steps % _STEPS_BETWEEN_TRIES == 0)
    # A formed Hessian has had its negative curvature shifted away.
    if step.x.size > DENSE_HESSIAN_SIZE:
        due |= solution.indefinite | jnp.less(step.report.step_size, 0.5)
    length = jnp.maximum(length, _SHORTEST_RUN * count(due))
    noise, gradients = iterate.stationarity.objective_noise, length * count(iterate.active)
    inverse = _cheap_inverse(iterate, subproblem, step, needed=gradients > 0)
    run = _run(problem, step.x, iterate.diagonal, inverse, gradients, noise)
    newton_gain, gain = iterate.point.fun - run.first_fun, run.first_fun - run.fun
    newton_cost = count(step.work.products + _LOOP_PRODUCTS).astype(noise.dtype)
    faster = gain * newton_cost > newton_gain * run.gradients.astype(noise.dtype) + noise
    shorter = jnp.where(length > _SHORTEST_RUN, length // 2, 0)
    length = jnp.where(faster, jnp.minimum(2 * length, _LONGEST_RUN), shorter)
    return step._replace(x=run.x, work=step.work.plus_products(run.gradients)), length


def _cheap_inverse(
    iterate: Iterate, subproblem: Subproblem, step: Step, needed: Array
) -> LinearMap:
    """That of the subproblem's Hessian on the face, if it is formed; or else that of the metric."""
    penalty, model, x = subproblem.penalty, subproblem.model, subproblem.x
    is_formed = not model.matrix_cost
    if not is_formed:
        return lambda v: v / penalty.pool(iterate.diagonal)

    def factorise(fallback: Array) -> Array:
        free = free_coordinates(penalty, iterate.point, iterate.diagonal).reshape(1, -1)
        shift = jnp.diag(jnp.ravel(subproblem.regularization * subproblem.metric))
        lower = jnp.linalg.cholesky(jnp.where(free & free.T, model.matrix() + shift, fallback**2))
        return jnp.where(jnp.isfinite(jnp.sum(lower)), lower, fallback)

    # Reading the step makes this factorisation wait for the subproblem's: two could deadlock.
    of_metric = jnp.diag(jnp.sqrt(iterate.diagonal).ravel()) + 0 * step.report.step_size
    lower = when(needed, factorise, of_metric)
    return lambda v: jax.scipy.linalg.cho_solve((lower, True), v.ravel()).reshape(x.shape)


def _run(
    problem: Problem,
    x: Array,
    diagonal: Array,
    inverse: LinearMap,
    gradients: Array,
    noise: Array,
) -> SecantRun:
    """Descend from x with at most this many gradients. `inverse` estimates the Hessian's.

    The secants are those of the proximal gradient residual in the metric `diagonal`, on the
    coordinates that are free.
    """
    penalty = problem.penalty
    step = 1 / penalty.pool(diagonal)

    def advance(state: _State) -> _State:
        last, reached = state.point, problem.evaluate(state.trial)
        first = state.run.gradients == 0
        gain = last.fun - reached.fun
        slope = last.penalty_value - reached.penalty_value - dot(last.gradient, reached.x - last.x)
        passed = reached.is_finite & (first | (gain >= SUFFICIENT_DECREASE * jnp.abs(slope)))
        point = select(passed, reached, last)

        v = point.x - step * point.gradient
        y = penalty.prox(v, step)
        residual, free = (point.x - y) / step, free_coordinates(penalty, point, diagonal)
        change = jnp.where(free & passed & ~first, residual - state.residual, 0)
        pairs = _remember(state.pairs, point.x - last.x, change, inverse)
        on_face = _inverse_product(pairs, jnp.where(free, residual, 0), inverse)
        direction = jnp.where(free, -on_face, y - point.x)

        # Adding what the prox takes away makes this a step along `direction` that stops at kinks.
        size = jnp.where(passed, 1, accelerating(state.size))
        trial = penalty.prox(point.x + size * (direction + v - y), size * step)
        first_fun = jnp.where(first, point.fun, state.run.first_fun)
        run = SecantRun(point.x, first_fun, point.fun, state.run.gradients + 1)
        promising = jnp.where(passed, first | (gain > noise), ~first & (size > _LEAST_SIZE))
        running = promising & (run.gradients < gradients)
        return _State(point, residual, pairs, trial, size, run, running)

    zero, rows = jnp.zeros((), x.dtype), jnp.zeros((_PAIRS, *x.shape), x.dtype)
    start = _State(
        point=Point(x, zero, zero, x, problem.zero_image(x)),
        residual=x,
        pairs=_Pairs(rows, rows, jnp.zeros(_PAIRS, x.dtype), scale=zero + 1, total=count()),
        trial=x,
        size=zero,
        run=SecantRun(x, zero, zero, count()),
        running=gradients > 0,
    )
    return while_loop(lambda state: state.running, advance, start).run


def _remember(pairs: _Pairs, step: Array, change: Array, inverse: LinearMap) -> _Pairs:
    """Keep a pair that shows positive curvature. After a negative one, try longer steps."""
    curvature, change_squared = sums(step * change, change * inverse(change))
    # The slot for the next pair is left out of products, so any pair may be written there.
    put = functools.partial(jax.lax.dynamic_update_index_in_dim, index=pairs.total % _PAIRS, axis=0)
    lengthened = jnp.where(curvature < 0, 2 * pairs.scale, pairs.scale)
    return _Pairs(
        steps=put(pairs.steps, step),
        changes=put(pairs.changes, change),
        weights=put(pairs.weights, ratio(1, curvature)),
        scale=jnp.where(curvature > 0, curvature / change_squared, lengthened),
        total=pairs.total + count(curvature > 0),
    )


def _inverse_product(pairs: _Pairs, v: Array, inverse: LinearMap) -> Array:
    """The two-loop recursion, over all slots but the next."""
    held = jnp.minimum(pairs.total, _PAIRS - 1)

    def backwards(age: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        (v, shares), slot = carry, (pairs.total - 1 - age) % _PAIRS
        share = pairs.weights[slot] * dot(pairs.steps[slot], v)
        return v - share * pairs.changes[slot], shares.at[slot].set(share)

    v, shares = fori_loop(count(), held, backwards, (v, jnp.zeros_like(pairs.weights)))

    def forwards(index: Array, v: Array) -> Array:
        slot = index % _PAIRS
        share = shares[slot] - pairs.weights[slot] * dot(pairs.changes[slot], v)
        return v + share * pairs.steps[slot]

    return fori_loop(pairs.total - held, pairs.total, forwards, pairs.scale * inverse(v))
