"""The semismooth Newton system `(I - U + U H) d = U b`, with U a Jacobian of the prox.

Both maps are scaled by the root of the prox's step, which makes U symmetric. Its range is the
*face*: the directions in which the penalty lets the point move. With `d = U p` the system is
symmetric in p, and `p - d` is the change in the penalty's gradient along the face.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import jax.scipy.linalg as jsl
from jax import Array

from jaxprox.linalg.cg import conjugate_gradients
from jaxprox.linalg.vectors import LinearMap, as_matrix, dot, epsilon, ratio
from jaxprox.tracing.control import count


class FaceStep(NamedTuple):
    """d, `p - d`, the CG steps taken, and whether H was not positive definite on the face."""

    direction: Array
    bend: Array
    cg_steps: Array
    indefinite: Array


def symmetrized(jacobian: LinearMap, root: Array) -> LinearMap:
    """U, from the Jacobian of a prox whose step is `root**2`."""
    return lambda v: jacobian(root * v) / root


def solve_by_cg(hessian: LinearMap, face: LinearMap, b: Array, **options: Any) -> FaceStep:
    """Solve with products alone. `options` go to `conjugate_gradients`."""

    def system(p: Array) -> Array:
        d = face(p)
        return d + face(hessian(d) - d)

    p, steps, indefinite = conjugate_gradients(system, face(b), **options)
    d = face(p)
    return FaceStep(d, p - d, steps, indefinite)


def solve_by_cholesky(hessian: Array, face: LinearMap, b: Array) -> FaceStep:
    """Solve for a matrix H and a diagonal U."""
    diagonal = face(jnp.ones_like(b)).ravel()
    root = jnp.sqrt(diagonal)
    system = root[:, None] * hessian * root + jnp.diag(1 - diagonal)
    factor = jsl.cho_factor(system, lower=True)
    d = root * jsl.cho_solve(factor, root * b.ravel())
    return _checked(d, ratio(d, diagonal) - d, b, jnp.isfinite(dot(d, d)))


def solve_by_lu(hessian: Array, face: LinearMap, b: Array) -> FaceStep:
    """Solve for a matrix H and any U."""
    jacobian, identity = as_matrix(face, b), jnp.eye(b.size, dtype=b.dtype)
    d = jnp.linalg.solve(identity - jacobian + jacobian @ hessian, jacobian @ b.ravel())
    # U is singular, and p must stay in its range. Reading d makes this wait for the solve above:
    # two batched factorisations at once can take every CPU thread and wait for each other forever.
    factor = jsl.cho_factor(jacobian + (epsilon(b) ** 0.5 + 0 * d[0]) * identity, lower=True)
    bend = jsl.cho_solve(factor, jacobian @ jsl.cho_solve(factor, d - jacobian @ d))
    return _checked(d, bend, b, jnp.isfinite(dot(d, bend)) & (dot(d, hessian @ d + bend) >= 0))


def _checked(d: Array, bend: Array, like: Array, sound: Array) -> FaceStep:
    d, bend = (jnp.where(sound, v, 0).reshape(like.shape) for v in (d, bend))
    return FaceStep(d, bend, count(), ~sound)
