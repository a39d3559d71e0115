"""A new process's first call, tracing included: `python -m benchmarks.first_call`.

With `--against CHECKOUT`, another version of jaxprox takes turns with this one. So this file may
use only what every release has.
"""

import argparse
import importlib
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import expit

import jaxprox as jp
from jaxprox import losses, penalties

THIS_CHECKOUT = Path(__file__).parents[1]
# Later calls are repeated for this long, and the best counts.
_WARM_SECONDS = 1.0
_PAPER_SIZE = 2**14
_COLUMNS = "fusions", "first under jit, s", "first plain call, s", "later plain calls, s"


def _valley(x0: Any) -> jp.Result:
    def f(x: jax.Array) -> jax.Array:
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    return jp.minimize(f, penalties.Box(-2.0, 2.0), x0)


def _logistic(A: Any, y: Any) -> jp.Result:
    return jp.minimize(jp.Datafit(losses.Logistic(y), A), penalties.L1(5.0), jnp.zeros(A.shape[1]))


def _logistic_path(A: Any, y: Any) -> jp.Result:
    return jp.path(jp.Datafit(losses.Logistic(y), A), penalties.L1(1.0))


def _group_path(A: Any, y: Any) -> jp.Result:
    return jp.path(jp.Datafit(losses.Squared(y), A), penalties.GroupL2(1.0, 10), ratio=0.02)


def _student_t(rows: Any, b: Any) -> jp.Result:
    f = jp.Datafit(losses.StudentT(b, nu=0.25), jp.operators.PartialDCT(_PAPER_SIZE, rows))
    return jp.minimize(f, penalties.L1(0.1), jnp.zeros(_PAPER_SIZE), tol=1e-5)


def _curve_fit(t: Any, y: Any) -> jp.Result:
    f = jp.Datafit(losses.Squared(y), lambda p: p[0] * jnp.exp(-p[1] * t) + p[2])
    return jp.minimize(f, penalties.NonNegative(), jnp.ones(3))


def _quadratic_program(Q: Any, q: Any, G: Any, h: Any) -> jp.Result:
    g = penalties.Box(None, h).of(G)
    return jp.minimize(lambda x: x @ Q @ x / 2 + q @ x, g, jnp.zeros_like(q))


def _layer(Q: Any, qs: Any, G: Any, h: Any) -> jax.Array:
    solve = jax.vmap(lambda q: _quadratic_program(Q, q, G, h).x)
    return jax.grad(lambda qs: jnp.sum(solve(qs) ** 2))(qs)


def _estimator(X: Any, y: Any) -> Any:
    return jp.sklearn.GLMRegressor("cv").fit(X, y).coef_


def _regression(rows: int, columns: int, labels: bool = False) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    A = rng.normal(size=(rows, columns))
    margins = A[:, :10].sum(axis=1)
    return A, 1.0 * (rng.random(rows) < expit(margins)) if labels else rng.normal(margins)


def _cosines() -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    rows = np.sort(rng.choice(_PAPER_SIZE, _PAPER_SIZE // 8, replace=False))
    spikes = rng.choice(_PAPER_SIZE, 100, replace=False)
    waves = np.cos(np.pi * np.outer(rows, spikes + 0.5) / _PAPER_SIZE)
    return rows, waves.sum(axis=1) + 0.1 * rng.standard_t(4, len(rows))


def _decay() -> tuple[np.ndarray, np.ndarray]:
    t = np.linspace(0, 5, 100)
    return t, np.random.default_rng(0).normal(3 * np.exp(-0.7 * t) + 0.5, 0.05)


def _polytope(*batch: int) -> tuple[np.ndarray, ...]:
    rng = np.random.default_rng(0)
    root, q = rng.normal(size=(40, 40)), rng.normal(size=(*batch, 40))
    return root @ root.T / 40 + 0.1 * np.eye(40), q, rng.normal(size=(60, 40)), np.ones(60)


class Case(NamedTuple):
    description: str
    solve: Callable
    data: Callable[[], tuple]
    can_be_jitted: bool = True


CASES = {
    "plain": Case("a plain f on a box, n = 10", _valley, lambda: (np.zeros(10),)),
    "logistic": Case("logistic, 200 x 50", _logistic, lambda: _regression(200, 50, True)),
    "paper": Case("the paper's, n = 2^14", _student_t, _cosines),
    "wide": Case("logistic, 1000 x 5000", _logistic, lambda: _regression(1000, 5000, True)),
    "path": Case("its path", _logistic_path, lambda: _regression(1000, 5000, True)),
    "groups": Case("a path of groups, 500 x 5000", _group_path, lambda: _regression(500, 5000)),
    "curve": Case("a curve fit of 3 parameters", _curve_fit, _decay),
    "estimator": Case(
        'GLMRegressor("cv"), 200 x 50', _estimator, lambda: _regression(200, 50), False
    ),
    "qp": Case("a QP, n = 40", _quadratic_program, _polytope),
    "layer": Case("the gradient through 256 of them", _layer, lambda: _polytope(256)),
}


def _compile(case: Case, data: tuple) -> Any:
    return jax.jit(case.solve).lower(*data).compile()


def _fusions(compiled: Any) -> int:
    return compiled.as_text().count(" fusion(")


def _measure_here(case: Case, mode: str) -> dict[str, float]:
    """Seconds for the first call and a later one; and under `jit`, the kernels that XLA made."""
    if not case.can_be_jitted:
        importlib.import_module("jaxprox.sklearn")
    data = case.data()
    if mode == "fusions":
        return {"fusions": _fusions(_compile(case, data))}
    jax.devices()

    start = time.perf_counter()
    solve = _compile(case, data) if mode == "jit" else case.solve
    jax.block_until_ready(solve(*data))
    first = time.perf_counter() - start
    later: list[float] = []
    while sum(later) < _WARM_SECONDS:
        start = time.perf_counter()
        jax.block_until_ready(solve(*data))
        later.append(time.perf_counter() - start)
    fusions = _fusions(solve) if mode == "jit" else np.nan
    return {"first": first, "later": min(later), "fusions": fusions}


def measure(name: str, mode: str, checkout: Path = THIS_CHECKOUT) -> dict[str, float]:
    """One of `CASES` in a new process, with no flags and no cache, as a user first meets it."""
    environment = os.environ | {
        "PYTHONPATH": str(checkout),
        "XLA_FLAGS": "",
        "JAX_ENABLE_COMPILATION_CACHE": "false",
    }
    command = [sys.executable, "-P", __file__, "--case", name, "--mode", mode]
    return json.loads(subprocess.check_output(command, env=environment))


def _figures(case_name: str, checkout: Path) -> list[float]:
    """In the order of `_COLUMNS`."""
    plain = measure(case_name, "plain", checkout)
    if not CASES[case_name].can_be_jitted:
        return [np.nan, np.nan, plain["first"], plain["later"]]
    jitted = measure(case_name, "jit", checkout)
    return [jitted["fusions"], jitted["first"], plain["first"], plain["later"]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", type=Path, help="a checkout of another version")
    parser.add_argument("--rounds", type=int, default=3, help="the least time of these counts")
    parser.add_argument("--case", choices=list(CASES), help="measure this alone, in this process")
    parser.add_argument("--mode", choices=["plain", "jit", "fusions"], default="plain")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if options.case:
        print(json.dumps(_measure_here(CASES[options.case], options.mode)))
        return

    from benchmarks.records import print_table

    checkouts = [THIS_CHECKOUT, *filter(None, [options.against])]
    rounds = [
        [[_figures(name, checkout) for checkout in checkouts] for name in CASES]
        for _ in range(options.rounds)
    ]
    tables = np.min(rounds, axis=0).swapaxes(0, 1)
    for checkout, table in zip(checkouts, tables, strict=True):
        print(checkout)
        rows = [[case.description, *row] for case, row in zip(CASES.values(), table, strict=True)]
        print_table(["problem", *_COLUMNS], rows)
    if options.against:
        ratios = np.exp(np.nanmean(np.log(tables[0] / tables[1]), axis=0))
        print_table(["", *_COLUMNS], [["geometric mean, over the other's", *ratios]])


if __name__ == "__main__":
    main()
