"""A complex lasso, beside the same problem with its real and imaginary parts stacked by hand.

    python -m benchmarks.complex_lasso

Both run under the default rule. Each answer's duality gap is computed here from x alone. The
stacked matrix is built before the clock starts, and compiling is left out.
"""

import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
import scipy.sparse

import jaxprox as jp
from benchmarks.timing import best_time

# The shape of A, the share of its entries that are not zero, and lam over lambda_max.
CASES = {
    "wide": ((500, 2500), 1.0, 0.03),
    "tall": ((2000, 200), 1.0, 0.01),
    "sparse": ((2000, 10_000), 0.005, 0.05),
}


def draw(shape: tuple[int, int], density: float, share: float) -> tuple[Any, np.ndarray, float]:
    rng = np.random.default_rng(0)

    def normal(size: int) -> np.ndarray:
        return rng.normal(size=2 * size).view(complex)

    if density < 1:
        A = scipy.sparse.random_array(shape, density=density, rng=rng).tocsr()
        A = scipy.sparse.csr_array((normal(A.nnz), A.indices, A.indptr), shape)
    else:
        A = normal(shape[0] * shape[1]).reshape(shape)
    x = normal(shape[1]) * (rng.random(shape[1]) < min(shape) / shape[1] / 8)
    y = A @ x + normal(shape[0]) / 10
    return A, y, share * abs(y.conj() @ A).max()


def relative_gap(A: Any, y: np.ndarray, lam: float, x: np.ndarray) -> float:
    residual = y - A @ x
    primal = np.linalg.norm(residual) ** 2 / 2 + lam * abs(x).sum()
    dual = residual / max(1, abs(residual.conj() @ A).max() / lam)
    return 1 - (np.vdot(dual, y).real - np.linalg.norm(dual) ** 2 / 2) / primal


def solves(A: Any, y: np.ndarray, lam: float) -> Iterator[tuple[str, Callable[[], jp.Result]]]:
    kron = scipy.sparse.kron if scipy.sparse.issparse(A) else np.kron
    stacked = kron(A.real, np.eye(2)) + kron(A.imag, np.array([[0, -1], [1, 0]]))
    x0 = np.zeros(A.shape[1], complex)
    f, by_hand = (
        jp.Datafit(jp.losses.Squared(b), M) for b, M in ((y, A), (y.view(float), stacked))
    )
    yield "complex", lambda: jp.minimize(f, jp.penalties.L1(lam), x0)
    yield "stacked", lambda: jp.minimize(by_hand, jp.penalties.GroupL2(lam, 2), x0.view(float))


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    for case, sizes in CASES.items():
        problem, seconds = draw(*sizes), []
        for name, solve in solves(*problem):
            start = time.perf_counter()
            jax.block_until_ready(solve())
            first, timed = time.perf_counter() - start, best_time(solve)
            gap = relative_gap(*problem, np.asarray(timed.output.x).view(complex))
            seconds.append(timed.seconds)
            print(
                f"{case}, {name}: {1000 * timed.seconds:.1f} ms, first call {first:.1f} s, "
                f"{timed.output.stats.products} products, gap {gap:.0e}"
            )
        print(f"{case}: {seconds[1] / seconds[0]:.2f} times the speed of the stacked problem")


if __name__ == "__main__":
    main()
