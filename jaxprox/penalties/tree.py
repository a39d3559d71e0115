"""A penalty for each leaf of a pytree x."""

import itertools
import math
from collections.abc import Sequence
from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxprox.penalties.base import Penalty
from jaxprox.penalties.blockwise import Blockwise
from jaxprox.penalties.custom import as_penalty
from jaxprox.tracing.arrays import Shape
from jaxprox.tracing.pytree import static


class PerLeaf(Blockwise):
    """`sum(penalties[i](leaf i))`, where x joins the raveled leaves and leaf i has `shapes[i]`."""

    penalties: tuple[Penalty, ...]
    shapes: tuple[Shape, ...] = static()

    def _prepare(self) -> None:
        self._set(
            penalties=tuple(map(as_penalty, self.penalties)), shapes=tuple(map(tuple, self.shapes))
        )
        if len(self.penalties) != len(self.shapes):
            raise ValueError(
                f"there are {len(self.penalties)} penalties for {len(self.shapes)} leaves"
            )

    def _parts(self) -> Sequence[Penalty]:
        return self.penalties

    def _with_parts(self, parts: Sequence[Penalty]) -> Self:
        return self._replace(penalties=tuple(parts))

    def _shapes(self, shape: Shape) -> Sequence[Shape]:
        if tuple(shape) != (sum(map(math.prod, self.shapes)),):
            raise ValueError(f"leaves of shapes {self.shapes} do not join into x of shape {shape}")
        return self.shapes

    def _split(self, x: Array) -> Sequence[Array]:
        edges = itertools.pairwise(itertools.accumulate(map(math.prod, self.shapes), initial=0))
        return [x[a:b].reshape(shape) for (a, b), shape in zip(edges, self.shapes, strict=True)]

    def _join(self, pieces: Sequence[Array]) -> Array:
        return jnp.concatenate([piece.ravel() for piece in pieces])

    def _describe(self, position: int, shape: Shape) -> str:
        return f"that is leaf {position} of the pytree x"
