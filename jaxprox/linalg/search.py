"""Backtracking."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.linalg.vectors import epsilon
from jaxprox.tracing.control import count, while_loop


class Search(NamedTuple):
    """`size` is zero if no trial passed; `outcome` is that of the last trial."""

    size: Array
    outcome: Any
    trials: Array


def accelerating(size: Array) -> Array:
    """Halve at first, then shrink ever faster, so that a wild step costs few trials."""
    return size * jnp.minimum(0.5, jnp.sqrt(size))


def backtrack(
    trial: Callable[[Array], tuple[Array, Any]],
    shrink: Callable[[Array], Array],
    dtype: Any,
    *,
    outcome: Any = None,
    active: Any = True,
    max_trials: int = 10_000,
) -> Search:
    """The first of the sizes 1, shrink(1), ... at which `trial(size)` gives `(True, outcome)`.

    The `outcome` argument comes back if the search is not active.
    """
    one = jnp.ones((), dtype)

    def searching(carry: tuple[Search, Array]) -> Array:
        search, passed = carry
        return active & ~passed & (search.trials < max_trials) & (search.size > epsilon(one) ** 2)

    def attempt(carry: tuple[Search, Array]) -> tuple[Search, Array]:
        search, _ = carry
        size = jnp.where(search.trials == 0, one, shrink(search.size))
        passed, outcome = trial(size)
        return Search(size, outcome, search.trials + 1), passed

    start = (Search(one, outcome, count()), jnp.array(False))
    search, passed = while_loop(searching, attempt, start)
    return search._replace(size=jnp.where(passed, search.size, 0))
