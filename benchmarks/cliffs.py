"""Sizes on both sides of each threshold in the choice of parts: `python -m benchmarks.cliffs`.

Each solve starts from zero and ends by the default rule. The lams give supports from a few columns
to as many as there are rows. Neighbouring sizes should take about the same time.
"""

import argparse
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse

import jaxprox as jp
from benchmarks.records import print_table
from benchmarks.timing import Compiled
from benchmarks.workloads.comparison import correlated_columns

GROUP = 4
# Rows, and the most columns on the near side of a threshold.
THRESHOLDS = (300, 64), (300, 128), (200, 256), (400, 400), (1200, 1024)
CORRELATIONS = 0.0, 0.9, 0.999
SHARES_OF_LAMBDA_MAX = 0.5, 1e-2, 1e-4
KINDS = "lasso", "logistic", "groups", "sparse"

_solve = Compiled(lambda f, g: jp.minimize(f, g, np.zeros(f.x_shape)))


class Run(NamedTuple):
    seconds: float
    support: int
    success: bool


def _run(kind: str, A: np.ndarray, y: np.ndarray, share: float) -> Run:
    loss = jp.losses.Logistic(1.0 * (y > 0)) if kind == "logistic" else jp.losses.Squared(y)
    g = jp.penalties.GroupL2(1.0, GROUP) if kind == "groups" else jp.penalties.L1(1.0)
    top = g.lambda_max(np.asarray(loss.gradient(0 * y)) @ A)
    f = jp.Datafit(loss, scipy.sparse.csr_array(A) if kind == "sparse" else A)
    timed = _solve.time(f, g.scaled(share * top), budget=0.1)
    return Run(timed.seconds, int(np.count_nonzero(timed.output.x)), bool(timed.output.success))


def pairs(kind: str, rows: int, columns: int, seed: int) -> Iterator[list[Any]]:
    """A row of the table for each correlation and lam."""
    for correlation, share in itertools.product(CORRELATIONS, SHARES_OF_LAMBDA_MAX):
        rng = np.random.default_rng(seed)
        kept = np.ones((rows, 1), bool)
        if kind == "sparse":
            kept = np.repeat(rng.random((rows, columns // 16 + 1)) < 0.2, 16, axis=1)
        A = correlated_columns(rows, columns + GROUP, rng, correlation) * kept[:, : columns + GROUP]
        clean = A[:, : columns : columns // 10].sum(axis=1)
        y = clean + clean.std() / 3 * rng.normal(size=rows)
        near, far = (_run(kind, A[:, :size], y, share) for size in (columns, columns + GROUP))
        ratio = max(near.seconds, far.seconds) / min(near.seconds, far.seconds)
        case = [kind, f"{rows} x {columns}", correlation, share, near.support]
        yield [*case, near.seconds, far.seconds, ratio, near.success and far.success]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    header = ["kind", "shape", "correlation", "lam", "support", "s", "with 4 more columns, s"]
    for kind, (rows, columns) in itertools.product(options.kinds, THRESHOLDS):
        if kind != "sparse" or columns <= 256:
            table = list(pairs(kind, rows, columns, options.seed))
            print_table([*header, "ratio", "converged"], table)


if __name__ == "__main__":
    main()
