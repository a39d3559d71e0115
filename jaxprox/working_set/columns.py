"""What a store of working columns offers, whether A is dense or sparse."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, Self, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxprox.operators import Operator
from jaxprox.tracing.arrays import per_row
from jaxprox.tracing.pytree import static

Store = TypeVar("Store")

# With this power the top sizes are about 1.4 apart, and the bottom ones about 4.
_LADDER_POWER = 1.7
# Sizes closer than this would save less time than they take to compile.
_LEAST_RATIO = 1.3


class Part(NamedTuple):
    """Some columns of A as an operator of a fixed size."""

    A: Operator | None = None
    """None for all of A, as it is."""
    indices: Array | None = None
    """The rows of x that go with them, padded with A's width; None for all."""
    share: Array | float = 1.0
    """What a product with them costs, over one with all of A."""


class Option(NamedTuple):
    """A part to work on, made only if it is needed."""

    fits: Array
    make: Callable[[], Part]


class Stored(NamedTuple):
    """A in its own shape, but with zeros for the columns that are not stored."""

    A: Operator
    indices: Array
    """Those that are, padded with A's width."""
    share: Array
    has_members: Array
    """Whether the working set is among them."""


class Units(NamedTuple):
    """Rough sizes of `A x` and of the loss's gradient, only to keep float32 in range."""

    image: Array
    slope: Array


class Columns(Protocol[Store]):
    """A way to keep the working columns. The store lives from step to step, and along a path."""

    def empty(self) -> Store:
        """A store with no columns."""

    def load(self, store: Store, members: Array, active: Array) -> Store:
        """A store that holds the columns of `members`, unless they are too many."""
        return store

    def beats_a_pass(self, store: Store, members: Array) -> Array:
        """Whether `load` would hold these, and their gradient then cost less than all of A's."""
        return jnp.array(False)

    def choose(self, store: Store, members: Array) -> Store:
        """A store whose working set is `members`, which it holds, or as near that as pays."""
        return store

    def fast_options(self, store: Store, units: Units) -> list[Option]:
        """The working set for cheap products, from the smallest size up.

        Shapes are fixed under `jit`, so each size has its own copy of the iteration that uses it.
        """

    def in_finer_sizes(self) -> Self:
        """This store with more `fast_options`, which are quicker to run and slower to compile."""
        return self

    @property
    def exact_size(self) -> int | None:
        """The most columns that `exact_option` takes, if that is fewer than all."""
        return None

    def exact_option(self, store: Store) -> Option | None:
        """The working set as a dense matrix in full precision, to factorise."""
        return None

    def stored(self, store: Store) -> "Stored | None":
        """The stored columns, if they are kept in full precision."""
        return None


class Spread(Operator):
    """The columns of `part` at these `indices`, among `width` columns that are otherwise zero."""

    part: Operator
    indices: Array
    width: int = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.part.shape[0], self.width

    def matvec(self, x: Array) -> Array:
        return self.part.matvec(x.at[self.indices].get(mode="fill", fill_value=0))

    def rmatvec(self, y: Array) -> Array:
        zeros = jnp.zeros((self.width, *y.shape[1:]), y.dtype)
        return zeros.at[self.indices].set(self.part.rmatvec(y), mode="drop")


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
        return per_row(self.column_rms * self.units.slope, y) * product.astype(y.dtype)


def root_mean_squares(column_squares: Array) -> Array:
    """Each column's root mean square, and 1 for a column of zeros."""
    return jnp.where(column_squares > 0, jnp.sqrt(column_squares), 1)


def positions(mask: Array, length: int) -> Array:
    """Where `mask` is true, padded with its size to this length."""
    ranks = jnp.where(mask, jnp.cumsum(mask, dtype=jnp.int32) - 1, length)
    places = jnp.arange(mask.size, dtype=jnp.int32)
    return jnp.full(length, mask.size, jnp.int32).at[ranks].set(places, mode="drop")


def blocks(total: Array, block: int) -> Array:
    """How many blocks of this size hold `total`."""
    return (total + block - 1) // block


def size_ladder(largest: int, smallest: int, most: int) -> list[int]:
    """At most `most` sizes up to `largest`: closest at the top, where padding costs the most."""
    sizes = [largest]
    for rung in range(1, most):
        size = round(largest * (smallest / largest) ** ((rung / (most - 1)) ** _LADDER_POWER))
        if _LEAST_RATIO * size <= sizes[-1]:
            sizes.append(size)
    return sizes[::-1]
