"""Paths whose faces are large and ill conditioned, against peers that factorise too."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

from benchmarks.timing import best_time
from benchmarks.workloads import path_problems
from benchmarks.workloads.comparison import Comparison, entry
from benchmarks.workloads.path_problems import PathProblem
from benchmarks.workloads.paths import GAP, Race


def _by_lars(problem: PathProblem) -> np.ndarray:
    """The whole path, read at our lams. Between its knots it is linear."""
    from sklearn.linear_model import lars_path

    alphas = problem.lams / len(problem.y)
    knots, _, x = lars_path(
        problem.A, problem.y, method="lasso", alpha_min=alphas[-1] / 1.1, max_iter=10**5
    )
    return np.stack([np.interp(alphas, knots[::-1], own[::-1]) for own in x], axis=1)


def _by_clarabel(problem: PathProblem, tol: float) -> np.ndarray:
    import clarabel

    A, size = problem.A, problem.A.shape[1]
    hessian, pull = scipy.sparse.triu(A.T @ A, format="csc"), A.T @ problem.y
    signs = -scipy.sparse.eye(size, format="csc"), np.zeros(size), [clarabel.NonnegativeConeT(size)]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tol

    def solve(lam: float) -> Any:
        return clarabel.DefaultSolver(hessian, lam - pull, *signs, settings).solve().x

    return np.maximum([solve(lam) for lam in problem.lams], 0)


def compare(seed: int = 0) -> Iterator[Comparison]:
    race = Race(path_problems.gaussian((1000, 3000), False, 3000, seed=seed))
    timed = best_time(lambda: _by_lars(race.problem))
    lars = entry("lars_path", timed, race.gap(timed.output))
    yield from _with_default("lasso, 1000 x 3000, to a full support", race, lars)

    race = Race(path_problems.spikes(seed=seed))
    ladder = 10.0 ** -np.arange(7, 13)
    clarabel = race.peer("Clarabel", lambda tol: _by_clarabel(race.problem, tol), ladder)
    yield from _with_default("non-negative lasso, 10000 blurred spikes", race, clarabel)


def _with_default(name: str, race: Race, peer: Any) -> Iterator[Comparison]:
    ours = race.ours()
    yield Comparison(f"hard faces / {peer.name}", name, 0.5, GAP, ours, peer)
    yield Comparison("default tol / 1e-6", name, 1 / 2.5, GAP, race.default, ours)
