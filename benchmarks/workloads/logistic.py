"""l1 logistic regression, alone and in batches."""

from collections.abc import Callable, Iterator
from typing import Any

import celer
import jax
import jax.numpy as jnp
import jaxopt
import numpy as np
import skglm
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

import jaxprox as jp
from benchmarks.timing import Compiled
from benchmarks.workloads.comparison import (
    Comparison,
    correlated_design,
    entry,
    fastest,
    l1_residual,
    loosest_certified,
)

TOL = 1e-6
CASES = ((1000, 5000, 50), (20000, 200, 500), (60, 7000, 50))
_BATCH, _BATCH_SHAPE, _BATCH_DIVISOR = 512, (100, 20), 20
_LADDER = [10.0**-power for power in range(6, 15)]


def make(m: int, n: int, divisor: float, seed: int = 0) -> tuple[np.ndarray, np.ndarray, float]:
    """A, labels, and `lam_max / divisor`."""
    A, margins = correlated_design(m, n, seed)
    y = 1.0 * (np.random.default_rng(seed + 1).random(m) < expit(margins))
    return A, y, np.abs((y - 0.5) @ A).max() / divisor


def residual(x: Any, A: np.ndarray, y: np.ndarray, lam: Any) -> float:
    slopes = expit(np.einsum("...ij,...j->...i", A, x)) - y
    gradient = np.einsum("...i,...ij->...j", slopes, A)
    return l1_residual(np.asarray(x), gradient, np.asarray(lam)[..., None])


def solve(A: Any, y: Any, lam: Any) -> jp.Result:
    f = jp.Datafit(jp.losses.Logistic(y), A)
    return jp.minimize(f, jp.penalties.L1(lam), jnp.zeros(A.shape[1]), tol=TOL)


def _peers(A: np.ndarray, y: np.ndarray, lam: float) -> dict[str, Callable[[float], np.ndarray]]:
    """Each takes its own tolerance, and gets its data in the order that it is fastest with."""
    columns, signs = np.asfortranarray(A), 2 * y - 1

    def by_skglm(tol: float) -> np.ndarray:
        solver = skglm.solvers.ProxNewton(tol=tol, fit_intercept=False, max_iter=200)
        datafit, penalty = skglm.datafits.Logistic(), skglm.penalties.L1(lam / len(y))
        return solver.solve(columns, signs, datafit, penalty)[0]

    def by_celer(tol: float) -> np.ndarray:
        model = celer.LogisticRegression(C=1 / lam, tol=tol, max_iter=200)
        return model.fit(columns, signs).coef_[0]

    def by_sklearn(tol: float) -> np.ndarray:
        options = {"solver": "liblinear", "fit_intercept": False, "max_iter": 200}
        return LogisticRegression(C=1 / lam, l1_ratio=1, tol=tol, **options).fit(A, y).coef_[0]

    return {"skglm": by_skglm, "celer": by_celer, "scikit-learn": by_sklearn}


def compare() -> Iterator[Comparison]:
    for m, n, divisor in CASES:
        data = make(m, n, divisor)
        timed = Compiled(solve).time(*data)
        ours = entry("jaxprox", timed, residual(timed.output.x, *data), timed.output.stats.products)
        peers = [
            loosest_certified(name, peer, lambda x, data=data: residual(x, *data), TOL, _LADDER)  # type: ignore[misc]
            for name, peer in _peers(*data).items()
        ]
        yield Comparison("logistic / best", f"{m} x {n}", 4, TOL, ours, fastest(peers, TOL))


def _by_jaxopt(A: Any, y: Any, lam: Any) -> Any:
    def loss(x: Any) -> Any:
        return jnp.sum(jnp.logaddexp(0, A @ x) - y * (A @ x))

    solver = jaxopt.ProximalGradient(loss, jaxopt.prox.prox_lasso, maxiter=2000, tol=TOL)
    return solver.run(jnp.zeros(A.shape[1]), lam).params


def compare_batches() -> Iterator[Comparison]:
    problems = [make(*_BATCH_SHAPE, _BATCH_DIVISOR, seed) for seed in range(_BATCH)]
    data, name = [np.stack(part) for part in zip(*problems, strict=True)], "512 of 100 x 20"
    timed = Compiled(jax.vmap(solve)).time(*data)
    ours = entry("jaxprox", timed, residual(timed.output.x, *data))
    solvers = [_peers(*problem)["skglm"] for problem in problems]
    loop = loosest_certified(
        "skglm",
        lambda tol: np.stack([solver(tol) for solver in solvers]),
        lambda x: residual(x, *data),
        TOL,
        _LADDER,
    )
    yield Comparison("batch / skglm", name, 2, TOL, ours, loop)
    timed = Compiled(jax.vmap(_by_jaxopt)).time(*data)
    peer = entry("JAXopt", timed, residual(timed.output, *data))
    yield Comparison("batch / JAXopt", name, 20, TOL, ours, peer)
