"""Waits for the device, and work in float32, on the GPU's logic: `python -m benchmarks.waits`."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
import scipy.sparse

import jaxprox as jp
from benchmarks.gpu_logic import run_as_on_a_gpu
from benchmarks.records import print_table
from benchmarks.workloads import path_problems

_PAPER_SIZE = 2**14


def cases() -> Iterator[tuple[str, Callable, Any]]:
    """Each has a name, a function that solves, and its arguments."""
    to_tol = functools.partial(jp.minimize, tol=1e-5)
    for d in (20, 60):
        paper = jp.problems.student_t(_PAPER_SIZE, d)
        yield f"the paper's, l1, d = {d}", to_tol, (paper.f, paper.g, paper.x0)
    for shape in ((200, 50), (2000, 200), (1000, 5000)):
        problem = path_problems.gaussian(shape, logistic=True, divisor=20)
        f, g = problem.parts()
        name = "logistic, {} x {}".format(*shape)
        yield name, jp.minimize, (f, g.scaled(problem.lams[-1]), np.zeros(shape[1]))

    rng = np.random.default_rng(0)
    A = scipy.sparse.random(2000, 5000, 0.01, rng=rng)
    y = A @ (rng.random(5000) < 0.01) + 0.1 * rng.normal(size=2000)
    f, g = jp.Datafit(jp.losses.Squared(y), A), jp.penalties.L1(np.abs(A.T @ y).max() / 20)
    yield "sparse lasso, 2000 x 5000", jp.minimize, (f, g, np.zeros(5000))

    A = rng.normal(size=(300, 1000))
    y = A @ np.repeat(rng.normal(size=10), 100) + rng.normal(size=300)
    f, g = jp.Datafit(jp.losses.Squared(y), A), jp.penalties.TotalVariation(100.0)
    yield "total variation, 300 x 1000", jp.minimize, (f, g, np.zeros(1000))

    for name in ("lasso, 1000 x 5000", "lasso, 20000 x 400", "logistic, 500 x 5000"):
        problem = path_problems.DENSE[name]()
        yield f"path, {name}", jp.path, (*problem.parts(), problem.lams[::5])


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    rows = []
    for name, solve, args in cases():
        result, tally = run_as_on_a_gpu(solve, *jax.device_put(args))
        assert np.all(result.success)
        products, steps = int(np.sum(result.stats.products)), int(np.sum(result.stats.steps))
        share = f"{tally.float32_share:.0%}" if tally.work else ""
        each = tally.waits / products, tally.waits / np.size(result.fun)
        rows.append([name, steps, products, tally.waits, *each, share])
    header = ["problem", "steps", "products", "waits", "for a product", "for a lam", "in float32"]
    print_table(header, rows)


if __name__ == "__main__":
    main()
