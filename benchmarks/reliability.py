"""Solve many random problems with the default method, and check every claim of success.

Run with `python -m benchmarks.reliability`.
"""

import argparse
import collections
import multiprocessing
import os
import warnings
from typing import NamedTuple

import jax
import numpy as np

import jaxprox as jp
from benchmarks.random_problems import Kind, draw, kinds

SHORTFALL = {"float64": 1e-7, "float32": 1e-3}
"""A success is false if there is no minimiser, or another optimiser gains more than this share."""


class Outcome(NamedTuple):
    status: jp.Status
    well_posed: bool
    false_success: bool
    shortfall: float
    steps: int


def check(kind: Kind, seed: int) -> Outcome:
    """Solve one problem under the default rule, and try to improve on the answer."""
    problem = draw(kind, seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jp.ConvergenceWarning)
        result = jp.minimize(*problem.parts())
    status, shortfall = jp.Status(int(result.status)), problem.shortfall(np.asarray(result.x))
    is_solved = shortfall <= SHORTFALL[kind.dtype] and problem.has_minimum
    false_success = status == jp.Status.CONVERGED and not is_solved
    return Outcome(status, problem.well_posed, false_success, shortfall, int(result.stats.steps))


def check_kind(kind: Kind, seeds: range) -> list[Outcome]:
    """Problems that share one compiled program. Any failure is printed with its seed."""
    jax.config.update("jax_enable_x64", True)
    outcomes = [check(kind, seed) for seed in seeds]
    jax.clear_caches()
    print(tuple(kind), flush=True)
    for seed, found in zip(seeds, outcomes, strict=True):
        if found.false_success or (found.well_posed and found.status != jp.Status.CONVERGED):
            ending = f"{found.status.name} after {found.steps} steps, {found.shortfall:.1e} short"
            print(f"    {tuple(kind)}, seed {seed}: {ending}", flush=True)
    return outcomes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kinds", type=int, default=70, help="each compiles once")
    parser.add_argument("--each", type=int, default=150, help="problems of each kind")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=2, help="processes")
    parser.add_argument("--empty-level", action="store_true", help="add a level of zeros")
    parser.add_argument("--complex", action="store_true", help="complex data and unknowns")
    options = parser.parse_args()
    drawn, each = kinds(options.kinds, options.seed, options.complex), options.each
    drawn = [kind._replace(empty_level=options.empty_level) for kind in drawn]
    firsts = [(options.seed * len(drawn) + index) * each for index in range(len(drawn))]
    tasks = [(kind, range(first, first + each)) for kind, first in zip(drawn, firsts, strict=True)]
    # Idle BLAS threads would spin on the other processes' cores.
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with multiprocessing.get_context("spawn").Pool(options.jobs) as pool:
        found = pool.starmap(check_kind, tasks, chunksize=1)
    outcomes: dict[str, list[Outcome]] = collections.defaultdict(list)
    for kind, group in zip(drawn, found, strict=True):
        outcomes[kind.dtype] += group
    for dtype, group in sorted(outcomes.items()):
        posed = [outcome for outcome in group if outcome.well_posed]
        solved = [outcome for outcome in posed if outcome.status == jp.Status.CONVERGED]
        print(
            f"{dtype}: {len(group)} problems, {sum(o.false_success for o in group)} false "
            f"successes; {len(solved)} of {len(posed)} well-posed ones converged "
            f"({len(solved) / len(posed):.2%}), with a median of "
            f"{np.median([o.steps for o in solved]):.0f} steps and a largest shortfall of "
            f"{max(o.shortfall for o in solved):.1e}"
        )


if __name__ == "__main__":
    main()
