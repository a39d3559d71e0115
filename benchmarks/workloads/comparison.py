"""One problem solved by the default method and by a peer."""

import warnings
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from benchmarks.timing import Timed, best_time

# A peer gets no tighter tolerance once a run has taken this long.
_PATIENCE_SECONDS = 20.0
_REPEAT_BELOW_SECONDS = 5.0


class Entry(NamedTuple):
    """`residual` is recomputed from x alone."""

    name: str
    seconds: float
    residual: float
    compile_seconds: float = 0.0
    products: int | None = None


class Comparison(NamedTuple):
    """Cases with one `workload` name enter one geometric mean, which should reach `target`."""

    workload: str
    case: str
    target: float
    tol: float
    ours: Entry
    peer: Entry
    product_share: float | None = None
    """The share of our time that its products alone would take."""


def entry(name: str, timed: Timed, residual: float, products: Any = None) -> Entry:
    products = None if products is None else int(np.sum(products))
    return Entry(name, timed.seconds, residual, timed.compile_seconds, products)


def loosest_certified(
    name: str,
    solve: Callable[[float], Any],
    residual: Callable[[Any], float],
    tol: float,
    ladder: Iterable[float],
) -> Entry:
    """Time a peer at the loosest of its own tolerances that brings our residual under `tol`."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for index, own_tol in enumerate(ladder):
            if index == 0:
                solve(1e-3)  # Numba compiles here.
            trial = best_time(lambda: solve(own_tol), budget=0)  # noqa: B023
            gave_up = trial.seconds > _PATIENCE_SECONDS or np.isinf(residual(trial.output))
            if gave_up or residual(trial.output) <= tol:
                break
        if trial.seconds < _REPEAT_BELOW_SECONDS and residual(trial.output) <= tol:
            trial = best_time(lambda: solve(own_tol))
    return entry(name, trial, residual(trial.output))


def fastest(entries: list[Entry], tol: float) -> Entry:
    """The quickest entry that is certified; if none is, the quickest."""
    for each in entries:
        print(f"    {each.name}: {each.seconds:.3g} s, residual {each.residual:.1e}", flush=True)
    return min(entries, key=lambda each: (each.residual > tol, each.seconds))


def l1_residual(x: np.ndarray, gradient: np.ndarray, lam: Any) -> float:
    """The paper's residual for an l1 penalty; over rows of x, the largest."""
    v = x - gradient
    return float(np.max(np.linalg.norm(x - v + np.clip(v, -lam, lam), axis=-1)))


def correlated_columns(
    m: int, n: int, rng: np.random.Generator, correlation: float = 0.6
) -> np.ndarray:
    """Gaussian columns, each with this correlation with the last."""
    A = rng.normal(size=(m, n))
    for j in range(1, n):
        A[:, j] = correlation * A[:, j - 1] + (1 - correlation**2) ** 0.5 * A[:, j]
    return A


def correlated_design(m: int, n: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Such columns, and the image of a sparse signal."""
    rng = np.random.default_rng(seed)
    A = correlated_columns(m, n, rng)
    support = rng.choice(n, max(2, min(m, n) // 10), replace=False)
    return A, A[:, support] @ rng.normal(size=support.size)
