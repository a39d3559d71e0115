"""Standard errors for a batch of bounded peak fits, beside the fits themselves.

Run with `python -m benchmarks.error_bars`. Some of the fits that touch no bound are compared with
SciPy's `curve_fit`.
"""

import argparse
from typing import Any

import jax
import numpy as np
import scipy.optimize

import jaxprox as jp
from benchmarks.peaks import GRID, LOWER, UPPER, by_jaxprox, jacobian, make, peak
from benchmarks.timing import Compiled

CHECKED = 200


def summarize(y: Any, x: Any) -> jp.Summary:
    return jp.summarize(jp.Datafit(jp.losses.Squared(y), peak), jp.penalties.Box(LOWER, UPPER), x)


def errors_by_scipy(y: np.ndarray, x: np.ndarray) -> np.ndarray:
    _, covariance = scipy.optimize.curve_fit(
        lambda _, *p: peak(p, np), GRID, y, x, jac=lambda _, *p: jacobian(np.array(p))
    )
    return np.sqrt(np.diag(covariance))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=10_000)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    y, starts = make(options.count, seed=0)
    fits = Compiled(jax.vmap(by_jaxprox)).time(y, starts)
    bars = Compiled(jax.vmap(summarize)).time(y, fits.output)
    for name, timed in (("minimize", fits), ("summarize", bars)):
        print(f"{name:<10}{timed.seconds:7.3f} s, after {timed.compile_seconds:.1f} s to compile")
    x, errors = np.asarray(fits.output), np.asarray(bars.output.standard_errors)
    inside = np.flatnonzero(np.all(errors > 0, axis=1))[:CHECKED]
    gap = max(np.max(abs(errors[at] / errors_by_scipy(y[at], x[at]) - 1)) for at in inside)
    print(
        f"The errors take {bars.seconds / fits.seconds:.2f} of the fits' time. "
        f"{np.isnan(errors).any(axis=1).sum()} fits have a NaN, and {len(inside)} agree with "
        f"curve_fit to {gap:.0e}."
    )


if __name__ == "__main__":
    main()
