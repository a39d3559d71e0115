"""The penalties behind `g1 + g2` and `h.of(c)`, as the user writes them."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NoReturn, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.operators import Operator, as_operator
from jaxprox.penalties.base import Penalty, Zero, added, composed, scale_parts
from jaxprox.penalties.blockwise import Blockwise
from jaxprox.penalties.custom import UserFunction, as_penalty
from jaxprox.penalties.exact_sums import exact_sum
from jaxprox.penalties.pairs import PairPenalty
from jaxprox.tracing.arrays import ArraySpec, Numbers, Shape, as_numbers
from jaxprox.tracing.pytree import bind


class Compound(Penalty):
    """A penalty that may have no prox. `minimize` then takes it apart (`solve/sums.py`)."""

    def _refuse(self) -> NoReturn:
        raise TypeError(
            f"{describe(self)} has no prox, so only minimize, path and cross_validate take it"
        )

    def prox(self, v: Array, step: Numbers = 1.0) -> Array:
        self._refuse()

    def penalized(self, shape: Shape) -> Array:
        raise ValueError(f"{describe(self)} has no lambda_max; for a path, give lams")


class Composed(Compound):
    """`h(c(x))`."""

    h: Penalty
    c: Operator | Callable

    def __call__(self, x: Any) -> Array:
        return self.h(apply_map(self.c, x))

    def finite_value(self, x: Any) -> Array:
        return self.h.finite_value(apply_map(self.c, x))

    @property
    def is_indicator(self) -> bool:
        return self.h.is_indicator

    def scaled(self, factor: Numbers) -> Self:
        return self._replace(h=self.h.scaled(factor))


class Sum(Compound):
    """The sum of `terms`. It has a prox if they all join `kept`."""

    terms: tuple[Penalty, ...]

    @property
    def kept(self) -> Penalty:
        """The part that a solve treats by its prox, so that its zeros and bounds are exact."""
        return keep_one(self.terms)[0]

    def _whole(self) -> Penalty:
        kept, others = keep_one(self.terms)
        return self._refuse() if others else kept

    def __call__(self, x: Array) -> Array:
        return jnp.asarray(sum(term(x) for term in self.terms))

    def finite_value(self, x: Array) -> Array:
        return jnp.asarray(sum(term.finite_value(x) for term in self.terms))

    def prox(self, v: Array, step: Numbers = 1.0) -> Array:
        return self._whole().prox(v, step)

    def prox_jacobian(self, v: Array, step: Numbers = 1.0) -> Callable[[Array], Array]:
        return self._whole().prox_jacobian(v, step)

    def pool(self, metric: Array) -> Array:
        return self._whole().pool(metric)

    def check_shape(self, shape: Shape) -> None:
        for term in self.terms:
            term.check_shape(shape)

    @property
    def convex(self) -> bool:
        return all(term.convex for term in self.terms)

    @property
    def is_indicator(self) -> bool:
        return all(term.is_indicator for term in self.terms)

    def scaled(self, factor: Numbers) -> Self:
        return self._replace(terms=scale_parts(self.terms, factor))

    def penalized(self, shape: Shape) -> Array:
        return self._whole().penalized(shape)

    def lambda_max(self, gradient: Array) -> Array:
        return self._whole().lambda_max(gradient)

    def _bind(self, x: ArraySpec) -> Any:
        return bind(self._whole(), x)


def apply_map(c: Operator | Callable, x: Any) -> Array:
    """`c(x)` or `c @ x`, as one real or complex array."""
    return c.matvec(x) if isinstance(c, Operator) else as_numbers(c(x), "the value of c")


def has_prox(g: Penalty) -> bool:
    """Whether the solvers can take g as it is."""
    if isinstance(g, Sum):
        return not keep_one(g.terms)[1]
    if isinstance(g, PairPenalty):
        return has_prox(g.g)
    if isinstance(g, Blockwise):
        return all(map(has_prox, g._parts()))
    return not isinstance(g, Compound)


def keep_one(terms: Sequence[Penalty]) -> tuple[Penalty, list[Penalty]]:
    """The first term that has a prox, with all that join it exactly; and the others, in order.

    A nonconvex term goes first, since it can be served in no other place.
    """
    kept: Penalty = Zero()
    joined = set()
    for position, term in sorted(enumerate(terms), key=lambda entry: entry[1].convex):
        if has_prox(term) and (both := exact_sum(kept, term)) is not None:
            kept = both
            joined.add(position)
    return kept, [term for position, term in enumerate(terms) if position not in joined]


def describe(g: Penalty) -> str:
    """g as it was written, without its numbers."""
    if isinstance(g, Sum):
        return " + ".join(map(describe, g.terms))
    if isinstance(g, PairPenalty):
        return describe(g.g)
    if isinstance(g, Blockwise) and not has_prox(g):
        return next(describe(part) for part in g._parts() if not has_prox(part))
    if not isinstance(g, Composed):
        return getattr(g, "description", type(g).__name__)
    h = f"({describe(g.h)})" if isinstance(g.h, Sum) else describe(g.h)
    if isinstance(g.c, Operator):
        return f"{h}.of({type(g.c).__name__} of shape {g.c.shape})"
    function = g.c.function if isinstance(g.c, UserFunction) else g.c
    return f"{h}.of({getattr(function, '__name__', 'a function')})"


@contextlib.contextmanager
def naming(term: Penalty) -> Iterator[None]:
    """Add the term to any complaint about shapes or types."""
    try:
        yield
    except (TypeError, ValueError) as error:
        if type(error) not in (TypeError, ValueError):
            raise
        raise type(error)(f"in the term {describe(term)}: {error}") from error


@composed.register
def _composed(h: Penalty, c: Any) -> Penalty:
    if isinstance(c, jax.tree_util.Partial):
        return Composed(h, c)
    if callable(c) and not hasattr(c, "matvec"):
        return Composed(h, UserFunction(c))
    try:
        return Composed(h, as_operator(c))
    except (TypeError, ValueError) as error:
        wanted = f"{describe(h)}.of needs a function, a matrix or an operator"
        raise type(error)(f"{wanted}: {error}") from None


@added.register
def _added(g: Penalty, other: Any, on_left: bool) -> Penalty:
    # Python's `sum` starts from 0.
    if other is None or (type(other) is int and other == 0):
        return g
    if not hasattr(other, "prox"):
        return NotImplemented
    sides = (as_penalty(other), g) if on_left else (g, as_penalty(other))
    return Sum(tuple(term for side in sides for term in summands(side)))


def summands(g: Penalty) -> tuple[Penalty, ...]:
    """The terms of a sum, or g alone."""
    return g.terms if isinstance(g, Sum) else (g,)
