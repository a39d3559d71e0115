"""Sums of penalties on disjoint pieces of x."""

from collections.abc import Callable, Iterator, Sequence
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.penalties.base import Penalty, is_fixed, scale_parts
from jaxprox.penalties.guards import largest
from jaxprox.tracing.arrays import ArraySpec, Numbers, Shape, as_numbers
from jaxprox.tracing.pytree import bind


def _step_for(part: Penalty, step: Array) -> Array:
    """`step`, an array like the part's piece, in the form that the part's `pool` returns."""
    return step if jax.eval_shape(part.pool, step).shape or not step.size else step.ravel()[0]


class Blockwise(Penalty):
    """A subclass says what the parts are, and how x splits into a piece for each."""

    def _parts(self) -> Sequence[Penalty]:
        raise NotImplementedError

    def _with_parts(self, parts: Sequence[Penalty]) -> Self:
        raise NotImplementedError

    def _shapes(self, shape: Shape) -> Sequence[Shape]:
        """The shapes of the pieces. Raises a `ValueError` if x cannot be split."""
        raise NotImplementedError

    def _split(self, x: Array) -> Sequence[Array]:
        raise NotImplementedError

    def _join(self, pieces: Sequence[Array]) -> Array:
        raise NotImplementedError

    def _describe(self, position: int, shape: Shape) -> str:
        """Where a piece comes from, for an error about its shape."""
        raise NotImplementedError

    def _pieces(self, x: Array) -> Iterator[tuple[Penalty, Array]]:
        return zip(self._parts(), self._split(as_numbers(x, "x")), strict=True)

    def _shaped(self, shape: Shape) -> Iterator[tuple[Penalty, Shape]]:
        return zip(self._parts(), self._shapes(shape), strict=True)

    def _stepped(self, v: Array, step: Numbers) -> Iterator[tuple[Penalty, Array, Numbers]]:
        if jnp.ndim(step):
            steps = [_step_for(part, piece) for part, piece in self._pieces(step)]
        else:
            steps = [step] * len(self._parts())
        return ((*pair, own) for pair, own in zip(self._pieces(v), steps, strict=True))

    def __call__(self, x: Array) -> Array:
        return jnp.asarray(sum(part(piece) for part, piece in self._pieces(x)))

    def finite_value(self, x: Array) -> Array:
        return jnp.asarray(sum(part.finite_value(piece) for part, piece in self._pieces(x)))

    def prox(self, v: Array, step: Numbers = 1.0) -> Array:
        return self._join([part.prox(piece, own) for part, piece, own in self._stepped(v, step)])

    def prox_jacobian(self, v: Array, step: Numbers = 1.0) -> Callable[[Array], Array]:
        blocks = [part.prox_jacobian(piece, own) for part, piece, own in self._stepped(v, step)]
        return lambda tangent: self._join(
            [block(piece) for block, piece in zip(blocks, self._split(tangent), strict=True)]
        )

    @property
    def separable(self) -> bool:
        return all(part.separable for part in self._parts())

    def pool(self, metric: Array) -> Array:
        pieces = self._pieces(metric)
        return self._join([jnp.broadcast_to(part.pool(own), own.shape) for part, own in pieces])

    def check_shape(self, shape: Shape) -> None:
        for position, (part, own) in enumerate(self._shaped(shape)):
            try:
                part.check_shape(own)
            except ValueError as error:
                raise ValueError(f"{error} ({self._describe(position, shape)})") from None

    @property
    def convex(self) -> bool:
        return all(part.convex for part in self._parts())

    def convex_part(self) -> Penalty:
        return self._with_parts([part.convex_part() for part in self._parts()])

    def concave_part(self, x: Array) -> Array:
        return jnp.asarray(sum(part.concave_part(piece) for part, piece in self._pieces(x)))

    @property
    def is_indicator(self) -> bool:
        return all(part.is_indicator for part in self._parts())

    def scaled(self, factor: Numbers) -> Self:
        return self._with_parts(scale_parts(self._parts(), factor))

    def penalized(self, shape: Shape) -> Array:
        return self._join([part.penalized(own) for part, own in self._shaped(shape)])

    def lambda_max(self, gradient: Array) -> Array:
        pieces, parts = self._pieces(gradient), self._parts()
        factors = [part.lambda_max(piece) for part, piece in pieces if not is_fixed(part, parts)]
        return largest(jnp.stack(factors))

    def _bind(self, x: ArraySpec) -> Self:
        shaped = self._shaped(x.shape)
        return self._with_parts(
            [bind(part, jax.ShapeDtypeStruct(own, x.dtype)) for part, own in shaped]
        )
