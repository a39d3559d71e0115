"""When a user's function is traced again, and when the result shares a compiled solver."""

import functools
import gc
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxprox.tracing.closures import hoist

X = np.ones(2)
TARGET = jnp.ones(2)


def program(closure):
    return jax.tree.structure(closure)


def helper(x):
    return sum(x * TARGET for _ in range(1))


def test_a_rebound_global_is_noticed_through_helpers(monkeypatch):
    def f(x):
        return helper(x).sum()

    first = hoist(f, X)
    assert hoist(f, X) is first
    monkeypatch.setitem(globals(), "TARGET", 3 * TARGET)
    assert hoist(f, X)(X) == 6 and program(hoist(f, X)) == program(first)
    monkeypatch.setitem(globals(), "helper", lambda x: -x)
    assert hoist(f, X)(X) == -2


class Model:
    def __init__(self):
        self.scale = 1.0

    def value(self, x):
        return self.scale * x.sum()

    __call__ = value


def test_changes_in_place_are_noticed():
    array, options, model = np.ones(2), {"power": 1}, Model()
    space = types.SimpleNamespace(items=[1.0])
    functions = [
        lambda x: x @ (1 * array),
        functools.partial(lambda a, x: x @ a, array),
        lambda x, a=array: x @ a,
        lambda x: 2 ** options["power"] * x[0],
        lambda x: sum(space.items) * x.sum(),
        lambda x: model.value(x),
        model.value,
        model,
    ]
    before = [hoist(f, X) for f in functions]
    assert all(hoist(f, X) is closure for f, closure in zip(functions, before, strict=True))
    assert [closure(X) for closure in before] == [2] * 8
    array[:], options["power"], model.scale = 2, 2, 2.0
    space.items.append(1.0)
    assert [hoist(f, X)(X) for f in functions] == [4] * 8


def test_what_a_function_changes_itself_does_not_retrace_it():
    calls = []

    def f(x):
        calls.append(1)
        return x.sum()

    hoist(f, X)
    calls.clear()
    hoist(f, X)
    assert not calls


def test_equal_operations_share_a_program_and_others_do_not():
    def make(a, constant=1.0, op=jnp.sin, reverse=False):
        def f(x):
            scanned = jax.lax.scan(lambda c, v: (op(c) + v, c), 0.0, x, reverse=reverse)[0]
            return scanned + constant * jax.nn.softplus(a @ x)

        return program(hoist(f, X))

    assert make(X) == make(2 * X)
    assert make(X) not in (make(X, 2.0), make(X, op=jnp.cos), make(X, reverse=True))


def test_arrays_inside_an_inner_jit_tell_programs_apart():
    def make(a):
        return hoist(jax.jit(lambda x: a @ x), X)

    first, second = make(jnp.ones(2)), make(jnp.full(2, 2.0))
    call = jax.jit(lambda closure: closure(X))
    assert (call(first), call(second)) == (2, 4)


def test_a_closed_over_tracer_becomes_a_leaf_and_does_not_leak():
    def outer(a):
        return jax.jit(lambda closure: closure(X))(hoist(lambda x: a * x.sum(), X))

    with jax.checking_leaks():
        assert jax.grad(outer)(1.0) == 2


@pytest.mark.parametrize("pick", [lambda model: model, lambda model: model.value])
def test_the_cache_does_not_keep_a_function_alive(pick):
    model = Model()
    hoist(pick(model), X)
    reference = weakref.ref(model)
    del model
    gc.collect()
    assert reference() is None
