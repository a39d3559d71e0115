"""Derivatives by the best route that a function offers.

A function's inputs are a list of arrays with x first. `Positions` picks some of them, and a tangent
or a gradient for those is one vector, with their entries end to end.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from jaxprox.numerics.derivative_offers import Offers
from jaxprox.numerics.differences import directional_difference
from jaxprox.numerics.vectors import as_matrix, epsilon, norm
from jaxprox.tracing import varying

Positions: TypeAlias = tuple[int, ...]

# Forward passes taken at once: enough to share the primal's cost, with small temporaries.
_FORWARD_BATCH = 64
# A difference keeps a fifth of its digits if it is eps to this power of the values;
_RESOLVED_POWER = 0.8
# and one of gradients does if the change that it makes in f is eps to this power of f.
_RESOLVED_CURVATURE_POWER = 1.3


class Function(NamedTuple):
    """`call(x, ...)` as a function of its arguments' leaves. It is hashable, so traces are kept."""

    call: Callable[..., Array]
    structure: PyTreeDef
    offers: Offers
    elementwise: bool = False
    """Whether each entry of the value depends on the same entry of x alone."""

    def __call__(self, inputs: list[Array]) -> Array:
        return self.call(*jax.tree.unflatten(self.structure, inputs))


def joined(arrays: list[Array]) -> Array:
    return jnp.concatenate([jnp.ravel(array) for array in arrays])


def _picked(inputs: list[Array], positions: Positions) -> Array:
    return joined([inputs[position] for position in positions])


def _replaced(inputs: list[Array], positions: Positions, vector: Array) -> list[Array]:
    ends = np.cumsum([inputs[position].size for position in positions])
    pieces = dict(zip(positions, jnp.split(vector, ends[:-1]), strict=True))
    return [pieces[at].reshape(a.shape) if at in pieces else a for at, a in enumerate(inputs)]


def _route(statics: int) -> Callable[[Callable], Callable]:
    """Trace a route once for all its uses; under `vmap`, run it in turn if it cannot batch."""

    def decorate(route: Callable) -> Callable:
        @functools.partial(jax.jit, static_argnums=range(statics))
        def run(*args):  # type: ignore[no-untyped-def]
            bound = functools.partial(route, *args[:statics])
            batches = args[0].offers.batches
            return (bound if batches else jax.custom_batching.sequential_vmap(bound))(
                *args[statics:]
            )

        return functools.wraps(route)(run)

    return decorate


def _pull(f: Function, wanted: Positions, inputs: list[Array], w: Array) -> tuple[Array, Array]:
    """f's value, and the gradient of its inner product with w."""
    at = _picked(inputs, wanted)

    def of_wanted(vector: Array) -> Array:
        return f(_replaced(inputs, wanted, vector))

    def forward(tangent: Array) -> Array:
        return jax.jvp(of_wanted, (at,), (varying.like(at, tangent),))[1]

    if f.offers.reverse:
        value, pull_back = jax.vjp(of_wanted, at)
        return value, pull_back(varying.like(value, jnp.broadcast_to(w, value.shape)))[0]
    if f.elementwise and wanted == (0,):
        return f(inputs), jnp.ravel(w * forward(jnp.ones_like(at)))
    batch = _FORWARD_BATCH if f.offers.batches else 1
    return f(inputs), as_matrix(lambda tangent: jnp.sum(w * forward(tangent)), at, batch)[0]


@functools.partial(jax.jit, static_argnums=(0, 1))
def value_and_gradient(f: Function, wanted: Positions, inputs: list[Array]) -> tuple[Array, Array]:
    """f, and the gradient of its sum."""
    return _pull(f, wanted, inputs, jnp.ones((), inputs[0].dtype))


@_route(statics=2)
def transposed_product(f: Function, wanted: Positions, inputs: list[Array], w: Array) -> Array:
    """`J^T w`, with J the Jacobian of f in the `wanted` inputs."""
    return _pull(f, wanted, inputs, w)[1]


@_route(statics=2)
def jacobian_product(
    f: Function, moving: Positions, inputs: list[Array], value: Array, v: Array
) -> Array:
    """`J v`, with J the Jacobian of f in the `moving` inputs. `value` is f at `inputs`."""
    at = _picked(inputs, moving)

    def of_moving(vector: Array) -> Array:
        return f(_replaced(inputs, moving, vector))

    def is_resolved(_: Array, change: Array) -> Array:
        return norm(change) > epsilon(at) ** _RESOLVED_POWER * norm(value)

    if f.offers.forward:
        return jax.jvp(of_moving, (at,), (varying.like(at, v),))[1]
    if f.offers.reverse_second:
        # The pull-back is linear, so its own pull-back is J.
        pull_back = jax.vjp(of_moving, at)[1]
        return jax.vjp(pull_back, jnp.ones_like(value))[1]((varying.like(at, v),))[0]
    return directional_difference(of_moving, at, value, v, is_resolved)


@_route(statics=3)
def hessian_product(
    f: Function,
    wanted: Positions,
    moving: Positions,
    inputs: list[Array],
    known: tuple[Array, Array],
    v: Array,
) -> Array:
    """The change of the gradient in `wanted` as `moving` goes along v. `known` is f, with it."""

    def gradient(of: Positions, at: Positions, vector: Array) -> Array:
        return value_and_gradient(f, of, _replaced(inputs, at, vector))[1]

    at, of_moving = _picked(inputs, moving), functools.partial(gradient, wanted, moving)
    v = varying.like(at, v)
    if f.offers.forward_second:
        return jax.jvp(of_moving, (at,), (v,))[1]
    if f.offers.reverse_second:
        of_wanted = functools.partial(gradient, moving, wanted)
        return jax.vjp(of_wanted, _picked(inputs, wanted))[1](v)[0]

    def is_resolved(step: Array, change: Array) -> Array:
        size = jnp.sum(jnp.abs(known[0]))
        return norm(step) * norm(change) > epsilon(at) ** _RESOLVED_CURVATURE_POWER * size

    return directional_difference(of_moving, at, known[1], v, is_resolved)
