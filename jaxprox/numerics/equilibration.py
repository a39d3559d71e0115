"""The diagonal metric in which a symmetric map's rows have unit norm, from a few products."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.numerics.vectors import LinearMap, epsilon, probe, ratio, sums
from jaxprox.tracing.control import count, fori_loop, select, while_loop

# The products in a round; later rounds average out their noise.
_PROBES = 4
# The first estimate has nothing to start from, and these rounds span rows about 1e6 apart.
_MOST_ROUNDS = 6
# An estimate is settled once a round changes no entry by more than this factor, as noise alone may.
_SETTLED = 5
# The most that a row's estimated norm exceeds the true one by chance.
_ROW_NOISE = 3
# The map has changed if an entry of a product has, by this share of itself plus that of its row.
_CHANGE, _CHANGE_OF_ROW = 0.5, 0.15


class Sample(NamedTuple):
    """An estimate, with one of the products that it came from."""

    estimate: Array
    """The diagonal, before vanishing entries are filled in."""
    vector: Array
    product: Array
    repeated: Array
    """Whether the latest map gave this product to within rounding, and so is likely the same."""

    @classmethod
    def blank(cls, x: Array) -> "Sample":
        zeros = jnp.zeros_like(x)
        return cls(zeros, zeros, zeros, jnp.array(False))


class _State(NamedTuple):
    diagonal: Array
    sample: Sample
    round: Array
    """-1 is the check whether the map has changed."""
    products: Array
    running: Array


def equilibrate(
    linear_map: LinearMap,
    diagonal: Array,
    sample: Sample,
    positive: Callable[[Array], Array],
    step: Array,
    active: Array,
) -> tuple[Array, Sample, Array]:
    """The next diagonal and sample, and the products spent, at the `step`-th of a sequence of maps.

    A map that still gives the sample's product keeps its diagonal. `positive` fills in entries
    that vanish. NaN in a product comes out as NaN in the diagonal.
    """
    first, no = step == 0, jnp.array(False)

    def advance(state: _State) -> _State:
        checking, unit = state.round < 0, jax.lax.rsqrt(state.diagonal)

        def add(draw: Array, carry: tuple) -> tuple:
            signs = probe((step * _MOST_ROUNDS + state.round) * _PROBES + draw, unit)
            vector = jnp.where(checking, sample.vector, unit * signs)
            product = linear_map(vector)
            return carry[0] + (unit * product) ** 2, carry[1] + signs**2, vector, product

        draws, zeros = count(jnp.where(checking, 1, _PROBES)), (jnp.zeros_like(unit),) * 4
        squares, weights, vector, product = fori_loop(count(), draws, add, zeros)
        # Over the probes' own squares, a row with one large entry has no noise at all.
        in_common = first & (state.round == 0)
        estimate = state.diagonal * _correction(squares / weights, in_common)

        row = sample.estimate * jnp.abs(sample.vector)
        allowed = _CHANGE * jnp.abs(sample.product) + _CHANGE_OF_ROW * row
        drift = jnp.abs(product - sample.product)
        kept = sample._replace(repeated=jnp.all(drift <= epsilon(unit) ** 0.5 * allowed))
        found = select(checking, kept, Sample(estimate, vector, product, no))

        refined = jnp.where(checking | jnp.isfinite(squares), positive(found.estimate), jnp.nan)
        moved = (refined > _SETTLED * state.diagonal) | (_SETTLED * refined < state.diagonal)
        unsettled = (in_common | jnp.any(moved)) & (state.round < _MOST_ROUNDS - 1)
        return _State(
            diagonal=refined,
            sample=found,
            round=state.round + 1,
            products=state.products + draws,
            running=jnp.where(checking, ~jnp.all(drift <= allowed), unsettled),
        )

    start = _State(diagonal, sample, count(jnp.where(first, 0, -1)), count(), active)
    end = while_loop(lambda state: state.running, advance, start)
    return end.diagonal, end.sample, end.products


def _correction(squares: Array, in_common: Array) -> Array:
    """The factor for rows with these squared norms. One `in_common` brings in no noise."""
    seen = (squares > 0) & jnp.isfinite(squares)
    logs, number = sums(jnp.log(jnp.where(seen, squares, 1)), seen.astype(squares.dtype))
    # Small changes are averaged against the probes' noise; large ones are followed at once.
    own = jnp.sqrt(jnp.minimum((1 + squares) / 2, _ROW_NOISE**2 * squares))
    return jnp.where(in_common, jnp.exp(ratio(logs, number) / 2), own)
