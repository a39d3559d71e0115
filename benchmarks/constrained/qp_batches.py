"""256 QPs under `vmap` with their gradient, beside qpax.

    python -m benchmarks.constrained.qp_batches

An answer is right if it is feasible and has PIQP's objective, both to the dtype's tolerance.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxprox as jp
from benchmarks.records import print_table
from benchmarks.timing import Compiled
from jaxprox import penalties as P

BATCH = 256
TOLERANCE = {"float64": 1e-7, "float32": 1e-3}


class QP(NamedTuple):
    """Minimise `x . Q x / 2 + q . x`, with `A x = b` and `G x <= h`."""

    Q: Any
    q: Any
    A: Any
    b: Any
    G: Any
    h: Any


_OWN_AXES = QP(None, 0, None, 0, None, None)


def dense(rng: np.random.Generator, batch: int = BATCH) -> QP:
    """40 unknowns and 60 inequalities."""
    root, q = rng.normal(size=(40, 40)), rng.normal(size=(batch, 40))
    G, h = rng.normal(size=(60, 40)), rng.uniform(0.5, 2, 60)
    return QP(
        root @ root.T / 40 + 0.1 * np.eye(40), q, np.zeros((0, 40)), np.zeros((batch, 0)), G, h
    )


def control(rng: np.random.Generator, batch: int = BATCH) -> QP:
    """Ten stages, each of two bounded inputs and then four states, from many first states."""
    drift = 0.98 * np.linalg.qr(np.eye(4) + 0.2 * rng.normal(size=(4, 4)))[0]
    own = np.hstack([-0.5 * rng.normal(size=(4, 2)), np.eye(4)])
    before = np.hstack([np.zeros((4, 2)), -drift])
    A = np.kron(np.eye(10), own) + np.kron(np.eye(10, k=-1), before)
    b = np.pad(2 * rng.normal(size=(batch, 4)) @ drift.T, ((0, 0), (0, 36)))
    inputs = np.kron(np.eye(10), np.eye(2, 6))
    Q = np.diag(np.tile([0.1, 0.1, 1, 1, 1, 1], 10))
    return QP(Q, np.zeros((batch, 60)), A, b, np.vstack([inputs, -inputs]), np.full(40, 0.5))


def solve(qp: QP, x0: Any = None, **options: Any) -> jp.Result:
    g = P.Box(None, qp.h).of(qp.G)
    g = g + P.Box(qp.b, qp.b).of(qp.A) if len(qp.A) else g
    x0 = jnp.zeros_like(qp.q) if x0 is None else x0
    return jp.minimize(lambda x: x @ qp.Q @ x / 2 + qp.q @ x, g, x0, **options)


def with_gradient(solve_one: Callable[[QP], Any]) -> Callable:
    """The solutions, and the gradient of their squares in q."""

    def squares(q: Any, qps: QP) -> tuple[Any, Any]:
        x = jax.vmap(solve_one, (_OWN_AXES,))(qps._replace(q=q))
        return jnp.sum(x**2), x

    return lambda qps: jax.grad(squares, has_aux=True)(qps.q, qps)


def _by_qpax(tol: float, qp: QP) -> Any:
    import qpax

    return qpax.solve_qp_primal(*qp, solver_tol=tol)


def number_right(qps: QP, points: np.ndarray, tolerance: float) -> int:
    import piqp

    right = 0
    for q, b, x in zip(qps.q, qps.b, np.asarray(points, float), strict=True):
        solver = piqp.DenseSolver()
        solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = 1e-10
        solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = 1e-11
        Q, A, G = map(np.asfortranarray, (qps.Q, qps.A, qps.G))
        solver.setup(P=Q, c=q, A=A, b=b, G=G, h_u=qps.h)
        solver.solve()
        best, found = (each @ Q @ each / 2 + q @ each for each in (solver.result.x, x))
        violation = np.max(np.append(G @ x - qps.h, np.abs(A @ x - b)))
        right += abs(found - best) <= tolerance * abs(best) and violation <= tolerance
    return right


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    rows = []
    for make in (dense, control):
        for dtype, tolerance in TOLERANCE.items():
            qps = make(np.random.default_rng(0))
            solvers: dict[str, Callable] = {
                "jaxprox": lambda qp: solve(qp).x,
                "qpax": functools.partial(_by_qpax, tolerance / 10),
            }
            for name, solver in solvers.items():
                with jax.enable_x64(dtype == "float64"):
                    timed = Compiled(with_gradient(solver)).time(
                        QP(*(a.astype(dtype) for a in qps))
                    )
                gradient, x = map(np.asarray, timed.output)
                x = np.where(np.isfinite(gradient), x, np.nan)
                right = number_right(qps, x, tolerance)
                rows.append(
                    [make.__name__, dtype, name, timed.seconds, timed.compile_seconds, right]
                )
    print_table(["shape", "dtype", "solver", "seconds", "compiling", f"right, of {BATCH}"], rows)


if __name__ == "__main__":
    main()
