"""Nonlinear constraints, multipliers, and every way for a solve to end."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprox as jp
from jaxprox import penalties as P

pytestmark = pytest.mark.filterwarnings("ignore::jaxprox.ConvergenceWarning")


def hs71(x):
    return x[0] * x[3] * x[:3].sum() + x[2]


@pytest.mark.parametrize("tol", [None, pytest.param(1e-9, marks=pytest.mark.slow)])
def test_nonlinear_constraints_give_the_published_point_and_their_multipliers(tol):
    equal, slack = (lambda x: x @ x - 40), (lambda x: jnp.stack([x.prod() - 25, 9 - x[0]]))
    g = P.Box(0.0, 0.0).of(equal) + P.Box(1.0, 5.0) + P.NonNegative().of(slack)
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        result = jp.minimize(hs71, g, [1.0, 5.0, 5.0, 1.0], tol=tol, history=True, max_steps=50)
    x, (on_equal, on_slack) = result.x, result.multipliers
    assert result.success and x[0] == 1 and result.violation < 1e-9
    np.testing.assert_allclose(x, [1.0, 4.742999, 3.821150, 1.379408], atol=2e-6)
    assert on_equal.shape == () and on_slack[0] < 0 and on_slack[1] == 0
    gradient = jax.grad(lambda x: hs71(x) + on_equal * equal(x) + on_slack @ slack(x))(x)
    assert np.linalg.norm(gradient[1:]) <= result.residual + 1e-13 <= (tol or 1e-6)
    assert result.history.fun[result.stats.steps - 1] == result.fun


@pytest.mark.slow
def test_each_problem_of_a_batch_has_its_own_status():
    def solve(floor, cap, slope, max_steps):
        g = P.Box(0.0, cap) + P.Box(floor, None).of(jnp.sum) + P.Box(None, 1.0).of(lambda x: x[0])
        g += P.Box(0.0, None).of(lambda x: x[0] - 0.2 * floor)
        return jp.minimize(lambda x: slope * x[1], g, jnp.zeros(2), max_steps=max_steps)

    cases = {
        jp.Status.CONVERGED: (3.0, 4.0, 1.0, 100),
        jp.Status.INFEASIBLE: (10.0, 20.0, 1.0, 100),
        jp.Status.UNBOUNDED: (3.0, np.inf, -1.0, 100),
        jp.Status.INVALID_INPUT: (3.0, -1.0, 1.0, 100),
        jp.Status.NONFINITE: (np.nan, 4.0, 1.0, 100),
        jp.Status.MAX_STEPS: (3.0, 4.0, 1.0, 0),
    }
    found = jax.vmap(solve)(*np.array(list(cases.values())).T)
    assert found.status.tolist() == list(cases)
    np.testing.assert_allclose(found.x[0], [1, 2], atol=1e-8)
    # x[0] must be at most 1 and at least 2.
    np.testing.assert_allclose([found.x[1, 0], found.violation[1]], [1.5, 0.5], atol=1e-7)
    assert "1 of 6 INFEASIBLE" in found.message


@pytest.mark.slow
def test_the_least_violating_point_is_in_the_users_units():
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(8, 3)) * 10 ** rng.uniform(-1, 1, (8, 1)), rng.normal(size=8)
    result = jp.minimize(lambda x: 1e3 * x @ x, P.Box(b, b).of(A), np.zeros(3))
    nearest, squares, *_ = np.linalg.lstsq(A, b)
    assert result.status == jp.Status.INFEASIBLE
    np.testing.assert_allclose(result.x, nearest, atol=1e-7)
    np.testing.assert_allclose(result.violation, squares[0] ** 0.5)


@pytest.mark.slow
def test_a_start_where_the_constraint_is_flat_is_not_called_infeasible():
    M = np.diag([3.0, 1.0, 2.0])

    def solve(square):
        return jp.minimize(
            lambda x: x @ M @ x, P.Box(square, square).of(lambda x: x @ x), [0.0] * 3
        )

    assert solve(1.0).success and solve(1.0).fun == pytest.approx(1.0)
    assert solve(-1.0).status == jp.Status.INFEASIBLE
    assert solve(-1.0).violation == pytest.approx(1.0)


@pytest.mark.slow
def test_equations_alone_are_solved():
    g = P.Box(0.0, 0.0).of(lambda x: [x @ x - 25, x[0] * x[1] - 12])
    result = jp.minimize(None, g, [2.0, 1.0])
    assert result.success and result.fun == 0
    np.testing.assert_allclose(result.x, [4, 3])


@pytest.mark.slow
def test_a_solution_at_zero_and_a_term_without_rows():
    g = P.NonNegative().of(lambda x: x) + P.Simplex().of(lambda x: x[:0])
    result = jp.minimize(lambda x: jnp.sum(x), g, np.ones(3))
    assert result.success and result.multipliers[1].shape == (0,)
    np.testing.assert_allclose([result.x, result.multipliers[0] + 1], 0, atol=1e-8)


@pytest.mark.slow
def test_a_pytree_x_reaches_c_whole():
    def f(p):
        return jnp.sum((p["w"] - jnp.array([3.0, 0.2])) ** 2) / 2 + (p["b"] - 3) ** 2 / 2

    g = P.L1(1.0) + P.Box(None, 3.0).of(lambda p: p["w"][0] + p["b"])
    result = jp.minimize(f, g, {"w": np.zeros(2), "b": 0.0})
    assert result.x["w"][1] == 0
    np.testing.assert_allclose(
        [result.x["w"][0], result.x["b"], *result.multipliers], [1.5, 1.5, 0.5]
    )


@pytest.mark.slow
def test_a_nonconvex_term_and_a_term_inside_a_block():
    y = np.array([5.0, 0.3, 4.0, 9.0])
    g = P.FreeIntercept(P.Box(None, 8.0).of(jnp.sum) + P.MCP(1.0, 3.0))
    result = jp.minimize(jp.Datafit(jp.losses.Squared(y), np.eye(4)), g, y)
    assert result.success and result.x[1] == 0
    np.testing.assert_allclose(result.x, [4.5, 0, 3.5, 9], atol=1e-7)


@pytest.mark.slow
def test_inside_shard_map():
    def solve(radius):
        g = P.NonNegative() + P.L2Ball(radius[0]).of(lambda x: 2 * x)
        return jp.minimize(lambda x: -x.sum(), g, jnp.zeros(4)).x

    mesh, spec = jax.sharding.Mesh(jax.devices()[:1], "problems"), jax.P("problems")
    found = jax.jit(jax.shard_map(solve, mesh=mesh, in_specs=spec, out_specs=spec))(jnp.ones(1))
    np.testing.assert_allclose(found, 0.25)


@pytest.mark.sampled
@pytest.mark.parametrize("h", [P.Box(None, 1.0), P.L1(1.0), P.L2Ball(1.0)])
def test_a_nan_in_the_matrix_of_a_term_is_named_as_such(h):
    matrix = np.array([[1.0, 2.0], [np.nan, np.nan], [0.0, np.nan]])
    with pytest.warns(jp.ConvergenceWarning):
        result = jp.minimize(lambda x: jnp.sum((x - 3) ** 2), h.of(matrix), np.ones(2))
    assert result.status == jp.Status.NONFINITE
