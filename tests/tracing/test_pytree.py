import dataclasses
import pickle

import jax
import numpy as np
import pytest

from jaxprox.tracing.pytree import Pytree, floats, is_invalid, nodes, static


class Part(Pytree):
    size: float = floats()
    name: str = static(default="part")

    def _violations(self):
        return {"size must not be negative": self.size < 0}


class Whole(Pytree):
    parts: dict


def test_is_frozen():
    with pytest.raises(dataclasses.FrozenInstanceError):
        Part(1).size = 2


def test_only_static_fields_retrace():
    traces = []
    run = jax.jit(lambda part: traces.append(part.name) or part.size)
    assert [run(part) for part in (Part(1), Part(2.0), Part(3, "other"))] == [1, 2, 3]
    assert traces == ["part", "other"]


def test_rebuilding_skips_the_checks():
    assert jax.tree.map(lambda _: "placeholder", Part(1)).size == "placeholder"
    assert Part(1)._replace(size=-1).size == -1


def test_concrete_values_raise_even_inside_jit():
    with pytest.raises(ValueError, match="Part: size must not be negative"):
        jax.jit(lambda: Part(-1))()


def test_traced_values_are_flagged_through_nesting():
    flag = jax.jit(jax.vmap(lambda size: is_invalid([Whole({"a": Part(1), "b": Part(size)})])))
    assert flag(np.array([1, -1, np.nan])).tolist() == [False, True, False]


def test_nodes_and_pickling():
    whole = pickle.loads(pickle.dumps(Whole({"a": Part(1, "a")})))
    assert [type(node) for node in nodes(whole)] == [Whole, Part]
    assert (whole.parts["a"].size, whole.parts["a"].name) == (1, "a")
