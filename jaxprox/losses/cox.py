"""Cox's proportional hazards model."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox.losses.base import Loss, check_vector, is_moderate
from jaxprox.tracing.arrays import Numbers, Shape, namespace, real_view, to_device
from jaxprox.tracing.control import fori_loop
from jaxprox.tracing.pytree import floats


class _Ranking(NamedTuple):
    """The samples from latest to earliest, in which order a risk set is a prefix."""

    order: Array
    inverse: Array
    first_tied: Array
    last_tied: Array


class _Risks(NamedTuple):
    """The parts of the likelihood in ranked order, each relative to its own risk set's top u."""

    gap: Array  # top - u
    decay: Array  # exp(previous top - top)
    risk: Array  # w exp(u - top)
    total: Array  # The sum of `risk` over the risk set.
    events: Array  # w event


class Cox(Loss):
    """The negative partial log-likelihood, with Breslow's rule for ties.

    `sum_i w_i event_i (log(sum_{j: time_j >= time_i} w_j e^u_j) - u_i)`, where `event` is 1 for
    an observed event and 0 for a censored time. Adding a constant to u changes nothing, so the
    model takes no intercept. Each evaluation costs O(m log m).

    Only the order of the times matters, and it is taken before they are cast: Unix times that
    float32 cannot tell apart stay distinct.
    """

    time: Numbers = floats()
    event: Numbers = floats()
    _ranking: _Ranking = dataclasses.field(init=False, repr=False)

    def __post_init__(self) -> None:
        time = real_view(self.time, "Cox's time")
        check_vector(time, "Cox's time")
        rank = _rank_on_device if isinstance(time, jax.Array) else _rank
        self._set(_ranking=rank(time))
        super().__post_init__()

    def _prepare(self) -> None:
        if self.event.shape != self.time.shape:
            raise ValueError(
                f"Cox: event has shape {self.event.shape}, but time has shape {self.time.shape}"
            )
        super()._prepare()

    def _violations(self) -> dict[str, Any]:
        rule = "event must be 1 (observed) or 0 (censored)"
        return {**super()._violations(), rule: (abs(self.event) > 0) & (abs(self.event - 1) > 0)}

    @property
    def shape(self) -> Shape:
        return self.time.shape

    def __call__(self, u: Array) -> Array:
        risks = self._risks(u)
        return jnp.sum(risks.events * (jnp.log(risks.total) + risks.gap))

    def gradient(self, u: Array) -> Array:
        risks = self._risks(u)
        return (self._expected_events(risks) - risks.events)[self._ranking.inverse]

    def curvature(self, u: Array) -> Array:
        """Each sample's expected number of events. This diagonal bounds the whole Hessian."""
        return self._expected_events(self._risks(u))[self._ranking.inverse]

    def hessian(self, u: Array) -> Callable[[Array], Array]:
        risks, ranking = self._risks(u), self._ranking
        expected = self._expected_events(risks)

        def product(v: Array) -> Array:
            v = v[ranking.order]
            mean = _running_sum(risks.risk * v, risks.decay)[ranking.last_tied] / risks.total
            return (expected * v - self._expected_events(risks, mean))[ranking.inverse]

        return product

    def _expected_events(self, risks: _Risks, marks: Array | float = 1.0) -> Array:
        """Each sample's share of the events for which it was at risk, each times its mark."""
        hazard = risks.events / risks.total * marks
        cumulative = _running_sum(hazard[::-1], jnp.roll(risks.decay, -1)[::-1])[::-1]
        return risks.risk * cumulative[self._ranking.first_tied]

    def _risks(self, u: Array) -> _Risks:
        loss, u = self._aligned(u)
        weights = jnp.ones_like(u) if loss.weights is None else loss.weights
        # Sorting alone would take a NaN for a time like any other.
        u = jnp.where(jnp.isnan(loss.time), jax.lax.stop_gradient(loss.time), u)
        order, last_tied = self._ranking.order, self._ranking.last_tied
        u, weights, event = u[order], weights[order], loss.event[order]
        absent = weights == 0
        # One shift for all would underflow every risk set that lacks the largest u.
        top = _running_top(jax.lax.stop_gradient(u), absent)[last_tied]
        dropped = absent & ~is_moderate(jnp.exp(u - top) + abs(u) + event)
        gap = jnp.where(dropped, 0, top - u)
        weights, event = jnp.where(dropped, 0, weights), jnp.where(dropped, 0, event)
        decay = jnp.exp(-jnp.diff(top, prepend=top[:1]))
        risk = weights * jnp.exp(-gap)
        total = _running_sum(risk, decay)[last_tied]
        return _Risks(gap, decay, risk, jnp.where(total == 0, 1, total), weights * event)


def _rank(time: Numbers) -> _Ranking:
    """Rank by comparisons alone, in the dtype given: negation would wrap unsigned times."""
    xp, size = namespace(time), len(time)
    order = xp.argsort(time, stable=True)[::-1]
    latest_first = time[order]
    earlier, not_later = (
        xp.searchsorted(latest_first[::-1], latest_first, side=side) for side in ("left", "right")
    )
    parts = order, xp.argsort(order), size - not_later, size - 1 - earlier
    return _Ranking(*(to_device(part, "Cox's ranks", np.int32) for part in parts))


@jax.jit
def _rank_on_device(time: Array) -> _Ranking:
    return _rank(jax.lax.stop_gradient(time))


def _running_top(u: Array, absent: Array) -> Array:
    """The running maximum of the samples present; before the first of them, their least."""
    least = jnp.min(jnp.where(absent, jnp.inf, u))
    return jax.lax.cummax(jnp.where(absent, jnp.where(jnp.all(absent), 0, least), u))


def _running_sum(values: Array, decay: Array) -> Array:
    """Solve `s[i] = values[i] + decay[i] s[i - 1]` by doubling the reach of each partial sum.

    `associative_scan` unrolls its levels and is slow to compile; `scan` over samples is slow on
    a GPU.
    """
    size = len(values)

    def double(level: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        def earlier(array: Array) -> Array:
            return jax.lax.dynamic_slice_in_dim(
                jnp.pad(array, (size, 0)), size - (1 << level), size
            )

        sums, factors = state
        return sums + factors * earlier(sums), factors * earlier(factors)

    return fori_loop(0, (size - 1).bit_length(), double, (values, decay))[0]
