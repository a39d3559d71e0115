"""Infinite weights pin at zero, and None is no bound."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxprox as jp
from jaxprox import penalties as P

V = np.array([3.0, -2.5, 0.0, 4.0, -0.2, 1.5])
STEP = np.array([0.5, 1.0, 2.0, 0.7, 1.3, 0.9])

# Each makes a penalty in which w is one of the weights.
CASES = {
    "l1": lambda w: P.L1(jnp.array([w, 1, w, 0, 1, 1])),
    "ridge": lambda w: P.ElasticNet(jnp.array([w, 1, w, 0, 1, 1]), jnp.array([0, 1, 1, 1, 1, 0.5])),
    "bounded": lambda w: P.BoundedL1(jnp.array([w, 1, w, 0, 1, 1]), -1, None),
    "groups": lambda w: P.GroupL2(jnp.array([w, 0, 1]), [0, 2, 0, 1, 2, 2]),
    "sparse-group": lambda w: P.SparseGroup(jnp.array([w, 0, 1]), 2, 1),
    "mcp": lambda w: P.MCP(jnp.array([w, 1, w, 0, 1, 1])),
    "scad": lambda w: P.SCAD(jnp.array([w, 1, w, 0, 1, 1])),
    "log-sum": lambda w: P.LogSum(jnp.array([w, 1, w, 0, 1, 1]), 0.5),
    "variation": lambda w: P.TotalVariation(jnp.array([w, 1, 0, w, 0.1])),
    "slope": lambda w: P.FreeIntercept(P.SLOPE(jnp.array([w, 1, 1, 0, 0]))),
    "leaves": lambda w: P.PerLeaf((P.NuclearNorm(w), P.L21(jnp.array([w, 1]))), ((2, 2), (2, 1))),
}


@jax.jit
def _probe(g, factor):
    def outputs(g, factor, v):
        scaled, step = g.scaled(factor), g.pool(STEP)
        x = scaled.prox(v, step)
        found = {"x": x, "value": scaled(x)}
        return {**found, "finite": scaled.finite_value(x), "convex": scaled.convex_part()(x)}

    def along(factor):
        return jax.jvp(lambda factor: outputs(g, factor, V), (factor,), (1.0,))

    found, slopes = along(factor)
    found["by_scalar"] = g.scaled(factor).prox(V, 0.5)
    found["jacobian"] = g.scaled(factor).prox_jacobian(V, g.pool(STEP))(V + 1)
    total = jax.grad(
        lambda *point: sum(map(jnp.sum, outputs(*point).values())), (0, 1, 2), allow_int=True
    )
    in_g, *in_others = total(g, factor, V)
    extra = {
        "outside": g.scaled(factor)(V),
        "in_lam": [a for a in jax.tree.leaves(in_g) if a.dtype == float],
    }
    if not isinstance(g, P.TotalVariation):
        found |= {"lambda_max": g.lambda_max(V), "penalized": g.penalized(V.shape)}
    return (found, slopes, in_others), extra


@pytest.mark.sampled
@pytest.mark.parametrize("name", CASES)
def test_an_infinite_weight_is_the_limit_of_large_ones(name):
    g = CASES[name](np.inf)
    found, extra = jax.device_get(_probe(g, 0.8))
    limit, _ = jax.device_get(_probe(CASES[name](1e9), 0.8))
    chex.assert_trees_all_close(found, limit, atol=1e-6)
    chex.assert_tree_all_finite((found, extra["in_lam"]))
    assert extra["outside"] == np.inf

    at_zero, extra = jax.device_get(_probe(g, 0.0))
    chex.assert_tree_all_finite((at_zero, extra["in_lam"]))
    assert extra["outside"] == np.inf and at_zero[0]["value"] == 0


def test_an_infinite_factor_spares_weights_of_zero():
    assert P.L1([0.0, 2.0, np.inf]).scaled(np.inf).lam.tolist() == [0, np.inf, np.inf]


def test_a_pin_outside_the_bounds_is_refused():
    with pytest.raises(ValueError, match="must admit zero"):
        P.BoundedL1([1, np.inf], 1, 2)


def test_the_adaptive_lasso_from_a_start_off_its_pins():
    rng = np.random.default_rng(0)
    A, weights = rng.normal(size=(30, 3)), np.array([1.0, 2.0, np.inf])
    y = A @ [2.0, -1.0, 3.0]
    f, kept, pull = jp.Datafit(jp.losses.Squared(y), A), A[:, :2], np.array([1.0, -2.0])

    def solve(lam):
        result = jp.minimize(f, P.L1(weights).scaled(lam), np.ones(3))
        return jnp.append(result.x, result.fun), result.x

    slopes, x = jax.jit(jax.jacrev(solve, has_aux=True))(0.5)
    inverse = np.linalg.inv(kept.T @ kept)
    expected = inverse @ (kept.T @ y - 0.5 * pull)
    assert_allclose(x, [*expected, 0])
    assert_allclose(slopes, [*(-inverse @ pull), 0, pull @ expected])


@pytest.mark.parametrize(
    "form", [list, tuple, np.array, lambda entries: pd.Series(entries, dtype=object)]
)
def test_none_among_bounds(form):
    lower, upper = form([0, None]), form([None, 1.5])
    for g in (P.Box(lower, upper), P.BoundedL1(1, lower, upper)):
        assert_array_equal([g.lower, g.upper], [[0, -np.inf], [np.inf, 1.5]])


def test_none_alone_nested_or_beside_a_tracer():
    assert P.Box(0, None).upper == np.inf and P.Box(None, 1).lower == -np.inf
    assert P.Box([[None], [0]], None).lower.tolist() == [[-np.inf], [0]]
    assert jax.jit(lambda top: P.Box(None, [top, None]).prox(V[:2] ** 2))(1.0).tolist() == [
        1,
        6.25,
    ]
    assert np.isnan(P.Box([np.nan, None], 1).lower[0])


def test_forward_mode_through_the_users_own_product_with_an_infinite_weight():
    def solve(lam):
        f = jp.Datafit(jp.losses.Squared([3.0, 3.0]), np.eye(2))
        return jp.minimize(f, P.L1(lam * np.array([2.0, np.inf])), np.zeros(2)).x

    assert_allclose(jax.jvp(solve, (1.0,), (1.0,)), [[1, 0], [-2, 0]], atol=1e-9)


def test_a_ridge_with_pins_has_no_default_grid():
    f = jp.Datafit(jp.losses.Squared([3.0, 3.0]), np.eye(2))
    with pytest.raises(ValueError, match="no lambda_max"):
        jp.path(f, P.ElasticNet([1.0, np.inf], l1_ratio=0.0))
