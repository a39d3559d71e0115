"""The linear system for the derivative of x and its multipliers.

A round of the method of multipliers with very large weights nearly solves it, and Krylov steps mend
the rest. The system itself has moderate weights, so that its residual keeps all its digits.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.lagrangian.banded import find_band, solve_band
from jaxprox.lagrangian.function import Evaluated, Lagrangian
from jaxprox.lagrangian.scales import Scales
from jaxprox.lagrangian.systems import FACTORISED_SIZE, envelope_diagonal
from jaxprox.numerics import face
from jaxprox.numerics.gcr import conjugate_residuals
from jaxprox.numerics.vectors import LinearMap, epsilon, norm, probe, ratio
from jaxprox.objective.metric import DENSE_HESSIAN_SIZE
from jaxprox.solve.face_system import (
    ACCEPTED_POWER,
    checked,
    face_map,
    inverses_by_factors,
    inverses_from,
    solver_on_face,
)
from jaxprox.tracing.control import count, linear_solve, while_loop

# The round's weights, over the stiffness, are eps to these powers: if it is small enough to invert,
# which magnifies rounding by their square; if it is factorised; and for CG.
_INVERTED_POWER, _FACTORISED_POWER, _CG_POWER = -0.42, -0.7, -1 / 3
# `y / r` must stay this many roundings of its row, or the prox cannot tell that the row is active.
_ROUNDINGS = 16
# Krylov steps aim at a residual of eps to this power. Each finds about one slow mode.
_RESIDUAL_POWER, _MAX_KRYLOV_STEPS = 0.9, 30
# They start again from the true residual at most this often.
_MAX_PASSES = 3
# In float32 the first pass may leave only three digits.
_LEAST_PASSES = {"float32": 2, "float64": 1}


class Linearized(NamedTuple):
    """The fixed-point map at a solution. Its changes are in the units of the root of an energy."""

    lagrangian: Lagrangian
    at: Evaluated
    step: Array
    prox_input: Array
    scales: Scales

    @property
    def moved(self) -> Array:
        """The map's x."""
        return self.lagrangian.problem.penalty.prox(self.prox_input, self.step)

    def system(self) -> face.System:
        """Newton's, in x alone."""
        penalty = self.lagrangian.problem.penalty
        return face.System.of(
            hessian=self.lagrangian.hessian(self.at, self.scales.offset),
            jacobian=penalty.prox_jacobian(self.prox_input, self.step),
            step=self.step,
            error=self.at.gradient,
            separable=penalty.separable,
        )

    def stiffened(self, most: Array) -> "Linearized":
        """With its weights raised, to at `most` these."""
        y, weights = self.at.multipliers, self.lagrangian.weights
        # Undoing `y / weights` would leave a rounding that the raised weights magnify.
        z = self.lagrangian.terms.h.prox(self.at.shifted, 1 / weights)
        rounding = jnp.where(y == 0, 0, _ROUNDINGS * epsilon(z) * jnp.abs(z))
        raised = jnp.maximum(jnp.minimum(ratio(jnp.abs(y), rounding, jnp.inf), most), weights)
        raised = self.lagrangian.terms.h.pool(raised)
        return self._replace(
            lagrangian=self.lagrangian._replace(weights=raised),
            at=self.at._replace(shifted=z + y / raised),
        )


def solve_linearized(given: Linearized, b: Array, active: Array, *, check: bool = True) -> Array:
    """Solve `(I - T) d = b`, with T the map's Jacobian. With `check`, d is accurate or NaN."""
    lagrangian, x, system = given.lagrangian, given.at.x, given.system()
    c, root = lagrangian.terms.linearize(x), jnp.sqrt(lagrangian.weights)
    free = lagrangian.terms.h.prox_jacobian(given.at.shifted, 1 / lagrangian.weights)
    most, hold, (inverse, transposed) = _stiff_round(jax.lax.stop_gradient(given), active)

    def to_rows(dx: Array) -> Array:
        return root * c.push(system.root * dx)

    def to_x(dy: Array) -> Array:
        return system.root * c.pull(root * dy)

    def held(dy: Array) -> Array:
        return hold(dy / root) / root

    def matvec(d: Array) -> Array:
        dx, dy = part(d, x)
        top, moved = face_map(system)(dx) + system.projector(to_x(dy - free(dy))), to_rows(dx)
        # In this order a large dy leaves no rounding in the active rows.
        return join(top, free(dy) - (moved - free(moved)))

    def one_round(b: Array) -> Array:
        top, bottom = part(b, x)
        dx = inverse(top - system.projector(to_x(held(bottom))))
        return join(dx, bottom + held(bottom + to_rows(dx)))

    def one_round_transposed(b: Array) -> Array:
        top, bottom = part(b, x)
        dx = transposed(top + to_x(held(bottom)))
        return join(dx, bottom + held(bottom - to_rows(system.projector(dx))))

    def by_krylov(precondition: LinearMap) -> Callable:
        solve = functools.partial(
            conjugate_residuals,
            precondition=precondition,
            tolerance=epsilon(b) ** _RESIDUAL_POWER,
            max_steps=_MAX_KRYLOV_STEPS,
            active=active,
        )

        # Rows that are nearly dependent magnify their residual, so it must be smaller still.
        refined = functools.partial(_refined, solve, x, jnp.sqrt(most) / root, active)
        return checked(refined, active) if check else solve

    return linear_solve(matvec, b, by_krylov(one_round), by_krylov(one_round_transposed))


def _refined(
    solve: Callable, x: Array, row_weights: Array, active: Array, matvec: LinearMap, b: Array
) -> Array:
    """`solve`, again on its residual until that is small in the weighted rows; or else NaN."""

    def refine(last: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        d, residual, _, passes = last
        d += solve(matvec, residual)
        residual = b - matvec(d)
        allowed = epsilon(b) ** ACCEPTED_POWER * (norm(b) + norm(part(d, x)[0]))
        accurate = norm(row_weights * part(residual, x)[1]) <= allowed
        return d, residual, accurate & (passes + 1 >= _LEAST_PASSES[b.dtype.name]), passes + 1

    first = jnp.zeros_like(b), b, ~active, count()
    d, _, accurate, _ = while_loop(lambda last: ~last[2] & (last[3] < _MAX_PASSES), refine, first)
    return jnp.where(accurate, d, jnp.nan)


def _stiff_round(
    given: Linearized, active: Array
) -> tuple[Array, LinearMap, tuple[LinearMap, LinearMap]]:
    """The round's greatest weights, the envelope's Hessian with them, and the inverses in x."""
    x, eps = given.at.x, epsilon(given.at.x)
    is_small = x.size <= DENSE_HESSIAN_SIZE
    most = eps ** (_INVERTED_POWER if is_small else _FACTORISED_POWER) * given.scales.row_weights
    stiff = given.stiffened(most)
    system = stiff.system()
    if is_small:
        return most, stiff.lagrangian.envelope_hessian(stiff.at), inverses_by_factors(system)

    # A long signal's system is too ill conditioned for an explicit inverse, or for CG.
    banded, by_band = _band_solver(stiff, system)
    if x.size <= FACTORISED_SIZE:
        others = inverses_by_factors(system)
    else:
        most = jnp.where(banded, most, eps**_CG_POWER * given.scales.row_weights)
        stiff = given.stiffened(most)
        diagonal = 1 + given.step * envelope_diagonal(stiff.lagrangian, stiff.at)
        by_cg = solver_on_face(stiff.system(), diagonal, active & ~banded)
        others = inverses_from(stiff.system(), by_cg)

    def either(own: LinearMap, other: LinearMap) -> LinearMap:
        return lambda b: jnp.where(banded, own(b), other(b))

    inverse, transposed = map(either, inverses_from(system, by_band), others)
    return most, stiff.lagrangian.envelope_hessian(stiff.at), (inverse, transposed)


def _band_solver(given: Linearized, system: face.System) -> tuple[Array, LinearMap]:
    """Whether the system is banded and positive definite, and if so a solver on its face."""
    if given.lagrangian.terms.image_shape:
        return jnp.array(False), jnp.zeros_like
    band, banded = find_band(
        system.completed, system.b, given.lagrangian.terms.structure.width_to_try
    )
    banded = solve_band(band, banded, probe(0, system.b))[1]
    return banded, lambda b: system.projector(solve_band(band, banded, system.projector(b))[0])


def join(x: Array, y: Array) -> Array:
    """x and y as one vector."""
    return jnp.concatenate([x.ravel(), y])


def part(both: Array, x: Array) -> tuple[Array, Array]:
    """The inverse of `join`."""
    return both[: x.size].reshape(x.shape), both[x.size :]
