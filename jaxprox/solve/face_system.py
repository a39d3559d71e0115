"""The linear system of a derivative, `(I - U + U H) d = b`, solved accurately or not at all."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.numerics import face
from jaxprox.numerics.vectors import LinearMap, as_matrix, epsilon, norm
from jaxprox.objective.metric import DENSE_HESSIAN_SIZE
from jaxprox.tracing.control import fori_loop, linear_solve

# A factorised system is shifted by eps to this power, and this many refinements remove the shift.
_SHIFT_POWER, _REFINEMENTS = 0.75, 6
# CG aims at a residual of eps to the first power, and any answer must reach eps to the second.
_CG_POWER, ACCEPTED_POWER = 0.7, 0.4
# Rounding makes CG take several times its theoretical count on an ill-conditioned system.
_CG_STEPS_PER_UNKNOWN, _MAX_CG_STEPS = 20, 50_000


def solve_on_face(system: face.System, diagonal: Array, active: Array) -> Array:
    """The answer is NaN if it does not satisfy the system."""
    dense = system.b.size <= DENSE_HESSIAN_SIZE
    passes = _REFINEMENTS if dense else 1

    def refined(approximate: LinearMap) -> Callable:
        def solve(matvec: LinearMap, b: Array) -> Array:
            def refine(_: Array, d: Array) -> Array:
                return d + approximate(b - matvec(d))

            return fori_loop(0, passes, refine, jnp.zeros_like(b))

        return checked(solve, active)

    if dense:
        inverses = inverses_by_factors(system)
    else:
        inverses = inverses_from(system, solver_on_face(system, diagonal, active))
    return linear_solve(face_map(system), system.b, *map(refined, inverses))


def face_map(system: face.System) -> LinearMap:
    """`I - U + U H`."""
    return lambda d: d + system.projector(system.hessian(d) - d)


def solver_on_face(system: face.System, diagonal: Array, active: Array) -> LinearMap:
    """From b to the d that solves `(I - U + U H) d = U b`, by CG.

    `diagonal` estimates that of H, which is far from even where coordinates share a step.
    """

    def on_face(b: Array) -> Array:
        return face.solve_by_cg(
            system._replace(b=b, root=jnp.ones_like(b)),
            tolerance=epsilon(b) ** _CG_POWER * norm(system.projector(b)),
            max_steps=min(_CG_STEPS_PER_UNKNOWN * b.size, _MAX_CG_STEPS),
            diagonal=diagonal,
            active=active,
        ).direction

    return on_face


def inverses_from(system: face.System, on_face: LinearMap) -> tuple[LinearMap, LinearMap]:
    """The inverse of `face_map` and its transpose, given a solver on the face."""
    hessian, projector, *_ = system

    def inverse(b: Array) -> Array:
        off_face = b - projector(b)
        return off_face + on_face(b + off_face - hessian(off_face))

    def transposed(b: Array) -> Array:
        d = on_face(b)
        rest = b + d - hessian(d)
        return d + (rest - projector(rest))

    return inverse, transposed


def inverses_by_factors(system: face.System) -> tuple[LinearMap, LinearMap]:
    """Nearly the inverse of `face_map`, and its transpose."""
    # The shift lets a singular system through when it has a solution; refining removes it. A
    # smaller one would magnify rounding into a visible drift along the null space.
    matrix = jax.lax.stop_gradient(as_matrix(face_map(system), system.b, 1))
    sizes = jnp.maximum(jnp.abs(jnp.diagonal(matrix)), epsilon(matrix) ** 0.5)
    # With an inverse, higher derivatives start no batched LAPACK calls side by side, which can
    # deadlock on a CPU with few cores.
    inverse = jnp.linalg.inv(matrix + jnp.diag(epsilon(matrix) ** _SHIFT_POWER * sizes))
    return (
        lambda b: (inverse @ b.ravel()).reshape(b.shape),
        lambda b: (b.ravel() @ inverse).reshape(b.shape),
    )


def checked(attempt: Callable[[LinearMap, Array], Array], active: Array) -> Callable:
    """The solver `attempt(matvec, b)`, made to give NaN unless the system holds."""

    def solve(matvec: LinearMap, b: Array) -> Array:
        # The squares of a tiny tangent would underflow, and any answer would pass.
        size = jnp.max(jnp.abs(b))
        b = b / jnp.where(size > 0, size, 1)
        d = attempt(matvec, b)
        holds = norm(b - matvec(d)) <= epsilon(b) ** ACCEPTED_POWER * norm(b)
        return jnp.where(active, jnp.where(holds, size * d, jnp.nan), 0)

    return solve
