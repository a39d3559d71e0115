"""The Student's t regression problems in section 4 of arXiv 2412.16535."""

import dataclasses
import math
import operator
from typing import Any

import jax
import numpy as np
import scipy.fft

from jaxprox import losses, operators, penalties
from jaxprox.objective.datafit import Datafit
from jaxprox.tracing.arrays import to_device

__all__ = ["CASES", "Instance", "student_t"]

CASES = ((20, 0), (40, 0), (60, 0), (80, 0), (60, 64), (60, 128), (80, 64), (80, 128))
"""The (d, s) of the paper's Table 1, where s is zero, and of its Table 2."""

_FULL_SIZE = 2**18
_GROUP_SIZE = 256
_COLUMNS_PER_ROW = 8
_COLUMNS_PER_NONZERO = 40
_NOISE_SCALE = 0.1
_NOISE_DEGREES_OF_FREEDOM = 5


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Instance:
    """`sum(log(1 + (A x - b)^2 / nu)) + g(x)`, with `A` the given `rows` of the DCT.

    `f`, `g` and the start `x0 = A^T b` are for the solver, in the dtype asked for. The rest is
    read-only NumPy in float64: `signal` is the x behind `b`, and `g` is `lam` times the sum of
    the norms of consecutive groups of `group_size` coordinates (1 for the l1 norm).
    """

    f: Datafit
    g: penalties.Penalty
    x0: jax.Array
    signal: np.ndarray
    lam: float
    b: np.ndarray
    rows: np.ndarray
    nu: float
    group_size: int

    def __repr__(self) -> str:
        return (
            f"Instance(n={self.signal.size}, rows={self.rows.size}, group_size={self.group_size}, "
            f"lam={self.lam:.6g}, nu={self.nu}, dtype={self.x0.dtype})"
        )

    def certify(self, x: Any) -> tuple[float, float]:
        """The objective at x, and the 2-norm of `x - prox_g(x - grad f(x))`.

        Both come from x alone, in NumPy and SciPy float64, so they share no code with a solver.
        """
        x = np.asarray(x, np.float64)
        if x.shape != self.signal.shape:
            raise ValueError(f"x has shape {x.shape}, but this instance needs {self.signal.shape}")
        misfit = _measure(x, self.rows) - self.b
        gradient = _back_project(_slope(misfit, self.nu), self.rows, x.size)
        groups, gradient = x.reshape(-1, self.group_size), gradient.reshape(-1, self.group_size)
        loss = np.log1p(misfit**2 / self.nu).sum()
        objective = loss + self.lam * np.linalg.norm(groups, axis=1).sum()
        # prox_g(v) is v less its projection on balls of radius lam. Cancelling x by hand keeps
        # the residual from rounding to zero where x is huge.
        residual = gradient + _project_rows(groups - gradient, self.lam)
        return float(objective), float(np.linalg.norm(residual))


def student_t(
    n: int = _FULL_SIZE,
    d: float = 20,
    s: int = 0,
    seed: int = 0,
    *,
    whole_groups: bool = False,
    dtype: Any = None,
) -> Instance:
    """Draw a sparse signal of length `n`, and `n // 8` noisy cosine measurements of it.

    Args:
        n: The number of unknowns; a multiple of 256 where `s > 0`.
        d: The signal's dynamic range in dB: its nonzeros have sizes from 1 to `10^(d / 20)`.
        s: Zero for the l1 problem, with `n // 40` nonzeros. Otherwise the penalty is on groups of
            256, and `s / 1024` of the entries are nonzero: `s` groups' worth at `n = 2**18`.
        seed: The seed of NumPy's generator.
        whole_groups: Fill whole groups (their number rounded down) with the nonzeros. By default
            they lie anywhere, which is what gives the objectives in the paper's Table 2.
        dtype: float32 or float64; by default JAX's.

    Example:
        >>> from jaxprox.problems import student_t
        >>> problem = student_t(n=1024, d=40)
        >>> objective, residual = problem.certify(problem.x0)
    """
    n, s = _integer(n, "n"), _integer(s, "s")
    dtype = _float_dtype(dtype)
    if not 0 <= d < math.inf:
        raise ValueError(f"d is a dynamic range in dB, finite and not negative, not {d}")
    count = _count_nonzeros(n, s, whole_groups)

    # The order of the draws defines the instances: a change invalidates every recorded result.
    rng = np.random.default_rng(seed)
    signal = _draw_signal(rng, n, count, d, _GROUP_SIZE if whole_groups else 1)
    rows = np.sort(rng.choice(n, n // _COLUMNS_PER_ROW, replace=False))
    noise = _NOISE_SCALE * rng.standard_t(_NOISE_DEGREES_OF_FREEDOM, rows.size)
    b = _measure(signal, rows) + noise

    nu = 0.2 if s else 0.25
    lam = 0.1 * float(np.abs(_back_project(_slope(-b, nu), rows, n)).max())
    f = Datafit(losses.StudentT(b.astype(dtype), nu=nu), operators.PartialDCT(n, rows))
    g = penalties.GroupL2(lam, _GROUP_SIZE) if s else penalties.L1(lam)
    x0 = to_device(_back_project(b, rows, n), "x0", dtype)
    for array in (signal, b, rows):
        array.setflags(write=False)
    return Instance(f, g, x0, signal, lam, b, rows, nu, _GROUP_SIZE if s else 1)


def _integer(value: Any, name: str) -> int:
    try:
        return operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, not {value!r}") from None


def _float_dtype(dtype: Any) -> np.dtype:
    widest = np.dtype(jax.dtypes.canonicalize_dtype(np.float64))
    dtype = widest if dtype is None else np.dtype(dtype)
    if dtype not in (np.float32, np.float64):
        raise TypeError(f"dtype must be float32 or float64, not {dtype}")
    if dtype.itemsize > widest.itemsize:
        raise ValueError('float64 needs jax.config.update("jax_enable_x64", True) first')
    return dtype


def _count_nonzeros(n: int, s: int, whole_groups: bool) -> int:
    """The number of nonzeros in the signal; raises where the sizes do not fit."""
    most = _FULL_SIZE // _GROUP_SIZE
    if not 0 <= s <= most:
        raise ValueError(f"s counts nonzero groups out of {most}, so it cannot be {s}")
    if s == 0:
        if whole_groups:
            raise ValueError("whole_groups=True needs a group problem: pass s > 0")
        if n < _COLUMNS_PER_NONZERO:
            raise ValueError(f"n must be at least {_COLUMNS_PER_NONZERO} for one nonzero, not {n}")
        return n // _COLUMNS_PER_NONZERO
    if n <= 0 or n % _GROUP_SIZE:
        raise ValueError(f"with s > 0, n must be a positive multiple of {_GROUP_SIZE}, not {n}")
    block = _GROUP_SIZE if whole_groups else 1
    blocks = s * n // (most * block)
    if blocks == 0:
        least = math.ceil(most * block / (s * _GROUP_SIZE)) * _GROUP_SIZE
        raise ValueError(f"n = {n} leaves the signal empty at s = {s}: n must be at least {least}")
    return blocks * block


def _draw_signal(rng: np.random.Generator, n: int, count: int, d: float, block: int) -> np.ndarray:
    """`count` nonzeros with random signs and log-uniform sizes, in aligned runs of `block`."""
    signs = rng.choice([-1.0, 1.0], count)
    sizes = 10 ** (d * rng.random(count) / 20)
    blocks = np.zeros((n // block, block))
    support = rng.choice(len(blocks), count // block, replace=False)
    blocks[support] = (signs * sizes).reshape(-1, block)
    return blocks.ravel()


def _measure(x: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return scipy.fft.dct(x, norm="ortho")[rows]


def _back_project(y: np.ndarray, rows: np.ndarray, n: int) -> np.ndarray:
    spectrum = np.zeros(n)
    spectrum[rows] = y
    return scipy.fft.idct(spectrum, norm="ortho")


def _slope(misfit: np.ndarray, nu: float) -> np.ndarray:
    return 2 * misfit / (nu + misfit**2)


def _project_rows(v: np.ndarray, radius: float) -> np.ndarray:
    return v * (radius / np.maximum(np.linalg.norm(v, axis=1, keepdims=True), radius))
