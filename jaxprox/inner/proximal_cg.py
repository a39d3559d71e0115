"""FISTA while the face changes, and conjugate gradients while it does not.

Both take one Hessian product an iteration, that of the proximal gradient direction p, and both move
along p and their last step s. They differ only in the weights: FISTA's follow a schedule, and CG's
minimise the objective over that plane. On a settled face CG needs a half to a quarter of the steps.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.inner.base import InnerSolver, Solution, Subproblem
from jaxprox.inner.descent import revise_bound
from jaxprox.numerics.momentum import next_momentum
from jaxprox.numerics.vectors import epsilon, ratio, sums
from jaxprox.objective.problem import Problem
from jaxprox.objective.work import Work
from jaxprox.penalties.restriction import evened, is_transparent
from jaxprox.tracing.control import count, select, while_in_blocks

# Below this squared sine of their angle, p and s do not span a plane that rounding leaves intact.
_LEAST_SINE_SQUARED = 1e-6
# Iterations between tests on an accelerator. A subproblem seldom takes fewer.
_BLOCK = 8


class _Vectors(NamedTuple):
    y: Array
    """The last prox, which is the answer."""
    ahead: Array
    """The point that the next prox starts from."""
    gradient: Array
    """The quadratic's, at `ahead`."""
    s: Array
    hessian_s: Array
    face_hessian_s: Array
    """The same with the penalty's own curvature along the face added."""


class _Scalars(NamedTuple):
    lipschitz: Array
    """A bound on the curvature met, in the metric."""
    momentum: Array
    extrapolation: Array
    """FISTA's weight on s in `ahead`."""
    was_cg: Array
    error_norm: Array
    steps: Array
    concave: Array
    running: Array


class _Sums(NamedTuple):
    """Inner products. M is the metric, H the Hessian, K that on the face, r the descent there."""

    pMp: Array
    pMs: Array
    pHp: Array
    pKp: Array
    pKs: Array
    sKs: Array
    rp: Array
    rs: Array
    across_kinks: Array
    """The part of `pMp` from coordinates that enter or leave the face."""
    error_squared: Array
    y_squared: Array


class _Weights(NamedTuple):
    """The next s is `p * of_p + s * of_s`; `ahead` then moves by `p * move_p + s * move_s`."""

    of_p: Array | float
    of_s: Array | float
    move_p: Array | float
    move_s: Array | float


class ProximalCG(InnerSolver):
    """Solves to an absolute accuracy, with the prox's step `1 / (lipschitz * M)`.

    On a user's own penalty it is FISTA alone, which does not differentiate the penalty's value.
    """

    max_steps: Array | int

    def init(self, problem: Problem, x: Array) -> Array:
        """The state is the bound on the curvature that last held, in the metric."""
        return jnp.ones((), x.dtype)

    def solve(self, subproblem: Subproblem, state: Array, active: Array) -> tuple[Solution, Array]:
        x, zero = subproblem.x, jnp.zeros_like(state)
        metric = evened(subproblem.penalty, subproblem.pooled_metric())

        # Stacked, all the vectors are updated by one kernel, and all the scalars by another.
        def stacked(vectors: _Vectors, scalars: _Scalars) -> tuple[Array, Array]:
            return jnp.stack(vectors), jnp.stack([jnp.asarray(each, x.dtype) for each in scalars])

        def iterate(last: tuple[Array, Array]) -> tuple[Array, Array]:
            vectors, scalars = _iterate(subproblem, metric, _Vectors(*last[0]), _Scalars(*last[1]))
            running = scalars.running & (scalars.steps < jnp.asarray(self.max_steps, x.dtype))
            return stacked(vectors, scalars._replace(running=running))

        none = jnp.zeros_like(x)
        vectors = _Vectors(x, x, subproblem.gradient, s=none, hessian_s=none, face_hessian_s=none)
        # Backtracking only raises the bound, so each subproblem tries a lower one.
        scalars = _Scalars(*[zero] * len(_Scalars._fields))
        scalars = scalars._replace(lipschitz=state / 2, momentum=zero + 1, running=active)
        end = while_in_blocks(
            lambda last: _Scalars(*last[1]).running > 0, iterate, stacked(vectors, scalars), _BLOCK
        )

        scalars = _Scalars(*end[1])
        steps = count(scalars.steps)
        solution = Solution(
            y=_Vectors(*end[0]).y,
            error_norm=scalars.error_norm,
            indefinite=scalars.concave > 0,
            effort=zero,
            work=Work(steps, count(), steps * subproblem.model.product_cost),
        )
        return solution, scalars.lipschitz


def _iterate(
    subproblem: Subproblem, metric: Array, now: _Vectors, last: _Scalars
) -> tuple[_Vectors, _Scalars]:
    penalty, step = subproblem.penalty, 1 / (last.lipschitz * metric)
    v = now.ahead - step * now.gradient
    y = penalty.prox(v, step)
    p = y - now.ahead
    hessian_p = subproblem.product(p)
    # The gradient at y, plus the subgradient that the prox found there.
    error = hessian_p - p / step

    allow_cg = is_transparent(penalty)
    off_face = (jnp.sign(y) != jnp.sign(now.ahead)) | (y == 0) | (not allow_cg)
    face_hessian_p = hessian_p
    if allow_cg:
        if penalty.separable:
            off_face |= penalty.prox_jacobian(v, step)(jnp.ones_like(v)) == 0
        error_ahead = now.gradient + jax.grad(penalty.finite_value)(now.ahead)
        face_hessian_p = jnp.where(off_face, hessian_p, error - error_ahead)
    descent = face_hessian_p - error
    found = _Sums(
        *sums(
            p * metric * p,
            p * metric * now.s,
            p * hessian_p,
            p * face_hessian_p,
            p * now.face_hessian_s,
            now.s * now.face_hessian_s,
            descent * p,
            descent * now.s,
            jnp.where(off_face, p * metric * p, 0),
            error * (error / subproblem.metric),  # Its square alone can underflow in float32.
            y * metric * y,
        )
    )
    weights, scalars, refused = _decide(found, last, subproblem.accuracy.absolute)

    s = weights.of_p * p + weights.of_s * now.s
    hessian_s = weights.of_p * hessian_p + weights.of_s * now.hessian_s
    vectors = _Vectors(
        y=jnp.where(refused, now.y, y),
        ahead=now.ahead + weights.move_p * p + weights.move_s * s,
        # The quadratic's gradient is affine, so moving it costs no product.
        gradient=now.gradient + weights.move_p * hessian_p + weights.move_s * hessian_s,
        s=s,
        hessian_s=hessian_s,
        face_hessian_s=weights.of_p * face_hessian_p + weights.of_s * now.face_hessian_s,
    )
    return vectors, scalars


def _decide(
    found: _Sums, last: _Scalars, allowed: Array | float
) -> tuple[_Weights, _Scalars, Array]:
    """The weights, the next scalars, and whether the prox's step was too long to keep."""
    eps, curvature = epsilon(found.pMp), ratio(found.pHp, found.pMp)
    lipschitz, too_long = revise_bound(last.lipschitz, curvature)

    after_cg = last.was_cg > 0
    by_cg = _cg_weights(found, continues=after_cg)
    on_face = found.across_kinks <= eps**0.5 * found.pMp
    conjugate = on_face & (found.pKp > 0) & (by_cg.of_p > 0)

    uphill = found.pMp + last.extrapolation * found.pMs < 0
    # CG may overshoot a kink. Momentum would carry the step back past it too, and so on for ever.
    momentum, extrapolation = next_momentum(last.momentum, restart=uphill | conjugate | after_cg)
    by_fista = _Weights(of_p=1.0, of_s=last.extrapolation, move_p=1.0, move_s=extrapolation)

    # CG finds its own step length, so the prox's may be twice too long. Beyond that it would
    # misjudge a group's curvature, which is measured along it.
    refused = too_long & ~conjugate
    lipschitz = jnp.where(refused, lipschitz, jnp.maximum(last.lipschitz, curvature / 2))
    stay = _Weights(of_p=0.0, of_s=1.0, move_p=0.0, move_s=0.0)
    error_norm = jnp.sqrt(found.error_squared)
    improvable = (error_norm > allowed) & (found.pMp > eps**2 * found.y_squared)
    scalars = _Scalars(
        lipschitz=lipschitz,
        momentum=jnp.where(refused, last.momentum, momentum),
        extrapolation=jnp.where(refused, last.extrapolation, extrapolation),
        was_cg=conjugate,
        error_norm=error_norm,
        steps=last.steps + 1,
        concave=curvature < 0,
        running=refused | (improvable & (curvature >= 0)),
    )
    return select(conjugate, by_cg, select(refused, stay, by_fista)), scalars, refused


def _cg_weights(found: _Sums, continues: Array) -> _Weights:
    """The minimiser over the plane of p and s; or along p, on a new face."""
    # In these units no product of sums can leave the dtype's range.
    pKs, sKs, rp, rs = jnp.stack([found.pKs, found.sKs, found.rp, found.rs]) / found.pKp
    determinant = sKs - pKs**2
    plane = continues & (sKs > 0) & (determinant > _LEAST_SINE_SQUARED * sKs)
    of_s = jnp.where(plane, (rs - rp * pKs) / determinant, 0)
    return _Weights(of_p=rp - of_s * pKs, of_s=of_s, move_p=0.0, move_s=1.0)
