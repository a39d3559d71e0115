"""What a store of working columns offers, whether A is dense or sparse."""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox.curvature.base import Model
from jaxprox.inner.interior import ShiftedInverse
from jaxprox.numerics.vectors import number_true, put_rows, take_rows
from jaxprox.objective.metric import start_metric
from jaxprox.objective.problem import Point, Problem
from jaxprox.operators import Operator
from jaxprox.penalties import L1, FreeIntercept
from jaxprox.tracing.arrays import per_row
from jaxprox.tracing.control import by_platform, count, while_loop
from jaxprox.tracing.pytree import static

Store = TypeVar("Store")
Former: TypeAlias = Callable[[Model], tuple[ShiftedInverse, Array | int]]
"""Forms a model Hessian for interior steps, and counts the products that this takes."""

# A lasso's support is at most A's rows, and this is room for those that may join it too.
_LASSO_COLUMNS_PER_ROW, _LEAST_ROOM = 1.5, 192
# Beyond so many columns for each row, the dual is the easier problem for a dense solution.
_NEARLY_SQUARE = 1.1
# Flags are counted by products with a triangle, while they fit in a square with sides this long.
_LONGEST_SIDE = 256


class Submatrix(NamedTuple):
    """Some columns of A as an operator of a fixed size."""

    A: Operator | None = None
    """None for all of A, as it is."""
    indices: Array | None = None
    """The rows of x that go with them, padded with A's width; None for all."""
    share: Array | float = 1.0
    """What a product with them costs, over one with all of A."""
    in_whole_groups: bool = False
    """As `Rows.in_order`."""
    fits: Array | bool = True
    """Whether it holds the whole working set."""


class Direct(NamedTuple):
    """The columns that a subproblem may be solved on by factorising."""

    part: Callable[[], Submatrix]
    """Makes them, in full precision."""
    form: Former | None
    """If None, an active-set method takes the place of interior steps."""
    break_even: Array
    """The iterations that would take as long or, unless it `fits`, as long as other means."""
    fits: Array | bool = True


class Offer(NamedTuple):
    """The columns that a subproblem may be solved on."""

    fast: list[Submatrix]
    """For cheap products, the smallest first. The iteration is compiled once for each."""
    direct: Direct | None


class Stored(NamedTuple):
    """A in its own shape, but with zeros for the columns that are not stored."""

    A: "Spread"
    share: Array
    has_members: Array
    """Whether the working set is among them."""
    mask: Array

    def covers(self, x: Array) -> Array:
        """Whether x is zero outside these columns."""
        return number_true((x != 0) & ~per_row(self.mask, x)) == 0


class Units(NamedTuple):
    """Rough sizes of `A x` and of the loss's gradient, only to keep float32 in range."""

    image: Array
    slope: Array

    @classmethod
    def at(cls, problem: Problem, point: Point, scale: Array) -> "Units":
        """In the metric, both have about the problem's `scale`."""
        curvature = jnp.mean(problem.total_majorant(point.image)) / len(point.image)
        root = jnp.sqrt(jnp.where(curvature > 0, curvature, 1))
        scale = jnp.where(scale > 0, scale, 1)
        return cls(image=scale / root, slope=scale * root)


class Columns(Protocol[Store]):
    """A way to keep the working columns. The store lives from step to step, and along a path."""

    @property
    def room(self) -> int:
        """The most columns in `Offer.fast`."""

    @property
    def has_ample_room(self) -> bool:
        """Whether that is the `largest_working_set`, and not just what memory allows."""

    @property
    def direct_room(self) -> int | None:
        """The most in `Offer.direct`, if there is one."""
        return None

    @property
    def factorises_all(self) -> bool:
        """Whether `Offer.direct` is all of A."""
        return False

    def empty(self) -> Store:
        """A store with no columns."""

    def load(self, store: Store, members: Array, active: Array) -> Store:
        """A store that holds the columns of `members`, unless they are too many."""

    def stored(self, store: Store) -> Stored:
        """Those that it holds."""

    def choose(self, store: Store, members: Array) -> Store:
        """A store whose working set is `members`, which it holds, or as near that as pays."""
        return store

    def offer(self, store: Store, units: Units) -> tuple[Offer, Store]:
        """The working set for the inner solver, and the store with any copy made for that."""


class Spread(Operator):
    """The columns of `part` at these `indices`, among `width` columns that are otherwise zero."""

    part: Operator
    indices: Array
    width: int = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.part.shape[0], self.width

    def matvec(self, x: Array) -> Array:
        return self.part.matvec(take_rows(x, self.indices))

    def rmatvec(self, y: Array) -> Array:
        zeros = jnp.zeros((self.width, *y.shape[1:]), y.dtype)
        return put_rows(zeros, self.indices, self.part.rmatvec(y))


class Narrowed(Operator):
    """`unit_columns @ diag(column_rms)`, with products taken in float32.

    Columns and operands are scaled to about 1 first, so any units of the data stay in range.
    """

    unit_columns: Operator
    column_rms: Array
    units: Units

    @property
    def shape(self) -> tuple[int, int]:
        return self.unit_columns.shape

    def matvec(self, x: Array) -> Array:
        narrow = (per_row(self.column_rms / self.units.image, x) * x).astype(jnp.float32)
        return self.units.image * self.unit_columns.matvec(narrow).astype(x.dtype)

    def rmatvec(self, y: Array) -> Array:
        product = self.unit_columns.rmatvec((y * (1 / self.units.slope)).astype(jnp.float32))
        if y.ndim > 1:
            # For a batch of these, XLA's compiler for an A100 would fuse the cast in, and fail.
            product = jax.lax.optimization_barrier(product)
        return per_row(self.column_rms * self.units.slope, y) * product.astype(y.dtype)


def root_mean_squares(problem: Problem, x: Array) -> Array:
    """Each column's root mean square, and 1 for a column of zeros."""
    squares = start_metric(problem, x)[0].column_squares
    assert squares is not None
    return jnp.where(squares > 0, jnp.sqrt(squares), 1)


def largest_working_set(problem: Problem, x: Array) -> int:
    """The most columns that are likely to be needed. Shorter vectors make quicker iterations."""
    rows, width = problem.A.shape
    most = max(int(_LASSO_COLUMNS_PER_ROW * rows) * (x.size // len(x)), _LEAST_ROOM)
    return min(most, width) if _is_lasso(problem) else width


def primal_columns(problem: Problem) -> int:
    """The most in a working set that is an easier problem than the dual on all of A."""
    rows, width = problem.A.shape
    return min(
        int(rows * (_LASSO_COLUMNS_PER_ROW if _is_lasso(problem) else _NEARLY_SQUARE)), width
    )


def _is_lasso(problem: Problem) -> bool:
    penalty = problem.penalty
    return type(penalty.g if isinstance(penalty, FreeIntercept) else penalty) is L1


def positions(mask: Array, length: int) -> Array:
    """Where `mask` is true, padded with its size to this length."""
    return inverse_of(jnp.where(mask, counts_before(mask), length), length)


def inverse_of(ranks: Array, length: int) -> Array:
    """Where each number below `length` is among `ranks`; their size, if it is not."""
    places = jnp.arange(ranks.size, dtype=jnp.int32)
    return put_rows(jnp.full(length, ranks.size, jnp.int32), ranks, places)


def counts_before(mask: Array) -> Array:
    """How many earlier flags are set. On a CPU, `cumsum` takes eight kernels to say so."""
    side = math.isqrt(mask.size) + 1

    def by_cumsum() -> Array:
        return jnp.cumsum(mask, dtype=jnp.int32) - count(mask)

    def by_products() -> Array:
        square = jnp.pad(mask, (0, side**2 - mask.size)).reshape(side, side).astype(jnp.float32)
        earlier = np.tri(side, k=-1, dtype=np.float32)
        in_own_row = square @ earlier.T
        in_earlier_rows = earlier @ (in_own_row + square)[:, -1:]
        return count(in_own_row + in_earlier_rows).ravel()[: mask.size]

    return by_platform(by_products, by_cumsum) if side <= _LONGEST_SIDE else by_cumsum()


def in_strides(start: Array, stop: Array, stride: int, update: Callable, value: Array) -> Array:
    """`update(index, value)` for each index in `range(start, stop, stride)`."""

    def advance(last: tuple[Array, Array]) -> tuple[Array, Array]:
        return last[0] + stride, update(*last)

    return while_loop(lambda last: last[0] < stop, advance, (start, value))[1]


def blocks(total: Array, block: int) -> Array:
    """How many blocks of this size hold `total`."""
    return jax.lax.div(total + (block - 1), count(block))
