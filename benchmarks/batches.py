"""`vmap` beside a Python loop over the same jitted solve: `python -m benchmarks.batches [NAME]`."""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxprox as jp
from benchmarks.records import print_table
from benchmarks.timing import best_time
from benchmarks.workloads.comparison import correlated_design

SIZE = 16


class Batch(NamedTuple):
    solve: Callable[[Any, Any], jp.Result]
    shared: Any
    own: Any


def _valley(size: int, rng: np.random.Generator) -> Batch:
    def f(x: jax.Array) -> jax.Array:
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    g, starts = jp.penalties.Box(-2.0, 2.0), rng.uniform(-2, 2, (SIZE, size))
    return Batch(lambda g, x0: jp.minimize(f, g, x0), g, starts)


def _from_starts(f: jp.Datafit, g: Any, rng: np.random.Generator) -> Batch:
    starts = rng.normal(size=(SIZE, *f.x_shape))
    return Batch(lambda parts, x0: jp.minimize(parts[0], parts[1], x0), (f, g), starts)


def _robust(rows: int, columns: int, rng: np.random.Generator) -> Batch:
    A, clean = correlated_design(rows, columns)
    f = jp.Datafit(jp.losses.StudentT(clean + rng.standard_t(2, rows), nu=1.0), A)
    return _from_starts(f, jp.penalties.L1(rows**0.5 / 2), rng)


def _cosines(rng: np.random.Generator) -> Batch:
    problem = jp.problems.student_t(2**12, 20)
    return _from_starts(problem.f, problem.g, rng)


def _own_matrices(rows: int, columns: int, rng: np.random.Generator) -> Batch:
    def solve(g: Any, data: tuple) -> jp.Result:
        return jp.minimize(jp.Datafit(jp.losses.Logistic(data[1]), data[0]), g, jnp.zeros(columns))

    A = rng.normal(size=(SIZE, rows, columns))
    y = 1.0 * (A[..., :5].sum(axis=-1) + rng.logistic(size=(SIZE, rows)) > 0)
    return Batch(solve, jp.penalties.L1(2.0), (A, y))


BATCHES: dict[str, Callable[[np.random.Generator], Batch]] = {
    "starts of a plain f, n = 10": lambda rng: _valley(10, rng),
    "starts of a plain f, n = 50": lambda rng: _valley(50, rng),
    "starts of a plain f, n = 200": lambda rng: _valley(200, rng),
    "starts of Student's t, 200 x 50": lambda rng: _robust(200, 50, rng),
    "starts of Student's t, 1000 x 200": lambda rng: _robust(1000, 200, rng),
    "starts of the paper's, n = 2^12": _cosines,
    "logistic problems, 100 x 20": lambda rng: _own_matrices(100, 20, rng),
    "logistic problems, 500 x 100": lambda rng: _own_matrices(500, 100, rng),
}


def seconds(batch: Batch) -> tuple[float, float]:
    """Under `vmap`, and in a loop."""
    shared, own = jax.device_put((batch.shared, batch.own))
    items = [jax.tree.map(lambda leaf, k=k: leaf[k], own) for k in range(SIZE)]
    together, alone = jax.jit(jax.vmap(batch.solve, (None, 0))), jax.jit(batch.solve)
    assert together(shared, own).success.all() and alone(shared, items[0]).success
    in_a_loop = best_time(lambda: [alone(shared, item).x.block_until_ready() for item in items], 1)
    return best_time(lambda: together(shared, own), 1).seconds, in_a_loop.seconds


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    names = [name for name in BATCHES if all(word in name for word in sys.argv[1:])]
    times = [seconds(BATCHES[name](np.random.default_rng(0))) for name in names]
    rows = [[name, *pair, pair[0] / pair[1]] for name, pair in zip(names, times, strict=True)]
    print_table([f"{SIZE} of", "vmap, s", "loop, s", "ratio"], rows)


if __name__ == "__main__":
    main()
