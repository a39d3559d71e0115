"""Convolution of images, through the FFT."""

import functools
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxprox.operators.base import Operator, gram_spectrum, row_squares, spectrum_shape
from jaxprox.tracing.arrays import ArraySpec, Numbers, Shape, as_shape, is_complex, real_dtype
from jaxprox.tracing.pairs import as_complex, complex_dtype, squared_modulus
from jaxprox.tracing.pytree import floats, static

_PADDING = {"periodic": "wrap", "zero": "constant", "reflect": "symmetric"}


class Convolution2D(Operator):
    """Convolution with `kernel` of a raveled image of shape `image_shape`, to one of that shape.

    The kernel's centre is at index `size // 2` on each axis. Beyond its edges the image is
    `"periodic"`, `"zero"` or mirrored (`"reflect"`), as in `scipy.ndimage.convolve` with the modes
    `"wrap"`, `"constant"` and `"reflect"`.
    """

    kernel: Numbers = floats()
    image_shape: Shape = static()
    boundary: str = static()
    _spectrum: tuple[Array, Array] | None

    _complex_fields = ("kernel",)

    def __init__(self, kernel: Numbers, image_shape: Shape, *, boundary: str = "periodic") -> None:
        image_shape = as_shape(image_shape, "Convolution2D's image_shape", ranks=(2,))
        self._set(kernel=kernel, image_shape=image_shape, boundary=boundary, _spectrum=None)
        self.__post_init__()

    def _prepare(self) -> None:
        if self.kernel.ndim != 2 or self.kernel.size == 0:
            raise ValueError(
                f"Convolution2D: kernel must be a non-empty matrix, not shape {self.kernel.shape}"
            )
        if self.boundary not in _PADDING:
            raise ValueError(
                f"Convolution2D: boundary must be one of {list(_PADDING)}, not {self.boundary!r}"
            )

    @property
    def shape(self) -> tuple[int, int]:
        height, width = self.image_shape
        return height * width, height * width

    def matvec(self, x: Array) -> Array:
        x = self._operand(x, self.shape[1])
        if x.ndim == 2:
            return jax.vmap(self.matvec, 1, 1)(x)
        return self._convolve(x, self._transfer(x.dtype))

    def rmatvec(self, y: Array) -> Array:
        y = self._operand(y, self.shape[0])
        if y.ndim == 2:
            return jax.vmap(self.rmatvec, 1, 1)(y)
        return self._correlate(y, self._transfer(y.dtype))

    def column_squares(self, weights: Array) -> Array:
        """Exact, except near a reflecting edge, where a pixel meets its mirror image."""
        squares = self._transfer_of_squares(weights.dtype)
        return _without_negative_rounding(self._correlate(weights, squares), weights)

    def _operand(self, array: Numbers, length: int) -> Array:
        array = super()._operand(array, length)
        return as_complex(array) if is_complex(self.kernel) else array

    def _bind(self, x: ArraySpec) -> Self:
        # This saves one FFT in three. The parts are real so that they are cast like other leaves.
        dtype = complex_dtype(x.dtype) if is_complex(self.kernel) else np.dtype(x.dtype)
        return self._replace(_spectrum=_transfer_parts(self, dtype))

    def _convolve(self, x: Array, transfer: Array) -> Array:
        return self._crop(self._filter(self._extend(x), transfer))

    def _correlate(self, y: Array, transfer: Array) -> Array:
        grid = jnp.pad(y.reshape(self.image_shape), self._margins())
        return jax.vjp(self._extend, y)[1](self._filter(grid, transfer.conj()))[0]

    def _filter(self, grid: Array, transfer: Array) -> Array:
        inverse = jnp.fft.ifft2 if is_complex(grid) else jnp.fft.irfft2
        return inverse(_transform(grid) * transfer, grid.shape)

    def _extend(self, x: Array) -> Array:
        return jnp.pad(x.reshape(self.image_shape), self._margins(), _PADDING[self.boundary])

    def _crop(self, grid: Array) -> Array:
        ((top, _), (left, _)), (height, width) = self._margins(), self.image_shape
        return grid[top : top + height, left : left + width].ravel()

    def _margins(self) -> list[tuple[int, int]]:
        """Padding that keeps the FFT's wrap-around out of the image, and makes its size fast."""
        if self.boundary == "periodic":
            return [(0, 0), (0, 0)]
        margins = []
        for side, taps in zip(self.image_shape, self.kernel.shape, strict=True):
            before = (taps - 1) // 2
            margins.append((before, _fast_length(side + taps - 1) - side - before))
        return margins

    def _transfer(self, dtype: DTypeLike) -> Array:
        if self._spectrum is None or self._spectrum[0].shape != spectrum_shape(self._grid, dtype):
            return _transform(self._wrapped_kernel(dtype))
        return jax.lax.complex(*(part.astype(real_dtype(dtype)) for part in self._spectrum))

    def _transfer_of_squares(self, dtype: DTypeLike) -> Array:
        kernel = self._wrapped_kernel(complex_dtype(dtype) if is_complex(self.kernel) else dtype)
        return _transform(squared_modulus(kernel))

    @property
    def _grid(self) -> Shape:
        """The shape that the FFT works on."""
        return tuple(np.sum(self._margins(), axis=1) + self.image_shape)

    def _wrapped_kernel(self, dtype: DTypeLike) -> Array:
        """The kernel on the FFT's grid, with its centre at the origin."""
        rows, columns = (
            (np.arange(taps) - taps // 2) % side
            for taps, side in zip(self.kernel.shape, self._grid, strict=True)
        )
        return (
            jnp.zeros(self._grid, dtype).at[rows[:, None], columns].add(self.kernel.astype(dtype))
        )


@row_squares.register
def _row_squares(A: Convolution2D, weights: Array) -> Array:
    squares = A._transfer_of_squares(weights.dtype)
    return _without_negative_rounding(A._convolve(weights, squares), weights)


@gram_spectrum.register
def _gram_spectrum(A: Convolution2D, grid: Shape, dtype: DTypeLike) -> Array | None:
    if A.boundary != "periodic" or A.image_shape != grid:
        return None
    transfer = A._transfer(dtype)
    return transfer.real**2 + transfer.imag**2


@functools.partial(jax.jit, static_argnames="dtype")
def _transfer_parts(A: Convolution2D, dtype: DTypeLike) -> tuple[Array, Array]:
    transfer = A._transfer(dtype)
    return transfer.real, transfer.imag


def _transform(grid: Array) -> Array:
    return jnp.fft.fft2(grid) if is_complex(grid) else jnp.fft.rfft2(grid)


def _without_negative_rounding(squares: Array, weights: Array) -> Array:
    return jnp.where(jnp.all(weights >= 0), jnp.maximum(squares, 0), squares)


def _fast_length(length: int) -> int:
    """The first integer from `length` on with no prime factor above 5."""
    while pow(30, length.bit_length(), length):
        length += 1
    return length
