"""Total variation and SLOPE on long signals: exact, and in few rounds whatever the shape."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import isotonic_regression

from jaxprox import penalties as P
from jaxprox.penalties.slope import split_decreasing
from jaxprox.penalties.total_variation import split

N = 1024
MOST_ROUNDS = 2 * int(np.log2(N))


def signals(n=N):
    rng, k, t = np.random.default_rng(0), np.arange(n), np.linspace(0, 1, n)
    noise, steps = rng.normal(size=n), np.repeat(rng.normal(size=n // 64), 64)
    return {
        "noise": noise,
        "ties": np.round(noise),
        "walk": noise.cumsum(),
        "steps": steps,
        "noisy steps": steps + noise,
        "staircase": 0.1 * (k // 37),
        "damped sine": np.sin(k / 3) * (2 - t),
        "growing sine": np.sin(k / 5) * np.exp(10 * t),
        "chirp": np.sin(n * t * t / 10),
        "alternating": 0.1 + (-1.0) ** k,
        "widening": (-1.0) ** k * (1 + t),
        "sawtooth": k % 50 * (1 + t) / 50,
        "ramp": 100 * t,
        "convex": 100 * t**2,
        "concave": 100 * t**0.5,
        "growth": np.exp(30 * t),
        "decay": np.exp(-30 * t),
    }


def weights(n=N):
    rng = np.random.default_rng(1)
    pinned = rng.choice([0, 1, np.inf], n - 1, p=[0.01, 0.69, 0.3])
    uneven = [rng.uniform(0.5, 2, n - 1), np.geomspace(1, 1e-4, n - 1), pinned]
    return [np.full(n - 1, lam) for lam in (1e-3, 1.0, 30.0, 1e9)] + uneven


@jax.jit
def _variation(lam, v, step=1.0):
    mass = None if np.ndim(step) == 0 else 1 / step
    return P.TotalVariation(lam).prox(v, step), split(v, lam, mass).rounds


@pytest.mark.parametrize("uneven", [False, True])
def test_total_variation_is_optimal_in_few_rounds(uneven):
    step = 10 ** np.random.default_rng(2).uniform(-1, 1, N) if uneven else 1.0
    for name, v in signals().items():
        for lam in weights():
            x, rounds = jax.device_get(_variation(lam, v, step))
            dual, jumps, tol = np.cumsum((x - v) / step), np.diff(x), 1e-9 * np.abs(v).max()
            assert abs(dual[-1]) <= tol and np.all(np.abs(dual[:-1]) <= lam + tol), name
            moved = np.abs(jumps) > tol
            assert_allclose(dual[:-1][moved], lam[moved] * np.sign(jumps[moved]), atol=tol)
            assert rounds <= MOST_ROUNDS and not jumps[np.isinf(lam)].any(), name


def test_rounding_costs_total_variation_neither_rounds_nor_digits():
    for name, v in signals().items():
        for lam in weights():
            v, lam = v.astype(np.float32), lam.astype(np.float32)
            x, rounds = jax.device_get(_variation(lam, v))
            expected = _variation(lam.astype(float), v.astype(float))[0]
            assert_allclose(x, expected, atol=1e-4 * np.abs(v).max(), err_msg=name)
            assert rounds <= MOST_ROUNDS, name


def test_total_variation_in_float32_with_steps_1e12_apart():
    rng = np.random.default_rng(0)
    for _ in range(20):
        step, lam = 10 ** rng.uniform(-6, 6, 64), np.ones(63)
        v = rng.normal(size=64) + step * rng.normal(size=64)
        narrow = [a.astype(np.float32) for a in (lam, v, step)]
        expected = _variation(*(a.astype(float) for a in narrow))[0]
        assert_allclose(_variation(*narrow)[0], expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_slope_matches_isotonic_regression_in_few_rounds(dtype):
    prox = jax.jit(lambda lam, v: P.SLOPE(lam).prox(v))
    count_rounds = jax.jit(lambda y: split_decreasing(y).rounds)
    lam = np.sort(np.random.default_rng(1).exponential(size=N))[::-1].astype(dtype)
    for name, v in signals().items():
        v = v.astype(dtype)
        order, expected = np.argsort(-np.abs(v)), np.empty(N)
        expected[order] = isotonic_regression(np.abs(v)[order] - lam, increasing=False).x.clip(0)
        tol = 1e3 * np.finfo(dtype).eps * np.abs(v).max()
        assert_allclose(prox(lam, v), np.sign(v) * expected, atol=tol, err_msg=name)
        # Any signal is the difference of some sorted sizes and weights.
        assert max(count_rounds(v), count_rounds(-v)) <= MOST_ROUNDS, name
