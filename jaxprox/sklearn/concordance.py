"""Harrell's concordance, without forming the pairs."""

import numpy as np

from jaxprox.losses.risk_sets import rank


def concordance(outcomes: np.ndarray, risks: np.ndarray, weights: np.ndarray) -> float:
    """The share of comparable pairs in which the sample with the event has the higher risk.

    `outcomes` has the columns time, event, stratum and entry. An event is comparable with each
    sample that is then at risk in its stratum and has no event at the same time. A pair counts by
    the product of its weights, and by half if its risks are equal. Without any pair it is NaN.
    """
    time, event, strata, entry = outcomes.T
    ranking = rank(time, strata, entry)
    order, first, last = map(np.asarray, (ranking.order, ranking.first_tied, ranking.last_tied))
    event, weights = event[order], weights[order]
    ranks = np.unique(risks, return_inverse=True)[1][order]
    # The events that each sample outlives lie in one run of the ranking.
    start = np.where(event > 0, last + 1, first)
    ends = np.stack([start, np.maximum(first + np.asarray(ranking.length), start)])
    limits = np.stack([ranks, ranks + 1, np.full_like(ranks, len(ranks))])
    sums = _weight_below(ranks, weights * event, ends[:, None], limits[None])
    lower, not_higher, pairs = (sums[1] - sums[0]) @ weights
    return float(1 - (lower + not_higher) / (2 * pairs)) if pairs > 0 else np.nan


def _weight_below(
    ranks: np.ndarray, weights: np.ndarray, ends: np.ndarray, limits: np.ndarray
) -> np.ndarray:
    """The sum of `weights[:end]` where `ranks[:end] < limit`, for each end and limit.

    Each bit of an end stands for a block of positions, within which the ranks are sorted.
    """
    size, total = len(ranks), np.zeros(np.broadcast_shapes(ends.shape, limits.shape))
    for level in range(size.bit_length()):
        keys = (np.arange(size) >> level) * size + ranks
        order, blocks = np.argsort(keys), ends.astype(np.int64) >> level
        running, block = np.r_[0, np.cumsum(weights[order])], np.maximum(blocks - 1, 0)
        found = np.searchsorted(keys[order], block * size + limits)
        total += (blocks & 1) * (running[found] - running[block << level])
    return total
