"""Paths of 50 penalties and their cross-validation, against adelie, skglm and scikit-learn.

Each side runs at its loosest tolerance that keeps every objective within `GAP` of the best found.
"""

import functools
import importlib
import os
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse
import skglm
from sklearn.linear_model import LassoCV

import jaxprox as jp
from benchmarks.timing import Compiled, best_time
from benchmarks.workloads import path_problems
from benchmarks.workloads.comparison import Comparison, Entry, entry, loosest_certified
from benchmarks.workloads.path_problems import PathProblem

GAP = 1e-6
FOLDS = 5


def _import_adelie() -> Any:
    """Its import binds this thread to one core, and every thread that XLA starts later too."""
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
    module = importlib.import_module("adelie")
    if cores is not None:
        os.sched_setaffinity(0, cores)
    return module


adelie = _import_adelie()


def _ladder(loosest: float, tightest: float) -> np.ndarray:
    """Tolerances half a decade apart, between these powers of ten."""
    return 10 ** np.arange(loosest, tightest - 0.1, -0.5)


@Compiled
def _path(f: Any, g: Any, lams: Any, tol: Any) -> jp.Path:
    return jp.path(f, g, lams, tol=tol)


@Compiled
def _cross_validate(f: Any, g: Any, lams: Any, tol: Any) -> jp.CrossValidation:
    return jp.cross_validate(f, g, lams, folds=FOLDS, tol=tol)


class Race:
    """One problem, with the best objectives that the default tolerance finds."""

    def __init__(self, problem: PathProblem) -> None:
        self.problem, self.lams = problem, problem.lams
        self.arguments = *problem.parts(), self.lams
        timed = _path.time(*self.arguments, None)
        assert timed.output.success.all()
        self.best = problem.objectives(timed.output.x)
        self.default = entry("jaxprox, default tol", timed, 0.0, timed.output.stats.products)

    def gap(self, x: Any) -> float:
        """A peer that is lower still, by more than rounding, would show our reference wrong."""
        if len(x) < len(self.lams):  # It gave up on the way.
            return np.inf
        gaps = self.problem.objectives(x) / self.best - 1
        assert gaps.min() > -1e-10
        return float(gaps.max())

    @functools.cached_property
    def tol(self) -> float:
        ladder = map(float, _ladder(2, -9))
        solutions = ((tol, _path.time(*self.arguments, tol, budget=0).output.x) for tol in ladder)
        return next(tol for tol, x in solutions if self.gap(x) <= GAP)

    def ours(self) -> Entry:
        timed = _path.time(*self.arguments, self.tol)
        return entry("jaxprox", timed, self.gap(timed.output.x), timed.output.stats.products)

    def peer(self, name: str, solve: Callable[[float], Any], ladder: np.ndarray) -> Entry:
        return loosest_certified(name, solve, self.gap, GAP, ladder)


def _by_columns(A: Any) -> Any:
    """The layout that the peers are fastest with. Making it is not timed."""
    if not scipy.sparse.issparse(A):
        return np.asfortranarray(A)
    A = A.tocsc()
    return scipy.sparse.csc_matrix((A.data, A.indices.astype("i4"), A.indptr.astype("i4")), A.shape)


def _adelie_options(problem: PathProblem, tol: float) -> dict[str, Any]:
    starts = np.arange(0, problem.A.shape[1], problem.group_size)
    return {
        "glm": (adelie.glm.binomial if problem.logistic else adelie.glm.gaussian)(problem.y),
        "groups": starts,
        "penalty": np.ones(len(starts)),
        "intercept": False,
        "early_exit": False,
        "tol": tol,
        "irls_tol": tol,
        "max_iters": 10**6,
        "progress_bar": False,
    }


def _by_adelie(problem: PathProblem, threads: int) -> Callable[[float], Any]:
    X, alphas = _by_columns(problem.A), problem.lams / len(problem.y)
    X = adelie.matrix.sparse(X, n_threads=threads) if scipy.sparse.issparse(X) else X

    def solve(tol: float) -> np.ndarray:
        options = _adelie_options(problem, tol)
        return adelie.grpnet(X, lmda_path=alphas, n_threads=threads, **options).betas.toarray()

    return solve


def _by_skglm(problem: PathProblem) -> Callable[[float], Any]:
    X, alphas = _by_columns(problem.A), problem.lams / len(problem.y)
    if problem.logistic:
        make = functools.partial(skglm.SparseLogisticRegression, max_iter=200)
    elif problem.group_size > 1:
        make = functools.partial(skglm.GroupLasso, groups=problem.group_size)
    else:
        make = functools.partial(skglm.Lasso)

    def solve(tol: float) -> np.ndarray:
        model = make(tol=tol, fit_intercept=False, warm_start=True)
        return np.stack(
            [model.set_params(alpha=a).fit(X, problem.y).coef_.flatten() for a in alphas]
        )

    return solve


def _best_adelie(race: Race) -> Entry:
    """On one thread or two, whichever is quicker."""
    entries = [race.peer("adelie", _by_adelie(race.problem, n), _ladder(-5, -16)) for n in (1, 2)]
    return min(entries, key=lambda each: (each.residual > GAP, each.seconds))


def _compare(kind: str, problems: dict[str, Callable], target: float) -> Iterator[Comparison]:
    for name, make in problems.items():
        race = Race(make())
        ours = race.ours()
        yield Comparison(f"{kind} paths / adelie", name, target, GAP, ours, _best_adelie(race))
        by_skglm = race.peer("skglm", _by_skglm(race.problem), _ladder(-3, -12)[::2])
        yield Comparison(f"{kind} paths / skglm", name, 1, GAP, ours, by_skglm)
        yield Comparison("default tol / 1e-6", name, 1 / 2.5, GAP, race.default, ours)


def compare() -> Iterator[Comparison]:
    yield from _compare("dense", path_problems.DENSE, 2)
    yield from _compare("sparse", path_problems.SPARSE, 1.2)


def compare_on_real_data() -> Iterator[Comparison]:
    return _compare("real", path_problems.REAL, 1.0)


def compare_cross_validation() -> Iterator[Comparison]:
    """Five folds and a fit to all the data, at the tolerance that certifies that last path."""
    for name in [name for name in path_problems.DENSE if name.startswith("lasso")]:
        race = Race(path_problems.DENSE[name]())
        timed = _cross_validate.time(*race.arguments, race.tol)
        ours = entry("jaxprox", timed, race.gap(timed.output.path.x))
        for peer in (_adelie_cross_validation(race), _lasso_cv(race)):
            yield Comparison(f"cross-validation / {peer.name}", name, 1.2, GAP, ours, peer)


def _first_certified(race: Race, solve: Callable[[float], Any], ladder: np.ndarray) -> float:
    return next((tol for tol in ladder if race.gap(solve(tol)) <= GAP), ladder[-1])


def _adelie_cross_validation(race: Race) -> Entry:
    problem, X = race.problem, _by_columns(race.problem.A)
    solve = _by_adelie(problem, threads=1)
    tol = _first_certified(race, solve, _ladder(-5, -16))
    grid = {"min_ratio": 1 / problem.divisor, "lmda_path_size": path_problems.LENGTH}

    def run() -> np.ndarray:
        adelie.cv_grpnet(X, n_folds=FOLDS, seed=0, **grid, **_adelie_options(problem, tol))
        return solve(tol)

    timed = best_time(run)
    return entry("adelie", timed, race.gap(timed.output))


def _lasso_cv(race: Race) -> Entry:
    problem, X = race.problem, _by_columns(race.problem.A)
    alphas = race.lams / len(problem.y)

    def solve(tol: float) -> np.ndarray:
        return LassoCV.path(X, problem.y, alphas=alphas, tol=tol, max_iter=10**5)[1].T

    tol = _first_certified(race, solve, _ladder(-2, -12))
    model = LassoCV(alphas=alphas, cv=FOLDS, tol=tol, max_iter=10**5, fit_intercept=False)
    return entry("LassoCV", best_time(lambda: model.fit(X, problem.y).coef_), race.gap(solve(tol)))
