"""Derivatives of the solution, by the implicit function theorem.

A solution is a fixed point of a map T, so its tangent solves `(I - dT/dx) dx = dT`. The rules are
linear in their tangents, which lets JAX transpose them for reverse mode, and are built from
differentiable parts, which gives higher derivatives.
"""

import functools
from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxprox.lagrangian.assessment import Duals
from jaxprox.objective.problem import Problem
from jaxprox.solve.conditions import ProxConditions
from jaxprox.solve.multiplier_conditions import MultiplierConditions
from jaxprox.tracing.arrays import is_complex
from jaxprox.tracing.varying import summed_like

Answer = tuple[Array, Array | None]
"""x, and the multipliers if there are any."""


class Conditions(Protocol):
    """The conditions for a minimum, at a solution. The methods take the problem that moves."""

    def fixed_point_map(self, given: Problem) -> Array:
        """T at the solution, up to a constant."""

    def tangent(self, change: Array, active: Array) -> Array:
        """That of the solution, as one array, given the `change` in T."""

    def unpack(self, tangent: Array) -> Answer:
        """That array, as x and the multipliers."""

    def lagrangian(self, given: Problem) -> Array:
        """A function that is stationary in the solution, and has the objective's derivative."""

    def on_the_right_face(self, active: Array) -> tuple["Conditions", Array]:
        """These conditions, made fit for `tangent`; and whether that has succeeded."""


def attach_derivatives(
    problem: Problem, x: Array, fun: Array, success: Array, duals: Duals | None = None
) -> tuple[Array, Array | None, Array]:
    """x, the multipliers and the objective as functions of `problem`.

    Without success their derivatives are NaN.
    """
    return *_solution(problem, x, duals, success), _objective(problem, x, duals, success, fun)


@jax.custom_jvp
def with_derivatives_of(formula: Array, value: Array) -> Array:
    """`value`, which a loop has found. Its `formula` is compiled only for derivatives."""
    return value


@with_derivatives_of.defjvp
def _with_derivatives_of_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return with_derivatives_of(*primals), tangents[0]


def _conditions(problem: Problem, answer: Answer, duals: Duals | None) -> Conditions:
    x, y = answer
    if duals is None or y is None:
        return ProxConditions.at(problem, x)
    return MultiplierConditions(problem, x, y, duals.scales)


@jax.custom_jvp
def _solution(problem: Problem, x: Array, duals: Duals | None, success: Array) -> Answer:
    return x, duals and duals.multipliers


@functools.partial(_solution.defjvp, symbolic_zeros=True)
@jax.default_matmul_precision("highest")
def _solution_jvp(primals: tuple, tangents: tuple) -> tuple[Answer, Answer]:
    problem, _, duals, success = primals
    answer = _solution(*primals)
    conditions, sure = _conditions(problem, answer, duals).on_the_right_face(success)
    tangent = conditions.tangent(_push(conditions.fixed_point_map, problem, tangents[0]), sure)
    return answer, conditions.unpack(_nan_unless(sure, tangent, tangents[0]))


@jax.custom_jvp
def _objective(
    problem: Problem, x: Array, duals: Duals | None, success: Array, fun: Array
) -> Array:
    return fun


@functools.partial(_objective.defjvp, symbolic_zeros=True)
@jax.default_matmul_precision("highest")
def _objective_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """The envelope theorem: no linear solve, so it holds where the answer is not unique too."""
    problem, x, duals, success, _ = primals
    conditions = _conditions(problem, _solution(problem, x, duals, success), duals)
    tangent = _push(conditions.lagrangian, problem, tangents[0])
    return _objective(*primals), _nan_unless(success, tangent, tangents[0])


def _moving(tangents: Any) -> dict[int, Array]:
    """The tangents that are not known to be zero, by their position among the leaves."""
    leaves = enumerate(jax.tree.leaves(tangents))
    return {position: leaf for position, leaf in leaves if not isinstance(leaf, SymbolicZero)}


def _push(function: Callable[[Problem], Array], problem: Problem, tangents: Any) -> Array:
    """`jax.jvp` in the moving leaves alone: a zero tangent for the matrix would be a copy of it."""
    (leaves, structure), moving = jax.tree.flatten(problem), _moving(tangents)

    def of_moving(values: dict[int, Array]) -> Array:
        return function(
            jax.tree.unflatten(structure, [values.get(*at) for at in enumerate(leaves)])
        )

    return jax.jvp(of_moving, ({position: leaves[position] for position in moving},), (moving,))[1]


def _nan_unless(success: Array, tangent: Array, sources: Any) -> Array:
    """`tangent`; without success NaN, which in reverse mode reaches every one of `sources`.

    A factor of NaN on `tangent` would not do: in reverse mode the prox's `where` can drop it.
    """
    parts = [a.real + a.imag if is_complex(a) else a for a in _moving(sources).values()]
    moving = [leaf for leaf in parts if leaf.dtype == tangent.dtype]
    total = summed_like(success, sum(map(jnp.sum, moving), jnp.zeros((), tangent.dtype)))
    # The tangent of an infinite weight may be infinite, and must not meet the zero.
    return tangent + jnp.where(success, 0, jnp.nan).astype(tangent.dtype) * jnp.where(
        success, 0, total
    )
