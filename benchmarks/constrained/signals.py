"""Trend filters, isotonic fits and quantile regressions, beside Clarabel and HiGHS.

    python -m benchmarks.constrained.signals [--largest 100000]

An *error* is the objective at x over the best that either side found, less one. Clarabel's time
is the one that it reports, so CVXPY's is left out. So is our compiling. HiGHS solves the quantile
regressions, by simplex or interior steps, whichever is quicker. A peer that fails gets NaN.
"""

import argparse
import contextlib
import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from scipy.optimize import linprog

import jaxprox as jp
from benchmarks.records import print_table
from benchmarks.timing import Compiled, Timed, best_time
from jaxprox import penalties as P

SIZES = 1000, 10_000, 100_000
_PEER_SECONDS = 20.0


def signal(n: int, seed: int = 0) -> np.ndarray:
    """Seven straight pieces, and noise."""
    rng = np.random.default_rng(seed)
    trend = np.interp(np.linspace(0, 7, n), np.arange(8), 3 * rng.normal(size=8))
    return trend + rng.normal(size=n)


def largest_lam(y: np.ndarray, order: int) -> float:
    """Beyond this, the fit is one polynomial."""
    places = np.linspace(-1, 1, len(y))
    sums = y - np.polyval(np.polyfit(places, y, order - 1), places)
    for _ in range(order):
        sums = np.cumsum(sums)
    return float(np.abs(sums).max())


def trend_filter(order: int, y: Any, lam: Any) -> jp.Result:
    """Of order 1, it is the isotonic fit."""
    h = P.L1(lam) if order > 1 else P.NonNegative()
    g = h.of(lambda x: jnp.diff(x, order))
    return jp.minimize(lambda x: jnp.sum((x - y) ** 2) / 2, g, jnp.zeros_like(y))


def _quantile(A: Any, y: Any, lam: Any) -> jp.Result:
    g = P.L1(lam) + P.Pinball(0.5).of(lambda x: y - A @ x)
    return jp.minimize(None, g, jnp.zeros(A.shape[1]))


def _row(name: str, ours: Timed, peer: Timed, objective: Callable) -> list:
    result = ours.output
    values = np.array([objective(np.asarray(x)) for x in (result.x, peer.output)])
    own, theirs = values / np.nanmin(values) - 1
    status, steps = jp.Status(int(result.status)).name, int(result.stats.inner_steps)
    ratio = peer.seconds / ours.seconds
    return [name, status, steps, ours.seconds, own, peer.seconds, theirs, ratio]


def _signal_row(solve: Compiled, y: np.ndarray, order: int, lam: float) -> list:
    x = cp.Variable(len(y))
    cost = cp.sum_squares(x - y) / 2 + (lam * cp.norm1(cp.diff(x, order)) if order > 1 else 0)
    model = cp.Problem(cp.Minimize(cost), [] if order > 1 else [cp.diff(x) >= 0])
    peer = Timed(np.full_like(y, np.nan), np.nan)
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(cp.SolverError):
        model.solve(cp.CLARABEL, time_limit=_PEER_SECONDS)
        if x.value is not None:
            peer = Timed(x.value, model.solver_stats.solve_time or np.nan)

    def objective(x: np.ndarray) -> float:
        return np.sum((x - y) ** 2) / 2 + lam * np.abs(np.diff(x, order)).sum()

    name = (
        f"order {order}, n = {len(y)}, lam = {lam:.0e}" if order > 1 else f"isotonic, n = {len(y)}"
    )
    return _row(name, solve.time(y, lam, budget=0.5), peer, objective)


def _signals(n: int) -> Iterator[list]:
    y = signal(n)
    for order in (1, 2, 3):
        solve = Compiled(functools.partial(trend_filter, order))
        for lam in np.geomspace(1, largest_lam(y, order), 4) if order > 1 else [0]:
            yield _signal_row(solve, y, order, float(lam))


def _median_row(rows: int, columns: int, lam: float) -> list:
    rng = np.random.default_rng(0)
    A = rng.normal(size=(rows, columns))
    y = A[:, :10].sum(axis=1) + rng.standard_t(3, rows)
    identity = scipy.sparse.eye_array(rows)
    equations = scipy.sparse.hstack([A, -A, identity, -identity]).tocsc()
    cost = np.repeat([lam, 0.5], [2 * columns, 2 * rows])

    def by_highs(method: str) -> np.ndarray:
        parts = linprog(cost, A_eq=equations, b_eq=y, method=method).x
        return parts[:columns] - parts[columns : 2 * columns]

    runs = [best_time(functools.partial(by_highs, each), 0) for each in ("highs-ds", "highs-ipm")]
    return _row(
        f"median, {rows} x {columns}",
        Compiled(_quantile).time(A, y, lam),
        min(runs, key=lambda run: run.seconds),
        lambda x: lam * np.abs(x).sum() + np.abs(y - A @ x).sum() / 2,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--largest", type=int, default=max(SIZES), help="the longest signal")
    largest = parser.parse_args().largest
    jax.config.update("jax_enable_x64", True)
    rows = [_median_row(*case) for case in ((5000, 50, 1.0), (300, 1000, 10.0), (300, 1100, 10.0))]
    rows += [row for n in SIZES if n <= largest for row in _signals(n)]
    header = ["problem", "status", "steps", "seconds", "error", "peer, s", "its error", "ratio"]
    print_table(header, rows)


if __name__ == "__main__":
    main()
