"""A trace that a Python loop has made long gives the same numbers from a short program."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jaxprox as jp
from jaxprox.tracing import jaxprs
from jaxprox.tracing.closures import hoist

DATA = np.random.default_rng(0).normal(1, 2, 80)


def mixture(x, data=DATA):
    total = 0.0
    for y in data:
        near, far = jnp.exp(-((y - x[0]) ** 2) / 2), jnp.exp(-((y - x[1]) ** 2) / (2 * x[2] ** 2))
        total -= jnp.log(jnp.where(y > 0, near, near / 2) + far / x[2])
    return total


def length(function, x):
    return sum(1 for _ in jaxprs.all_equations(jax.make_jaxpr(function)(x).jaxpr))


def test_values_and_derivatives_are_those_of_the_loop():
    x = jnp.array([0.3, 1.5, 2.0])
    # The second trace differs from the first in its numbers alone, which then become data.
    for data in DATA, DATA + 0.01 * np.sign(DATA):
        traced, y = hoist(lambda x: mixture(x, data), x), jnp.asarray(data)  # noqa: B023

        def expected(x, y=y):
            return jnp.sum(jax.vmap(lambda each: mixture(x, [each]))(y))

        assert_allclose(jax.jit(traced)(x), expected(x), rtol=1e-13)
        assert_allclose(jax.jit(jax.grad(traced))(x), jax.jit(jax.grad(expected))(x), rtol=1e-12)
    assert length(hoist(mixture, x), x) < length(mixture, x) / 3


def test_a_constant_with_an_infinite_slope_spoils_no_derivative():
    def f(x, zeros):
        return sum(jnp.sqrt(x[i % 2] * (i + 1)) + jnp.sqrt(zeros[i % 2] * i) for i in range(70))

    x, zeros = jnp.ones(2), jnp.zeros(2)
    roots = np.sqrt(np.arange(1, 71)).reshape(-1, 2)
    assert_allclose(jax.jit(jax.grad(hoist(f, x, zeros)))(x, zeros), roots.sum(axis=0) / 2)


@pytest.mark.parametrize("weight", [lambda d: 2 * d < 5, lambda d: jax.lax.stop_gradient(2 * d)])
def test_a_value_that_is_not_differentiated_spoils_no_derivative(weight):
    def f(x):
        places = np.linspace(0, 1, 60).tolist()
        distances = ((jnp.sqrt((x - a) ** 2), jnp.sqrt((x - (-3 - a)) ** 2)) for a in places)
        return sum(weight(near) * x**2 + 2 * far for near, far in distances)

    x = jnp.zeros(())
    assert jax.jit(jax.grad(hoist(f, x)))(x) == pytest.approx(120)


def test_branches_and_callbacks_run_as_they_were_written():
    def double(value):
        return 2 * value

    def f(x):
        guarded = (jax.lax.cond(x * i > 1e3, jnp.sqrt, jnp.negative, x * i) for i in range(10))
        called = (jax.pure_callback(double, x, x) for _ in range(10))
        return sum(guarded) + sum(called) + sum(x * i * i for i in range(200))

    x = jnp.ones(())
    assert jax.jit(hoist(f, x))(x) == -45 + 20 + sum(i * i for i in range(200))


@pytest.mark.slow
def test_a_likelihood_written_as_a_loop_is_minimised():
    bounds = [-5.0, -5.0, 0.5], [5.0, 5.0, 9.0]
    result = jp.minimize(mixture, jp.penalties.Box(*bounds), np.array([0.0, 1.0, 2.0]))
    best = optimize.minimize(
        lambda x: float(mixture(x)), result.x + 0.05, bounds=optimize.Bounds(*bounds)
    )
    assert result.success and result.fun == pytest.approx(best.fun, rel=1e-7)
