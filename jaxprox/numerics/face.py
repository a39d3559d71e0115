"""The semismooth Newton system `(I - U + U H) d = U b`, with U a Jacobian of the prox.

Both maps are scaled by the root of the prox's step, which makes U symmetric. Its range is the
*face*: the directions in which the penalty lets the point move. With `d = U p` the system is
symmetric in p, and `p - d` is the change in the penalty's subgradient along the face.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
from jax import Array
from jax.typing import ArrayLike

from jaxprox.numerics.cg import CGResult, conjugate_gradients
from jaxprox.numerics.vectors import LinearMap, as_matrix, dot, epsilon, ratio
from jaxprox.tracing.control import count, scan


class System(NamedTuple):
    """H, U and b, all scaled by `root`."""

    hessian: LinearMap
    projector: LinearMap
    """U. It is a true projector where the penalty is piecewise linear."""
    b: Array
    root: Array

    def symmetric(self, p: Array) -> Array:
        """The system's map in p."""
        d = self.projector(p)
        # In this order, curvature far below 1 is not rounded away.
        return self.projector((p - d) + self.hessian(d))

    def completed(self, p: Array) -> Array:
        """That map, with the identity off the face so that it is not singular."""
        return self.symmetric(p) + (p - self.projector(p))

    def step_for(self, p: Array, cg_steps: Array, indefinite: Array) -> "FaceStep":
        d = self.projector(p)
        return FaceStep(self.root * d, (p - d) / self.root, cg_steps, indefinite)

    @classmethod
    def of(
        cls, hessian: LinearMap, jacobian: LinearMap, step: Array, error: Array, separable: bool
    ) -> "System":
        """The system that cancels `error`, a gradient plus a subgradient, along the face."""
        root = jnp.sqrt(step) * jnp.ones_like(error)
        return cls(
            hessian=lambda v: root * hessian(root * v),
            # A diagonal Jacobian needs no scaling, whose rounding would pass for curvature.
            projector=jacobian if separable else lambda v: jacobian(root * v) / root,
            b=-root * error,
            root=root,
        )


class FaceStep(NamedTuple):
    """A solution, in the units of x and of the gradient."""

    direction: Array
    subgradient_change: Array
    cg_steps: Array
    indefinite: Array
    """Whether H was not positive definite on the face."""


def solve_by_cg(
    system: System,
    *,
    tolerance: ArrayLike,
    max_steps: int,
    diagonal: Array | None = None,
    active: Array | bool = True,
    downhill: bool = False,
) -> FaceStep:
    """Solve with products alone. The options are those of `conjugate_gradients`."""
    found = conjugate_gradients(
        system.symmetric,
        system.projector(system.b),
        tolerance=tolerance,
        max_steps=max_steps,
        diagonal=diagonal,
        active=active,
        downhill=downhill,
    )
    return system.step_for(*found)


class RightSide(NamedTuple):
    """An error to cancel, and a shift of the scaled H. An infinite tolerance skips the solve."""

    error: Array
    shift: float
    tolerance: Array


def solve_each_by_cg(system: System, sides: list[RightSide], max_steps: int) -> list[FaceStep]:
    """Solve for each in place of the system's own b. It is a loop so that H is compiled once."""

    def solve(side: RightSide) -> CGResult:
        shifted = system._replace(hessian=lambda v: system.hessian(v) + side.shift * v)
        return conjugate_gradients(
            shifted.symmetric, side.error, tolerance=side.tolerance, max_steps=max_steps
        )

    sides = [side._replace(error=system.projector(-system.root * side.error)) for side in sides]
    if len(sides) == 1:
        return [system.step_for(*solve(*sides))]
    stacked = jax.tree.map(lambda *leaves: jnp.array(leaves, system.b.dtype), *sides)
    found = scan(lambda _, side: (None, solve(side)), None, stacked)[1]
    return [system.step_for(*each) for each in zip(*found, strict=True)]


def least_curvature(system: System) -> tuple[Array, FaceStep]:
    """The system's least eigenvalue, and a step of unit length along its eigenvector."""
    values, vectors = jnp.linalg.eigh(as_matrix(system.symmetric, system.b))
    return values[0], system.step_for(vectors[:, 0].reshape(system.b.shape), count(), values[0] < 0)


def solve_directly(system: System, hessian: Array, separable: bool) -> FaceStep:
    """Solve by factorising, given the unscaled H as a matrix. U is diagonal if `separable`."""
    root = system.root.ravel()
    scaled = root[:, None] * hessian * root[None, :]
    solve = _by_cholesky if separable else _by_lu
    return _as_step(system, *solve(scaled, system.projector, system.b))


def solve_by_qr(system: System, factor: Array, shift: Array) -> FaceStep:
    """Solve for a diagonal U, with `H = factor.T @ factor + diag(shift)` never formed."""
    b = system.b.ravel()
    diagonal = system.projector(jnp.ones_like(system.b)).ravel()
    root = jnp.sqrt(diagonal)
    scale = root * system.root.ravel()
    rest = jnp.diag(jnp.sqrt(scale**2 * shift.ravel() + (1 - diagonal)))
    upper = jnp.linalg.qr(jnp.vstack([factor * scale[None], rest]), mode="r")
    d = root * jsl.cho_solve((upper, False), root * b)
    return _as_step(system, d, ratio(d, diagonal) - d, jnp.isfinite(dot(d, d)))


def _as_step(system: System, d: Array, change: Array, sound: Array) -> FaceStep:
    d, change = (jnp.where(sound, v, 0).reshape(system.b.shape) for v in (d, change))
    return FaceStep(system.root * d, change / system.root, count(), ~sound)


def _by_cholesky(hessian: Array, projector: LinearMap, b: Array) -> tuple[Array, Array, Array]:
    diagonal = projector(jnp.ones_like(b)).ravel()
    root = jnp.sqrt(diagonal)
    matrix = root[:, None] * hessian * root[None, :] + jnp.diag(1 - diagonal)
    d = root * jsl.cho_solve(jsl.cho_factor(matrix, lower=True), root * b.ravel())
    return d, ratio(d, diagonal) - d, jnp.isfinite(dot(d, d))


def _by_lu(hessian: Array, projector: LinearMap, b: Array) -> tuple[Array, Array, Array]:
    jacobian, identity = as_matrix(projector, b), jnp.eye(b.size, dtype=b.dtype)
    d = jnp.linalg.solve(identity - jacobian + jacobian @ hessian, jacobian @ b.ravel())
    # U is singular, and p must stay in its range. Reading d makes this wait for the solve above:
    # two batched factorisations at once can take every CPU thread and wait for each other forever.
    factor = jsl.cho_factor(jacobian + (epsilon(b) ** 0.5 + 0 * d[0]) * identity, lower=True)
    change = jsl.cho_solve(factor, jacobian @ jsl.cho_solve(factor, d - jacobian @ d))
    return d, change, jnp.isfinite(dot(d, change)) & (dot(d, hessian @ d + change) >= 0)
