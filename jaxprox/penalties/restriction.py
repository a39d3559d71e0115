"""x and the penalty on some of x's rows, the others being zero."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.numerics.vectors import put_rows, ratio, take_rows
from jaxprox.penalties import L21, BoundedL1, Box, Custom, FreeIntercept, GroupL2, Penalty, Zero
from jaxprox.penalties.pairs import PairPenalty
from jaxprox.penalties.partitions import Consecutive, Labelled
from jaxprox.penalties.separable import Coordinatewise
from jaxprox.tracing.arrays import ArraySpec, Numbers, Shape, per_row
from jaxprox.tracing.pairs import pair_means, paired_shape, twice
from jaxprox.tracing.pytree import is_built_in, nodes, static

# A step this much too short for some of a group costs less than solving for an uneven one.
_NEARLY_EVEN = 2


class Rows(NamedTuple):
    """Distinct rows of an x of this `shape`. An index past the last row is padding."""

    indices: Array
    shape: Shape
    in_order: bool = False
    """Whether they rise, and hold whole runs of `run_length` rows."""

    def take(self, array: Numbers, padding: float = 0) -> Array:
        """These rows of an array that broadcasts to x."""
        return take_rows(jnp.broadcast_to(array, self.shape), self.indices, padding)

    def put(self, part: Array, whole: Array) -> Array:
        """`whole`, with `part` in these rows."""
        return put_rows(whole, self.indices, part)


def separates(penalty: Penalty) -> bool:
    """Whether the penalty is a sum over coordinates or groups, as a working set needs."""
    if isinstance(penalty, FreeIntercept):
        return separates(penalty.g)
    if isinstance(penalty, PairPenalty):
        return is_transparent(penalty) and separates(penalty.g)
    return penalty.separable or isinstance(penalty, GroupL2 | L21)


def run_length(penalty: Penalty, x: ArraySpec) -> int:
    """How many consecutive rows of x the penalty keeps or drops together, if that is fixed."""
    if isinstance(penalty, FreeIntercept):
        return run_length(penalty.g, x)
    if isinstance(penalty, PairPenalty):
        return 2 * run_length(penalty.g, x)
    is_regular = type(penalty) is GroupL2 and isinstance(penalty.groups, Consecutive)
    return penalty.groups.size if is_regular and x.ndim == 1 else 1  # type: ignore[attr-defined]


def is_transparent(penalty: Penalty) -> bool:
    """Whether the penalty is ours throughout, and so is known to be made of its fields alone."""
    return is_built_in(penalty) and not any(isinstance(part, Custom) for part in nodes(penalty))


def evened(penalty: Penalty, metric: Array) -> Array:
    """`metric`, made even within each group where it nearly is: the prox then has a closed form."""
    match penalty:
        case FreeIntercept():
            return metric.at[:-1].set(evened(penalty.g, metric[:-1]))
        case ExceptFreeRows():
            return penalty.choose(metric, evened(penalty.g, penalty.choose(0, metric)))
        case PairPenalty() if metric.ndim and penalty.shape:
            return twice(evened(penalty.g, pair_means(metric)))
        case GroupL2() | L21():
            groups = (
                penalty.groups if isinstance(penalty, GroupL2) else Consecutive(metric.shape[1])
            )
            arranged = groups.arrange(metric)
            highest = groups.spread(groups.max(arranged))
            return jnp.where(highest <= _NEARLY_EVEN * arranged, highest, arranged).reshape(
                metric.shape
            )
    return metric


def restrict(penalty: Penalty, rows: Rows) -> Penalty:
    """The penalty on `rows`, up to a constant. Its prox costs in proportion to their number.

    A user's own penalty, even a subclass of one of ours, is applied to the whole of x.
    """
    return (gather if is_transparent(penalty) else _embed)(penalty, rows)


def _embed(penalty: Penalty, rows: Rows) -> Penalty:
    return _Embedded(penalty, rows.indices, rows.shape)


gather = functools.singledispatch(_embed)
"""`restrict` for the built-in penalties. A kind whose fields are like x registers here."""


@gather.register
def _(penalty: Zero, rows: Rows) -> Penalty:
    return penalty


@gather.register
def _(penalty: Coordinatewise, rows: Rows) -> Penalty:
    return jax.tree.map(lambda field: rows.take(field) if field.ndim else field, penalty)


@gather.register
def _(penalty: Box | BoundedL1, rows: Rows) -> Penalty:
    # One bound padded with zero could cross the other, if that stayed a number.
    lower, upper = jnp.broadcast_arrays(penalty.lower, penalty.upper)
    return gather.dispatch(Coordinatewise)(penalty._replace(lower=lower, upper=upper), rows)


@gather.register
def _(penalty: L21, rows: Rows) -> Penalty:
    lam = penalty.lam
    return penalty._replace(lam=rows._replace(shape=lam.shape).take(lam) if lam.ndim else lam)


@gather.register
def _(penalty: GroupL2, rows: Rows) -> Penalty:
    groups, lam = penalty.groups, penalty.lam
    if rows.in_order:
        ids = rows.indices[:: groups.size] // groups.size
        return penalty._replace(lam=jnp.take(lam, ids, fill_value=0) if lam.ndim else lam)
    positions = jnp.arange(math.prod(rows.shape), dtype=jnp.int32)
    ids = positions // groups.size if isinstance(groups, Consecutive) else groups.index
    # Padding is a group of its own.
    ids = rows.take(ids.reshape(rows.shape), padding=positions.size).ravel()
    # A group's new id is the place of one of its entries, which is where its weight goes too.
    places = (
        jnp.zeros(positions.size + 1, jnp.int32).at[ids].max(jnp.arange(ids.size, dtype=jnp.int32))
    )
    return penalty._replace(
        groups=Labelled(places[ids]), lam=jnp.take(lam, ids, fill_value=0) if lam.ndim else lam
    )


@gather.register
def _(penalty: FreeIntercept, rows: Rows) -> Penalty:
    # To the inner penalty, whose x is a row shorter, the intercept is padding.
    last = rows.shape[0] - 1
    inner = restrict(penalty.g, rows._replace(shape=(last, *rows.shape[1:])))
    return ExceptFreeRows(inner, rows.indices == last)


@gather.register
def _(penalty: PairPenalty, rows: Rows) -> Penalty:
    def on(numbers: Array, in_order: bool) -> PairPenalty:
        inner = gather(penalty.g, Rows(numbers, penalty.shape, in_order))
        return PairPenalty(inner, (len(numbers), *penalty.shape[1:]))

    numbers, height = rows.indices // 2, penalty.shape[0]
    if rows.in_order:
        return on(numbers[::2], run_length(penalty.g, jax.ShapeDtypeStruct(rows.shape, float)) > 1)
    # A number goes where one of its parts is. The other may be missing.
    places = jnp.arange(len(numbers), dtype=numbers.dtype)
    homes = jnp.zeros(height + 1, places.dtype).at[numbers].max(places, mode="drop")
    homes = jnp.where(numbers < height, take_rows(homes, numbers), places)
    pairs = on(jnp.where(homes == places, numbers, height), False)
    return _SomeParts(pairs, 2 * homes + rows.indices % 2, paired_shape(pairs.shape))


class ExceptFreeRows(Penalty):
    """g on all but the `free` rows."""

    g: Penalty
    free: Array

    def choose(self, if_free: Numbers, otherwise: Array) -> Array:
        return jnp.where(per_row(self.free, otherwise), if_free, otherwise)

    def __call__(self, x: Array) -> Array:
        return self.g.finite_value(self.choose(0, x))

    def prox(self, v: Array, step: Numbers = 1.0) -> Array:
        return self.choose(v, self.g.prox(self.choose(0, v), step))

    def prox_jacobian(self, v: Array, step: Numbers = 1.0) -> Callable[[Array], Array]:
        jacobian = self.g.prox_jacobian(self.choose(0, v), step)
        return lambda tangent: self.choose(tangent, jacobian(self.choose(0, tangent)))

    @property
    def separable(self) -> bool:
        return self.g.separable

    def pool(self, metric: Array) -> Array:
        return self.g.pool(metric)


class _Embedded(Penalty):
    """g, applied to some rows among zeros."""

    g: Penalty
    indices: Array
    shape: Shape = static()

    def _whole(self, part: Array, rest: float) -> Array:
        return Rows(self.indices, self.shape).put(part, jnp.full(self.shape, rest, part.dtype))

    def __call__(self, x: Array) -> Array:
        return self.g.finite_value(self._whole(x, 0))

    def prox(self, v: Array, step: Numbers = 1.0) -> Array:
        steps = self._steps(step * jnp.ones_like(v.real))
        return Rows(self.indices, self.shape).take(self.g.prox(self._whole(v, 0), steps))

    def _steps(self, steps: Array) -> Array:
        return self._whole(steps, 1)

    @property
    def separable(self) -> bool:
        return self.g.separable

    def pool(self, metric: Array) -> Array:
        return metric


class _SomeParts(_Embedded):
    """The same for a g on pairs, where a part that is missing takes the step of the other."""

    def _steps(self, steps: Array) -> Array:
        present = self._whole(jnp.ones_like(steps), 0)
        return twice(ratio(pair_means(self._whole(steps, 0)), pair_means(present), otherwise=1))

    def pool(self, metric: Array) -> Array:
        return Rows(self.indices, self.shape).take(self._steps(metric))
