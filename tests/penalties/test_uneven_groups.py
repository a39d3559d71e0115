"""Group penalties with a step for each coordinate, and solves whose columns need that."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import jaxprox as jp
from jaxprox import penalties as P
from jaxprox.penalties.group_shrinkage import solve_secular
from jaxprox.penalties.partitions import Consecutive

SIZE, COUNT = 5, 60
IDS = np.arange(SIZE * COUNT) // SIZE


def draw(dtype, unit=1.0):
    """A point whose prox at lam = 1 has groups of every size and zero, and steps 1e12 apart."""
    rng, shape = np.random.default_rng(0), (COUNT, SIZE)
    step = 10 ** rng.uniform(-6, 6, shape)
    step[:, :2] = 1e-6, 1e6
    direction = rng.normal(size=shape) * 10 ** rng.uniform(-2, 0, shape)
    direction /= np.linalg.norm(direction, axis=1, keepdims=True)
    v = direction * (step + 10 ** rng.uniform(-6, 7, (COUNT, 1)))
    v[::4] = 0.9 * direction[::4] * step[::4]
    return (unit * v).astype(dtype), (unit * step).astype(dtype)


def by_bracketing(v, step):
    if np.linalg.norm(v / step) <= 1:
        return 0 * v
    top = np.linalg.norm(v)
    norm = brentq(lambda r: np.linalg.norm(v / (r + step)) - 1, 0, top, xtol=1e-300, maxiter=500)
    return v * norm / (norm + step)


@jax.jit
def _probe(g, v, step):
    def total(v, step, lam):
        return jnp.sum(g.scaled(lam).prox(v, step) / jnp.sqrt(step))

    def slope(lam):
        return jax.jvp(lambda lam: total(v, step, lam), (lam,), (jnp.ones_like(lam),))[1]

    one = jnp.ones((), v.dtype)
    jacobian, root = g.prox_jacobian(v, step), jnp.sqrt(step)
    units = jnp.tile(jnp.eye(SIZE, dtype=v.dtype), (1, COUNT))
    blocks = jax.vmap(lambda unit: jacobian(root * unit) / root)(units)
    derivatives = jax.grad(total, (0, 2))(v, step, one), jax.grad(slope)(one)
    return g.prox(v, step), blocks.reshape(SIZE, COUNT, SIZE).swapaxes(0, 1), derivatives


@pytest.mark.parametrize(("groups", "dtype"), [(SIZE, np.float32), (IDS, np.float64)])
def test_steps_far_apart(groups, dtype):
    eps = np.finfo(dtype).eps
    for unit in (1e-15, 1.0, 1e15):
        v, step = draw(dtype, unit)
        x, blocks, derivatives = jax.device_get(
            _probe(P.GroupL2(1.0, groups), v.ravel(), step.ravel())
        )
        # The answer is exact for a lam within rounding of the one given.
        v, step, sizes = v.astype(float), step.astype(float), np.abs(x.reshape(v.shape))
        low, high = (
            np.abs(list(map(by_bracketing, v, step * (1 + sign * 8 * eps)))) for sign in (1, -1)
        )
        assert np.all((low * (1 - 8 * eps) <= sizes) & (sizes <= high * (1 + 8 * eps)))
        assert_allclose(blocks, blocks.swapaxes(1, 2), atol=8 * eps)
        assert np.all(np.abs(np.linalg.eigvalsh(blocks.astype(float)) - 0.5) <= 0.5 + 8 * eps)
        chex.assert_tree_all_finite(derivatives)


def test_newton_steps_are_few_and_none_where_groups_are_even():
    solve = jax.jit(lambda v, step: solve_secular(Consecutive(SIZE), v, step).steps)
    v, step = draw(np.float64)
    assert solve(v, np.repeat(step[:, 2:3], SIZE, axis=1)) == 0
    assert solve(v, step) <= 20


@pytest.mark.parametrize("g", [P.GroupL2(0.7, 3), P.SparseGroup(0.7, 3), P.L21(0.7)], ids=repr)
def test_an_even_step_agrees_with_a_scalar(g):
    @jax.jit
    def run(v, step):
        return g.prox(v, step), g.prox_jacobian(v, step)(v**2)

    v = np.random.default_rng(0).normal(size=(8, 3))
    chex.assert_trees_all_close(run(v, 2.0), run(v, np.full_like(v, 2.0)), atol=1e-14)


@pytest.mark.slow
def test_solution_and_its_derivative_with_columns_1e6_apart():
    n, dtype, rng = 140, np.float32, np.random.default_rng(0)  # Too many to factorise.
    scales = np.tile([1e-3, 1e3, 1.0, 30.0], n // 4)
    A = (rng.normal(size=(3 * n, n)) * scales).astype(dtype)
    y = (A @ (rng.normal(size=n) / scales) + rng.normal(size=3 * n)).astype(dtype)
    f, lam = jp.Datafit(jp.losses.Squared(y), A), dtype(n / 10)

    def solve(lam):
        result = jp.minimize(f, P.GroupL2(lam, 4), np.zeros(n, dtype))
        return result.x, result.success

    x, slope, success = jax.device_get(
        jax.jit(lambda lam: jax.jvp(solve, (lam,), (dtype(1),), has_aux=True))(lam)
    )
    A, x = A.astype(float), x.astype(float)
    norms = np.repeat(np.linalg.norm(x.reshape(-1, 4), axis=1), 4)
    direction, together = x / norms, np.kron(np.eye(n // 4), np.ones((4, 4)))
    bend = lam * (np.eye(n) - together * np.outer(direction, direction)) / norms
    inverse = np.linalg.inv((A.T @ A + bend) / np.outer(scales, scales))
    assert success
    assert_allclose(inverse @ ((A.T @ (A @ x - y) + lam * direction) / scales), 0, atol=1e-3)
    expected = -inverse @ (direction / scales)
    assert_allclose(slope * scales, expected, atol=1e-2 * np.abs(expected).max())
