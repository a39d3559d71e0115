"""Merging kernels changes the program, and none of its values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxprox.tracing.merging import with_merged_kernels


def churn(numbers, vector):
    """A loop whose numbers of several dtypes share their arithmetic, and feed an array."""

    def body(state):
        (a, b, c, d), flag, counter, vector = state
        for _ in range(4):
            shared = jnp.where(a > b, a - c, jnp.minimum(b, d)) + jnp.max(vector)
            a, b, c, d = jnp.where(flag, shared, b), c - shared, jnp.maximum(d, shared), -a
            flag ^= (shared > a) & (c < d)
            vector = jnp.where(flag, vector - d, -vector)
        return (a, b, c, d), flag, counter - jnp.where(flag & (a < b), 2, 1), vector

    start = tuple(numbers), jnp.array(False), jnp.int32(0), vector
    return jax.lax.while_loop(lambda state: state[2] > -3, body, start)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_values_are_the_same_to_the_last_bit(dtype):
    plain, merged = jax.jit(churn), jax.jit(with_merged_kernels(churn))
    rng = np.random.default_rng(0)
    for special in [1.0, 0.0, np.inf, -np.inf, np.nan] * 8:
        numbers = rng.permutation([special, *rng.normal(size=3)]).astype(dtype)
        inputs = numbers, rng.normal(size=5).astype(dtype)
        jax.tree.map(np.testing.assert_array_equal, merged(*inputs), plain(*inputs))


@pytest.mark.optimized
def test_there_are_fewer_kernels():
    def fusions(function):
        return jax.jit(function).lower(np.ones(4), np.ones(5)).compile().as_text().count(" fusion(")

    assert fusions(with_merged_kernels(churn)) < fusions(churn)


def test_floats_of_two_widths_in_one_trace():
    def both(a, b):
        for k in range(12):
            a, b = (jnp.where(each > k, each - k, jnp.minimum(each, 3) + 1) for each in (a, b))
        return a, b, a > 1, a + 1, b + 1

    inputs = np.float32(2.5), np.float64(7.1)
    merged = jax.jit(with_merged_kernels(both))(*inputs)
    jax.tree.map(np.testing.assert_array_equal, merged, jax.jit(both)(*inputs))
