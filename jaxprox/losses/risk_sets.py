"""Ordering survival times so that each risk set is a run, and sums along such runs."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox.tracing.arrays import Numbers, is_traced, namespace, to_device
from jaxprox.tracing.control import fori_loop

T = TypeVar("T")


class Ranking(NamedTuple):
    """The samples by stratum, and within it from latest to earliest.

    In this order a risk set runs from the start of its stratum to the last sample tied with it.
    With late entry it lacks some of those: a sample is in the risk sets of `length` positions, from
    its `first_tied` on.
    """

    order: Array
    inverse: Array
    first_tied: Array
    last_tied: Array
    opens_stratum: Array | None = None
    length: Array | None = None


def rank(time: Numbers, strata: Array | None, entry: Numbers = None) -> Ranking:
    """Rank by comparisons alone, in the dtype given: negation would wrap unsigned times."""
    times = [time] if entry is None else [time, entry]
    if any(isinstance(each, jax.Array) for each in times):
        return _rank_on_device(strata, *(to_device(each, "Cox's times") for each in times))
    if is_traced(strata):
        # The device's floats might not tell these times apart.
        places = np.unique(np.concatenate(times), return_inverse=True)[1].astype(np.int32)
        return _rank_on_device(strata, *np.split(places, len(times)))
    return _rank(None if strata is None else np.asarray(strata), *times)


def _rank(strata: Numbers, time: Numbers, entry: Numbers = None) -> Ranking:
    xp = namespace(time)
    keys = [time] if strata is None else [time, strata]
    order = xp.lexsort(keys)[::-1]
    opens_tie = _opens_run(time[order])
    opens_stratum = None if strata is None else _opens_run(strata[order])
    ties = xp.cumsum(opens_tie if strata is None else opens_tie | opens_stratum)
    first, past_last = (xp.searchsorted(ties, ties, side=side) for side in ("left", "right"))
    parts = order, xp.argsort(order), first, past_last - 1
    order, inverse, first, last = (to_device(part, "Cox's ranks", np.int32) for part in parts)
    opens = None if opens_stratum is None else to_device(opens_stratum, "Cox's strata")
    if entry is None:
        return Ranking(order, inverse, first, last, opens)
    length = _ranked_before(entry, time, strata)[parts[0]] - parts[2]
    length = to_device(xp.maximum(length, 0), "Cox's ranks", np.int32)
    return Ranking(order, inverse, first, last, opens, length)


def _ranked_before(entry: Numbers, time: Numbers, strata: Numbers) -> Numbers:
    """For each entry, how many times are later in its stratum, or in a stratum ranked earlier."""
    xp, size = namespace(time), len(time)
    keys = [xp.concatenate([time, entry])] + ([] if strata is None else [xp.tile(strata, 2)])
    # The sort is stable, so reversed it puts an entry before the times that equal it.
    order = xp.lexsort(keys)[::-1]
    return xp.cumsum(order < size)[xp.argsort(order)[size:]]


@jax.jit
@jax.numpy_dtype_promotion("standard")
def _rank_on_device(strata: Array | None, *times: Array) -> Ranking:
    return _rank(*jax.lax.stop_gradient((strata, *times)))


def _places(values: np.ndarray) -> Array:
    return to_device(np.unique(values, return_inverse=True)[1], "Cox's ranks", np.int32)


def _opens_run(values: Numbers) -> Numbers:
    return namespace(values).pad(values[1:] != values[:-1], (1, 0), constant_values=True)


def read_strata(strata: Numbers) -> Array:
    """Labels of any kind as integers. Traced ones stay as they are."""
    if is_traced(strata):
        return jnp.asarray(strata)
    labels = np.asarray(strata)
    try:
        if np.ma.is_masked(strata) or np.any(labels != labels):
            raise TypeError("one is missing")
        return _places(labels).reshape(labels.shape)
    except TypeError as error:
        raise ValueError(f"Cox: strata must be labels of one kind, but {error}") from None


def running_sum(values: Array, decay: Array) -> Array:
    """Solve `s[i] = values[i] + decay[i] s[i - 1]`."""

    def join(own: tuple[Array, Array], earlier: tuple[Array, Array]) -> tuple[Array, Array]:
        return own[0] + own[1] * earlier[0], own[1] * earlier[1]

    return _by_doubling(join, (values, decay), len(values))[0]


def running_max(values: Array, opens: Array | None) -> Array:
    """The largest value so far, starting afresh wherever `opens` holds."""
    if opens is None:
        return jax.lax.cummax(values)

    def join(own: tuple[Array, Array], earlier: tuple[Array, Array]) -> tuple[Array, Array]:
        return jnp.where(own[1], own[0], jnp.maximum(own[0], earlier[0])), own[1] | earlier[1]

    return _by_doubling(join, (values, opens), len(values))[0]


def _by_doubling(join: Callable[[T, T], T], start: T, size: int) -> T:
    """Join each entry with all before it, doubling its reach each time. Zeros precede the first.

    `associative_scan` unrolls its levels and is slow to compile; `scan` over samples is slow on
    a GPU.
    """

    def double(level: Array, state: T) -> T:
        def earlier(array: Array) -> Array:
            padded = jnp.pad(array, (size, 0))
            return jax.lax.dynamic_slice_in_dim(padded, size - (1 << level), size)

        return join(state, jax.tree.map(earlier, state))

    return fori_loop(0, (size - 1).bit_length(), double, start)
