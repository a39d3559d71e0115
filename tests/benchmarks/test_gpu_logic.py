"""What a program does on a GPU, run on the CPU: the same answers, with few waits for the host."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import jaxprox as jp
from benchmarks.gpu_logic import run_as_on_a_gpu
from jaxprox.tracing.control import mostly_when, short_loop, while_in_blocks, while_loop


@pytest.mark.parametrize(
    ("loop", "waits"),
    [
        (while_loop, 11),
        (functools.partial(while_in_blocks, block=4), 4),
        (functools.partial(short_loop, usual=8), 3),
        (functools.partial(short_loop, usual=12), 1),
    ],
)
def test_blocks_save_waits_and_change_nothing(loop, waits):
    def doublings(limit):
        return loop(lambda x: x < limit, lambda x: 2 * x, jnp.ones(()))

    found, tally = run_as_on_a_gpu(doublings, 1000.0)
    assert found == doublings(1000.0) == 1024 and tally.waits == waits


@pytest.mark.parametrize("x", [4.0, -4.0])
def test_an_untested_update_is_kept_only_if_it_was_due(x):
    def root_if_positive(x):
        return mostly_when(x > 0, jnp.sqrt, x)

    found, tally = run_as_on_a_gpu(root_if_positive, x)
    assert found == root_if_positive(jnp.asarray(x)) == min(x, 2) and tally.waits == 0


def test_work_is_counted_by_dtype():
    def products(A, x):
        return A @ x + jax.lax.map(lambda _: A.astype("f4") @ x.astype("f4"), np.arange(3))

    tally = run_as_on_a_gpu(products, np.ones((50, 40)), np.ones(40))[1]
    assert (tally.waits, tally.work[64], tally.float32_share) == (0, 2000, 0.75)


def problem(name):
    rng = np.random.default_rng(0)
    if name == "paper":
        paper = jp.problems.student_t(2**10, 40)
        return paper.f, paper.g, paper.x0
    A = rng.normal(size=(40, 300)) * (rng.random((40, 300)) < 0.3)
    loss = jp.losses.Squared(A[:, :30].sum(axis=1))
    g = jp.penalties.TotalVariation(1.0) if name == "total variation" else jp.penalties.L1(5.0)
    return jp.Datafit(loss, scipy.sparse.csr_array(A) if name == "sparse" else A), g, np.zeros(300)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "most_waits"), [("paper", 0.25), ("total variation", 1), ("dense", 15), ("sparse", 15)]
)
def test_solves_reach_the_answer_of_the_cpu(name, most_waits):
    parts = jax.device_put(problem(name))
    result, tally = run_as_on_a_gpu(jp.minimize, *parts)
    assert result.success and tally.waits <= most_waits * result.stats.products
    assert_allclose(result.fun, jp.minimize(*parts).fun, rtol=1e-10)


@pytest.mark.slow
def test_the_padding_of_a_sparse_working_set_adds_to_no_row():
    rng = np.random.default_rng(0)
    A = scipy.sparse.random(400, 600, 0.02, rng=rng)
    y = A @ (rng.random(600) < 0.02) + 0.1 * rng.normal(size=400)
    f, g = jp.Datafit(jp.losses.Squared(y), A), jp.penalties.L1(np.abs(A.T @ y).max() / 5)
    parts = jax.device_put((f, g, np.zeros(600)))
    result, tally = run_as_on_a_gpu(jp.minimize, *parts)
    assert result.success and 0 < tally.crowding < 0.05
    assert_allclose(result.fun, jp.minimize(*parts).fun, rtol=1e-10)
