"""Loops inside `shard_map`. One device is enough to give values their varying types."""

import chex
import jax
import jax.numpy as jnp

from jaxprox.tracing.control import fori_loop


def mapped(function):
    mesh = jax.make_mesh((1,), ("i",), axis_types=(jax.sharding.AxisType.Auto,))
    return jax.jit(jax.shard_map(function, mesh=mesh, in_specs=jax.P("i"), out_specs=jax.P("i")))


def test_a_loop_may_start_from_constants():
    total = mapped(lambda x: fori_loop(0, 3, lambda _, total: total + x, jnp.zeros(1)))
    assert total(jnp.full(1, 2.0)) == 6


def test_nested_loops_are_traced_once():
    @chex.assert_max_traces(n=1)
    def innermost(x):
        return x + 1

    def nested(depth, x):
        def body(_, carry):
            x = nested(depth - 1, carry[0])
            return x, carry[1] + x

        return fori_loop(0, 2, body, (x, jnp.zeros(1)))[0] if depth else innermost(x)

    assert mapped(lambda x: nested(5, x))(jnp.zeros(1)) == 32
