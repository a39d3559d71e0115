"""Derivatives through composed penalties, against closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import jaxprox as jp
from jaxprox import penalties as P

RNG = np.random.default_rng(0)


def test_both_modes_match_the_projection_on_a_sphere():
    def solve(numbers):
        g = P.Box(numbers[2], numbers[2]).of(lambda x: numbers[3] * x @ x)
        result = jp.minimize(lambda x: jnp.sum((x - numbers[:2]) ** 2), g, jnp.ones(2))
        return jnp.append(result.x, result.fun)

    def exact(numbers):
        x = numbers[:2] / jnp.linalg.norm(numbers[:2]) * jnp.sqrt(numbers[2] / numbers[3])
        return jnp.append(x, jnp.sum((x - numbers[:2]) ** 2))

    @jax.jit
    def both_modes(numbers, tangent, cotangent):
        push = jax.linearize(solve, numbers)[1]
        return push(tangent), jax.linear_transpose(push, numbers)(cotangent)[0]

    numbers, tangent, cotangent = jnp.array([3.0, 4.0, 2.0, 0.5]), RNG.random(4), RNG.random(3)
    forward, backward = both_modes(numbers, tangent, cotangent)
    jacobian = jax.jacobian(exact)(numbers)
    np.testing.assert_allclose(forward, jacobian @ tangent, atol=1e-7)
    np.testing.assert_allclose(backward, cotangent @ jacobian, atol=1e-7)


def mixed(p):
    f = jp.Datafit(jp.losses.Squared(p["y"]), jnp.eye(6))
    g = P.L1(p["lam"]) + P.L2Ball(p["lam"]).of(p["C"]) + P.Pinball(p["q"], 0.3).of(jnp.diff)
    return jp.minimize(f, g, jnp.zeros(6))


def image(p):
    """Flat patches have more differences than pixels, so their multipliers are not unique."""
    f = jp.Datafit(jp.losses.Squared(p["y"]), jp.operators.Identity(p["y"].size))
    return jp.minimize(f, P.ImageTV(p["lam"], (4, 4), isotropic=False), jnp.zeros(16))


CASES = [
    (mixed, {"y": 3 * RNG.normal(size=6), "lam": 0.7, "C": RNG.normal(size=(2, 6)), "q": 0.3}),
    (image, {"y": RNG.normal(size=16), "lam": 0.3}),
]


@pytest.mark.slow
@pytest.mark.parametrize("solve, given", CASES)
def test_gradients_match_finite_differences(solve, given):
    numbers, unravel = ravel_pytree(given)

    def score(numbers):
        result = solve(unravel(numbers))
        return jnp.sum(jnp.sin(result.x + jnp.arange(result.x.size))) + result.fun

    evaluate = jax.jit(jax.value_and_grad(score))
    steps = 1e-4 * np.eye(numbers.size)
    expected = [(evaluate(numbers + h)[0] - evaluate(numbers - h)[0]) / 2e-4 for h in steps]
    np.testing.assert_allclose(evaluate(numbers)[1], expected, atol=2e-4)


@pytest.mark.slow
def test_second_derivatives_and_those_of_a_failure():
    def solve(square):
        result = jp.minimize(jnp.sum, P.Box(None, square).of(lambda x: x @ x), jnp.zeros(2))
        return jnp.stack([result.fun, result.x[0]])

    derivatives = jax.jit(lambda square: jax.jvp(jax.jacfwd(solve), (square,), (1.0,)))
    # The objective is -sqrt(2 square), and each coordinate half of that.
    np.testing.assert_allclose(derivatives(2.0)[1], [1 / 8, 1 / 16], rtol=1e-6)
    assert np.isnan(derivatives(-1.0)[0]).all()
