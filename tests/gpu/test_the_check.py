"""`make test-gpu` covers every part and can see each fault. These tests need no CUDA plugin."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxprox import curvature, inner, losses, methods, operators, penalties
from jaxprox.tracing.pytree import nodes
from tests.gpu.programs import PROGRAMS
from tests.gpu.rules import host_calls, lowering_faults

BASES = {
    losses.Loss,
    losses.Elementwise,
    operators.Operator,
    penalties.Penalty,
    penalties.Constraint,
}


def test_every_public_part_is_in_some_program():
    modules = curvature, inner, losses, methods, operators, penalties
    public = (getattr(module, name) for module in modules for name in module.__all__)
    missing = {part for part in public if isinstance(part, type)} - BASES
    for program in PROGRAMS.values():
        missing -= set(map(type, nodes(program.build(np.dtype("float32"))[1])))
    assert missing == set()


def faults(function, platform):
    traced = jax.jit(function).trace(np.eye(3, dtype="float32"))
    text = traced.lower(lowering_platforms=(platform,)).as_text()
    return " ".join([*lowering_faults(text, "float32"), *host_calls(text)])


@pytest.mark.parametrize(
    ("function", "platform", "expected"),
    [
        (lambda A: jax.pure_callback(np.sin, A, A), "cpu", "callback"),
        (jnp.linalg.cholesky, "cpu", "lapack"),
        (lambda A: A @ A, "cuda", "precision"),
        (lambda A: A.astype("float64") + 1, "cuda", "float64"),
    ],
)
def test_the_rules_see_a_fault(function, platform, expected):
    assert expected in faults(function, platform)


def test_the_rules_pass_a_sound_program():
    assert faults(lambda A: jnp.linalg.eigh(jnp.dot(A, A, precision="highest")), "cuda") == ""
