"""Large, ill-conditioned faces are solved by factorising: whole, in tiles, or in a band."""

import pickle

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.optimize import nnls
from scipy.special import expit

import jaxprox as jp
from benchmarks.workloads import path_problems
from jaxprox import losses, operators, penalties
from jaxprox.numerics import tiles
from jaxprox.operators.sparse import band_of
from jaxprox.penalties.pieces import has_pieces, pieces_of
from jaxprox.sklearn.penalties import SignedElasticNet


def collinear(rows, columns, seed=0):
    problem = path_problems.gaussian((rows, columns), False, 10, seed=seed, correlation=0.999)
    return problem.A, problem.y, problem.lams[0]


def test_tiles_solve_at_every_order():
    rng, most = np.random.default_rng(0), 3 * tiles.SIDE
    root, diagonal, b = rng.normal(size=(most, 200)), rng.uniform(1, 2, most), rng.normal(size=most)

    @jax.jit
    def solve(matrix, order):
        def tile(i, j):
            return jax.lax.dynamic_slice(
                matrix, (i * tiles.SIDE, j * tiles.SIDE), (tiles.SIDE,) * 2
            )

        return tiles.Tiled.of(tile, order, b).inverse(jnp.asarray(diagonal))(jnp.asarray(b))

    for order in (1, tiles.SIDE, tiles.SIDE + 1, most):
        used = np.where(np.arange(most)[:, None] < order, root, 0)
        expected = np.linalg.solve(used @ used.T + np.diag(diagonal), b)
        assert_allclose(solve(used @ used.T, np.int32(order))[:order], expected[:order], atol=1e-10)


@pytest.mark.parametrize(
    "g",
    [
        penalties.L1(np.array([0.0, 1.0, 2.0, 0.5])),
        penalties.ElasticNet(2.0, 0.25),
        penalties.FreeIntercept(penalties.ElasticNet(np.array([1.0, 0.0, 3.0]), 0.5)),
        SignedElasticNet(np.ones(4), 0.5, signs=np.array([1.0, -1.0, 0.0, 1.0])),
        penalties.BoundedL1(0.5, -3.0, 4.0),
    ],
    ids=lambda g: type(g).__name__,
)
def test_pieces_add_up_to_the_penalty(g):
    x = jnp.array([1.5, -2.0, -0.5, 3.0])
    kinks, ridge = pieces_of(g, x)
    assert_allclose(kinks.value(x[None] - kinks.at).sum() + (ridge * x * x).sum() / 2, g(x))


def test_other_penalties_have_no_pieces():
    class Own(penalties.ElasticNet):
        pass

    others = Own(1.0), penalties.GroupL2(1.0, 2), penalties.FreeIntercept(penalties.GroupL2(1.0, 3))
    assert not any(has_pieces(g, jnp.zeros(4)) for g in others)


CASES = {
    "lasso": lambda lam, x: (penalties.L1(lam), lam * cp.norm1(x), []),
    "elastic net": lambda lam, x: (
        penalties.FreeIntercept(penalties.ElasticNet(lam, 0.99)),
        lam * (0.99 * cp.norm1(x[:-1]) + 0.005 * cp.sum_squares(x[:-1])),
        [],
    ),
    "box without zero": lambda lam, x: (penalties.Box(-9.0, -1e-3), 0, [x >= -9, x <= -1e-3]),
    "one bound an array": lambda lam, x: (
        penalties.Box(np.full(x.size, -9.0), -1e-3),
        0,
        [x >= -9, x <= -1e-3],
    ),
    "some pinned": lambda lam, x: (
        penalties.L1(np.where(np.arange(x.size) % 7, lam, np.inf)),
        lam * cp.norm1(x),
        [x[::7] == 0],
    ),
}


@pytest.mark.sampled
@pytest.mark.parametrize("shape", [(300, 200), (290, 300), (400, 410)], ids=["all", "set", "tiles"])
@pytest.mark.parametrize("name", CASES)
def test_collinear_columns_with_a_large_support(name, shape):
    (A, y, top), x = collinear(*shape), cp.Variable(shape[1])
    g, value, constraints = CASES[name](1e-5 * top, x)
    best = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - y) / 2 + value), constraints)
    result = jp.minimize(jp.Datafit(losses.Squared(y), A), g, np.zeros(shape[1]))
    assert result.success and result.stats.inner_steps < 1500
    assert_allclose(result.fun, best.solve(cp.CLARABEL), rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("dtype, tolerance", [(np.float64, 1e-7), (np.float32, 2e-2)])
def test_a_collinear_logistic_fit(dtype, tolerance):
    A, y, _ = collinear(300, 400)
    labels, lam = 1.0 * (y > 0), 0.02
    f = jp.Datafit(losses.Logistic(labels), A)
    result = jp.minimize(f, penalties.L1(lam), np.zeros(400, dtype))
    x = np.asarray(result.x, float)
    gradient = (expit(A @ x) - labels) @ A
    assert result.success and np.abs(gradient).max() < lam * (1 + tolerance)
    assert_allclose(gradient[x != 0], -lam * np.sign(x[x != 0]), atol=lam * tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("units", [1e-30, 1e30])
def test_interior_steps_in_any_units(units):
    A, y, top = collinear(200, 300)
    fits = [
        jp.minimize(
            jp.Datafit(losses.Squared(y), A * k), penalties.L1(1e-5 * top * k), np.zeros(300)
        )
        for k in (1, units)
    ]
    assert fits[1].success and fits[1].stats.steps <= fits[0].stats.steps + 3
    assert_allclose(fits[1].fun, fits[0].fun, rtol=1e-9)


@pytest.mark.slow
def test_a_support_of_over_512_columns_takes_few_steps():
    A, y, top = collinear(700, 1500)
    result = jp.minimize(jp.Datafit(losses.Squared(y), A), penalties.L1(1e-5 * top), np.zeros(1500))
    x = np.asarray(result.x)
    gradient = (A @ x - y) @ A / (1e-5 * top)
    assert result.success and np.count_nonzero(x) > 512 and result.stats.steps < 40
    assert np.abs(gradient).max() < 1 + 1e-6
    assert_allclose(gradient[x != 0], -np.sign(x[x != 0]), atol=1e-6)


def test_blurred_spikes_are_solved_in_a_band():
    problem = path_problems.spikes(600, seed=3)
    found = jp.path(*problem.parts(), problem.lams)
    assert found.success.all() and found.stats.inner_steps[-1] < 60
    # On x >= 0 the penalty is linear, and so only moves the targets.
    A = np.vstack([problem.A.toarray(), np.full(600, 1e-4)])
    x = nnls(A, np.append(problem.y, -problem.lams[-1] / 1e-4), maxiter=10**5)[0]
    assert_allclose(found.fun[-1], problem.objectives(np.tile(x, (20, 1)))[-1], rtol=1e-9)


def test_a_band_is_known_only_where_it_is_narrow():
    def band(offsets, size=400):
        matrix = scipy.sparse.diags_array([1.0] * len(offsets), offsets=offsets, shape=(size, size))
        return band_of(operators.Sparse(matrix))

    assert [band([0]), band([-8, 8]), band([-8, 9]), band([0, 101])] == [16, 16, 32, None]
    assert band_of(operators.Sparse(scipy.sparse.csr_array((3, 400)))) == 16
    stored = operators.Sparse(scipy.sparse.eye_array(400))
    assert band_of(pickle.loads(pickle.dumps(stored))) == 16


@pytest.mark.slow
def test_a_program_for_a_band_also_solves_a_matrix_that_has_none():
    problem = path_problems.spikes(400, spread=2.0)
    order = np.random.default_rng(0).permutation(400)
    fits = [jp.Datafit(losses.Squared(problem.y), A) for A in (problem.A, problem.A[:, order])]
    g = problem.parts()[1].scaled(problem.lams[-1])
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *fits)
    found = jax.vmap(lambda f: jp.minimize(f, g, np.zeros(400)))(stacked)
    assert found.success.all()
    assert_allclose(found.x[1], found.x[0, order], atol=1e-6)
