"""An opening for a large problem with a linear c: accelerated proximal gradient steps on f.

The prox of `g + h(c(x))` comes from a few accelerated steps on its multipliers, which start from
those of the last step (Beck and Teboulle's scheme for total variation). Those steps never touch f,
and need no system to be solved.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.lagrangian.moves import Start
from jaxprox.lagrangian.opening import Proposal
from jaxprox.lagrangian.scales import Scales
from jaxprox.lagrangian.terms import Split
from jaxprox.numerics.vectors import LinearMap, dot, norm, probe, ratio
from jaxprox.objective.metric import prox_step
from jaxprox.objective.problem import Problem
from jaxprox.objective.work import Work
from jaxprox.tracing.control import count, fori_loop, when

# Steps on f between two tests of the stopping rule, which costs about two of them.
_STEPS = 20
# Steps on the multipliers for each step on f. Momentum builds their error up, so that must fall:
# their number grows by the last factor each round.
_FIRST_DUAL_STEPS, _MOST_DUAL_STEPS, _DUAL_GROWTH = 7, 500, 1.17
# Power steps on f's Hessian and on `J^T J`, and the margin for their approach from below.
_HESSIAN_POWERS, _JACOBIAN_POWERS, _MARGIN = 4, 12, 1.05


class GradientOpening(NamedTuple):
    """The state between rounds."""

    suited: Array
    """Whether c is linear and f is curved."""
    columns: Array
    """The metric of a step, but for the factor `lipschitz`."""
    rows: Array
    """The weights that suit it, but for the same factor."""
    lipschitz: Array
    ahead: Array
    """Where momentum carries x."""
    age: Array
    """The steps since momentum was last dropped."""
    dual_steps: Array

    @classmethod
    def blank(cls, x: Array, multipliers: Array) -> "GradientOpening":
        """Placeholders, until the first round."""
        zero = jnp.zeros((), x.dtype)
        return cls(
            suited=jnp.array(False),
            columns=jnp.ones_like(x),
            rows=jnp.ones_like(multipliers),
            lipschitz=zero + 1,
            ahead=x,
            age=zero,
            dual_steps=zero + _FIRST_DUAL_STEPS,
        )

    def take_round(
        self, problem: Problem, terms: Split, start: Start
    ) -> tuple[Proposal, "GradientOpening"]:
        ready = when(start.first, lambda own: _prepare(problem, terms, start.scales, own), self)
        active = start.active & ready.suited
        return _take_steps(problem, terms, start.point.x, start.multipliers, ready, active)


def _prepare(
    problem: Problem, terms: Split, scales: Scales, blank: GradientOpening
) -> GradientOpening:
    """Find the step sizes at the start, and whether the problem suits them."""
    x, step = blank.ahead, prox_step(problem.penalty, scales.columns)
    point, c, root = problem.evaluate(x), terms.linearize(x), jnp.sqrt(step)
    hessian = problem.hessian(point)
    # The stiffest direction of a smoothing f is smooth, as x and the gradient tend to be.
    guess = _unit(x / root) + _unit(root * point.gradient) + _unit(probe(0, x))
    lipschitz = largest_eigenvalue(lambda v: root * hessian(root * v), guess, _HESSIAN_POWERS)
    squared_norm = largest_eigenvalue(
        lambda v: root * c.pull(scales.rows * c.push(root * v)), probe(0, x), _JACOBIAN_POWERS
    )
    linear = jnp.all(terms.curvature(x, probe(0, c.value))(probe(1, x)) == 0)
    return blank._replace(
        suited=linear & (lipschitz > 0) & (squared_norm > 0),
        columns=jnp.ones_like(x) / step,
        rows=ratio(scales.rows, squared_norm, otherwise=1),
        lipschitz=jnp.where(lipschitz > 0, lipschitz, 1),
    )


def _unit(v: Array) -> Array:
    return ratio(v, norm(v))


def largest_eigenvalue(symmetric: LinearMap, start: Array, steps: int) -> Array:
    """About the norm of a symmetric map."""
    return _MARGIN * norm(fori_loop(0, steps, lambda _, v: symmetric(_unit(v)), start))


class _Iterate(NamedTuple):
    x: Array
    multipliers: Array
    ahead: Array
    gradient: Array
    """At `ahead`."""
    lipschitz: Array
    age: Array


def _take_steps(
    problem: Problem,
    terms: Split,
    x: Array,
    multipliers: Array,
    opening: GradientOpening,
    active: Array,
) -> tuple[Proposal, GradientOpening]:
    dual_steps = count(opening.dual_steps)

    def step(_: Array, last: _Iterate) -> _Iterate:
        metric, weights = last.lipschitz * opening.columns, last.lipschitz * opening.rows
        target = last.ahead - last.gradient / metric
        x, y = _prox(problem, terms, target, last.multipliers, metric, weights, dual_steps)
        uphill = dot(metric * (last.ahead - x), x - last.x) > 0
        age = jnp.where(uphill, 0, last.age + 1)
        ahead = x + _momentum(age) * (x - last.x)
        gradient = problem.evaluate(ahead).gradient
        root = jnp.sqrt(opening.columns)
        met = ratio(norm((gradient - last.gradient) / root), norm((ahead - last.ahead) * root))
        return _Iterate(x, y, ahead, gradient, jnp.maximum(last.lipschitz, met), age)

    gradient, steps = problem.evaluate(opening.ahead).gradient, count(active) * _STEPS
    start = _Iterate(x, multipliers, opening.ahead, gradient, opening.lipschitz, opening.age)
    end = fori_loop(count(), steps, step, start)
    sound = jnp.isfinite(jnp.sum(end.gradient) + jnp.sum(end.multipliers) + end.lipschitz)
    opening = opening._replace(
        lipschitz=jnp.where(sound, end.lipschitz, 1),
        ahead=jnp.where(sound, end.ahead, x),
        age=end.age,
        dual_steps=jnp.minimum(_DUAL_GROWTH * opening.dual_steps, _MOST_DUAL_STEPS),
    )
    work = Work(inner_steps=steps, products=(steps + 1) * problem.gradient_cost)
    effort, last = steps * dual_steps, jnp.array(False)
    return Proposal(end.x, end.multipliers, active & sound, last, effort, work), opening


def _momentum(age: Array) -> Array:
    return age / (age + 3)


def _prox(
    problem: Problem,
    terms: Split,
    target: Array,
    multipliers: Array,
    metric: Array,
    weights: Array,
    steps: Array,
) -> tuple[Array, Array]:
    """About the prox of `g + h(c(x))` at `target` in the `metric`, and its multipliers."""
    pull, step, row_step = terms.linearize(target).pull, 1 / metric, 1 / weights
    own_step = problem.penalty.pool(step)

    def primal(scaled: Array) -> Array:
        return problem.penalty.prox(target - step * pull(weights * scaled), own_step)

    # The loop holds `y / r`, its last change, and x. In this form XLA copies none and computes
    # each once.
    def ascend(index: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        (scaled, change, x), age = carry, index.astype(target.dtype)
        shifted = terms.linearize(x).value + (scaled + _momentum(age) * change)
        change = shifted - terms.h.prox(shifted, row_step) - scaled
        scaled += change
        ahead = jnp.where(index + 1 < steps, _momentum(age + 1), 0)
        return scaled, change, primal(scaled + ahead * change)

    first = multipliers * row_step
    scaled, _, x = fori_loop(count(), steps, ascend, (first, jnp.zeros_like(first), primal(first)))
    return x, weights * scaled
