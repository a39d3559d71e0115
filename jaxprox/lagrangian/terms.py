"""A penalty taken apart: one that is kept as g, and terms `h(c(x))` that get multipliers.

The solver sees all the terms as one h of one c, whose *rows* are their values end to end.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.numerics.vectors import LinearMap, epsilon
from jaxprox.objective.problem import Problem
from jaxprox.operators import Haar, Operator
from jaxprox.operators.pairs import OnPairs
from jaxprox.penalties import Penalty, PerLeaf
from jaxprox.penalties.algebra import Compound
from jaxprox.penalties.base import scale_parts
from jaxprox.penalties.image_tv import Differences
from jaxprox.tracing import varying
from jaxprox.tracing.arrays import Numbers, Shape
from jaxprox.tracing.closures import Closure
from jaxprox.tracing.control import linearize
from jaxprox.tracing.pytree import static

Chain = tuple[Operator | Closure, ...]
"""Maps to apply one after another. None at all is the identity."""

GUESSED_WIDTH = 4
"""The band that a large system is tried for if none is known: enough for a cubic trend filter."""
NARROW_WIDTH = 64
"""Up to this width, the products that reveal a band cost little."""


class Linearization(NamedTuple):
    """c at a point, with its Jacobian J."""

    value: Array
    push: LinearMap
    """`J v`."""
    pull: LinearMap
    """`J^T y`."""


class Rows(PerLeaf):
    """The penalties of all terms. Each that is not separable takes one step for all its rows."""

    @property
    def sizes(self) -> list[int]:
        """The number of rows of each term."""
        return [math.prod(shape) for shape in self.shapes]

    def pool(self, metric: Array) -> Array:
        pieces = self._pieces(metric)
        return self._join(
            [own if h.separable else jnp.broadcast_to(own.mean(), own.shape) for h, own in pieces]
        )

    def _stepped(self, v: Array, step: Numbers) -> Iterator[tuple[Penalty, Array, Numbers]]:
        by_term = self._split(jnp.broadcast_to(step, v.shape))
        for (h, piece), steps in zip(self._pieces(v), by_term, strict=True):
            yield h, piece, steps if h.separable else steps.ravel()[0]

    def by_term(self, rows: Array) -> tuple[Array, ...]:
        """`rows`, as an array for each term."""
        return tuple(self._split(rows))

    def prox_jacobian_times(self, v: Array, step: Array, matrix: Array) -> Array:
        """`prox_jacobian` of each column. Term by term, as XLA joins whole rows far faster."""
        blocks = jnp.split(matrix, list(itertools.accumulate(self.sizes))[:-1])
        products = []
        for (h, own, steps), block in zip(self._stepped(v, step), blocks, strict=True):
            columns = block.reshape(*own.shape, matrix.shape[1])
            product = jax.vmap(h.prox_jacobian(own, steps), -1, -1)(columns)
            products.append(product.reshape(block.shape))
        return jnp.concatenate(products)

    def outside(self, rows: Array) -> Array:
        """From the nearest point of h's domain to `rows`."""

        def gap(h: Penalty, own: Array) -> Array:
            # As its step vanishes, the prox tends to the projection on the domain.
            nearest = h.prox(own, jnp.asarray(epsilon(own) ** 2, own.dtype))
            if h.is_indicator and h.separable:
                return own - nearest  # Clipping leaves a row that is inside exactly as it is.
            return jnp.where(jnp.isfinite(h(own)), 0, own - nearest)

        return self._join([gap(h, own) for h, own in self._pieces(rows)])

    def charged(self, rows: Array) -> Array:
        """`rows`, with zeros for the terms that are constraints."""
        return self._join([0 * own if h.is_indicator else own for h, own in self._pieces(rows)])

    def term_values(self, rows: Array) -> Array:
        """Each term's value, with constraints counted as met."""
        return jnp.stack([h.finite_value(own) for h, own in self._pieces(rows)])


@dataclasses.dataclass(frozen=True)
class Structure:
    """What is known of Newton's systems before the solve (`structure.py`)."""

    width: int | None = None
    """That of their band, if they are known to have a narrow one."""
    interior_width: int | None = None
    """The band that interior steps take them to have; None for a dense matrix."""
    interior_after: int | None = None
    """The products to spend on other rounds before interior steps; None if those do not apply."""
    is_program: bool = False
    """Whether f is quadratic, each c affine, and each penalty piecewise linear."""

    @property
    def interior_at_once(self) -> bool:
        """Whether the first round is one of interior steps, whatever the values."""
        return self.interior_after == 0 and self.interior_width == self.width

    @property
    def width_to_try(self) -> int:
        return GUESSED_WIDTH if self.width is None else self.width


class Split(Compound):
    """`kept(x) + h(c(x))`, checked and traced for one x."""

    kept: Penalty
    h: Rows
    maps: tuple[Chain, ...]
    listed: tuple[str, ...] = static()
    """How each term reads, if the user wrote it with `.of` and so gets its multipliers; or ""."""
    description: str = static()
    structure: Structure = static(default=Structure())
    ends_in_loss: bool = static(default=False)
    """Whether the last term stands for f, so that a path does not scale it."""

    def with_loss(self, h: Penalty, c: Closure, shape: Shape, listed: bool) -> Self:
        """These terms, and then a loss that is not smooth."""
        return self._replace(
            h=self.h._replace(penalties=(*self.h.penalties, h), shapes=(*self.h.shapes, shape)),
            maps=(*self.maps, (c,)),
            listed=(*self.listed, "the loss" if listed else ""),
            ends_in_loss=True,
        )

    def scaled(self, factor: Numbers) -> Self:
        own = len(self.maps) - self.ends_in_loss
        kept, *penalties = scale_parts((self.kept, *self.h.penalties[:own]), factor)
        return self._replace(kept=kept, h=self.h._with_parts([*penalties, *self.h.penalties[own:]]))

    def scaled_multipliers(self, multipliers: Array, factor: Array) -> Array:
        """Those after `scaled`. A penalty's grow with its strength, as long as the face stays."""
        growing = self.h.charged(multipliers)
        if self.ends_in_loss:
            growing = growing.at[-self.h.sizes[-1] :].set(0)
        return multipliers + (factor - 1) * growing

    @property
    def image_shape(self) -> Shape | None:
        """That of x as an image, if each term is of x or of one of `_image_shape`'s maps of it."""
        shapes = {_image_shape(chain) for chain in self.maps if chain}
        return shapes.pop() if len(shapes) == 1 else None

    def no_multipliers(self, x: Array) -> Array:
        """A zero for each row."""
        return varying.like(x, jnp.zeros(sum(self.h.sizes), x.dtype))

    def listed_multipliers(self, rows: Array) -> tuple[Array, ...]:
        """Those of the terms that the user wrote with `.of`."""
        return tuple(itertools.compress(self.h.by_term(rows), self.listed))

    def linearize(self, x: Array) -> Linearization:
        """c and its Jacobian at x."""
        terms = [_linearize_chain(chain, x) for chain in self.maps]

        def pull(y: Array) -> Array:
            pieces = zip(terms, self.h.by_term(y), strict=True)
            return sum((term.pull(own) for term, own in pieces), jnp.zeros_like(x))

        return Linearization(
            value=self.h._join([term.value for term in terms]),
            push=lambda v: self.h._join([term.push(v) for term in terms]),
            pull=pull,
        )

    def curvature(self, x: Array, multipliers: Array) -> LinearMap:
        """The Hessian of `multipliers . c` at x."""
        return linearize(lambda x: self.linearize(x).pull(multipliers), x)


def take_terms(problem: Problem) -> tuple[Problem, Split]:
    """f with the penalty that is kept, and the terms."""
    assert isinstance(problem.g, Split)
    return problem._replace(g=problem.g.kept), problem.g


def _image_shape(chain: Chain) -> Shape | None:
    """That of the image whose differences the chain takes or, if it is complex, whose wavelets."""
    match chain:
        case (Differences() as c,) | (OnPairs(A=Differences() | Haar() as c, takes_pairs=True),):
            return c.image_shape if len(c.image_shape) == 2 else None
    return None


def _linearize_chain(chain: Chain, x: Array) -> Linearization:
    if not chain:
        return Linearization(x, lambda v: v, lambda y: y)
    inner = _linearize_chain(chain[:-1], x)
    outer = _linearize_map(chain[-1], inner.value)
    return Linearization(
        outer.value, lambda v: outer.push(inner.push(v)), lambda y: inner.pull(outer.pull(y))
    )


def _linearize_map(c: Operator | Callable, x: Array) -> Linearization:
    if isinstance(c, Operator):
        return Linearization(c.matvec(x), c.matvec, c.rmatvec)
    value, pull_back = jax.vjp(c, x)

    def push(v: Array) -> Array:
        return jax.jvp(c, (x,), (varying.like(x, v),))[1]

    return Linearization(value, push, lambda y: pull_back(varying.like(value, y))[0])
