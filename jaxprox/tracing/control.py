"""Control flow that stays cheap under `vmap` and well typed inside `shard_map`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.tracing import interpreter, varying

T = TypeVar("T")


def while_loop(running: Callable[[T], Any], body: Callable[[T], T], start: T) -> T:
    """`lax.while_loop`. Every loop of the library goes through this module."""

    def loop(typed: Callable) -> T:
        return jax.lax.while_loop(
            lambda carry: typed(running(carry)), lambda carry: typed(body(carry)), typed(start)
        )

    return _with_one_carry_type(loop, varying.axes_of(start))


def while_in_blocks(running: Callable[[T], Any], body: Callable[[T], T], start: T, block: int) -> T:
    """`while_loop`, which on an accelerator tests its condition once in `block` passes.

    There the host waits for the device at each test, unless the compiler knows the trip count.
    The passes after the last are run and thrown away, so the answer is the same everywhere.
    """

    def passes() -> Array:
        return jax.lax.platform_dependent(cpu=lambda: count(1), default=lambda: count(block))

    def one_pass(carry: tuple[Array, T]) -> tuple[Array, T]:
        done, state = carry
        return done + 1, select((passes() == 1) | running(state), body(state), state)

    def one_block(state: T) -> T:
        return while_loop(lambda carry: carry[0] < passes(), one_pass, (count(), state))[1]

    return while_loop(running, one_block, start)


def short_loop(running: Callable[[T], Any], body: Callable[[T], T], start: T, usual: int = 1) -> T:
    """`while_loop` for a small body that seldom runs more than `usual` times.

    An accelerator makes that many passes before its first test, and so mostly waits just once.
    """
    body = jax.jit(body)  # Traced once for all its uses.

    def one_pass(state: T, _: None) -> tuple[T, None]:
        return select(running(state), body(state), state), None

    ahead = by_platform(lambda: start, lambda: scan(one_pass, start, length=usual)[0])
    return while_loop(running, body, ahead)


def by_platform(on_a_cpu: Callable[[], T], elsewhere: Callable[[], T]) -> T:
    """Two ways to one value. Inside `shard_map` their types could differ, so it takes the first."""
    if varying.inside_shard_map():
        return on_a_cpu()
    return jax.lax.platform_dependent(cpu=on_a_cpu, default=elsewhere)


def fori_loop(lower: Any, upper: Any, body: Callable[[Any, T], T], start: T) -> T:
    """`lax.fori_loop`."""

    def loop(typed: Callable) -> T:
        return jax.lax.fori_loop(lower, upper, lambda i, carry: typed(body(i, carry)), typed(start))

    return _with_one_carry_type(loop, varying.axes_of((lower, upper, start)))


def scan(
    body: Callable[[T, Any], tuple[T, Any]],
    start: T,
    inputs: Any = None,
    length: int | None = None,
    reverse: bool = False,
) -> tuple[T, Any]:
    """`lax.scan`."""

    def loop(typed: Callable) -> tuple[T, Any]:
        def advance(carry: T, item: Any) -> tuple[T, Any]:
            carry, output = body(carry, item)
            return typed(carry), output

        return jax.lax.scan(advance, typed(start), inputs, length, reverse)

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


def mostly_when(condition: Array, update: Callable[[T], T], value: T) -> T:
    """`when`, for an update that is nearly always due, or that costs less than a wait.

    An accelerator does not test the condition: it runs the update, and may throw it away.
    """
    update = jax.jit(update)  # Traced once for both platforms.
    return by_platform(
        lambda: when(condition, update, value), lambda: select(condition, update(value), value)
    )


def branch(flag: Array, update: Callable[[T], T], value: T) -> T:
    """`mostly_when` for a flag of 0 or 1, where a batch would share none of the update's data.

    On a CPU this is quicker than a loop, both to compile and to run.
    """
    update = jax.jit(update)
    return by_platform(
        lambda: jax.lax.switch(flag, [lambda same: same, update], value),
        lambda: select(flag > 0, update(value), value),
    )


def only_when(condition: Array, compute: Callable[[Any], T], operand: Any, otherwise: T) -> T:
    """`compute(operand)` if `condition` holds, for work that is costly and seldom needed.

    XLA lifts out of a loop whatever does not depend on its carry, and so out of `when` too.
    """

    def once(carry: tuple[Array, T]) -> tuple[Array, T]:
        return jnp.array(False), compute(jax.tree.map(lambda a: jnp.where(carry[0], a, 0), operand))

    return while_loop(lambda carry: carry[0], once, (condition, otherwise))[1]


def linearize(function: Callable[[Array], Array], x: Array) -> Callable[[Array], Array]:
    """The derivative of `function` at x, as a map that inside `shard_map` takes constants too."""
    derivative = jax.linearize(function, x)[1]
    return lambda tangent: derivative(varying.like(x, tangent))


def transpose(linear_map: Callable[[Array], Array], size: int, y: Array) -> Array:
    """The transpose of a map on vectors of length `size`, applied to y.

    `linear_transpose` refuses custom derivatives and some loops. The forward pass that `vjp` adds
    is unused, so the compiler removes it.
    """
    zeros = varying.like(y, jnp.zeros(size, y.dtype))
    image, pull_back = jax.vjp(linear_map, zeros)
    if varying.axes_of(image) - varying.axes_of(zeros):
        # Pulled back to a shared vector, the devices' answers would be summed.
        return transpose(linear_map, size, varying.like(image, y))
    return pull_back(y)[0]


def linear_solve(matvec: Callable, b: Array, solve: Callable, transposed: Callable) -> Array:
    """`lax.custom_linear_solve`, for a b that varies across devices wherever the answer does."""

    def call(b: Array) -> Array:
        return jax.lax.custom_linear_solve(matvec, b, solve, transposed)

    if not varying.inside_shard_map():
        return call(b)
    # JAX traces the three functions and only then casts what they close over to one type, after
    # which it cannot differentiate them. So take the operation without those casts.
    return interpreter.run_linear_solve_uncast(jax.make_jaxpr(call)(b), b)


def in_turn(function: Callable[..., T], *args: Any) -> T:
    """`function(*args)`, without derivatives, and under `vmap` for one problem after another.

    This is for a sum over a shared matrix whose terms differ by problem, and would all be stored.
    """
    return jax.custom_batching.sequential_vmap(function)(*jax.lax.stop_gradient(args))


def select(condition: Array, if_true: T, if_false: T) -> T:
    """`jnp.where` on every leaf."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def count(value: Any = 0) -> Array:
    """A counter, of one dtype whether or not x64 is on."""
    return jnp.asarray(value, jnp.int32)
