"""Derivatives of the solution, by the implicit function theorem.

A solution is a fixed point of `T(x) = prox(x - step * grad f(x), step)`, so its tangent solves
`(I - dT/dx) dx = dT`. The rules are linear in their tangents, which lets JAX transpose them for
reverse mode, and are built from differentiable parts, which gives higher derivatives.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxprox.numerics import face
from jaxprox.numerics.vectors import LinearMap, as_matrix, dot, epsilon, norm
from jaxprox.objective.centring import centre_problem, to_solver, to_user, user_gradient
from jaxprox.objective.metric import (
    DENSE_HESSIAN_SIZE,
    Metric,
    hessian_point,
    measure_metric,
    prox_step,
    start_metric,
)
from jaxprox.objective.problem import Problem
from jaxprox.tracing.control import count, fori_loop, linear_solve
from jaxprox.tracing.varying import summed_like

# A factorised system is shifted by eps to this power, and this many refinements remove the shift.
_SHIFT_POWER, _REFINEMENTS = 0.75, 6
# CG aims at a residual of eps to the first power, and any answer must reach eps to the second.
_CG_POWER, ACCEPTED_POWER = 0.7, 0.4
# Rounding makes CG take several times its theoretical count on an ill-conditioned system.
_CG_STEPS_PER_UNKNOWN, _MAX_CG_STEPS = 20, 50_000


def attach_derivatives(
    problem: Problem, x: Array, fun: Array, success: Array
) -> tuple[Array, Array]:
    """x and the objective as functions of `problem`. Without success their derivatives are NaN."""
    return _solution(problem, x, success), _objective(problem, x, fun, success)


@jax.custom_jvp
def with_derivatives_of(formula: Array, value: Array) -> Array:
    """`value`, which a loop has found. Its `formula` is compiled only for derivatives."""
    return value


@with_derivatives_of.defjvp
def _with_derivatives_of_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return with_derivatives_of(*primals), tangents[0]


@jax.custom_jvp
def _solution(problem: Problem, x: Array, success: Array) -> Array:
    return x


@functools.partial(_solution.defjvp, symbolic_zeros=True)
@jax.default_matmul_precision("highest")
def _solution_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    given, _, success = primals
    solution = _solution(*primals)
    problem = centre_problem(given, solution)
    x = to_solver(problem, solution)
    step, metric = _step_and_metric(problem, x)

    def fixed_point_map(given: Problem) -> Array:
        return _prox_gradient_step(centre_problem(given, x), x, solution, step)

    point = problem.evaluate(x)
    system = face.System.of(
        hessian=problem.hessian(hessian_point(point, metric)),
        jacobian=problem.penalty.prox_jacobian(x - step * point.gradient, step),
        step=step,
        error=-push(fixed_point_map, given, tangents[0]) / step,
        separable=problem.penalty.separable,
    )
    change = system.root * _solve(system, step * metric.diagonal, success)
    return solution, nan_unless(success, to_user(problem, change), tangents[0])


def _prox_gradient_step(problem: Problem, x: Array, solution: Array, step: Array) -> Array:
    """`T(x)`, up to a constant. x is in the solver's variables, and `solution` in the user's."""
    gradient = problem.evaluate(x).gradient
    if problem.centre is not None:
        # A weight of zero on the intercept has a derivative too. It pulls on the user's intercept,
        # which in the solver's variables involves every coefficient.
        pull = (solution - problem.penalty.prox(solution, step)) / step
        gradient -= user_gradient(problem, jnp.zeros_like(pull).at[-1].set(pull[-1])).at[-1].set(0)
    return problem.penalty.prox(solution - step * gradient, step)


@jax.custom_jvp
def _objective(problem: Problem, x: Array, fun: Array, success: Array) -> Array:
    return fun


@functools.partial(_objective.defjvp, symbolic_zeros=True)
@jax.default_matmul_precision("highest")
def _objective_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """The envelope theorem: no linear solve, so it holds where x is not unique too."""
    given, solution, _, success = primals
    solution = _solution(given, solution, success)
    problem = centre_problem(given, solution)
    x = to_solver(problem, solution)
    step, _ = _step_and_metric(problem, x)
    gradient = problem.evaluate(x).gradient

    def lagrangian(given: Problem) -> Array:
        problem = centre_problem(given, x)
        # Through the prox, a constraint that moves carries y along against the gradient.
        y = problem.penalty.prox(solution - step * gradient, step)
        smooth = problem.smooth(x, problem.image(x))
        return smooth + problem.penalty.finite_value(y) + dot(gradient, y)

    tangent = push(lagrangian, given, tangents[0])
    return _objective(*primals), nan_unless(success, tangent, tangents[0])


def _moving(tangents: Any) -> dict[int, Array]:
    """The tangents that are not known to be zero, by their position among the leaves."""
    leaves = enumerate(jax.tree.leaves(tangents))
    return {position: leaf for position, leaf in leaves if not isinstance(leaf, SymbolicZero)}


def push(function: Callable[[Problem], Array], problem: Problem, tangents: Any) -> Array:
    """`jax.jvp` in the moving leaves alone: a zero tangent for the matrix would be a copy of it."""
    (leaves, structure), moving = jax.tree.flatten(problem), _moving(tangents)

    def of_moving(values: dict[int, Array]) -> Array:
        return function(
            jax.tree.unflatten(structure, [values.get(*at) for at in enumerate(leaves)])
        )

    return jax.jvp(of_moving, ({position: leaves[position] for position in moving},), (moving,))[1]


def nan_unless(success: Array, tangent: Array, sources: Any) -> Array:
    """`tangent`; without success NaN, which in reverse mode reaches every one of `sources`.

    A factor of NaN on `tangent` would not do: in reverse mode the prox's `where` can drop it.
    """
    moving = [leaf for leaf in _moving(sources).values() if leaf.dtype == tangent.dtype]
    total = summed_like(success, sum(map(jnp.sum, moving), jnp.zeros((), tangent.dtype)))
    # The tangent of an infinite weight may be infinite, and must not meet the zero.
    return tangent + jnp.where(success, 0, jnp.nan).astype(tangent.dtype) * jnp.where(
        success, 0, total
    )


def _step_and_metric(problem: Problem, x: Array) -> tuple[Array, Metric]:
    """Any step gives the same derivative; this one scales the system well."""
    problem, x = jax.lax.stop_gradient((problem._replace(products_only=True), x))
    blank, _ = start_metric(problem, x)
    metric, _ = measure_metric(problem, problem.evaluate(x), blank, count(), jnp.array(True))
    return prox_step(problem.penalty, metric.diagonal), metric


def _solve(system: face.System, diagonal: Array, active: Array) -> Array:
    """Solve `(I - U + U H) d = b`. The answer is NaN if it does not satisfy the system."""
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
