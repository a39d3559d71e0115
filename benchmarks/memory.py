"""The memory that a solve needs beyond its data and its answer: `python -m benchmarks.memory`.

The figures are XLA's own analysis of the compiled program, so nothing is run.
"""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import jaxprox as jp
from benchmarks.records import print_table
from benchmarks.workloads.path_problems import words


def _matrices() -> Iterator[tuple[str, Any]]:
    for rows, columns in ((1000, 5000), (10_000, 5000), (1000, 50_000), (20_000, 400)):
        yield f"dense, {rows} x {columns}", np.zeros((rows, columns))
    yield "dense with an intercept, 1000 x 5000", jp.operators.WithIntercept(np.zeros((1000, 5000)))
    for rows, columns in ((10_000, 40_000), (100_000, 40_000), (10_000, 400_000)):
        yield f"sparse, {rows} x {columns}", words(rows, columns).A


def _solve(f: jp.Datafit) -> jax.Array:
    return jp.minimize(f, jp.penalties.L1(1.0), np.zeros(f.x_shape)).x


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    table = []
    for name, A in _matrices():
        f = jp.Datafit(jp.losses.Logistic(np.zeros(A.shape[0])), A)
        data = sum(leaf.nbytes for leaf in jax.tree.leaves(f.A))
        analysis: Any = jax.jit(_solve).lower(f).compile().memory_analysis()
        extra = analysis.temp_size_in_bytes
        table.append([name, data / 1e6, extra / 1e6, extra / data])
    print_table(["matrix", "A, MB", "the solve, MB", "copies of A"], table)


if __name__ == "__main__":
    main()
