"""Degenerate sparse LPs, well and badly scaled, which should be solved or given up promptly.

    python -m benchmarks.constrained.sparse_programs

Each has half as many equations as unknowns, and a planted optimum. Times include compiling.
"""

import time
import warnings
from typing import Any

import jax
import numpy as np
import scipy.sparse

import jaxprox as jp
from benchmarks.records import print_table
from jaxprox import penalties as P

SIZES = 400, 1000, 2000, 10_000


def planted(n: int, decades: float, seed: int = 0) -> tuple[Any, np.ndarray, np.ndarray, float]:
    """A, b, the cost and the optimal value. A's entries are scaled up or down by these decades."""
    rng, shape = np.random.default_rng(seed), (n // 2, n)
    A = scipy.sparse.random_array(shape, density=6 / n, rng=rng, data_sampler=rng.standard_normal)
    A = (A + scipy.sparse.eye_array(*shape)).tocsr()
    A.data *= 10 ** rng.uniform(-decades, decades, A.nnz)
    x = np.where(rng.random(n) < 0.3, rng.random(n), 0)
    reduced_cost = np.where((x == 0) & (rng.random(n) < 0.7), rng.random(n), 0)
    cost = A.T @ rng.normal(size=n // 2) + reduced_cost
    return A, A @ x, cost, float(cost @ x)


def solve(A: Any, b: np.ndarray, cost: np.ndarray) -> jp.Result:
    g = P.NonNegative() + P.Box(b, b).of(A)
    return jp.minimize(lambda x, cost: cost @ x, g, np.zeros_like(cost), args=(cost,))


def _row(n: int, decades: float) -> list:
    A, b, cost, best = planted(n, decades)
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        result = solve(A, b, cost)
    x, status = np.asarray(result.x), jp.Status(int(result.status)).name
    seconds = time.perf_counter() - start
    return [n, decades, status, seconds, cost @ x / best - 1, np.abs(A @ x - b).max()]


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    rows = [_row(n, decades) for n in SIZES for decades in (0.0, 2.0)]
    print_table(["unknowns", "decades", "status", "seconds", "error", "violation"], rows)


if __name__ == "__main__":
    main()
