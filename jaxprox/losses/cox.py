"""Cox's proportional hazards model."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.losses.base import Loss, check_vector, is_moderate
from jaxprox.losses.late_entry import Windows, highest_at_risk
from jaxprox.losses.risk_sets import Ranking, rank, read_strata, running_max, running_sum
from jaxprox.tracing.arrays import Numbers, Shape, real_view
from jaxprox.tracing.pytree import floats, static

# The name that older pickles use.
_Ranking = Ranking


class _Risks(NamedTuple):
    """The parts of the likelihood in ranked order, each relative to its own risk set's top u."""

    gap: Array  # top - u
    decay: Array  # exp(previous top - top), and zero where a stratum opens
    risk: Array  # w exp(u - top)
    event: Array
    events: Array  # w event
    shares: Array  # The weight of each sample's logarithm: by Breslow's rule, `events`.
    gone: Array | None  # By Efron's rule, the share of the tied events that have left the set.
    top: Array
    windows: Windows | None  # With late entry, these take the place of `decay`.


class Cox(Loss):
    """The negative partial log-likelihood.

    `sum_i w_i event_i (log(sum_{j: time_j >= time_i} w_j e^u_j) - u_i)`, where `event` is 1 for
    an observed event and 0 for a censored time. Adding a constant to u changes nothing, so the
    model takes no intercept. Each evaluation costs O(m log m).

    `strata` holds a label for each sample; each stratum has its own baseline hazard, so j runs
    over the stratum of i. The formula is for `ties="breslow"`. With "efron", the k-th of d tied
    events, counted from zero, sees `1 - k / d` of their risk, and has the mean of their weights.

    With `entry`, a row is at risk over `(entry, time]`, so j runs over those with
    `entry_j < time_i <= time_j`. For covariates that change, give a subject a row for each interval
    in which they are constant, with an event in the last at most.

    Only the order of the times matters, and it is taken before they are cast: Unix times that
    float32 cannot tell apart stay distinct.
    """

    time: Numbers = floats()
    event: Numbers = floats()
    strata: Numbers = None
    ties: str = static(default="breslow")
    entry: Numbers = floats(default=None)
    _ranking: Ranking = dataclasses.field(init=False, repr=False)

    def __post_init__(self) -> None:
        time = real_view(self.time, "Cox's time")
        check_vector(time, "Cox's time")
        if self.strata is not None:
            self._set(strata=read_strata(self.strata))
            _check_one_for_each(self.strata, "strata", time)
        entry = None if self.entry is None else real_view(self.entry, "Cox's entry")
        if entry is not None:
            _check_one_for_each(entry, "entry", time)
        self._set(_ranking=rank(time, self.strata, entry))
        super().__post_init__()

    def _prepare(self) -> None:
        _check_one_for_each(self.event, "event", self.time)
        if self.ties not in ("breslow", "efron"):
            raise ValueError(f"Cox: ties must be 'breslow' or 'efron', not {self.ties!r}")
        super()._prepare()

    def _violations(self) -> dict[str, Any]:
        rule = "event must be 1 (observed) or 0 (censored)"
        rules = {rule: (abs(self.event) > 0) & (abs(self.event - 1) > 0)}
        if self.strata is not None:
            rules["strata must not be NaN"] = self.strata != self.strata
        if (length := self._ranking.length) is not None:
            # By the ranks, since a cast may have made an entry equal to its time.
            never = (length == 0)[self._ranking.inverse]
            known = (self.entry == self.entry) & (self.time == self.time)
            present = True if self.weights is None else self.weights != 0
            rules["entry must be before time"] = never & known & present
        return {**super()._violations(), **rules}

    @property
    def shape(self) -> Shape:
        return self.time.shape

    def __call__(self, u: Array) -> Array:
        risks = self._risks(u)
        return jnp.sum(risks.shares * jnp.log(self._total(risks)) + risks.events * risks.gap)

    def gradient(self, u: Array) -> Array:
        risks = self._risks(u)
        expected = self._spread(risks, risks.shares / self._total(risks))
        return (expected - risks.events)[self._ranking.inverse]

    def curvature(self, u: Array) -> Array:
        """Each sample's expected number of events. This diagonal bounds the whole Hessian."""
        risks = self._risks(u)
        return self._spread(risks, risks.shares / self._total(risks))[self._ranking.inverse]

    def hessian(self, u: Array) -> Callable[[Array], Array]:
        risks, ranking = self._risks(u), self._ranking
        total = self._total(risks)
        hazard = risks.shares / total
        expected = self._spread(risks, hazard)

        def product(v: Array) -> Array:
            v = v[ranking.order]
            mean = self._gather(risks, v) / total
            return (expected * v - self._spread(risks, hazard * mean))[ranking.inverse]

        return product

    def _total(self, risks: _Risks) -> Array:
        """The risk in each sample's risk set; one if that is empty."""
        total = self._gather(risks, jnp.ones_like(risks.risk))
        return jnp.where(total == 0, 1, total)

    def _gather(self, risks: _Risks, v: Array) -> Array:
        """The sum of the risks times v over each sample's risk set."""
        values = risks.risk * v
        if risks.windows is None:
            sums = running_sum(values, risks.decay)[self._ranking.last_tied]
        else:
            sums = risks.windows.gather(v)
        if risks.gone is None:
            return sums
        return sums - risks.gone * self._sum_of_tied(risks.event * values)

    def _spread(self, risks: _Risks, hazard: Array) -> Array:
        """Each sample's risk, times the sum of `hazard` over the risk sets that hold it."""
        missed = 0 if risks.gone is None else risks.event * self._sum_of_tied(risks.gone * hazard)
        if risks.windows is not None:
            return risks.windows.spread(hazard) - risks.risk * missed
        later_decay = jnp.roll(risks.decay, -1)
        sums = running_sum(hazard[::-1], later_decay[::-1])[::-1][self._ranking.first_tied]
        return risks.risk * (sums - missed)

    def _running_sum_of_tied(self, values: Array) -> Array:
        first = self._ranking.first_tied
        return running_sum(
            values, (first < jnp.arange(len(first), dtype=first.dtype)).astype(values.dtype)
        )

    def _sum_of_tied(self, values: Array) -> Array:
        return self._running_sum_of_tied(values)[self._ranking.last_tied]

    def _risks(self, u: Array) -> _Risks:
        loss, u = self._aligned(u)
        weights = jnp.ones_like(u) if loss.weights is None else loss.weights
        # Sorting alone would take a NaN for a time like any other.
        for times in jax.tree.leaves((loss.time, loss.entry)):
            u = jnp.where(jnp.isnan(times), jax.lax.stop_gradient(times), u)
        order, opens = self._ranking.order, self._ranking.opens_stratum
        u, weights, event = u[order], weights[order], loss.event[order]
        absent = weights == 0
        # One shift for all would underflow every risk set that lacks the largest u.
        top = _top(jax.lax.stop_gradient(u), absent, self._ranking)
        dropped = absent & ~is_moderate(jnp.exp(u - top) + abs(u) + event)
        gap = jnp.where(dropped, 0, top - u)
        weights, event = jnp.where(dropped, 0, weights), jnp.where(dropped, 0, event)
        decay = jnp.exp(-jnp.diff(top, prepend=top[:1]))
        decay = decay if opens is None else jnp.where(opens, 0, decay)
        events = weights * event
        shares, gone = self._efron(events) if self.ties == "efron" else (events, None)
        windows = None
        if loss.entry is not None:
            windows = Windows.of(self._ranking, jnp.where(dropped, top, u), weights, top)
        risk = weights * jnp.exp(-gap)
        return _Risks(gap, decay, risk, event, events, shares, gone, top, windows)

    def _efron(self, events: Array) -> tuple[Array, Array]:
        """The `shares` and `gone` of `_Risks`."""
        counted = (events > 0).astype(events.dtype)
        so_far = self._running_sum_of_tied(counted)
        tied = jnp.maximum(so_far[self._ranking.last_tied], 1)
        return counted * self._sum_of_tied(events) / tied, counted * (so_far - 1) / tied


def _check_one_for_each(array: Array, name: str, time: Numbers) -> None:
    if array.shape != time.shape:
        raise ValueError(f"Cox: {name} has shape {array.shape}, but time has shape {time.shape}")


def _top(u: Array, absent: Array, ranking: Ranking) -> Array:
    """The largest u of the samples present in each risk set; without any, the least of all."""
    least = jnp.where(jnp.all(absent), 0, jnp.min(jnp.where(absent, jnp.inf, u)))
    u = jnp.where(absent, least, u)
    if ranking.length is not None:
        return highest_at_risk(ranking, u, least)
    return running_max(u, ranking.opens_stratum)[ranking.last_tied]


def log_hazards(loss: Cox, u: Array) -> Array:
    """The logarithm of what each sample adds to Breslow's estimate of the baseline hazard."""
    breslow = loss._replace(ties="breslow")
    risks = breslow._risks(u)
    return (jnp.log(risks.events / breslow._total(risks)) - risks.top)[loss._ranking.inverse]
