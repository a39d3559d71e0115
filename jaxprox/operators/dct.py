"""Rows of the discrete cosine transform, through a real FFT in two stages."""

import math
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox.operators.base import Operator
from jaxprox.tracing.arrays import Numbers, as_indices, is_traced
from jaxprox.tracing.pytree import static

# One long FFT runs on one core without SIMD; a batch of short ones uses both.
_MAX_BATCH = 16
_MIN_TWO_STAGE_SIZE = 2**12


class PartialDCT(Operator):
    """The given distinct `rows` of the orthonormal DCT-II matrix of order `n`.

    With v the even entries of x followed by the odd ones reversed, entry k of the DCT is a
    multiple of `Re(exp(-i pi k / 2n) FFT(v)[k])`, which is formed for the kept rows alone.
    """

    n: int = static()
    rows: Numbers
    _plan: Any

    def __init__(self, n: int, rows: Numbers) -> None:
        self._set(n=operator.index(n), rows=as_indices(rows, "PartialDCT's rows"), _plan=None)
        self.__post_init__()
        with jax.ensure_compile_time_eval():
            self._set(_plan=jax.device_put(_plan(self.n, self.rows)), rows=jnp.asarray(self.rows))

    def _prepare(self) -> None:
        if self.rows.ndim != 1 or self.rows.size == 0:
            raise ValueError(f"PartialDCT: rows must be a non-empty vector, not {self.rows.shape}")

    def _violations(self) -> dict[str, Any]:
        ordered = _namespace(self.rows).sort(self.rows)
        return {
            f"rows are out of range: each must be in [0, {self.n})": (ordered < 0)
            | (ordered >= self.n),
            "rows must not be repeated": ordered[1:] == ordered[:-1],
        }

    def __repr__(self) -> str:
        return f"PartialDCT(shape={self.shape})"

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.shape[-1], self.n

    @property
    def orthonormal_rows(self) -> bool:
        return True

    def column_squares(self, weights: Array) -> Array:
        return jnp.full(self.n, jnp.sum(weights) / self.n)

    def matvec(self, x: Array) -> Array:
        x = self._operand(x, self.n)
        if x.ndim == 2:
            return jax.vmap(self.matvec, 1, 1)(x)
        (bins, _), phase, twiddle = self._tables(x.dtype)
        # Fused with a reordering, the caller's arithmetic would lose SIMD.
        x = jax.lax.optimization_barrier(x)
        v = jnp.concatenate([x[0::2], x[1::2][::-1]])
        spectrum = jnp.fft.rfft(v.reshape(-1, _batch(self.n)).T)
        spectrum = jnp.fft.fft(spectrum.T * twiddle)
        return (_take(spectrum.ravel(), bins) * phase).real

    def rmatvec(self, y: Array) -> Array:
        y = self._operand(y, self.shape[0])
        if y.ndim == 2:
            return jax.vmap(self.rmatvec, 1, 1)(y)
        (_, sources), phase, twiddle = self._tables(y.dtype)
        n, length = self.n, self.n // _batch(self.n)
        # An inverse real FFT counts each bin twice, except those that are their own mirror image.
        mirrored = 2 * self.rows % length == 0
        values = y * jnp.where(mirrored, n, n / 2).astype(y.dtype) * phase.conj()
        values = jax.lax.optimization_barrier(jnp.append(values, 0))
        spectrum = _take(values, sources[0]) + _take(values, sources[1])
        spectrum = jnp.fft.ifft(spectrum.reshape(twiddle.shape)) * twiddle.conj()
        v = jnp.fft.irfft(spectrum.T, length).T.ravel()
        half = (n + 1) // 2
        return jax.lax.optimization_barrier(jnp.stack([v[:half], v[::-1][:half]], 1).ravel()[:n])

    def _tables(self, dtype: Any) -> tuple[tuple[Array, Array], Array, Array]:
        indices, *tables = self._plan
        phase, twiddle = (jax.lax.complex(*(part.astype(dtype) for part in t)) for t in tables)
        return indices, phase, twiddle


def _take(values: Array, indices: Array) -> Array:
    return values.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _namespace(rows: Numbers) -> Any:
    return jnp if is_traced(rows) else np


def _batch(n: int) -> int:
    """The number of short FFTs in the first stage: a divisor of `n`."""
    if n < _MIN_TWO_STAGE_SIZE:
        return 1
    return max(size for size in range(1, _MAX_BATCH + 1) if n % size == 0)


def _plan(n: int, rows: Numbers) -> tuple:
    """Each row's bin in the two-stage spectrum and each bin's rows; the phases; the twiddles."""
    xp, batch = _namespace(rows), _batch(n)
    length = n // batch
    rows = rows.astype(int)
    # A real FFT keeps half of the bins; the others are conjugates of their mirror images.
    conjugated = rows % length > length // 2
    frequency = xp.where(conjugated, n - rows, rows)
    bins = frequency % length * batch + frequency // length
    angle = xp.where(conjugated, 1, -1) * (math.pi / (2 * n)) * rows
    scale = xp.where(rows == 0, math.sqrt(1 / n), math.sqrt(2 / n))
    turn = -2 * math.pi / n * np.outer(np.arange(length // 2 + 1), np.arange(batch))
    phase = (scale * xp.cos(angle), scale * xp.sin(angle))
    # A bin holds at most one plain row and one conjugated; `rows.size` stands for none.
    sources = jnp.full((2, turn.size), rows.size, "int32")
    sources = sources.at[conjugated.astype(int), bins].set(xp.arange(rows.size, dtype="int32"))
    return (bins.astype("int32"), sources), phase, (np.cos(turn), np.sin(turn))
