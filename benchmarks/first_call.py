"""A new process's first call, tracing included: `python -m benchmarks.first_call`.

With `--against CHECKOUT`, another version of jaxprox takes turns with this one. So this file may
use only what every release has.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import expit

import jaxprox as jp

_ROUNDS, _WARM_RUNS = 3, 7
_ESTIMATOR = 'GLMRegressor("cv"), 200 x 50'


def _valley(x: jax.Array) -> jax.Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def _box() -> tuple[Callable, tuple]:
    return lambda g, x0: jp.minimize(_valley, g, x0), (jp.penalties.Box(-2.0, 0.8), np.zeros(10))


def _logistic(rows: int, columns: int) -> tuple[Callable, tuple]:
    rng = np.random.default_rng(0)
    A = rng.normal(size=(rows, columns))
    y = 1.0 * (rng.random(rows) < expit(A[:, :10].sum(axis=1)))
    g = jp.penalties.L1(np.abs((y - 0.5) @ A).max() / 20)
    return jp.minimize, (jp.Datafit(jp.losses.Logistic(y), A), g, np.zeros(columns))


def _paper() -> tuple[Callable, tuple]:
    case = jp.problems.student_t(2**14, 40)
    return lambda *problem: jp.minimize(*problem, tol=1e-5), (case.f, case.g, case.x0)


def _estimator() -> tuple[Callable, tuple]:
    from jaxprox.sklearn import GLMRegressor

    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 50))
    y = X[:, :5].sum(axis=1) + rng.normal(size=200)
    return lambda X, y: GLMRegressor("cv").fit(X, y).coef_, (X, y)


SOLVES: dict[str, Callable[[], tuple[Callable, tuple]]] = {
    "a plain f on a box, n = 10": _box,
    "logistic, 200 x 50": lambda: _logistic(200, 50),
    "logistic, 1000 x 5000": lambda: _logistic(1000, 5000),
    "the paper's, n = 2^14": _paper,
}
"""Each gives a function and its arguments."""
_CASES = SOLVES | {_ESTIMATOR: _estimator}


def fusions(name: str) -> int:
    """The kernels that XLA makes for one of `SOLVES`, inside the user's own `jit`."""
    solve, args = SOLVES[name]()
    text: Any = jax.jit(solve).lower(*args).compile().as_text()
    return text.count(" fusion(")


def _time_in_this_process(name: str) -> list[float]:
    """The first call, and the best of the next few."""
    solve, args = _CASES[name]()
    jax.devices()
    seconds = []
    for _ in range(1 + _WARM_RUNS):
        start = time.perf_counter()
        jax.block_until_ready(solve(*args))
        seconds.append(time.perf_counter() - start)
    return [seconds[0], min(seconds[1:])]


def _time_in_new_processes(name: str, checkouts: list[Path]) -> np.ndarray:
    """The least times of a few rounds, with a row for each checkout."""

    def once(checkout: Path) -> list[float]:
        environment = os.environ | {"PYTHONPATH": str(checkout)}
        environment["JAX_ENABLE_COMPILATION_CACHE"] = "false"
        command = [sys.executable, "-P", __file__, "--case", name]
        return json.loads(subprocess.check_output(command, env=environment))

    return np.min([[once(each) for each in checkouts] for _ in range(_ROUNDS)], axis=0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", type=Path, help="a checkout of another version")
    parser.add_argument("--case", choices=list(_CASES), help="time this alone, in this process")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if options.case:
        print(json.dumps(_time_in_this_process(options.case)))
        return

    from benchmarks.records import print_table

    checkouts = [Path(__file__).parents[1], *filter(None, [options.against])]
    times = {name: _time_in_new_processes(name, checkouts) for name in _CASES}
    header = ["problem", "fusions", "first, s", "warm, s", "the other's first, s", "warm, s"]
    rows = [[name, fusions(name) if name in SOLVES else "", *times[name].ravel()] for name in times]
    print_table(header[: len(rows[0])], rows)
    if options.against:
        ratio = geometric_mean(ours[0] / other[0] for ours, other in times.values())
        print(f"The first call takes {ratio:.2f} times as long as the other's.")


if __name__ == "__main__":
    main()
