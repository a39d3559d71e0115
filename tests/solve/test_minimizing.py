"""`minimize` under `jit`, and what it returns."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprox as jp
from jaxprox import losses, methods, operators, penalties
from jaxprox.loop import outer

pytestmark = pytest.mark.filterwarnings("error")


def regression(m=20, n=5, seed=0):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(m, n)) / np.sqrt(m)
    return A, A[:, :3] @ [3.0, -4.0, 5.0] + 0.1 * rng.normal(size=m)


def solve(A, y, lam=0.1, tol=1e-8, max_steps=None, **options):
    f = jp.Datafit(losses.StudentT(y, 1.0), A)
    return jp.minimize(f, penalties.L1(lam), np.zeros(5), tol=tol, max_steps=max_steps, **options)


@pytest.fixture
def traces(monkeypatch):
    """An entry for each trace of the outer loop."""
    seen, run = [], outer.run
    monkeypatch.setattr(outer, "run", lambda *args: seen.append(None) or run(*args))
    return seen


def test_new_numbers_do_not_retrace(traces):
    solve(*regression())
    traces.clear()
    for seed, lam in enumerate([0.2, 1, np.float64(0.3), np.float32(0.4), jnp.asarray(0.5)]):
        A, y = regression(seed=seed)
        assert solve(jnp.asarray(A), list(y), lam, lam * 1e-7, 50 + 10 * lam).success
    assert not traces


def test_jit_agrees_and_does_not_retrace(traces):
    jitted = jax.jit(solve)
    for seed, lam in enumerate([0.2, np.float64(0.3), jnp.asarray(0.5)]):
        inputs = *regression(seed=seed), lam, 1e-8 / (1 + seed), 50 + seed
        np.testing.assert_allclose(jitted(*inputs).x, solve(*inputs).x, atol=1e-12)
    assert len(traces) <= 1


def test_a_plain_f_follows_its_data_with_one_compilation(traces):
    def f(x):
        return jnp.sum((x - target) ** 2)

    method = methods.ProxGradient()
    for target in np.eye(3):
        for function in (f, lambda x, target=target: jnp.sum((x - target) ** 2)):
            result = jp.minimize(function, None, np.zeros(3), method=method)
            np.testing.assert_allclose(result.x, target, atol=1e-7)
    assert len(traces) == 1


def test_a_result_prints_and_pickles():
    result = solve(*regression())
    assert result.status == jp.Status.CONVERGED and result.history is None
    assert repr(result).startswith("CONVERGED") and "products" in repr(result)
    copy = pickle.loads(pickle.dumps(result))
    assert repr(copy) == repr(result) and copy.success
    batch = jax.vmap(lambda status: result._replace(status=status))(jnp.array([0, 1, 0]))
    assert "2 of 3 CONVERGED" in batch.message and "1 of 3 MAX_STEPS" in repr(batch)
    jax.make_jaxpr(lambda traced: repr(traced) and None)(result)


@pytest.mark.parametrize("status", jp.Status)
def test_every_status_has_a_message(status):
    assert jp.Result(0, 0, 0, np.int32(status), None, None).message.startswith(status.name)


def test_a_failure_warns_at_the_callers_line():
    with pytest.warns(jp.ConvergenceWarning, match="Raise max_steps") as caught:
        result = solve(*regression(), max_steps=1)
    assert caught[0].filename == __file__
    assert result.status == jp.Status.MAX_STEPS and result.stats.steps == 1


@pytest.mark.parametrize(
    "position, bad",
    [(0, np.nan), (0, np.inf), (1, np.nan), (1, np.inf), (2, np.nan)],
    ids=["NaN in A", "inf in A", "NaN in y", "inf in y", "NaN in lam"],
)
def test_nonfinite_data_end_at_once(position, bad):
    inputs = [*regression(), np.array(0.1)]
    inputs[position].flat[0] = bad
    with pytest.warns(jp.ConvergenceWarning, match="NONFINITE"):
        assert solve(*inputs).stats.steps == 0


def test_history_has_an_entry_a_step():
    result = solve(*regression(), max_steps=40, history=True)
    history, steps = result.history, int(result.stats.steps)
    for entries in (history.fun, history.residual, history.step_size):
        assert np.isfinite(entries).tolist() == [True] * steps + [False] * (40 - steps)
    assert (history.fun[steps - 1], history.residual[steps - 1]) == (result.fun, result.residual)
    np.testing.assert_array_equal(history.start_fun[1:steps], history.fun[: steps - 1])


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("shape", "orthonormal", "method"),
    [
        ((30, 8), False, None),
        ((120, 70), False, None),
        ((40, 70), False, None),
        ((40, 70), True, None),
        ((40, 70), False, methods.LineSearchNewton()),
        ((40, 70), False, methods.ProxGradient()),
    ],
    ids=["small", "tall", "wide", "orthonormal", "algorithm 1", "gradient"],
)
def test_products_is_the_true_count(shape, orthonormal, method):
    (A, y), calls = regression(*shape), []
    A = np.linalg.qr(A.T)[0].T if orthonormal else A

    def counted(matrix):
        def product(v):
            jax.debug.callback(lambda _: calls.append(None), v[0])
            return matrix @ v

        return product

    operator = operators.Function(counted(A), shape, counted(A.T), orthonormal_rows=orthonormal)
    f = jp.Datafit(losses.StudentT(y, 1.0), operator)
    result = jp.minimize(f, penalties.L1(0.1), np.zeros(shape[1]), method=method)
    jax.effects_barrier()
    assert result.success and result.stats.products == len(calls)
