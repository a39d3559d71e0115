"""The Hock-Schittkowski problems that `sif2jax` gives a published value for, from their own starts.

    python -m benchmarks.constrained.hock_schittkowski [NAME ...]

A point that is feasible to 1e-6 has *reached* the published value if its objective is at most 1e-5
above it (relative, if that is above 1), and has *matched* it if it is no more below it either. Some
problems, as transcribed, have feasible points well below it. A success is false if x is not a KKT
point by a test that finds its own multipliers.
"""

import functools
import importlib
import importlib.util
import multiprocessing
import re
import sys
import time
import types
import warnings
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.flatten_util import ravel_pytree

import jaxprox as jp
from jaxprox import penalties as P

FEASIBLE, CLOSE, STATIONARY = 1e-6, 1e-5, 1e-5
MOST_SECONDS = 120
"""For each problem, compiling included."""


class Program(NamedTuple):
    """Minimise `objective` within the bounds, with `equal(x) = 0` and `slack(x) >= 0`."""

    source: Any

    @property
    def x0(self) -> np.ndarray:
        return np.asarray(self.source.y0, float)

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = self.source.bounds or (-np.inf, np.inf)
        return lower + np.zeros_like(self.x0), upper + np.zeros_like(self.x0)

    def objective(self, x: Any) -> Any:
        return self.source.objective(jnp.asarray(x), self.source.args)

    def equal(self, x: Any) -> Any:
        return ravel_pytree(self.source.constraint(jnp.asarray(x))[0])[0].astype(float)

    def slack(self, x: Any) -> Any:
        return ravel_pytree(self.source.constraint(jnp.asarray(x))[1])[0].astype(float)

    def violation(self, x: np.ndarray) -> float:
        lower, upper = self.bounds
        gaps = np.abs(self.equal(x)), -self.slack(x), lower - x, x - upper
        return float(np.max(np.concatenate(gaps), initial=0))

    def excess(self, x: np.ndarray) -> float:
        """How far the objective is above the published value; infinite unless x is feasible."""
        published = float(self.source.expected_objective_value)
        excess = float(self.objective(x) - published) / max(abs(published), 1)
        return excess if self.violation(x) <= FEASIBLE else np.inf

    def is_kkt_point(self, x: np.ndarray) -> bool:
        """Whether the gradient lies in the cone of the active constraints' normals."""
        (lower, upper), identity = map(np.asarray, self.bounds), np.eye(x.size)
        equal, slack = (np.asarray(jax.jacobian(c)(x)) for c in (self.equal, self.slack))
        reach = FEASIBLE * np.maximum(np.abs(slack) @ np.abs(x), 1)
        active = slack[np.asarray(self.slack(x)) <= reach]
        at_bounds = identity[x <= lower + FEASIBLE], -identity[x >= upper - FEASIBLE]
        normals = np.vstack([equal, -equal, active, *at_bounds, np.zeros(x.size)])
        gradient = np.asarray(jax.grad(self.objective)(x))
        left = scipy.optimize.nnls(normals.T, gradient)[1]
        stationary = left <= STATIONARY * max(float(np.linalg.norm(gradient)), 1)
        return stationary and self.violation(x) <= FEASIBLE


@functools.cache
def programs() -> dict[str, Program]:
    """Only their own modules are imported, as the whole package takes minutes."""
    spec = importlib.util.find_spec("sif2jax")
    assert spec is not None and spec.origin is not None, "install sif2jax"
    parts = ["sif2jax", "cutest", "_constrained_minimisation"]
    for depth in range(1, len(parts) + 1):
        name, folder = (
            ".".join(parts[:depth]),
            Path(spec.origin).parents[1].joinpath(*parts[:depth]),
        )
        sys.modules[name] = types.ModuleType(name)
        sys.modules[name].__path__ = [str(folder)]
    found = {}
    for title in re.findall(r"^    (HS\w+)\(\),", (folder / "__init__.py").read_text(), re.M):
        source = getattr(importlib.import_module(f"{name}.{title.lower()}"), title)()
        if source.expected_objective_value is not None:
            found[source.name] = Program(source)
    return found


def by_jaxprox(program: Program) -> jp.Result:
    g = P.Box(*program.bounds) + P.Box(0.0, 0.0).of(program.equal)
    return jp.minimize(program.objective, g + P.NonNegative().of(program.slack), program.x0)


def by_slsqp(program: Program) -> Any:
    constraints = [
        {"type": kind, "fun": jax.jit(c), "jac": jax.jit(jax.jacobian(c))}
        for kind, c in (("eq", program.equal), ("ineq", program.slack))
        if c(program.x0).size
    ]
    value_and_gradient = jax.jit(jax.value_and_grad(program.objective))
    return scipy.optimize.minimize(
        lambda x: tuple(map(np.array, value_and_gradient(x))),
        program.x0,
        jac=True,
        method="SLSQP",
        bounds=scipy.optimize.Bounds(*program.bounds),
        constraints=constraints,
        options={"ftol": 1e-10, "maxiter": 1000},
    )


def _outcomes(name: str) -> dict[str, bool]:
    jax.config.update("jax_enable_x64", True)
    # Compiling is nearly all the time that these take.
    jax.config.update("jax_disable_most_optimizations", True)
    warnings.simplefilter("ignore")
    program = programs()[name]
    start = time.perf_counter()
    result = by_jaxprox(program)
    x, seconds = np.asarray(result.x), time.perf_counter() - start
    ours, theirs = program.excess(x), program.excess(by_slsqp(program).x)
    outcomes = {
        "reached": ours <= CLOSE,
        "matched": abs(ours) <= CLOSE,
        "success": bool(result.success),
        "false success": bool(result.success) and not program.is_kkt_point(x),
        "SLSQP reached": theirs <= CLOSE,
        "SLSQP matched": abs(theirs) <= CLOSE,
    }
    print(
        f"{name:6} {jp.Status(int(result.status)).name:10} {result.fun:16.9g}"
        f" published {program.source.expected_objective_value:16.9g}"
        f" Newton steps {result.stats.inner_steps:4} in {seconds:.0f} s",
        *(outcome for outcome, holds in outcomes.items() if holds),
        sep=" | ",
        flush=True,
    )
    jax.clear_caches()
    return outcomes


def main(names: list[str]) -> None:
    totals: Counter[str] = Counter()
    # A process of its own, since nothing can interrupt a compilation.
    context = multiprocessing.get_context("spawn")
    pool = context.Pool(1)
    for name in names or programs():
        totals["problems"] += 1
        try:
            outcomes = pool.apply_async(_outcomes, (name,)).get(MOST_SECONDS)
            totals.update({outcome: int(holds) for outcome, holds in outcomes.items()})
        except multiprocessing.TimeoutError:
            print(f"{name:6} unfinished after {MOST_SECONDS} s", flush=True)
            pool.terminate()
            pool = context.Pool(1)
    pool.terminate()
    print(dict(totals))


if __name__ == "__main__":
    main(sys.argv[1:])
