"""A batch of bounded peak fits under `vmap`, beside Optimistix and a loop over SciPy.

Run with `python -m benchmarks.peaks`. Optimistix's Levenberg-Marquardt takes no bounds, so it is
timed without them, which is less work; its answers count only where they lie within the bounds.
"""

import argparse
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import scipy.optimize

import jaxprox as jp
from benchmarks.timing import Compiled

GRID = np.linspace(-5, 5, 100)
# Height, centre, width and background.
LOWER, UPPER = np.array([0, -5, 0.1, 0]), np.array([np.inf, 5, 5, np.inf])

SHORTFALL = 1e-6
"""A fit is right if its sum of squares is within this share of SciPy's."""


def peak(p: Any, xp: Any = jnp) -> Any:
    return p[0] * xp.exp(-(((GRID - p[1]) / p[2]) ** 2) / 2) + p[3]


def jacobian(p: np.ndarray) -> np.ndarray:
    z = (GRID - p[1]) / p[2]
    bell = np.exp(-(z**2) / 2)
    return np.stack([bell, p[0] * bell * z / p[2], p[0] * bell * z**2 / p[2], 1 + 0 * z], axis=1)


def make(count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Noisy peaks, and starts read off them."""
    rng = np.random.default_rng(seed)
    truths = rng.uniform([1, -2, 0.4, 0], [5, 2, 1.5, 0.5], (count, 4))
    y = np.array([peak(p, np) for p in truths]) + 0.1 * rng.normal(size=(count, len(GRID)))
    return y, np.stack([y.max(1), GRID[y.argmax(1)], np.ones(count), np.full(count, 0.1)], axis=1)


def by_jaxprox(y: Any, start: Any) -> Any:
    f = jp.Datafit(jp.losses.Squared(y), peak)
    return jp.minimize(f, jp.penalties.Box(LOWER, UPPER), start).x


def by_optimistix(y: Any, start: Any) -> Any:
    solver: Any = optimistix.LevenbergMarquardt(rtol=1e-6, atol=1e-6)
    return optimistix.least_squares(lambda p, y: peak(p) - y, solver, start, y, throw=False).value


def by_scipy(y: np.ndarray, start: np.ndarray) -> np.ndarray:
    return scipy.optimize.least_squares(
        lambda p: peak(p, np) - y, start, jacobian, (LOWER, UPPER)
    ).x


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    y, starts = make(options.count, options.seed)

    def misfits(fits: np.ndarray) -> np.ndarray:
        return np.sum((np.array([peak(p, np) for p in fits]) - y) ** 2, axis=1)

    began = time.perf_counter()
    reference = np.array(list(map(by_scipy, y, starts)))
    print(f"{'least_squares':<14}{time.perf_counter() - began:7.2f} s")
    for name, solver in (("jaxprox", by_jaxprox), ("Optimistix", by_optimistix)):
        timed = Compiled(jax.vmap(solver)).time(y, starts, budget=5)
        fits = np.asarray(timed.output)
        inside = np.all((fits >= LOWER) & (fits <= UPPER), axis=1)
        right = inside & (misfits(fits) <= (1 + SHORTFALL) * misfits(reference))
        print(
            f"{name:<14}{timed.seconds:7.2f} s, after {timed.compile_seconds:.1f} s to compile; "
            f"{right.sum()} of {len(y)} right"
        )


if __name__ == "__main__":
    main()
