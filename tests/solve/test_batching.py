"""Problems in a batch leave each other alone, and share their matrix."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprox as jp
from jaxprox import losses, operators, penalties

BATCH = 64


def regression(m, n):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(m, n)) / np.sqrt(m)
    return A, A[:, :3] @ [3.0, -4.0, 5.0] + 0.1 * rng.normal(size=m)


@jax.jit
def lasso(A, y, lam, x0):
    return jp.minimize(jp.Datafit(losses.Squared(y), A), penalties.L1(lam), x0)


@pytest.mark.slow
@pytest.mark.parametrize("shared", [False, True], ids=["own matrices", "shared by the outer vmap"])
def test_nested_vmap_agrees_with_single_solves(shared):
    (A, y), scales = regression(600, 8), np.array([1.0, 2.0])
    matrices = np.multiply.outer(np.outer(scales, [1.0, 0.5, 3.0]), A)
    starts, lams = np.arange(24.0).reshape(3, 8), np.array([0.1, 0.5])
    inner = jax.vmap(lasso, (0, None, None, 0))
    outer = jax.vmap(inner, (None if shared else 0, 0, 0, None))
    results = outer(matrices[0] if shared else matrices, np.outer(scales, y), lams, starts)
    assert results.success.all()
    for i, j in np.ndindex(2, 3):
        single = lasso(matrices[0 if shared else i, j], scales[i] * y, lams[i], starts[j])
        np.testing.assert_allclose(results.x[i, j], single.x, atol=1e-7)


def test_bad_problems_among_a_thousand_change_no_other_answer():
    A, y = regression(20, 6)

    @jax.jit
    @jax.vmap
    def solve(y, lam, weights, tol):
        f = jp.Datafit(losses.StudentT(y, 1.0, weights=weights), A)
        return jp.minimize(f, penalties.L1(lam), np.zeros(6), tol=tol)

    ys = y + 0.1 * np.random.default_rng(1).normal(size=(1000, 20))
    inputs = ys, np.full(1000, 0.1), np.ones((1000, 20)), np.full(1000, 1e-8)
    clean = solve(*inputs)
    ys, lams, weights, tols = map(np.copy, inputs)
    ys[0, 3], lams[1], lams[2], weights[3, 0], tols[4] = np.nan, np.nan, -1, -1, -1
    ys[5], lams[5], tols[5] = 100 * ys[5], 1e-9, 0
    mixed = solve(ys, lams, weights, tols)
    assert clean.success.all() and mixed.stats.steps[5] > 2 * clean.stats.steps.max()
    assert mixed.status[:5].tolist() == 2 * [jp.Status.NONFINITE] + 3 * [jp.Status.INVALID_INPUT]
    assert not mixed.stats.steps[:5].any()
    for before, after in zip(jax.tree.leaves(clean), jax.tree.leaves(mixed), strict=True):
        np.testing.assert_array_equal(before[6:], after[6:])


def test_a_finished_problem_drives_no_inner_loop():
    shape = 40, 70
    (A, y), calls = regression(*shape), []

    def matvec(x):
        # With no batched argument, this runs once for the whole batch.
        jax.debug.callback(lambda: calls.append(None))
        return A @ x

    operator = operators.Function(matvec, shape, lambda u: u @ A)

    @jax.jit
    @jax.vmap
    def solve(y, lam, max_steps):
        f = jp.Datafit(losses.Squared(y), operator)
        return jp.minimize(f, penalties.L1(lam), np.zeros(70), max_steps=max_steps)

    def work(other_y, other_lam, other_steps):
        calls.clear()
        solve(np.stack([y, other_y]), np.array([0.3, other_lam]), np.array([99, other_steps]))
        jax.effects_barrier()
        return len(calls)

    alone = work(y, 0.3, 99)
    assert work(np.nan * y, 0.3, 99) == work(y[::-1], 1e-6, 0) == work(y, -1.0, 99) == alone


def datafit(A, y, weights, lam):
    f = jp.Datafit(losses.Huber(y, weights=weights), operators.WithIntercept(A))
    g = penalties.FreeIntercept(penalties.L1(lam))
    return jp.minimize(f, g, jnp.zeros(A.shape[1] + 1)).x.sum()


def plain(A, y, weights, lam):
    def f(x):
        return weights @ jnp.logaddexp(0, -y * (A @ x))

    return jp.minimize(f, penalties.L1(lam), jnp.zeros(A.shape[1])).x.sum()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solve", "m", "n"),
    [(datafit, 4000, 60), (datafit, 4000, 100), (datafit, 400, 4000), (plain, 4000, 100)],
)
@pytest.mark.optimized
@pytest.mark.xfail(jax.__version_info__ < (0, 10), reason="old XLA stores the weighted squares")
def test_a_shared_matrix_is_not_copied_for_each_problem(solve, m, n):
    shapes = (m, n), (BATCH, m), (BATCH, m), (BATCH,)
    batched = jax.vmap(jax.value_and_grad(solve, (1, 2, 3)), (None, 0, 0, 0))
    program = jax.jit(batched).lower(*(jax.ShapeDtypeStruct(shape, float) for shape in shapes))
    used = program.compile().memory_analysis().temp_size_in_bytes
    assert used < 0.3 * 8 * BATCH * m * n


def fit_of_cosh(x0):
    targets = jnp.linspace(-1, 1, len(x0))
    return jp.minimize(lambda x: jnp.sum(jnp.cosh(x - targets)), penalties.L1(0.5), x0)


@pytest.mark.slow
def test_starts_that_are_taken_in_turn_reach_the_closed_form():
    starts = np.random.default_rng(0).normal(size=(2, 3, 40))
    starts[1, 1, 0] = np.nan
    found, targets = jax.vmap(jax.vmap(fit_of_cosh))(starts), np.linspace(-1, 1, 40)
    expected = np.sign(targets) * np.maximum(abs(targets) - np.arcsinh(0.5), 0)
    assert found.success.tolist() == [[True] * 3, [True, False, True]]
    np.testing.assert_allclose(found.x[found.success], np.tile(expected, (5, 1)), atol=1e-8)


@pytest.mark.slow
def test_f_may_read_the_name_of_its_batch():
    def solve(x0):
        return jp.minimize(lambda x: jnp.sum((x - jax.lax.axis_index("k")) ** 2), None, x0).x

    found = jax.vmap(solve, axis_name="k")(np.zeros((3, 40)))
    np.testing.assert_allclose(found, np.arange(3.0)[:, None] * np.ones(40), atol=1e-8)
