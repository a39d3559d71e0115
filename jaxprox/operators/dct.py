"""Rows of the discrete cosine transform, through a real FFT in two stages."""

import math
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox.operators.base import Operator
from jaxprox.tracing.arrays import (
    Numbers,
    as_floats,
    as_indices,
    is_complex,
    namespace,
    take_in_bounds,
    to_device,
)
from jaxprox.tracing.pairs import by_parts
from jaxprox.tracing.pytree import static

# One long FFT runs on one core without SIMD; a batch of short ones uses both.
_MAX_BATCH = 16
# Below this size the second stage costs more than the batch saves.
_MIN_TWO_STAGE_SIZE = 2**12


class _Plan(NamedTuple):
    """The tables that every product reads."""

    bins: Array
    """Each row's place in the two-stage spectrum."""
    sources: Array
    """Each bin's plain row and its conjugated row; the number of rows stands for none."""
    phase: tuple[Array, Array]
    """The real and imaginary parts of each row's factor."""
    twiddles: tuple[Array, ...]
    """The factors between the stages, in complex64 and then, with x64 on, in complex128.

    A cast of the operator's floats leaves them alone, so a product picks those of its operand.
    """


class PartialDCT(Operator):
    """The given distinct `rows` of the orthonormal DCT-II matrix of order `n`.

    With v the even entries of x followed by the odd ones reversed, entry k of the DCT is a
    multiple of `Re(exp(-i pi k / 2n) FFT(v)[k])`, which is formed for the kept rows alone.
    """

    n: int = static()
    rows: Numbers
    _plan: _Plan

    def __init__(self, n: int, rows: Numbers) -> None:
        self._set(n=operator.index(n), rows=as_indices(rows, "PartialDCT's rows"), _plan=None)
        self.__post_init__()
        self._set(_plan=_plan(self.n, self.rows), rows=to_device(self.rows, "PartialDCT's rows"))

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._set(**state)
        # Release 0.1.0 pickled a plain tuple, with the twiddles in real parts.
        if not isinstance(state["_plan"], _Plan):
            (bins, sources), phase, (real, imaginary) = state["_plan"]
            twiddles = _in_each_width(np.asarray(real) + 1j * np.asarray(imaginary))
            self._set(_plan=_Plan(bins, sources, phase, twiddles))

    def _prepare(self) -> None:
        if self.rows.ndim != 1 or self.rows.size == 0:
            raise ValueError(f"PartialDCT: rows must be a non-empty vector, not {self.rows.shape}")
        if self.n >= 2**31:
            raise ValueError(f"PartialDCT: n = {self.n} is too large for 32-bit indices")

    def _violations(self) -> dict[str, Any]:
        ordered = namespace(self.rows).sort(self.rows)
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
        if is_complex(x):
            return by_parts(self.matvec, x)
        if x.ndim == 2:
            return jax.vmap(self.matvec, 1, 1)(x)
        cosine, sine, twiddle = self._factors(x)
        # Fused with a reordering, the caller's arithmetic would lose SIMD.
        x = jax.lax.optimization_barrier(x)
        v = jnp.concatenate([x[0::2], x[1::2][::-1]])
        spectrum = jnp.fft.rfft(v.reshape(-1, _batch(self.n)).T)
        spectrum = jnp.fft.fft(spectrum.T * twiddle)
        kept = take_in_bounds(spectrum.ravel(), self._plan.bins)
        return kept.real * cosine - kept.imag * sine

    def rmatvec(self, y: Array) -> Array:
        y = self._operand(y, self.shape[0])
        if is_complex(y):
            return by_parts(self.rmatvec, y)
        if y.ndim == 2:
            return jax.vmap(self.rmatvec, 1, 1)(y)
        sources, (cosine, sine, twiddle) = self._plan.sources, self._factors(y)
        n, length = self.n, self.n // _batch(self.n)
        # An inverse real FFT counts each bin twice, except those that are their own mirror image.
        remainder = self.rows % length
        y = jnp.where((remainder == 0) | (remainder == length - remainder), n * y, n / 2 * y)
        values = jax.lax.complex(y * cosine, -y * sine)
        values = jax.lax.optimization_barrier(jnp.pad(values, (0, 1)))
        spectrum = take_in_bounds(values, sources[0]) + take_in_bounds(values, sources[1])
        spectrum = jnp.fft.ifft(spectrum.reshape(twiddle.shape)) * twiddle.conj()
        v = jnp.fft.irfft(spectrum.T, length).T.ravel()
        half = (n + 1) // 2
        return jax.lax.optimization_barrier(jnp.stack([v[:half], v[::-1][:half]], 1).ravel()[:n])

    def _factors(self, operand: Array) -> tuple[Array, Array, Array]:
        """The parts of the phases, and the twiddles, in the precision of `operand`."""
        (cosine, sine), twiddles = self._plan.phase, self._plan.twiddles
        twiddle = twiddles[0] if operand.dtype == np.float32 else twiddles[-1]
        twiddle = twiddle.astype(np.promote_types(operand.dtype, np.complex64))
        return cosine.astype(operand.dtype), sine.astype(operand.dtype), twiddle


def _batch(n: int) -> int:
    """The number of short FFTs in the first stage: a divisor of `n`."""
    if n < _MIN_TWO_STAGE_SIZE:
        return 1
    return max(size for size in range(1, _MAX_BATCH + 1) if n % size == 0)


def _plan(n: int, rows: Numbers) -> _Plan:
    """The tables, computed in NumPy unless the rows are traced."""
    xp, batch = namespace(rows), _batch(n)
    length = n // batch
    # A real FFT keeps half of the bins; the others are conjugates of their mirror images.
    conjugated = rows % length > length // 2
    frequency = xp.where(conjugated, n - rows, rows)
    bins = frequency % length * batch + frequency // length
    angle = xp.where(conjugated, rows, -rows).astype(float) * (math.pi / (2 * n))
    scale = xp.where(rows == 0, math.sqrt(1 / n), math.sqrt(2 / n))
    turn = -2 * math.pi / n * np.outer(np.arange(length // 2 + 1), np.arange(batch))
    return _Plan(
        bins=to_device(bins, "bins", np.int32),
        sources=to_device(_sources(conjugated, bins, turn.size), "sources"),
        phase=(
            as_floats(scale * xp.cos(angle), "phase"),
            as_floats(scale * xp.sin(angle), "phase"),
        ),
        twiddles=_in_each_width(np.exp(1j * turn)),
    )


def _sources(conjugated: Numbers, bins: Numbers, size: int) -> Numbers:
    xp, places = namespace(bins), (conjugated.astype(int), bins)
    sources, rows = xp.full((2, size), len(bins), np.int32), xp.arange(len(bins), dtype=np.int32)
    if xp is jnp:
        return sources.at[places].set(rows)
    sources[places] = rows
    return sources


def _in_each_width(twiddle: np.ndarray) -> tuple[Array, ...]:
    widths = dict.fromkeys(map(jax.dtypes.canonicalize_dtype, (np.complex64, np.complex128)))
    return tuple(to_device(twiddle, "twiddles", dtype) for dtype in widths)
