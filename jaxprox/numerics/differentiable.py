"""Giving a function the modes that it lacks, so that the solvers may differentiate it as they like.

A function that offers everything is called as it is.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxprox.numerics import derivative_routes as routes
from jaxprox.numerics.derivative_offers import Offers
from jaxprox.numerics.derivative_routes import Function, Positions, joined
from jaxprox.numerics.vectors import LinearMap
from jaxprox.tracing.arrays import is_floating
from jaxprox.tracing.control import linear_solve


def twice_differentiable(call: Callable[..., Array], offers: Offers, x: Array, *rest: Any) -> Array:
    """`call(x, *rest)`, with two derivatives in any mode. It is a scalar, or elementwise in x.

    Traces are kept for each `call`, which should close over nothing.
    """
    if offers.everything:
        return call(x, *rest)
    inputs, structure = jax.tree.flatten((x, *rest))
    elementwise = jax.eval_shape(call, x, *rest).shape != ()
    return _twice(Function(call, structure, offers, elementwise), list(map(jnp.asarray, inputs)))


def once_differentiable(call: Callable[..., Array], offers: Offers, x: Array, *rest: Any) -> Array:
    """`call(x, *rest)`, an array of any shape, with one derivative in either mode."""
    if offers.everything:
        return call(x, *rest)
    inputs, structure = jax.tree.flatten((x, *rest))
    return _once(Function(call, structure, offers), list(map(jnp.asarray, inputs)))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _once(f: Function, inputs: list[Array]) -> Array:
    return f(inputs)


@functools.partial(_once.defjvp, symbolic_zeros=True)
def _once_jvp(f: Function, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    value = _once(f, *primals)
    return value, _first_tangent(f, primals[0], value, _moving(tangents[0]))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _twice(f: Function, inputs: list[Array]) -> Array:
    return f(inputs)


@functools.partial(_twice.defjvp, symbolic_zeros=True)
def _twice_jvp(f: Function, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (inputs,), moving = primals, _moving(tangents[0])
    # The gradient of a sum of terms tells how each of them changes with x, but not with the rest.
    wanted = (0,) if f.elementwise else tuple(moving)
    with_gradient = routes.value_and_gradient if f.offers.usual_hessian else _with_gradient
    known = with_gradient(f, wanted, inputs)
    return known[0], _tangent_from_gradient(f, inputs, wanted, known, moving)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _with_gradient(f: Function, wanted: Positions, inputs: list[Array]) -> tuple[Array, Array]:
    return routes.value_and_gradient(f, wanted, inputs)


@functools.partial(_with_gradient.defjvp, symbolic_zeros=True)
def _with_gradient_jvp(f: Function, wanted: Positions, primals: tuple, tangents: tuple) -> tuple:
    inputs, moving = _last_order(primals[0]), _moving(tangents[0])
    known, positions = routes.value_and_gradient(f, wanted, inputs), tuple(moving)

    def transposed(w: Array) -> Array:
        theirs = known if positions == wanted else routes.value_and_gradient(f, positions, inputs)
        return routes.hessian_product(f, positions, wanted, inputs, theirs, w)

    forward = functools.partial(routes.hessian_product, f, wanted, positions, inputs, known)
    change = _linear(forward, transposed, joined(list(moving.values())), known[1].size)
    return known, (_tangent_from_gradient(f, inputs, wanted, known, moving), change)


def _tangent_from_gradient(
    f: Function,
    inputs: list[Array],
    wanted: Positions,
    known: tuple[Array, Array],
    moving: dict[int, Array],
) -> Array:
    """The tangent of f's value: from its gradient if that covers what moves, or else afresh."""
    value, gradient = known
    if wanted != tuple(moving):
        return _first_tangent(f, inputs, value, moving)
    tangent = joined(list(moving.values()))
    # Reverse mode transposes this sum, which it cannot do to the one-pass `dot`.
    terms = gradient * tangent
    return terms.reshape(value.shape) if f.elementwise else jnp.sum(terms)


def _first_tangent(
    f: Function, inputs: list[Array], value: Array, moving: dict[int, Array]
) -> Array:
    (inputs, value), positions = _last_order((inputs, value)), tuple(moving)
    return _linear(
        lambda v: routes.jacobian_product(f, positions, inputs, value, v).ravel(),
        lambda w: routes.transposed_product(f, positions, inputs, w.reshape(value.shape)),
        joined(list(moving.values())),
        value.size,
    ).reshape(value.shape)


def _moving(tangents: list) -> dict[int, Array]:
    """The tangents that are not known to be zero, by position."""
    return {
        position: tangent
        for position, tangent in enumerate(tangents)
        if not isinstance(tangent, SymbolicZero) and is_floating(tangent)
    }


def _linear(forward: LinearMap, transposed: LinearMap, v: Array, outputs: int) -> Array:
    """`forward(v)`, which JAX is to take as linear in v with this transpose.

    A custom linear solve is the public way to say so. It must be square, so it is padded.
    """
    size = max(v.size, outputs)

    def padded(vector: Array) -> Array:
        return jnp.pad(vector, (0, size - vector.size))

    return linear_solve(
        lambda b: b,
        padded(v),
        lambda _, b: padded(forward(b[: v.size])),
        lambda _, b: padded(transposed(b[:outputs])),
    )[:outputs]


@jax.custom_jvp
def _last_order(values: Any) -> Any:
    """Refuse a further derivative, in which JAX would take the map in `_linear` to be constant."""
    return values


@_last_order.defjvp
def _refuse_further_derivatives(primals: tuple, tangents: tuple) -> tuple:
    raise TypeError(
        "higher derivatives of the solution need a function that JAX can differentiate repeatedly "
        "in both modes; this one has a custom_vjp, a while_loop or a callback"
    )
