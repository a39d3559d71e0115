"""Plain functions with negative curvature, curved valleys, saddles and poor conditioning."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxprox as jp
from jaxprox.numerics.armijo import armijo_search

slow = pytest.mark.slow


def test_a_narrow_curved_valley():
    """Newton's steps alone take thousands."""
    result = jp.minimize(lambda x: 1e8 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, None, [-1.2, 1])
    assert result.success and result.stats.steps < 200
    assert_allclose(result.x, 1, rtol=1e-7)


@slow
def test_a_valley_through_a_thousand_unknowns():
    def f(x):
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    result = jp.minimize(f, jp.penalties.Box(-2.0, 2.0), np.zeros(1000))
    assert result.success and result.stats.steps < 100
    assert_allclose(result.x, 1, rtol=1e-7)


def test_a_long_way_over_many_humps():
    n = 300
    second, third = (3 * np.arange(n) + 1) % n, (7 * np.arange(n) + 4) % n

    def f(x):
        v = x + x[second] + x[third]
        return jnp.sum(v**2 + 4 * jnp.cos(v))

    result = jp.minimize(f, None, np.arange(1.0, n + 1))
    assert result.success and result.stats.steps < 100
    # Each term is at least 2.3168, at `v = 2 sin v`.
    assert result.fun < 1.02 * 2.3168 * n


def test_cg_is_not_cut_short_on_a_long_chain():
    def f(x):
        return (x[0] - 1) ** 2 + jnp.sum(jnp.diff(x) ** 2) + (x[-1] - 1) ** 2

    result = jp.minimize(f, None, -np.ones(3000))
    assert result.success and result.stats.products < 4 * 3000
    assert_allclose(result.x, 1, rtol=1e-8)


@slow
def test_an_easy_problem_takes_few_products():
    def f(x):
        return jnp.sum((x[:-1] ** 2 + x[1:] ** 2) ** 2 - 4 * x[:-1] + 3)

    result = jp.minimize(f, None, np.full(2000, 2.0))
    assert result.success and result.stats.products < 110


def test_no_stop_at_a_saddle():
    def f(x, shift):
        return (x[0] * x[1] - 1) ** 2 + (x[0] - x[1]) ** 2 + shift

    # The gradient is zero at the origin, and keeps the second start on a line that leads there.
    for x0, shift, lower, upper in [
        ([0.0, 0.0], 0.0, 0.0, np.inf),
        ([0.0, 0.0], -1.0, -np.inf, 0.0),
        ([1.0, -1.0], 100.0, -np.inf, np.inf),
    ]:
        result = jp.minimize(f, jp.penalties.Box(lower, upper), x0, args=(shift,))
        assert result.success
        assert_allclose(np.abs(result.x), 1, rtol=1e-6)


@pytest.mark.parametrize(
    "fall, slope, size",
    [
        (lambda t: t - t**2 / 2, 1.0, 1.0),
        (lambda t: 1 - (1 - t / 3) ** 4, 4 / 3, 3.0),
        (lambda t: t - t**2 / 200, 1.0, 100.0),
        (lambda t: jnp.where(t > 0.3, jnp.nan, t), 1.0, 0.25),
        (lambda t: -t, 1.0, 0.0),
        (lambda t: t, 1.0, 2.0**30),
    ],
    ids=["exact", "flat minimum", "too short", "out of the domain", "uphill", "unbounded"],
)
def test_the_search_goes_both_ways(fall, slope, size):
    zero = jnp.zeros(())
    options = {"noise": zero, "may_lengthen": True, "active": jnp.array(True)}
    found = armijo_search(lambda t: t, lambda t, _: fall(t), zero, slope=zero + slope, **options)
    assert_allclose(found, size)
