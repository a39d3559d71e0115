"""`x**1.5` has infinite curvature at zero, which must not hold back the other coordinates."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxprox as jp
from jaxprox.penalties import L1, Box, NonNegative

SLOPES, SOLUTION = np.array([-3.0, -1.5, 1.0, 3.0]), np.array([4.0, 1.0, 0.0, 0.0])


def mixed(x, mixing, slopes):
    """The product with a matrix spreads a NaN in one Hessian row to all the others."""
    return jnp.sum((mixing @ x) ** 1.5) + x @ slopes


@pytest.mark.sampled
@pytest.mark.parametrize("n", [4, 132], ids=["dense", "matrix-free"])
@pytest.mark.parametrize("start", [1.0, 0.0, 1e-60])
def test_at_a_lower_bound(n, start):
    args = np.eye(n), np.resize(SLOPES, n)
    result = jp.minimize(mixed, NonNegative(), np.full(n, start), args=args)
    assert result.success and result.stats.steps < 25
    assert_allclose(result.x, np.resize(SOLUTION, n), atol=1e-7)


def test_at_an_upper_bound_in_float32():
    def f(x, slopes):
        return jnp.sum((1 - x) ** 1.5) - x @ slopes

    result = jp.minimize(f, Box(-9.0, 1.0), np.zeros(4, np.float32), args=(SLOPES,))
    assert result.success
    assert_allclose(result.x, 1 - SOLUTION, atol=1e-4)


def test_at_a_kink():
    result = jp.minimize(lambda x: jnp.sum(abs(x) ** 1.5) + x @ SLOPES, L1(1.5), np.ones(4))
    assert result.success
    assert_allclose(result.x, [1, 0, 0, -1], atol=1e-7)


def test_in_a_loss():
    f = jp.Datafit(jp.losses.Custom(lambda u, y: u**1.5 + y * u, SLOPES), np.eye(4))
    result = jp.minimize(f, NonNegative(), np.ones(4))
    assert result.success
    assert_allclose(result.x, SOLUTION, atol=1e-7)


def test_derivatives():
    def total(slopes):
        return jp.minimize(mixed, NonNegative(), np.ones(4), args=(np.eye(4), slopes)).x.sum()

    assert_allclose(jax.grad(total)(SLOPES), 8 / 9 * np.minimum(SLOPES, 0), atol=1e-6)
