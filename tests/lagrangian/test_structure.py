"""The routes for large batches, for images and for banded systems, against CVXPY and NumPy."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.ndimage
import scipy.sparse

import jaxprox as jp
from benchmarks.constrained import convex_problems as problems
from jaxprox import penalties as P
from jaxprox.lagrangian.banded import solve_if_banded
from jaxprox.operators.base import gram_spectrum


@pytest.fixture(autouse=True)
def _strict():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


def assert_optimal(case, x):
    objective, violation = case.certify(x)
    assert objective == pytest.approx(case.reference()[0], rel=1e-7) and violation < 1e-9


@pytest.mark.slow
def test_a_large_batch_of_portfolios_takes_one_round_each():
    market = problems.Market.draw(np.random.default_rng(0), 20)
    caps = np.append(0.04, np.linspace(0.06, 0.3, 31))

    def solve(cap):
        g = market._replace(cap=cap).constraints()
        return jp.minimize(market.risk_less_return, g, market.held)

    found = jax.vmap(solve)(caps)
    assert found.status[0] == jp.Status.INFEASIBLE and found.success[1:].all()
    assert np.median(found.stats.steps) == 1 and found.stats.inner_steps[1:].max() < 15
    for at in (1, 10, 31):
        model = market._replace(cap=caps[at]).model
        assert_optimal(problems.Case(None, None, market.held, model), found.x[at])


@pytest.mark.slow
def test_a_large_batch_does_not_trust_a_quadratic_model_of_another_f():
    slopes = np.exp(np.random.default_rng(0).normal(size=(32, 20)))

    def solve(slope):
        g = P.L2Ball(0.0).of(lambda x: jnp.sum(x, keepdims=True) - 1)
        return jp.minimize(lambda x: jnp.sum(jnp.exp(x) - slope * x), g, np.zeros(20))

    found = jax.vmap(solve)(slopes)
    assert found.success.all()
    # All slopes of f are equal at the solution.
    assert np.ptp(np.exp(found.x) - slopes, axis=1).max() < 1e-7
    np.testing.assert_allclose(np.sum(found.x, axis=1), 1)


@pytest.mark.slow
@pytest.mark.parametrize("boundary, mode", [("periodic", "wrap"), ("zero", "constant")])
def test_a_large_image_needs_no_newton_system(boundary, mode):
    rng, shape, n = np.random.default_rng(0), (33, 35), 33 * 35
    kernel = np.array([[0.0, 0.1, 0.0], [0.2, 0.5, 0.0], [0.0, 0.1, 0.1]])
    blur = scipy.ndimage.convolve(np.eye(n).reshape(n, *shape), kernel[None], mode=mode)
    blur = scipy.sparse.csr_array(blur.reshape(n, n).T)
    y = blur @ np.kron(rng.random((3, 5)), np.ones((11, 7))).ravel() + rng.normal(0, 0.05, n)

    def model(x):
        image = cp.reshape(x, shape, order="C")
        down = cp.vstack([cp.diff(image, axis=0), np.zeros((1, shape[1]))])
        across = cp.hstack([cp.diff(image, axis=1), np.zeros((shape[0], 1))])
        pairs = cp.vstack([cp.vec(each, order="C") for each in (down, across)])
        objective = cp.sum_squares(blur @ x - y) / 2 + 0.03 * cp.sum(cp.norm(pairs, axis=0))
        return objective, [x >= 0.2, x <= 0.8]

    A = jp.operators.Convolution2D(kernel, shape, boundary=boundary)
    g = P.ImageTV(0.03, shape) + P.Box(0.2, 0.8)
    result = jp.minimize(jp.Datafit(jp.losses.Squared(y), A), g, np.zeros(n))
    assert result.success and result.stats.cg_steps == 0 and result.stats.products < 2000
    assert result.x.min() == 0.2 and result.x.max() == 0.8
    assert_optimal(problems.Case(None, None, y, model), result.x)


@pytest.mark.slow
def test_a_long_trend_filter_converges():
    n = 2000
    y = np.abs(np.linspace(-1, 2, n)) + np.random.default_rng(0).normal(0, 0.2, n)
    f = jp.Datafit(jp.losses.Squared(y), jp.operators.Identity(n))
    result = jp.minimize(f, P.L1(20.0).of(lambda x: jnp.diff(x, 2)), np.zeros(n))

    def model(x):
        return cp.sum_squares(x - y) / 2 + 20 * cp.norm1(cp.diff(x, 2)), []

    assert result.success
    assert_optimal(problems.Case(None, None, y, model), result.x)


@pytest.mark.slow
def test_cg_comes_first_and_gives_way_to_factors_where_it_crawls():
    rng, n = np.random.default_rng(0), 300
    turn, y = np.linalg.qr(rng.normal(size=(n, n)))[0], rng.normal(size=n)

    def solve(decades):
        A = np.geomspace(1, 10.0**-decades, n)[:, None] * turn
        g = P.L2Ball(0.0).of(lambda x: jnp.sum(x, keepdims=True))
        result = jp.minimize(jp.Datafit(jp.losses.Squared(A @ y), A), g, np.zeros(n))
        free = scipy.linalg.null_space(np.ones((1, n)))
        best = np.linalg.lstsq(A @ free, A @ y)[1][0] / 2
        assert result.success and result.fun == pytest.approx(best, rel=1e-6, abs=1e-14)
        return result.stats

    # Forming a single matrix would take two products for each unknown.
    assert solve(0.3).products < 2 * n
    assert solve(5.0).cg_steps < 40_000


def test_only_a_banded_positive_system_is_factorised():
    rng, n = np.random.default_rng(0), 23
    root, b = np.triu(np.tril(rng.normal(size=(n, n)), 4)), rng.normal(size=n)
    banded = root.T @ root + np.eye(n)
    solve = jax.jit(lambda matrix: solve_if_banded(lambda v: matrix @ v, jnp.asarray(b), 4))
    x, solved = solve(banded)
    assert solved
    np.testing.assert_allclose(x, np.linalg.solve(banded, b), atol=1e-12)
    for offset in (5, 9):
        assert not solve(banded + 1e-6 * (np.eye(n, k=offset) + np.eye(n, k=-offset)))[1]
    assert not solve(-banded)[1]


def test_spectra_and_squares_match_the_matrices():
    rng, shape = np.random.default_rng(0), (4, 5)
    kernel, x = rng.normal(size=(3, 2)), rng.normal(size=20)

    def filtered(spectrum):
        return np.fft.irfft2(np.asarray(spectrum) * np.fft.rfft2(x.reshape(shape)), shape).ravel()

    for A in (2.0 * jp.operators.Convolution2D(kernel, shape), jp.operators.Identity(20)):
        np.testing.assert_allclose(filtered(gram_spectrum(A, shape, float)), A.T @ (A @ x))
    for other in ({"image_shape": (5, 4)}, {"image_shape": shape, "boundary": "zero"}):
        assert gram_spectrum(jp.operators.Convolution2D(kernel, **other), shape, float) is None

    D = P.ImageTV(1.0, shape).differences
    laplacian = scipy.ndimage.laplace(x.reshape(shape), mode="wrap").ravel()
    np.testing.assert_allclose(filtered(D.periodic_spectrum(float)), -laplacian)
    squares, weights = np.asarray(jax.vmap(D.matvec, 1, 1)(np.eye(20))) ** 2, rng.random(40)
    np.testing.assert_allclose(D.column_squares(weights), weights @ squares)
    np.testing.assert_allclose(D.T.column_squares(x), squares @ x)
