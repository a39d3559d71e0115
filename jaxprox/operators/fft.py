"""Chosen entries of the discrete Fourier transform."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxprox.operators.base import Operator, gram_spectrum, row_squares
from jaxprox.tracing.arrays import Numbers, Shape, is_traced, real_view, take_in_bounds, to_device
from jaxprox.tracing.pairs import as_complex, complex_dtype


class PartialFFT(Operator):
    """The entries, where `mask` is true, of the orthonormal FFT of x reshaped like `mask`.

    `A @ x` is `np.fft.fftn(x.reshape(mask.shape), norm="ortho")[mask]`, so the zero frequency is
    at index 0: give a centred mask as `np.fft.ifftshift(mask)`. The mask has up to three axes.
    The rows are orthonormal, which makes a solve for a complex x quick.

    >>> PartialFFT([True, False, True, False]).matvec(jnp.array([1.0, 0.0, 1.0, 0.0])).real.tolist()
    [1.0, 1.0]
    """

    mask: Numbers
    _bins: Array
    """Each row's place in the raveled spectrum."""
    _rows: Array
    """Each bin's row, shaped like the mask. The number of rows stands for none."""

    def __init__(self, mask: Numbers) -> None:
        mask = _read_mask(mask)
        bins = np.flatnonzero(mask)
        rows = np.where(mask, np.cumsum(mask).reshape(mask.shape) - 1, len(bins))
        self._set(
            mask=to_device(mask, "PartialFFT's mask"),
            _bins=to_device(bins, "PartialFFT's bins", np.int32),
            _rows=to_device(rows, "PartialFFT's rows", np.int32),
        )

    def __repr__(self) -> str:
        return f"PartialFFT(shape={self.shape})"

    @property
    def shape(self) -> tuple[int, int]:
        return self._bins.shape[-1], math.prod(self._grid)

    @property
    def _grid(self) -> Shape:
        """The mask's shape, also in a stack of operators."""
        return self.mask.shape[self._bins.ndim - 1 :]

    @property
    def orthonormal_rows(self) -> bool:
        return True

    def matvec(self, x: Array) -> Array:
        x = as_complex(self._operand(x, self.shape[1]))
        spectrum = jnp.fft.fftn(x.reshape(*self._grid, *x.shape[1:]), axes=self._axes)
        return take_in_bounds(spectrum.reshape(x.shape), self._bins) * self.shape[1] ** -0.5

    def rmatvec(self, y: Array) -> Array:
        y = as_complex(self._operand(y, self.shape[0]))
        # A gather is quicker than a scatter, and the same on every run of a GPU.
        padded = jnp.concatenate([y * self.shape[1] ** 0.5, jnp.zeros_like(y[:1])])
        x = jnp.fft.ifftn(take_in_bounds(padded, self._rows), axes=self._axes)
        return x.reshape(self.shape[1], *y.shape[1:])

    def column_squares(self, weights: Array) -> Array:
        return jnp.full(self.shape[1], jnp.sum(weights) / self.shape[1])

    @property
    def _axes(self) -> Shape:
        return tuple(range(len(self._grid)))

    def _is_complex(self, dtype: DTypeLike) -> bool:
        return True


@row_squares.register
def _row_squares(A: PartialFFT, weights: Array) -> Array:
    return jnp.full(A.shape[0], jnp.mean(weights))


@gram_spectrum.register
def _gram_spectrum(A: PartialFFT, grid: Shape, dtype: DTypeLike) -> Array | None:
    is_periodic = A.mask.shape == grid and dtype == complex_dtype(dtype)
    return A.mask.astype(jnp.finfo(dtype).dtype) if is_periodic else None


def _read_mask(mask: Numbers) -> np.ndarray:
    if is_traced(mask):
        raise TypeError(
            "PartialFFT's mask is traced, which hides the number of rows. Build the operator "
            "outside jit and vmap and pass it in, or keep every entry and give the loss weights"
        )
    mask = np.asarray(real_view(mask, "PartialFFT's mask"))
    if not 1 <= mask.ndim <= 3:
        raise ValueError(f"PartialFFT: mask must have 1 to 3 axes, not shape {mask.shape}")
    if mask.dtype != bool and not np.isin(mask, (0, 1)).all():
        raise ValueError("PartialFFT: mask must hold True and False, not indices or weights")
    if not mask.any():
        raise ValueError("PartialFFT: mask keeps no entry")
    return mask.astype(bool)
