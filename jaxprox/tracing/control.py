"""Control flow that stays cheap under `vmap`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

T = TypeVar("T")


def while_loop(running: Callable[[T], Any], body: Callable[[T], T], start: T) -> T:
    """`lax.while_loop`. Every loop of the library goes through this module."""
    return jax.lax.while_loop(running, body, start)


def fori_loop(lower: Any, upper: Any, body: Callable[[Any, T], T], start: T) -> T:
    """`lax.fori_loop`."""
    return jax.lax.fori_loop(lower, upper, body, start)


def scan(
    body: Callable[[T, Any], tuple[T, Any]], start: T, inputs: Any = None, length: int | None = None
) -> tuple[T, Any]:
    """`lax.scan`."""
    return jax.lax.scan(body, start, inputs, length)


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
