"""A penalty that spares the intercept."""

from collections.abc import Sequence
from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxprox.penalties.base import Penalty, Zero
from jaxprox.penalties.blockwise import Blockwise
from jaxprox.penalties.custom import as_penalty
from jaxprox.tracing.arrays import Shape


class FreeIntercept(Blockwise):
    """`g(x[:-1])`: the last entry of x, or the last row of a matrix x, is unpenalised.

    It goes with `operators.WithIntercept`, whose last column is ones.

    >>> from jaxprox.penalties import L1
    >>> FreeIntercept(L1(1.0)).prox(jnp.array([3.0, 0.5, 0.5])).tolist()
    [2.0, 0.0, 0.5]
    """

    g: Penalty

    def _prepare(self) -> None:
        self._set(g=as_penalty(self.g))

    def _parts(self) -> Sequence[Penalty]:
        return self.g, Zero()

    def _with_parts(self, parts: Sequence[Penalty]) -> Self:
        return self._replace(g=parts[0])

    def _shapes(self, shape: Shape) -> Sequence[Shape]:
        if not shape or shape[0] < 2:
            raise ValueError(
                f"FreeIntercept needs coefficients and then an intercept, but x has shape {shape}"
            )
        return (shape[0] - 1, *shape[1:]), (1, *shape[1:])

    def _split(self, x: Array) -> Sequence[Array]:
        return x[:-1], x[-1:]

    def _join(self, pieces: Sequence[Array]) -> Array:
        return jnp.concatenate(pieces)

    def _describe(self, position: int, shape: Shape) -> str:
        return f"that is the full x, of shape {shape}, without its intercept"
