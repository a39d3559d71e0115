"""The nearest correlation matrix, beside SCS through CVXPY.

    python -m benchmarks.nearest_correlation [ORDER]

An answer is certified from the matrix alone: its diagonal, its least eigenvalue, and its objective
beside a lower bound that SciPy finds on the dual. jaxprox runs under its default rule, with
compiling left out. SCS gets the loosest tolerance, and the best scale, that meet the target.
"""

import functools
import sys
import time
from collections.abc import Iterator

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxprox as jp
from benchmarks.timing import best_time

TARGET = 1e-6
_TOLERANCES, _SCALES = (1e-4, 1e-5, 1e-6, 1e-7, 1e-8), (0.1, 1.0)


def targets(order: int) -> Iterator[tuple[str, np.ndarray]]:
    rng = np.random.default_rng(0)
    noise = np.triu(rng.uniform(-1, 1, (order, order)), 1)
    yield "uniform entries", np.eye(order) + noise + noise.T
    returns = rng.normal(size=(order, 5)) @ rng.normal(size=(5, order))
    estimate = np.corrcoef(returns + 2 * rng.normal(size=(order, order)))
    yield "a perturbed estimate", estimate + (noise + noise.T) / 10


def lower_bound(G: np.ndarray) -> float:
    """The value of the dual at any y bounds the objective from below."""

    def minus_dual(y: np.ndarray) -> tuple[float, np.ndarray]:
        values, vectors = np.linalg.eigh(G + np.diag(y))
        kept = np.maximum(values, 0)
        return (kept @ kept - np.sum(G**2)) / 2 - y.sum(), vectors**2 @ kept - 1

    options = {"ftol": 0, "gtol": 1e-7}
    start = np.zeros(len(G))
    return -scipy.optimize.minimize(
        minus_dual, start, jac=True, method="L-BFGS-B", options=options
    ).fun


def error(X: np.ndarray, G: np.ndarray, bound: float) -> float:
    misses = abs(np.diag(X) - 1).max(), abs(X - X.T).max(), -np.linalg.eigvalsh(X)[0]
    return max(*misses, abs(np.sum((X - G) ** 2) / 2 / bound - 1))


def by_jaxprox(G: np.ndarray) -> jp.Result:
    g = jp.penalties.PSD() + jp.penalties.Box(1.0, 1.0).of(jnp.diag)
    return jp.minimize(lambda X, G: jnp.sum((X - G) ** 2) / 2, g, np.eye(len(G)), args=(G,))


def by_scs(G: np.ndarray, tolerance: float, scale: float) -> tuple[np.ndarray, float]:
    """The answer, and the seconds that SCS itself took."""
    X = cp.Variable(G.shape, PSD=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - G) / 2), [cp.diag(X) == 1])
    problem.solve(cp.SCS, eps=tolerance, scale=scale)
    stats = problem.solver_stats
    return np.asarray(X.value), (stats.setup_time or 0) + (stats.solve_time or 0)


def best_of_scs(G: np.ndarray, bound: float) -> tuple[float, float, float, float]:
    """The seconds in all and in SCS, and the tolerance and scale that gave them."""
    runs = []
    for scale in _SCALES:
        for tolerance in _TOLERANCES:
            timed = best_time(functools.partial(by_scs, G, tolerance, scale), budget=0)
            if error(timed.output[0], G, bound) <= TARGET:
                runs.append((timed.seconds, timed.output[1], tolerance, scale))
                break
    return min(runs)


def main(order: int = 200) -> None:
    jax.config.update("jax_enable_x64", True)
    for name, G in targets(order):
        bound, start = lower_bound(G), time.perf_counter()
        jax.block_until_ready(by_jaxprox(G))
        first, ours = time.perf_counter() - start, best_time(functools.partial(by_jaxprox, G))
        found = error(np.asarray(ours.output.x), G, bound)
        print(
            f"{name}, jaxprox: {ours.seconds:.3f} s, first call {first:.1f} s, error {found:.0e}, "
            f"{jp.Status(int(ours.output.status)).name}, {ours.output.stats.inner_steps} trials"
        )
        seconds, own, tolerance, scale = best_of_scs(G, bound)
        print(
            f"{name}, SCS: {seconds:.2f} s, {seconds / ours.seconds:.1f} times ours, of which "
            f"{own:.2f} s in SCS itself, at eps {tolerance:.0e} and scale {scale}"
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
