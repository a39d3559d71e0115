"""CUTEst's unconstrained and bounded problems, from the `sif2jax` package, beside L-BFGS-B.

Run with `python -m benchmarks.cutest`. Both solvers are judged from their x alone.
"""

import argparse
import functools
import importlib
import importlib.util
import multiprocessing
import os
import signal
import sys
import time
import types
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.optimize

import jaxprox as jp

SHORTFALL = 1e-6
"""x is no solution if going on from it gains more than this share of `max(1, abs(f))`."""

LARGE = 1000
"""A problem of this many unknowns is large."""

# Going on from x means this many further evaluations by L-BFGS-B.
_FURTHER_EVALUATIONS = 1000
# The CPU seconds allowed for tracing and compiling, on top of the cap on the solve.
_COMPILE_SECONDS = 120
_FAMILIES = ("unconstrained_minimisation", "bounded_minimisation")


class Run(NamedTuple):
    ending: str
    fun: float = np.nan
    shortfall: float = np.nan
    evaluations: int = 0
    """Gradients and Hessian products."""
    steps: int = 0
    seconds: float = np.nan
    """CPU time, compiling aside."""

    @property
    def solved(self) -> bool:
        return self.ending == "CONVERGED" and self.shortfall <= SHORTFALL


@functools.cache
def collection() -> dict[str, Any]:
    """The problems by name. All of `sif2jax` would take minutes to import, so only they are."""
    jax.config.update("jax_enable_x64", True)
    spec = importlib.util.find_spec("sif2jax")
    assert spec is not None and spec.submodule_search_locations, "install sif2jax"
    root = spec.submodule_search_locations[0]
    for name, folder in (("sif2jax", root), ("sif2jax.cutest", f"{root}/cutest")):
        sys.modules[name] = types.ModuleType(name)
        sys.modules[name].__path__ = [folder]
    return {
        problem.name: problem
        for family in _FAMILIES
        for problem in getattr(
            importlib.import_module(f"sif2jax.cutest._{family}"), f"{family}_problems"
        )
    }


def size(name: str) -> int:
    return jax.eval_shape(lambda: collection()[name].y0).size


@functools.lru_cache(maxsize=1)
def _parts(name: str) -> tuple[Callable, Callable, np.ndarray, Any]:
    """f, its compiled value and gradient, the start, and any bounds."""
    problem = collection()[name]
    bounds = tuple(map(np.asarray, getattr(problem, "bounds", None) or ())) or None
    x0 = np.asarray(problem.y0, float)

    def f(x: Any) -> Any:
        return problem.objective(x, problem.args)

    return f, jax.jit(jax.value_and_grad(f)).lower(x0).compile(), x0, bounds


def _lbfgsb(name: str, x0: np.ndarray, seconds: float, **options: Any) -> Any:
    _, value_and_grad, _, bounds = _parts(name)
    deadline = time.process_time() + seconds

    def watch(_: np.ndarray) -> None:
        if time.process_time() > deadline:
            raise StopIteration

    return scipy.optimize.minimize(
        lambda x: tuple(map(np.asarray, value_and_grad(x))),
        x0,
        jac=True,
        method="L-BFGS-B",
        bounds=bounds and scipy.optimize.Bounds(*bounds),
        callback=watch,
        options={"maxiter": 10**6, "maxfun": 10**6, **options},
    )


def _judged(name: str, x: np.ndarray, run: Run) -> Run:
    fun = float(_parts(name)[1](x)[0])
    further = _lbfgsb(name, x, np.inf, ftol=0, gtol=0, maxfun=_FURTHER_EVALUATIONS)
    return run._replace(fun=fun, shortfall=(fun - np.fmin(further.fun, fun)) / max(1, abs(fun)))


def by_scipy(name: str, seconds: float) -> Run:
    """L-BFGS-B, asked for about as many digits as jaxprox's default rule gives."""
    x0, start = _parts(name)[2], time.process_time()
    found = _lbfgsb(name, x0, seconds, ftol=1e-15, gtol=1e-8)
    spent = time.process_time() - start
    # It often ends on a failed line search at a good point, so only its limits count against it.
    ending = "OUT_OF_TIME" if spent > seconds else "CONVERGED"
    return _judged(name, found.x, Run(ending, evaluations=found.nfev, seconds=spent))


def by_jaxprox(name: str, seconds: float) -> Run:
    """The default method. A compiled loop cannot be interrupted, so the cap ends the process."""
    f, _, x0, bounds = _parts(name)
    signal.setitimer(signal.ITIMER_PROF, _COMPILE_SECONDS)
    g = bounds and jp.penalties.Box(*bounds)
    solve = jax.jit(lambda g, x0: jp.minimize(f, g, x0)).lower(g, x0).compile()
    signal.setitimer(signal.ITIMER_PROF, seconds)
    start = time.process_time()
    result = jax.block_until_ready(solve(g, x0))
    spent = time.process_time() - start
    signal.setitimer(signal.ITIMER_PROF, 0)
    jax.clear_caches()
    ending, stats = jp.Status(int(result.status)).name, result.stats
    run = Run(ending, evaluations=int(stats.products), steps=int(stats.steps), seconds=spent)
    return _judged(name, np.asarray(result.x), run)


def in_a_worker(jobs: list[tuple[Callable, str]], seconds: float) -> Iterator[Run]:
    """Each solver on its problem, in a process that is replaced whenever a cap ends it."""
    pending = list(jobs)
    while pending:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            try:
                while pending:
                    solver, name = pending.pop(0)
                    yield pool.submit(solver, name, seconds).result()
            except BrokenProcessPool:
                yield Run("OUT_OF_TIME")


def describe(run: Run) -> str:
    verdict = "solved" if run.solved else "SHORT" if run.ending == "CONVERGED" else run.ending
    return f"{verdict:<11} {run.fun:15.8e} {run.evaluations:>7} {run.seconds:5.1f} s"


def summarise(rows: dict[str, tuple[Run, Run]]) -> None:
    ours, theirs = zip(*rows.values(), strict=True)
    false = sum(run.ending == "CONVERGED" and not run.solved for run in ours)
    print(
        f"Of {len(rows)} problems, jaxprox solved {sum(run.solved for run in ours)} with {false} "
        f"false successes, and L-BFGS-B solved {sum(run.solved for run in theirs)}."
    )
    both = [
        (a, b) for name, (a, b) in rows.items() if a.solved and b.solved and size(name) >= LARGE
    ]
    if both:
        ratios = [(a.evaluations / b.evaluations, a.seconds / b.seconds) for a, b in both]
        evaluations, seconds = np.exp(np.mean(np.log(ratios), axis=0))
        print(
            f"On the {len(both)} large ones that both solved, jaxprox took {evaluations:.2f} times "
            f"the evaluations and {seconds:.2f} times the CPU time (geometric means)."
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="by default, a random sample")
    parser.add_argument("--count", type=int, default=100, help="the size of the sample")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--largest", type=int, default=10_000, help="the most unknowns")
    parser.add_argument("--seconds", type=float, default=20, help="the cap on a solve's CPU time")
    options = parser.parse_args()
    # The workers' idle BLAS threads would spin, and use up L-BFGS-B's CPU time.
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    names = options.names
    if not names:
        shuffled = np.random.default_rng(options.seed).permutation(sorted(collection()))
        names = [name for name in shuffled if size(name) <= options.largest][: options.count]
    jobs = [(solver, name) for name in names for solver in (by_jaxprox, by_scipy)]
    runs, rows = in_a_worker(jobs, options.seconds), {}
    for name, ours, theirs in zip(names, runs, runs, strict=True):
        rows[name] = ours, theirs
        print(f"{name:<11} {size(name):>6}  {describe(ours)}  |  {describe(theirs)}", flush=True)
    summarise(rows)


if __name__ == "__main__":
    main()
