"""Control flow that stays cheap under `vmap` and well typed inside `shard_map`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.tracing import varying

T = TypeVar("T")


def while_loop(running: Callable[[T], Any], body: Callable[[T], T], start: T) -> T:
    """`lax.while_loop`. Every loop of the library goes through this module."""

    def loop(typed: Callable) -> T:
        return jax.lax.while_loop(
            lambda carry: typed(running(carry)), lambda carry: typed(body(carry)), typed(start)
        )

    return _with_one_carry_type(loop, varying.axes_of(start))


def fori_loop(lower: Any, upper: Any, body: Callable[[Any, T], T], start: T) -> T:
    """`lax.fori_loop`."""

    def loop(typed: Callable) -> T:
        return jax.lax.fori_loop(lower, upper, lambda i, carry: typed(body(i, carry)), typed(start))

    return _with_one_carry_type(loop, varying.axes_of((lower, upper, start)))


def scan(
    body: Callable[[T, Any], tuple[T, Any]], start: T, inputs: Any = None, length: int | None = None
) -> tuple[T, Any]:
    """`lax.scan`."""

    def loop(typed: Callable) -> tuple[T, Any]:
        def advance(carry: T, item: Any) -> tuple[T, Any]:
            carry, output = body(carry, item)
            return typed(carry), output

        return jax.lax.scan(advance, typed(start), inputs, length)

    return _with_one_carry_type(loop, varying.axes_of((start, inputs)))


class _VariesFurther(Exception):
    """A loop's body gave a value that varies along the axes in `args[0]`, unlike its start."""


def _with_one_carry_type(loop: Callable[[Callable], T], axes: varying.Axes) -> T:
    """`loop(typed)`, where `typed` makes every leaf of a carry vary along the same mesh axes.

    One leaf of the start that derives from x gives the right `axes`, so only a loop that starts
    from constants alone is traced again. A trial trace of each would be exponential in the depth.
    """

    def typed(carry: Any) -> Any:
        if further := varying.axes_of(carry) - axes:
            raise _VariesFurther(further)
        return varying.along(axes, carry)

    try:
        return loop(typed)
    except _VariesFurther as found:
        further = found.args[0]
    return _with_one_carry_type(loop, axes | further)


def when(condition: Array, update: Callable[[T], T], value: T) -> T:
    """`update(value)` if `condition` holds, else `value`.

    Under `vmap`, `lax.cond` always runs both branches and copies shared arrays for each problem.
    A loop of at most one pass does neither.
    """

    def once(carry: tuple[Array, T]) -> tuple[Array, T]:
        return jnp.array(False), update(carry[1])

    return while_loop(lambda carry: carry[0], once, (condition, value))[1]


def select(condition: Array, if_true: T, if_false: T) -> T:
    """`jnp.where` on every leaf."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def count(value: Any = 0) -> Array:
    """A counter, of one dtype whether or not x64 is on."""
    return jnp.asarray(value, jnp.int32)
