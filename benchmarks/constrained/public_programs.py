"""Public sets of hard LPs and QPs, against PIQP.

Run with `python -m benchmarks.constrained.public_programs FOLDER`. PIQP's source distribution
has such folders under `tests/data`: `maros_meszaros`, `netlib/data` and `netlib/infeas`.
"""

import argparse
import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import piqp
import scipy.io
import scipy.sparse

import jaxprox as jp
from jaxprox import penalties as P

CLOSE = 1e-6
"""The relative error in the objective, and in a row, that makes a success false."""


class Program(NamedTuple):
    """Minimise `x Q x / 2 + q x`, with `lower <= x <= upper` and `low <= A x <= high`."""

    Q: Any
    q: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    A: Any
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def read(cls, file: Path) -> "Program":
        data = scipy.io.loadmat(file)
        q, lower, upper, b, low, high = (
            np.ravel(data[name]).astype(float) for name in ("c", "x_l", "x_u", "b", "h_l", "h_u")
        )
        A = scipy.sparse.vstack([data["A"], data["G"]]).tocsr()
        return cls(data["P"].tocsr(), q, lower, upper, A, np.r_[b, low], np.r_[b, high])

    def value(self, x: np.ndarray) -> float:
        return float(x @ self.Q @ x / 2 + self.q @ x)

    def violation(self, x: np.ndarray) -> float:
        outside = np.maximum(self.low - self.A @ x, self.A @ x - self.high)
        return float(np.max(outside / (1 + abs(self.A) @ np.abs(x)), initial=0))


def by_jaxprox(program: Program) -> jp.Result:
    def f(x: jax.Array, Q: jax.Array, q: jax.Array) -> jax.Array:
        return x @ Q @ x / 2 + q @ x

    g = P.Box(program.lower, program.upper) + P.Box(program.low, program.high).of(program.A)
    with warnings.catch_warnings(action="ignore"):
        return jp.minimize(f, g, np.zeros_like(program.q), args=(program.Q.toarray(), program.q))


def by_piqp(program: Program) -> float:
    """Its objective, or NaN unless it succeeds."""
    solver, equal = piqp.SparseSolver(), program.low == program.high
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = 1e-9
    solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = 1e-9
    Q, A, G = map(scipy.sparse.csc_matrix, (program.Q, program.A[equal], program.A[~equal]))
    bounds = program.low[~equal], program.high[~equal], program.lower, program.upper
    solver.setup(Q, program.q, A, program.low[equal], G, *bounds)
    return program.value(solver.result.x) if solver.solve() == piqp.PIQP_SOLVED else np.nan


def report(name: str, program: Program) -> str:
    """Solve one, print its line, and give its status or "FALSE"."""
    start = time.perf_counter()
    result = by_jaxprox(program)
    x, seconds = np.asarray(result.x), time.perf_counter() - start
    best, violation = by_piqp(program), program.violation(x)
    error, status = (program.value(x) - best) / max(abs(best), 1), jp.Status(int(result.status))
    is_false = (result.success and (error > CLOSE or violation > CLOSE)) or (
        status in (jp.Status.INFEASIBLE, jp.Status.UNBOUNDED) and not np.isnan(best)
    )
    verdict = "FALSE" if is_false else status.name
    print(
        f"{name:9} {program.A.shape[0]:4} x {x.size:4} {verdict:10} error {error:8.0e}, violation"
        f" {violation:.0e}, {result.stats.steps} rounds, {result.stats.inner_steps} steps,"
        f" {seconds:.0f} s with compiling",
        flush=True,
    )
    jax.clear_caches()
    return verdict


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--largest", type=int, default=400, help="the most unknowns and rows")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    programs = {file.stem: Program.read(file) for file in sorted(options.folder.glob("*.mat"))}
    verdicts = [
        report(*each) for each in programs.items() if max(each[1].A.shape) <= options.largest
    ]
    print({verdict: verdicts.count(verdict) for verdict in sorted(set(verdicts))})


if __name__ == "__main__":
    main()
