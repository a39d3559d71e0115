"""Solve many random problems with constraints, and check every verdict against Clarabel.

Run with `python -m benchmarks.constrained.reliability`.
"""

import argparse
import collections
import functools
import multiprocessing
import os
from typing import NamedTuple

import jax
import numpy as np

from benchmarks.constrained.judging import Reference
from benchmarks.constrained.random_problems import FAMILIES, Kind, draw, solve
from jaxprox import Status

# The routes change above 16 unknowns in a batch, and above 128 and 1,024 in any solve.
PLAN = [
    ("signal", 1025, False, 10),
    ("linear", 1025, False, 10),
    ("sum", 1025, False, 4),
    ("linear", 1024, False, 4),
    ("signal", 1024, False, 4),
    *((family, 128 + index % 2, False, 60) for index, family in enumerate(FAMILIES)),
    ("linear", 16, True, 192),
    ("linear", 17, True, 320),
    ("sum", 24, True, 192),
    ("quadratic", 24, True, 192),
    *((family, 8, False, 500) for family in FAMILIES),
    *((family, 20, False, 300) for family in FAMILIES),
]
"""For each dtype: the family, the size, whether under `vmap`, and the number of problems."""

_BATCH = 32
_DUE = {"infeasible": Status.INFEASIBLE, "unbounded": Status.UNBOUNDED}
_BY_CLARABEL = {"optimal": Status.CONVERGED} | _DUE


class Outcome(NamedTuple):
    seed: int
    due: Status
    """Clarabel's verdict or, if it has none, the planted one."""
    status: Status
    false: bool
    by_clarabel: bool


def judge(kind: Kind, seed: int, status: Status, x: np.ndarray) -> Outcome:
    """`STALLED` and `MAX_STEPS` claim nothing. Any other status must be the right one."""
    data, plant = draw(kind, seed)
    reference = Reference(kind, data)
    verdict, solution = reference.solve()
    due = _BY_CLARABEL.get(verdict, _DUE.get(plant, Status.CONVERGED))
    false = status not in (due, Status.STALLED, Status.MAX_STEPS)
    if status == due == Status.CONVERGED:
        errors = reference.errors(x, solution)
        false = errors.objective > 1 or not errors.violation <= 1
    return Outcome(seed, due, status, false, verdict in _BY_CLARABEL)


def check_kind(kind: Kind, seeds: range) -> list[Outcome]:
    """Problems that share one compiled program."""
    one = functools.partial(solve, kind.family)
    program, size = (jax.jit(jax.vmap(one)), _BATCH) if kind.batched else (jax.jit(one), 1)
    outcomes = []
    for first in range(0, len(seeds), size):
        batch = seeds[first : first + size]
        drawn = [draw(kind, seed)[0] for seed in batch]
        data = jax.tree.map(lambda *each: np.stack(each), *drawn) if kind.batched else drawn[0]
        with jax.enable_x64(kind.dtype == "float64"):
            result = program(data)
        statuses, points = np.ravel(result.status), np.reshape(result.x, (size, -1))
        for seed, status, x in zip(batch, statuses, points, strict=True):
            outcomes.append(judge(kind, seed, Status(status), x))
    return outcomes


def _check_and_report(kind: Kind, seeds: range) -> list[Outcome]:
    outcomes = check_kind(kind, seeds)
    jax.clear_caches()
    print(f"{tuple(kind)}: {_shares(outcomes)}", flush=True)
    for each in outcomes:
        if each.false or each.status == Status.MAX_STEPS:
            print(f"    {'FALSE' if each.false else 'slow'}: {each}", flush=True)
    return outcomes


def _shares(outcomes: list[Outcome]) -> str:
    due = collections.Counter(each.due for each in outcomes)
    found = collections.Counter(each.due for each in outcomes if each.status == each.due)
    return ", ".join(f"{found[status]} of {due[status]} {status.name}" for status in sorted(due))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=2, help="processes")
    parser.add_argument("--sizes", type=int, nargs=2, default=[0, 2000], help="least and most")
    options = parser.parse_args()
    first, (least, most) = 1000 * options.seed, options.sizes
    tasks = [
        (Kind(family, size, dtype, batched), range(first, first + number))
        for family, size, batched, number in PLAN
        for dtype in ("float32", "float64")
        if least <= size <= most
    ]
    # Idle BLAS threads would spin on the other processes' cores.
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with multiprocessing.get_context("spawn").Pool(options.jobs) as pool:
        found = pool.starmap(_check_and_report, tasks, chunksize=1)
    outcomes: dict[str, list[Outcome]] = collections.defaultdict(list)
    for (kind, _), group in zip(tasks, found, strict=True):
        outcomes[kind.dtype] += group
    for dtype, group in outcomes.items():
        false, judged = sum(each.false for each in group), sum(each.by_clarabel for each in group)
        print(
            f"{dtype}: {false} false verdicts in {len(group)} problems"
            f", of which Clarabel judged {judged}; {_shares(group)}"
        )


if __name__ == "__main__":
    main()
