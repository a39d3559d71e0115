"""The face of g at a solution, and g's curvature along it.

Each term `h(c(x))`, and the penalty of x itself, is read from the Jacobian of its prox. In units
where the prox's step is one, an eigenvalue u is zero in a direction that the term holds, and
`1 / (1 + curvature)` in any other.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
from jax import Array

from jaxprox.inference.support import Support, check_size
from jaxprox.lagrangian.terms import Split, take_terms
from jaxprox.numerics.vectors import epsilon, finite_or_zero, probe
from jaxprox.objective.centring import centre_problem, to_solver
from jaxprox.objective.metric import hessian_point, measure_metric, prox_step, start_metric
from jaxprox.objective.problem import Point, Problem
from jaxprox.penalties.restriction import separates
from jaxprox.tracing.control import count

# A factorisation's results are rounding below eps to this power.
_NOISE_POWER = 0.75


class Solution(NamedTuple):
    """A minimiser, in the solver's variables, with the forces that balance there."""

    problem: Problem
    """f, and the penalty of x itself."""
    terms: Split | None
    multipliers: Array | None
    point: Point
    beside: Point
    """Where f's Hessian is taken: at x, unless it is infinite there."""
    metric: Array
    gradient: Array
    """Of the Lagrangian, which the penalty of x holds in balance."""

    @classmethod
    def at(cls, given: Problem, x: Array, multipliers: Array | None) -> "Solution":
        if multipliers is None:
            problem, terms = centre_problem(given, x), None
        else:
            problem, terms = take_terms(given)
        point = problem.evaluate(to_solver(problem, x))
        fixed, here = jax.lax.stop_gradient((problem, point))
        blank, _ = start_metric(fixed, here.x)
        metric, _ = measure_metric(fixed, here, blank, count(), jnp.array(True))
        gradient = point.gradient
        if terms is not None and multipliers is not None:
            gradient += terms.linearize(x).pull(multipliers)
        beside = hessian_point(point, metric)
        return cls(problem, terms, multipliers, point, beside, metric.diagonal, gradient)

    @property
    def step(self) -> Array:
        return prox_step(self.problem.penalty, self.metric)

    @property
    def pushed(self) -> Array:
        """The point whose prox is x."""
        return self.point.x - self.step * self.gradient

    def free(self) -> Array:
        """The coordinates that the penalty of x does not hold."""
        g, x = self.problem.penalty, self.point.x
        # Entries that the Jacobian maps to zero for a generic input are fixed.
        free = g.prox_jacobian(self.pushed, self.step)(probe(0, x)) != 0
        if separates(g):
            # A coordinate on a kink counts as held, even if it is about to leave.
            free &= g.prox_jacobian(x, epsilon(x) * self.step)(probe(0, x)) != 0
        return free


class Face(NamedTuple):
    """Matrices on a support."""

    basis: Array
    """Its columns span the face, and are zero or of unit length in the metric."""
    root: Array
    """`root.T @ root` is the curvature of the convex penalties along the face."""


class _Term(NamedTuple):
    rows: Array
    """The Jacobian of c, over the root of the prox's step."""
    jacobian: Array
    """That of the prox, made symmetric by the same scaling; its diagonal, if h is separable."""


def find_face(solution: Solution, support: Support) -> Face:
    """That of all of g."""
    free = support.take(solution.free())
    units = jnp.where(free, support.take(jax.lax.rsqrt(solution.metric)), 0)
    own = _own_term(solution, support, free)
    others = _other_terms(solution, support, free, units)
    rows, shares = _diagonalized([own, *others])
    held = shares <= 0
    curvature = jnp.where(held, 0, (1 - shares) / jnp.where(held, 1, shares))
    root = safe_sqrt(curvature)[:, None] * rows
    if own.jacobian.ndim == 1 and not others:
        return Face(jnp.diag(units), root)
    holding = jnp.where(held[:, None], rows * units[None], 0)
    return Face(units[:, None] * _null_space(holding, free), root)


def safe_sqrt(squares: Array) -> Array:
    """The root, with a derivative of zero at zero. Rounding below zero counts as zero."""
    return jnp.where(squares <= 0, 0, jnp.sqrt(jnp.where(squares <= 0, 1, squares)))


def _own_term(solution: Solution, support: Support, free: Array) -> _Term:
    g, root = solution.problem.penalty, jnp.sqrt(solution.step)
    jacobian = g.prox_jacobian(solution.pushed, solution.step)
    rows = jnp.diag(jnp.where(free, support.take(1 / root), 0))
    if g.separable:
        return _Term(rows, support.take(jacobian(jnp.ones_like(support.like))))
    identity = jnp.eye(len(free), dtype=rows.dtype)
    return _Term(rows, support.times(lambda v: jacobian(root * v) / root, identity))


def _other_terms(solution: Solution, support: Support, free: Array, units: Array) -> list[_Term]:
    terms, multipliers = solution.terms, solution.multipliers
    if terms is None or multipliers is None:
        return []
    h, c = terms.h, terms.linearize(solution.point.x)
    coupled = sum(
        size for part, size in zip(h.penalties, h.sizes, strict=True) if not part.separable
    )
    check_size(coupled, coupled, "rows that a penalty couples")
    check_size(c.value.size, len(free), "rows in its terms")
    matrix = support.images(c.push, jnp.diag(free.astype(units.dtype)))
    # With this step a row is as stiff as f is along it.
    step = jax.lax.stop_gradient(h.pool(jnp.sum((matrix * units[None]) ** 2, axis=1)))
    step = jnp.where(step > 0, step, 1)
    rows, found, start = matrix * jax.lax.rsqrt(step)[:, None], [], 0
    for part, pushed, own_step in h._stepped(c.value + step * multipliers, step):
        jacobian, own = part.prox_jacobian(pushed, own_step), Support(None, pushed)
        if part.separable:
            shares = own.take(jacobian(jnp.ones_like(pushed)))
        else:
            shares = own.times(jacobian, jnp.eye(pushed.size, dtype=units.dtype))
        found.append(_Term(rows[start : start + pushed.size], shares))
        start += pushed.size
    return found


def _diagonalized(terms: list[_Term]) -> _Term:
    """All terms as a separable one. They share a factorisation, as two at once can deadlock."""
    separable = [term for term in terms if term.jacobian.ndim == 1]
    if coupled := [term for term in terms if term.jacobian.ndim == 2]:
        jacobian = jsl.block_diag(*(term.jacobian for term in coupled))
        # LAPACK may never return from a matrix that is not finite.
        shares, vectors = jnp.linalg.eigh(finite_or_zero(jacobian))
        eps = epsilon(shares)
        shares = jnp.where(
            shares < eps**0.5, 0, jnp.where(shares > 1 - eps**_NOISE_POWER, 1, shares)
        )
        rows = vectors.T @ jnp.concatenate([term.rows for term in coupled])
        separable.append(_Term(rows, shares + jnp.sum(0 * jacobian)))
    return _Term(*map(jnp.concatenate, zip(*separable, strict=True)))


def _null_space(rows: Array, free: Array) -> Array:
    """An orthonormal basis of that of `rows` on the `free` coordinates, among zero columns."""
    matrix = jnp.concatenate([jnp.diag((~free).astype(rows.dtype)), finite_or_zero(rows)])
    _, values, right = jnp.linalg.svd(matrix, full_matrices=False)
    noise = epsilon(rows) ** _NOISE_POWER
    basis = jnp.where(values[None] <= noise * jnp.maximum(values[0], 1), right.T, 0)
    # A coordinate that the rows fix is left with rounding, and should have no variance at all.
    return jnp.where(jnp.sum(basis**2, axis=1, keepdims=True) <= noise**2, 0, basis)
