"""NIST's 27 nonlinear regressions, from both of their starts, beside SciPy's `least_squares`.

Run with `python -m benchmarks.nist`. The data, starts and certified values in `nist.json` are from
the Statistical Reference Datasets of the US National Institute of Standards and Technology, as
distributed with lmfit 1.3.4.
"""

import functools
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.numpy import exp

import jaxprox as jp

DIGITS = 4
"""A run counts if every parameter has this many correct digits."""


def _enso(b: Any, x: Any) -> Any:
    cycles = ((12, b[1], b[2]), (b[3], b[4], b[5]), (b[6], b[7], b[8]))
    angle = 2 * np.pi * x
    return b[0] + sum(c * jnp.cos(angle / t) + s * jnp.sin(angle / t) for t, c, s in cycles)


def _gauss(b: Any, x: Any) -> Any:
    peaks = (b[i] * exp(-(((x - b[i + 1]) / b[i + 2]) ** 2)) for i in (2, 5))
    return b[0] * exp(-b[1] * x) + sum(peaks)


def _rational(b: Any, x: Any) -> Any:
    degree = len(b) // 2
    above = sum(b[power] * x**power for power in range(degree + 1))
    return above / (1 + sum(b[degree + power] * x**power for power in range(1, degree + 1)))


def _lanczos(b: Any, x: Any) -> Any:
    return sum(b[i] * exp(-b[i + 1] * x) for i in (0, 2, 4))


def _chwirut(b: Any, x: Any) -> Any:
    return exp(-b[0] * x) / (b[1] + b[2] * x)


def _saturation(b: Any, x: Any) -> Any:
    return b[0] * (1 - exp(-b[1] * x))


MODELS: dict[str, Callable] = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": _saturation,
    "Chwirut1": _chwirut,
    "Chwirut2": _chwirut,
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _enso,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-(((x - b[2]) / b[1]) ** 2) / 2),
    "Gauss1": _gauss,
    "Gauss2": _gauss,
    "Gauss3": _gauss,
    "Hahn1": _rational,
    "Kirby2": _rational,
    "Lanczos1": _lanczos,
    "Lanczos2": _lanczos,
    "Lanczos3": _lanczos,
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1a": _saturation,
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x: b[0] - b[1] * x[0] * exp(-b[2] * x[1]),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - jnp.arctan(b[2] / (x - b[3])) / np.pi,
    "Thurber": _rational,
}


class Regression(NamedTuple):
    model: Callable
    x: np.ndarray
    y: np.ndarray
    starts: np.ndarray
    certified: np.ndarray

    def digits(self, b: Any) -> float:
        """The correct digits of the worst parameter. NIST certifies eleven."""
        error = np.max(np.abs(np.asarray(b) / self.certified - 1))
        return float(-np.log10(max(error, 1e-11)))


@functools.cache
def load(name: str) -> Regression:
    entry = json.loads(Path(__file__).with_suffix(".json").read_text())[name]
    found = Regression(MODELS[name], **{key: np.array(value) for key, value in entry.items()})
    return found._replace(y=np.log(found.y)) if name == "Nelson" else found


def by_jaxprox(case: Regression, start: np.ndarray) -> jp.Result:
    f = jp.Datafit(jp.losses.Squared(case.y), case.model)
    return jp.minimize(f, None, start, args=(case.x,))


def by_scipy(case: Regression, start: np.ndarray) -> Any:
    """With exact Jacobians and its tightest tolerances."""
    model, jacobian = jax.jit(case.model), jax.jit(jax.jacfwd(case.model))
    limits = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "max_nfev": 10_000}
    with np.errstate(all="ignore"):
        return scipy.optimize.least_squares(
            lambda b: model(b, case.x) - case.y, start, lambda b: jacobian(b, case.x), **limits
        )


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    rows = []
    for name in MODELS:
        case = load(name)
        for number, start in enumerate(case.starts, start=1):
            ours, theirs = by_jaxprox(case, start), by_scipy(case, start)
            digits = case.digits(ours.x) * bool(ours.success), case.digits(theirs.x)
            rows.append((*digits, int(ours.stats.steps), theirs.njev))
            line = "{:<9} {}  digits {:4.1f}, SciPy {:4.1f}  steps {:4}, SciPy {:4}"
            print(line.format(name, number, *rows[-1]), flush=True)
    table = np.array(rows)
    for column, solver in enumerate(("jaxprox", "least_squares")):
        reached, steps = table[:, column], table[:, column + 2]
        print(
            f"{solver}: {np.sum(reached >= DIGITS)} of {len(rows)} runs have {DIGITS} digits, the "
            f"worst {reached.min():.1f}; a median of {np.median(steps):.0f} steps, "
            f"{steps.sum():.0f} in all"
        )


if __name__ == "__main__":
    main()
