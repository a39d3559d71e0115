"""From a penalty that has no prox to the `Split` that the augmented Lagrangian method takes.

Here a `Spec` may be complex. The maps that come out take and give pairs of reals in its place.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox.lagrangian.terms import Chain, Rows, Split
from jaxprox.operators import Operator
from jaxprox.operators.pairs import gives_complex, operator_on_pairs
from jaxprox.penalties import ImageTV, Penalty, Zero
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
from jaxprox.penalties.custom import checked_prox, checked_value, has_own_prox
from jaxprox.penalties.pairs import PairPenalty
from jaxprox.solve.layout import Layout
from jaxprox.solve.pairs import Jumps, for_complex, penalty_on_pairs, per_leaf
from jaxprox.tracing.arrays import (
    Shape,
    as_floats,
    as_numbers,
    cast_floats,
    holds_complex,
    is_complex,
)
from jaxprox.tracing.closures import hoist
from jaxprox.tracing.pairs import complex_dtype, from_pairs, in_width_of, paired_spec, to_pairs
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
    leafwise = [per_leaf([each] * len(layout.shapes), layout)] if each.terms else []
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
        kept=ready(kept, spec),
        h=Rows(penalties, tuple(term.shape for term in terms)),
        maps=tuple(term.chain for term in terms),
        listed=tuple(term.listed for term in terms),
        description=describe(g),
    )


def ready(g: Penalty, x: Spec) -> Penalty:
    """g, which has a prox, bound to the real x."""
    g = bind(g, x)
    if has_own_prox(g) and holds_complex(g):
        # A user's complex numbers may reach the results, and the solver's casts would hide that.
        value, nearby = jax.eval_shape(
            lambda g, x: (g(x), g.prox(x, 1.0)), in_width_of(x.dtype, g), x
        )
        checked_value(g, value)
        checked_prox(g, x, nearby)
    return g


def _take_apart(g: Penalty, x: Spec) -> tuple[Penalty, list[_Term]]:
    """The part of g to keep, and the terms that make up the rest."""
    g.check_shape(x.shape)
    if has_prox(g):
        return g, []
    if isinstance(g, PairPenalty):
        kept, terms = _take_apart(g.g, g.spec(x))
        return penalty_on_pairs(kept, g.shape), terms
    if isinstance(g, ImageTV | Jumps):
        raveled, flat = ((), x) if len(x.shape) == 1 else _read_map(jnp.ravel, x)
        chain, value = _read_map(g.differences, flat)
        return Zero(), [_term(g.norm, value)._replace(chain=raveled + chain)]
    if isinstance(g, Composed):
        with naming(g):
            chain, value = _read_map(g.c, x)
            terms = _as_terms(for_complex(g.h) if is_complex(value) else g.h, value)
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
    return [_term(kept, x), *terms]


def _term(h: Penalty, x: Spec) -> _Term:
    real = paired_spec(x)
    return _Term(ready(PairPenalty(h, x.shape) if is_complex(x) else h, real), (), real.shape)


def _read_map(c: Operator | Callable, x: Spec) -> tuple[Chain, Spec]:
    """c made ready for a solve, and what its value is like."""
    if not isinstance(c, Operator):
        return _read_function(c, x)
    if len(x.shape) > 2 or x.shape[:1] != c.shape[1:]:
        raise ValueError(f"a matrix of shape {c.shape} cannot take x of shape {x.shape}")
    shape = (c.shape[0], *x.shape[1:])
    if not is_complex(x) and not gives_complex(real := bind(cast_floats(c, x.dtype), x), x):
        return (real,), Spec(shape, x.dtype)
    return (operator_on_pairs(c, x),), Spec(shape, complex_dtype(x.dtype))


def _read_function(c: Callable, x: Spec) -> tuple[Chain, Spec]:
    values = []

    def on_reals(reals: Array) -> Array:
        value = in_width_of(
            x.dtype, apply_map(c, from_pairs(reals, x.shape) if is_complex(x) else reals)
        )
        values.append(Spec(value.shape, value.dtype))
        return to_pairs(value) if is_complex(value) else value

    return (hoist(on_reals, paired_spec(x)),), values[0]


def listed_multipliers(g: Split, rows: Array) -> tuple[Array, ...]:
    """Those of the terms that the user wrote with `.of`, each like its `c(x)`."""
    listed = zip(
        itertools.compress(g.h.penalties, g.listed), g.listed_multipliers(rows), strict=True
    )
    return tuple(from_pairs(y, h.shape) if isinstance(h, PairPenalty) else y for h, y in listed)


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
    for name, h, shape in zip(g.listed, g.h.penalties, g.h.shapes, strict=True):
        own = _read_multiplier(next(arrays), name, h, shape) if name else np.zeros(shape)
        pieces.append(own.astype(x.dtype))
    return pieces


def _read_multiplier(given: Any, term: str, h: Penalty, shape: Shape) -> Array:
    read, shape = (as_numbers, h.shape) if isinstance(h, PairPenalty) else (as_floats, shape)
    own = read(given, f"the multiplier of {term}")
    if own.shape != shape:
        raise ValueError(f"the multiplier of {term} needs shape {shape}, not {own.shape}")
    return to_pairs(own) if isinstance(h, PairPenalty) else own
