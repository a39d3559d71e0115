"""Arithmetic on arrays of any shape, seen as vectors."""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

LinearMap: TypeAlias = Callable[[Array], Array]

# Up to this length a running sum keeps enough digits for a norm or a test, even in float32.
_LONGEST_RUNNING_SUM = 2**16
# Beyond this length, a sum that is spread over threads is quicker than a compensated one.
_LONGEST_COMPENSATED_SUM = 2**13
# XLA leaves a sum of this many terms in one kernel by itself.
_ONE_KERNEL = 32
# From this length on, a vectorised inner product beats a running sum.
_LEAST_VECTORIZED = 1024
# Up to this length, a constant in the program compiles sooner than a kernel that would make it.
_LONGEST_CONSTANT = 4096


def sums(*terms: Array, largest: tuple[Array, ...] = ()) -> tuple[Array, ...]:
    """The sum of each of `terms`, then the greatest entry of each of `largest`, in a single pass.

    The arrays have one shape. XLA gives each `jnp.sum` up to three kernels, which on short vectors
    take longer to compile and to start than to run. Here the additions may be sequential, so this
    is for norms and tests, and not for values of the objective.
    """
    first, *others = *terms, *largest
    if first.size > _LONGEST_RUNNING_SUM or (not others and first.size <= _ONE_KERNEL):
        return *(jnp.sum(term, dtype=term.dtype) for term in terms), *map(jnp.max, largest)
    return _in_one_kernel(tuple(range(first.ndim)), terms, jax.lax.stop_gradient(largest))


def row_sums(*terms: Array) -> tuple[Array, ...]:
    """`sums` for each row of several matrices. On a CPU, `jnp.sum` is slow to start on those."""
    return _in_one_kernel((1,), terms, ())


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _in_one_kernel(axes: tuple[int, ...], terms: tuple, largest: tuple) -> tuple[Array, ...]:
    arrays = *terms, *largest
    if len(arrays) == 1:
        # Only a reduction with several results is left in one kernel.
        zero, found = _in_one_kernel(axes, (jnp.zeros_like(arrays[0]), *terms), largest)
        return (found + zero,)
    starts = [np.zeros((), each.dtype) for each in terms]
    starts += [np.full((), -np.inf, each.dtype) for each in largest]
    return jax.lax.reduce(arrays, tuple(starts), _combining(len(terms)), axes)


@_in_one_kernel.defjvp
def _in_one_kernel_jvp(axes: tuple[int, ...], arrays: tuple, tangents: tuple) -> tuple:
    changes = tuple(jnp.sum(each, axes) for each in (*tangents[0], *tangents[1]))
    return _in_one_kernel(axes, *arrays), changes


@functools.cache  # JAX then traces each of these once.
def _combining(added: int) -> Callable[[tuple, tuple], tuple]:
    def combine(left: tuple, right: tuple) -> tuple:
        totals = map(jax.lax.add, left[:added], right[:added])
        return *totals, *map(jax.lax.max, left[added:], right[added:])

    return combine


def exact_sum(terms: Array) -> Array:
    """`jnp.sum` for cheap terms of an objective: in one kernel, and no less accurate."""
    if not _ONE_KERNEL < terms.size <= _LONGEST_COMPENSATED_SUM:
        return jnp.sum(terms)
    return _compensated_sum(terms)


@jax.custom_jvp
def _compensated_sum(terms: Array) -> Array:
    zero, pair = np.zeros((), terms.dtype), (terms, jnp.zeros_like(terms))
    total, lost = jax.lax.reduce(pair, (zero, zero), _two_sum, tuple(range(terms.ndim)))
    return total + finite_or_zero(lost)


def _two_sum(left: tuple, right: tuple) -> tuple:
    """Knuth's. The second of each pair gathers what the first has rounded away."""
    total = left[0] + right[0]
    taken = total - left[0]
    return total, left[1] + right[1] + ((left[0] - (total - taken)) + (right[0] - taken))


_compensated_sum.defjvps(lambda tangent, *_: jnp.sum(tangent))


def dot(a: Array, b: Array) -> Array:
    """The inner product."""
    return sums(a.ravel() * b.ravel())[0]


def dot_in_a_loop(a: Array, b: Array) -> Array:
    """`dot`, vectorised where that is quicker. The call's overhead is low only in a tight loop."""
    if _LEAST_VECTORIZED <= a.size <= _LONGEST_RUNNING_SUM:
        return jnp.vdot(a, b, precision="highest")
    return dot(a, b)


def norms(*vectors: Array) -> tuple[Array, ...]:
    """The 2-norm of each of several arrays of one shape."""
    return tuple(jnp.sqrt(total) for total in sums(*(each * each for each in vectors)))


def norm(a: Array) -> Array:
    """The 2-norm."""
    return norms(a)[0]


def mean(a: Array) -> Array:
    """The mean of all entries."""
    return sums(a)[0] / a.size


def largest_sizes(*arrays: Array) -> tuple[Array, ...]:
    """The greatest magnitude in each of several arrays of one shape; all NaN if any entry is."""
    sizes = tuple(map(jnp.abs, arrays))
    total = functools.reduce(jnp.add, sizes)
    nan, *largest = sums(jnp.where(jnp.isnan(total), total, 0), largest=sizes)
    return tuple(jnp.maximum(each, 0) + nan for each in largest)


def number_true(flags: Array) -> Array:
    """How many of the flags are set."""
    return sums(flags.astype(jnp.int32))[0]


def take_rows(array: Array, indices: Array, padding: float = 0) -> Array:
    """These rows. An index past the last is padding, and none is negative."""
    return array.at[indices].get(mode="fill", fill_value=padding, wrap_negative_indices=False)


def put_rows(array: Array, indices: Array, rows: Any) -> Array:
    """`array` with these rows replaced, for indices like those of `take_rows`."""
    return array.at[indices].set(rows, mode="drop", wrap_negative_indices=False)


def outer(column: Array, row: Array) -> Array:
    """A vector times a number or a row. `tensordot` would start a matrix product for it."""
    return column * row if row.ndim == 0 else column[:, None] * row[None]


def epsilon(a: Array) -> float:
    """The relative spacing of `a`'s dtype."""
    return float(jnp.finfo(a.dtype).eps)


def ratio(numerator: Any, denominator: Any, otherwise: Any = 0.0) -> Array:
    """The quotient where the denominator is positive, else `otherwise`."""
    return jnp.where(denominator > 0, numerator / denominator, otherwise)


def finite_or_zero(a: Array) -> Array:
    """`a` with zeros for its infinities and NaNs."""
    return jnp.where(jnp.isfinite(a), a, 0)


def as_matrix(linear_map: LinearMap, like: Array, batch: int | None = None) -> Array:
    """The matrix of a map on arrays like `like`, from `batch` columns at a time (default all)."""

    def column(index: Array) -> Array:
        unit = (indices == index).astype(like.dtype)
        return linear_map(unit.reshape(like.shape)).ravel()

    indices = jnp.arange(like.size)
    if batch is None:
        return jax.vmap(column)(indices).T
    return jax.lax.map(column, indices, batch_size=batch if batch > 1 else None).T


def probe(seed: Any, like: Array) -> Array:
    """A reproducible vector of random signs, with mean square one.

    Its magnitudes vary so that sums do not cancel exactly. An integer hash compiles in a fraction
    of the time that `jax.random` takes.
    """
    xp: Any = np if isinstance(seed, int) and like.size <= _LONGEST_CONSTANT else jnp
    offset = xp.reshape(seed + 1, 1).astype(np.uint32) * np.uint32(0x9E3779B9)
    bits = xp.arange(like.size, dtype=np.uint32) + offset
    for multiplier in (0x85EBCA6B, 0xC2B2AE35):
        bits = (bits ^ (bits >> 15)) * np.uint32(multiplier)
    uniform = (bits >> 16).astype(like.dtype) / 2**16 - 0.5
    return jnp.asarray(xp.where(uniform < 0, uniform - 0.74, uniform + 0.74).reshape(like.shape))
