import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.gpu_logic import run_as_on_a_gpu
from jaxprox.numerics import cg, face
from jaxprox.numerics.lanczos import least_eigenvalue
from jaxprox.numerics.search import accelerating, backtrack, near_exact_search
from jaxprox.numerics.vectors import exact_sum, probe, sums

rng = np.random.default_rng(0)
BASIS = np.linalg.qr(rng.normal(size=(30, 30)))[0]
RHS = jnp.asarray(rng.normal(size=30))


def with_spectrum(values):
    return jnp.asarray(BASIS * values @ BASIS.T)


def test_cg_takes_the_same_steps_on_either_platform():
    H = with_spectrum(np.geomspace(1, 100, 30))

    def solve(b):
        return cg.conjugate_gradients(H.__matmul__, b, tolerance=1e-9, max_steps=99)

    on_a_cpu, (on_a_gpu, tally) = solve(RHS), run_as_on_a_gpu(solve, RHS)
    for x, _, indefinite in (on_a_cpu, on_a_gpu):
        np.testing.assert_allclose(x, np.linalg.solve(H, RHS), atol=1e-9)
        assert not indefinite
    assert abs(on_a_gpu.steps - on_a_cpu.steps) <= 1 and tally.waits <= on_a_gpu.steps / 4 + 2


def test_cg_reports_negative_curvature():
    H = with_spectrum(np.linspace(-1, 5, 30))
    result = cg.conjugate_gradients(H.__matmul__, RHS, tolerance=1e-11, max_steps=99)
    assert result.indefinite and result.x @ RHS > 0


@pytest.mark.parametrize("values", [np.linspace(-2, 9, 30), np.repeat([-2.0, 1.0], 15)])
def test_lanczos_approaches_the_least_eigenvalue_from_above(values):
    estimate = least_eigenvalue(with_spectrum(values).__matmul__, probe(0, RHS), 24)
    assert -2 - 1e-9 <= estimate <= -1.99


def test_backtracking_gives_zero_if_nothing_passes():
    assert backtrack(lambda size: (size < 0.3, None), accelerating, float).size == 0.25
    assert backtrack(lambda size: (size < 0, None), accelerating, float).size == 0


def test_probes_have_unit_variance_and_are_uncorrelated():
    draws = np.stack([probe(seed, jnp.zeros(20_000)) for seed in range(3)])
    np.testing.assert_allclose(draws @ draws.T / 20_000, np.eye(3), atol=0.03)


@pytest.mark.parametrize("diagonal", [True, False])
def test_the_face_solvers_agree_with_the_plain_system(diagonal):
    H, shares = with_spectrum(np.geomspace(0.01, 1, 30)), np.tile([0, 0.4, 1], 10)
    U = jnp.diag(shares) if diagonal else with_spectrum(rng.permutation(shares))
    expected = np.linalg.solve(np.eye(30) - U + U @ H, U @ RHS)
    system = face.System(H.__matmul__, U.__matmul__, RHS, root=jnp.ones(30))
    iterative = face.solve_by_cg(system, tolerance=1e-12, max_steps=200)
    for step in (face.solve_directly(system, H, separable=diagonal), iterative):
        np.testing.assert_allclose(step.direction, expected, atol=1e-9)
        np.testing.assert_allclose(
            step.subgradient_change, np.linalg.pinv(U, 1e-9) @ expected - expected, atol=1e-5
        )
    assert face.solve_directly(system, -H, separable=diagonal).indefinite


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_an_exact_sum_keeps_every_digit(dtype):
    terms = (rng.random(5000) * 10 ** rng.uniform(-3, 3, 5000)).astype(dtype)
    assert exact_sum(jnp.asarray(terms)) == np.dtype(dtype).type(math.fsum(terms))
    assert exact_sum(jnp.asarray(terms).at[7].set(jnp.inf)) == np.inf
    assert np.all(jax.grad(exact_sum)(jnp.asarray(terms)) == 1)


@pytest.mark.parametrize("size", [1, 33, 2**16 + 1])
def test_sums_and_greatest_entries_come_from_one_pass(size):
    a, b = -rng.random((2, size))
    np.testing.assert_allclose(sums(jnp.asarray(a), largest=(jnp.asarray(b),)), [a.sum(), b.max()])
    assert sums(largest=(jnp.asarray(b),)) == (b.max(),)


@pytest.mark.parametrize("first_size", [1e-3, 1.0, 50.0])
def test_a_near_exact_search_flattens_the_slope(first_size):
    """The function is `exp(t) - 5 t`."""
    search = functools.partial(near_exact_search, first_size=first_size / 5, active=True)
    assert abs(np.exp(search(jnp.expm1, slope=jnp.asarray(-4.0))) - 5) <= 0.4
    assert search(jnp.expm1, slope=jnp.asarray(1.0)) == 0
    assert search(lambda size: size * jnp.nan, slope=jnp.asarray(-4.0)) == 0
