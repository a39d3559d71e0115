"""Fit a path to real data, and solve some of the paper's problems: `python -m jaxprox`."""

import argparse
import importlib.util
import time

import jax
import numpy as np

import jaxprox as jp


def _case(text: str) -> tuple[int, int]:
    d, _, s = text.partition(",")
    try:
        return int(d), int(s or 0)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected D or D,S in integers, not {text!r}") from None


def _report(case: jp.problems.Instance, tol: float | None) -> bool:
    start = time.perf_counter()
    solve = jax.jit(lambda f, g, x0: jp.minimize(f, g, x0, tol=tol))
    program = solve.lower(case.f, case.g, case.x0).compile()
    compiled = time.perf_counter()
    result = jax.block_until_ready(program(case.f, case.g, case.x0))
    seconds = time.perf_counter() - compiled
    objective, residual = case.certify(result.x)
    print(f"  {result.message}")
    print(f"  objective {objective:.8g}, residual {residual:.2e}, both recomputed from x")
    print(f"  {np.count_nonzero(result.x)} nonzeros")
    print(f"  {result.stats.steps} steps, {result.stats.products} products")
    print(f"  {seconds:.2f} s, after {compiled - start:.2f} s of compiling")
    return bool(result.success)


def _report_path() -> bool:
    """The everyday job: a sparse logistic regression at each strength, scored on held-out rows."""
    if importlib.util.find_spec("sklearn") is None:
        print("The path on real data is left out: it needs scikit-learn, which holds the data.")
        return True
    from sklearn.datasets import load_breast_cancer

    data = load_breast_cancer()
    held_out = np.arange(len(data.target)) % 3 == 0
    seen = data.data[~held_out]
    X, y = (data.data - seen.mean(axis=0)) / seen.std(axis=0), data.target
    print(f"Logistic lasso path, Wisconsin breast cancer data, {len(seen)} x {X.shape[1]}")
    f = jp.Datafit(jp.losses.Logistic(y[~held_out]), jp.operators.WithIntercept(X[~held_out]))
    start = time.perf_counter()
    path = jp.path(f, jp.penalties.FreeIntercept(jp.penalties.L1(1.0)))
    seconds = time.perf_counter() - start
    print(f"  {path.message}")
    print(f"  {'lam':>8}  features  right, of {held_out.sum()} held out  largest coefficient")
    for lam, x in zip(np.asarray(path.lams)[1::6], np.asarray(path.x)[1::6], strict=True):
        right = np.sum((X[held_out] @ x[:-1] + x[-1] > 0) == y[held_out])
        largest = data.feature_names[np.argmax(abs(x[:-1]))]
        print(f"  {lam:8.3g}  {np.count_nonzero(x[:-1]):8}  {right:22}  {largest}")
    print(f"  {len(path.lams)} strengths in {seconds:.2f} s, compiling included")
    return bool(path.success.all())


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m jaxprox", description=__doc__)
    parser.add_argument("--size", type=int, default=2**18, help="the number of unknowns")
    parser.add_argument(
        "--case",
        type=_case,
        action="append",
        metavar="D[,S]",
        help="dynamic range in dB and, for the group penalty, Table 2's s (default: 20 and 60,64)",
    )
    parser.add_argument("--path", action="store_true", help="the path, and only the cases given")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--float32", action="store_true", help="with the default stopping rule")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", not options.float32)
    everything = not (options.path or options.case)
    solved = [_report_path()] if options.path or everything else []
    for d, s in [(20, 0), (60, 64)] if everything else options.case or []:
        try:
            case = jp.problems.student_t(options.size, d, s, options.seed)
        except ValueError as error:
            parser.error(str(error))
        penalty = f"group penalty, s = {s}" if s else "l1 penalty"
        print(f"Student's t, {penalty}, d = {d} dB, n = {options.size}, on {jax.default_backend()}")
        solved.append(_report(case, None if options.float32 else 1e-5))
    return 0 if all(solved) else 1


if __name__ == "__main__":
    raise SystemExit(main())
