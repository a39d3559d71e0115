"""Logic that differs by platform. `tests/gpu/` compiles whole solves for real GPUs."""

import re

import jax
import jax.numpy as jnp
import pytest

from jaxprox.numerics import cg


def lower(function, *shapes, platform="cuda"):
    specs = (jax.ShapeDtypeStruct(shape, jnp.float32) for shape in shapes)
    return jax.jit(function).trace(*specs).lower(lowering_platforms=(platform,)).as_text()


@pytest.mark.parametrize(("platform", "block"), [("cuda", 4), ("cpu", 1)])
def test_cg_tests_for_convergence_once_a_block(platform, block):
    def run(A, b):
        return cg.conjugate_gradients(lambda v: A @ v, b, tolerance=1e-3, max_steps=99).x

    text = lower(run, (8, 8), (8,), platform=platform)
    # The inner loop's condition compares its counter with a constant, and reads no residual.
    (condition,) = re.findall(r"cond \{(.*?)\} do \{", text, re.DOTALL)[1:]
    assert f"dense<{block}>" in condition and "f32" not in condition
