"""`vmap` over many responses that share one matrix, against a loop over skglm."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import skglm
from scipy.special import expit

import jaxprox as jp
from benchmarks.timing import Compiled
from benchmarks.workloads.comparison import (
    Comparison,
    correlated_columns,
    entry,
    l1_residual,
    loosest_certified,
)

TOL, RESPONSES, DIVISOR = 1e-6, 48, 20
SHAPES = (4000, 120), (400, 1500)
_LADDER = [10.0**-power for power in range(6, 15)]


def make(m: int, n: int, logistic: bool, seed: int = 0) -> tuple[np.ndarray, ...]:
    """A, responses that each depend on about 20 columns, and `lam_max / DIVISOR` for each."""
    rng = np.random.default_rng(seed)
    A = correlated_columns(m, n, rng)
    margins = (rng.normal(size=(RESPONSES, n)) * (rng.random((RESPONSES, n)) < 20 / n)) @ A.T
    if logistic:
        Y = 1.0 * (rng.random(margins.shape) < expit(margins))
    else:
        Y = margins + margins.std() / 3 * rng.normal(size=margins.shape)
    return A, Y, np.abs((Y - 0.5 * logistic) @ A).max(axis=1) / DIVISOR


def _compare(m: int, n: int, logistic: bool) -> Comparison:
    A, Y, lams = make(m, n, logistic)
    columns = np.asfortranarray(A)

    def residual(x: Any) -> float:
        u = np.asarray(x) @ A.T
        return l1_residual(np.asarray(x), ((expit(u) if logistic else u) - Y) @ A, lams[:, None])

    def solve(A: Any, y: Any, lam: Any) -> Any:
        f = jp.Datafit((jp.losses.Logistic if logistic else jp.losses.Squared)(y), A)
        return jp.minimize(f, jp.penalties.L1(lam), jnp.zeros(n), tol=TOL).x

    def by_skglm(tol: float) -> np.ndarray:
        if logistic:
            solver = skglm.solvers.ProxNewton(tol=tol, fit_intercept=False, max_iter=200)
            datafit, targets = skglm.datafits.Logistic(), 2 * Y - 1
        else:
            solver = skglm.solvers.AndersonCD(tol=tol, fit_intercept=False)
            datafit, targets = skglm.datafits.Quadratic(), Y
        pairs = zip(targets, map(skglm.penalties.L1, lams / m), strict=True)
        return np.stack([solver.solve(columns, y, datafit, g)[0] for y, g in pairs])

    timed = Compiled(jax.vmap(solve, (None, 0, 0))).time(A, Y, lams)
    ours = entry("jaxprox", timed, residual(timed.output))
    peer = loosest_certified("skglm", by_skglm, residual, TOL, _LADDER)
    name = f"{'logistic' if logistic else 'lasso'}, {RESPONSES} of {m} x {n}"
    return Comparison("shared matrix / skglm", name, 5, TOL, ours, peer)


def compare() -> Iterator[Comparison]:
    for logistic in (False, True):
        for m, n in SHAPES:
            yield _compare(m, n, logistic)
