"""`g1 + g2` and `h.of(c)` as penalties: values, exact proxes and errors."""

import pickle

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprox as jp
from jaxprox import penalties as P

RNG = np.random.default_rng(0)
V, WEIGHTS, A = 2 * RNG.normal(size=8), RNG.random(8), RNG.normal(size=(3, 8))
F = jp.Datafit(jp.losses.Squared(V), np.eye(8))


def groups(x):
    return cp.sum(cp.norm(cp.reshape(x, (4, 2), order="C"), axis=1))


EXACT = {
    "l1, box": (
        P.Box(-WEIGHTS, 1.0) + P.L1(WEIGHTS),
        lambda x: (WEIGHTS @ cp.abs(x), [x >= -WEIGHTS, x <= 1]),
    ),
    "l1, groups": (
        P.GroupL2(0.8, 2) + P.L1(WEIGHTS),
        lambda x: (WEIGHTS @ cp.abs(x) + 0.8 * groups(x), []),
    ),
    "signs, groups": (P.NonNegative() + P.GroupL2(0.8, 2), lambda x: (0.8 * groups(x), [x >= 0])),
    "l1, tv": (
        P.L1(0.3) + P.TotalVariation(0.6),
        lambda x: (0.3 * cp.norm1(x) + 0.6 * cp.tv(x), []),
    ),
    "tv, box": (P.TotalVariation(0.6) + P.Box(-1, 1), lambda x: (0.6 * cp.tv(x), [cp.abs(x) <= 1])),
    "l1, signs, tv": (
        sum([P.L1(0.3), P.NonNegative(), P.TotalVariation(0.6)]),
        lambda x: (0.3 * cp.norm1(x) + 0.6 * cp.tv(x), [x >= 0]),
    ),
    "ridge, l1": (
        P.ElasticNet(2.0, 0.0) + P.L1(WEIGHTS),
        lambda x: (cp.sum_squares(x) + WEIGHTS @ cp.abs(x), []),
    ),
    "pinball, box": (
        P.Pinball(0.8, 2.0) + P.Box(-1, 1),
        lambda x: (cp.sum(cp.maximum(1.6 * x, -0.4 * x)), [cp.abs(x) <= 1]),
    ),
}


@pytest.mark.parametrize("g, model", EXACT.values(), ids=EXACT)
def test_exact_prox_matches_cvxpy(g, model):
    step, x = g.pool(jnp.asarray(0.5 + WEIGHTS[::-1])), cp.Variable(8)
    value, constraints = model(x)
    distance = cp.sum(cp.square(x - V) / np.asarray(step)) / 2
    cp.Problem(cp.Minimize(value + distance), constraints).solve(cp.CLARABEL)
    found, found_value = jax.jit(lambda g: (x := g.prox(V, step), g(x)))(g)
    np.testing.assert_allclose(found, x.value, atol=2e-4)
    assert found_value == pytest.approx(value.value, abs=1e-3)


@pytest.mark.parametrize("name", ["l1, groups", "l1, tv", "pinball, box"])
def test_lambda_max_is_where_the_prox_reaches_zero(name):
    g = EXACT[name][0]
    prox = jax.jit(lambda factor: g.scaled(factor).prox(V))
    top = jp.lambda_max(F, g)
    assert not prox(top * (1 + 1e-6)).any() and prox(top * (1 - 1e-6)).any()


def test_a_sum_with_an_exact_prox_is_an_ordinary_penalty():
    result = jp.minimize(F, P.L1(0.5) + P.Box(-1.0, 1.0), np.zeros(8))
    assert result.multipliers == () and result.violation == 0
    np.testing.assert_allclose(result.x, np.clip(V - np.clip(V, -0.5, 0.5), -1, 1), atol=1e-9)


def test_values_scaling_and_the_term_that_is_kept():
    g = P.L1(2.0).of(A) + P.Box(-9.0, 9.0) + P.L2Ball(50.0) + P.Pinball(1.0).of(jnp.diff)
    value = 2 * np.abs(A @ V).sum() + np.maximum(np.diff(V), 0).sum()
    assert pickle.loads(pickle.dumps(g.terms[0]))(V) == pytest.approx(2 * np.abs(A @ V).sum())
    assert g(V) == pytest.approx(value) and g.scaled(3.0)(V) == pytest.approx(3 * value)
    assert g(10 * V) == np.inf and isinstance(g.kept, P.Box)


@pytest.mark.parametrize("isotropic", [True, False])
def test_image_tv(isotropic):
    image = V.reshape(2, 4)
    down, across = (np.diff(image, axis=k, append=image.take([-1], k)) for k in (0, 1))
    expected = np.linalg.norm([down, across], 2 if isotropic else 1, axis=0).sum()
    assert P.ImageTV(3.0, (2, 4), isotropic)(V) == pytest.approx(3 * expected)


def test_image_differences_have_their_transpose():
    D, y = P.ImageTV(1.0, (2, 4)).differences, RNG.normal(size=16)
    assert D.matvec(V) @ y == pytest.approx(V @ D.rmatvec(y))


@pytest.mark.parametrize(
    "g, message",
    [
        (P.L1(1.0) + P.Box(0, 1).of(A.T), r"Box.of\(Dense of shape \(8, 3\)\).*x of shape \(8,\)"),
        (P.L1(np.ones(4)).of(A), r"L1.of\(Dense.*lam has shape \(4,\)"),
        (P.L1(1.0) + P.Box(np.zeros(3), 1.0), r"Box's lower has shape \(3,\)"),
        (P.ImageTV(1.0, (3, 3)), r"ImageTV's image_shape \(3, 3\)"),
        (P.MCP(1.0, 3.0).of(jnp.diff), r"MCP.of\(diff\).*not convex"),
        (P.MCP(1.0, 3.0) + P.SCAD(1.0, 3.7), "SCAD is not convex"),
    ],
)
def test_a_bad_term_is_named(g, message):
    with pytest.raises(ValueError, match=message):
        jp.minimize(F, g, np.zeros(8))


@pytest.mark.parametrize(
    "door",
    [
        lambda g: jp.init(F, g, np.zeros(8)),
        lambda g: jp.optax.prox_newton(g).init(jnp.zeros(8)),
        lambda g: jp.lambda_max(F, g),
        lambda g: jp.path(F, g),
        lambda g: jp.minimize(F, g, np.zeros(8), method=jp.methods.ProxGradient()),
        lambda g: g.prox(V),
    ],
)
def test_a_door_that_needs_a_prox_refuses_by_name(door):
    with pytest.raises((TypeError, ValueError), match=r"L1 \+ Box.of\(Dense"):
        door(P.L1(1.0) + P.Box(0.0, 1.0).of(A))
