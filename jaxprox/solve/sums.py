"""From a penalty that has no prox to the `Split` that the augmented Lagrangian method takes."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox.lagrangian.terms import Chain, Rows, Split
from jaxprox.operators import Operator
from jaxprox.penalties import ImageTV, Penalty, PerLeaf, Zero
from jaxprox.penalties.algebra import (
    Composed,
    Sum,
    apply_map,
    describe,
    has_prox,
    keep_one,
    naming,
    summands,
)
from jaxprox.penalties.blockwise import Blockwise
from jaxprox.solve.layout import Layout
from jaxprox.tracing.arrays import Shape, as_floats, cast_floats
from jaxprox.tracing.closures import hoist
from jaxprox.tracing.pytree import bind

Spec = jax.ShapeDtypeStruct


class _Term(NamedTuple):
    """`h(chain(x))`, where h has a prox and takes arrays of this `shape`."""

    h: Penalty
    chain: Chain
    shape: Shape
    listed: str = ""


def over_leaves(g: Penalty, layout: Layout) -> Penalty:
    """g on the leaves of a pytree end to end: c takes the whole tree, and the rest each leaf."""
    whole = [term for term in summands(g) if isinstance(term, Composed)]
    each = Sum(tuple(term for term in summands(g) if not isinstance(term, Composed)))
    leafwise = [PerLeaf((each,) * len(layout.shapes), layout.shapes)] if each.terms else []
    return Sum((*leafwise, *(_unpacking(term, layout) for term in whole)))


def _unpacking(term: Composed, layout: Layout) -> Composed:
    if isinstance(c := term.c, Operator):
        raise TypeError(
            f"in the term {describe(term)}: a matrix needs an x that is one array; for a pytree x, "
            "give a function that picks the leaf"
        )

    def of_flat(x: Array) -> Any:
        return c(layout.unpack(x))

    return term._replace(c=functools.wraps(getattr(c, "function", c))(of_flat))


def split(g: Penalty, x: Array) -> Split:
    """g, checked against x and taken apart. If it has a prox, all of it is kept."""
    spec = Spec(x.shape, x.dtype)
    kept, terms = _take_apart(g, spec)
    # A term without rows still has its place among the multipliers.
    penalties = tuple(term.h if all(term.shape) else Zero() for term in terms)
    return Split(
        kept=bind(kept, spec),
        h=Rows(penalties, tuple(term.shape for term in terms)),
        maps=tuple(term.chain for term in terms),
        listed=tuple(term.listed for term in terms),
        description=describe(g),
    )


def _take_apart(g: Penalty, x: Spec) -> tuple[Penalty, list[_Term]]:
    """The part of g to keep, and the terms that make up the rest."""
    g.check_shape(x.shape)
    if has_prox(g):
        return g, []
    if isinstance(g, ImageTV):
        raveled = () if len(x.shape) == 1 else _read_map(jnp.ravel, x)[0]
        return Zero(), [_Term(g.norm, (*raveled, g.differences), g.differences.shape[:1])]
    if isinstance(g, Composed):
        with naming(g):
            chain, shape = _read_map(g.c, x)
            terms = _as_terms(g.h, Spec(shape, x.dtype))
        return Zero(), [
            term._replace(chain=chain + term.chain, listed=describe(g)) for term in terms
        ]
    if isinstance(g, Blockwise):
        return _take_blocks_apart(g, x)
    return _take_sum_apart(summands(g), x)


def _take_sum_apart(parts: tuple[Penalty, ...], x: Spec) -> tuple[Penalty, list[_Term]]:
    kept, others = keep_one(parts)
    terms = []
    for part in others:
        # Where no whole term has a prox, a piece of one may.
        if isinstance(kept, Zero):
            kept, own = _take_apart(part, x)
        else:
            own = _as_terms(part, x)
        terms += own
    return kept, terms


def _take_blocks_apart(g: Blockwise, x: Spec) -> tuple[Penalty, list[_Term]]:
    kept, terms = [], []
    for position, (part, shape) in enumerate(g._shaped(x.shape)):
        own_kept, own = _take_apart(part, Spec(shape, x.dtype))
        kept.append(own_kept)
        piece, _ = _read_map(lambda x, at=position: g._split(x)[at], x)
        terms += [term._replace(chain=piece + term.chain) for term in own]
    return g._with_parts(kept), terms


def _as_terms(h: Penalty, x: Spec) -> list[_Term]:
    """All of h as terms."""
    kept, terms = _take_apart(h, x)
    if terms and isinstance(kept, Zero):
        return terms
    if not kept.convex:
        raise ValueError(
            f"{describe(kept)} is not convex. Only one term of a sum may be nonconvex, and that "
            "one must be of x itself"
        )
    return [_Term(bind(kept, x), (), x.shape), *terms]


def _read_map(c: Operator | Callable, x: Spec) -> tuple[Chain, Shape]:
    """c made ready for a solve, and the shape of its value."""
    if not isinstance(c, Operator):
        closure = hoist(lambda x: apply_map(c, x).astype(x.dtype), x)
        return (closure,), closure.jaxpr.outvars[0].aval.shape
    if len(x.shape) > 2 or x.shape[:1] != c.shape[1:]:
        raise ValueError(f"a matrix of shape {c.shape} cannot take x of shape {x.shape}")
    return (bind(cast_floats(c, x.dtype), x),), (c.shape[0], *x.shape[1:])


def read_multipliers(g: Penalty, given: Any, x: Array) -> list | None:
    """The user's multipliers for each term, with zeros for those that have no `.of`."""
    if not isinstance(given, tuple | list):
        raise TypeError(
            "multipliers must be a tuple with an array for each `.of` term, as in "
            f"result.multipliers, not {type(given).__name__}"
        )
    names = [name for name in g.listed if name] if isinstance(g, Split) else []
    if len(given) != len(names):
        terms = ", ".join(names) or f"{describe(g)} has no `.of` term"
        raise ValueError(f"multipliers has {len(given)} arrays, but needs {len(names)}: {terms}")
    if not isinstance(g, Split):
        return None
    arrays, pieces = iter(given), []
    for name, shape in zip(g.listed, g.h.shapes, strict=True):
        own = as_floats(next(arrays), f"the multiplier of {name}") if name else np.zeros(shape)
        if own.shape != shape:
            raise ValueError(f"the multiplier of {name} needs shape {shape}, not {own.shape}")
        pieces.append(own.astype(x.dtype))
    return pieces
