"""What losses accept, and how they refuse the rest."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxprox import losses
from jaxprox.tracing.pytree import bind, is_invalid

COLUMN = np.ones((3, 1))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: losses.Squared(COLUMN), r"\(3, 1\).*ravel"),
        (lambda: losses.Logistic(np.ones((3, 2, 2))), r"vector.*\(3, 2, 2\)"),
        (lambda: losses.Poisson(1.0), "vector"),
        (lambda: losses.Multinomial(COLUMN), r"\(3, 1\).*ravel"),
        (lambda: losses.Cox(COLUMN, COLUMN), r"\(3, 1\).*ravel"),
        (lambda: losses.Custom(jnp.subtract, COLUMN), r"\(3, 1\).*ravel"),
        (lambda: losses.MultiSquared([1, 2]), "use Squared"),
        (lambda: losses.Huber([]), "empty"),
        (lambda: losses.Multinomial([]), "empty"),
        (lambda: losses.Cox([], []), "empty"),
        (lambda: losses.Squared([1, 2], weights=[1, 2, 3]), r"\(3,\).*\(2,\)"),
        (lambda: losses.StudentT([1, 2], nu=[1, 2, 3]), r"\(3,\).*\(2,\)"),
        (lambda: losses.Cox([1, 2], [1, 1, 0]), r"\(3,\).*\(2,\)"),
        (lambda: losses.Cox([1, 2], [1, 1], "a"), r"strata.*\(\).*\(2,\)"),
        (lambda: losses.Cox([1, 2], [1, 1], ["a", None]), "strata must be labels"),
        (lambda: losses.Cox([1, 2], [1, 1], ties="exact"), "ties.*'exact'"),
        (lambda: losses.Poisson([1, 2, 3], offset=COLUMN), r"offset.*\(3, 1\).*\(3,\)"),
        (lambda: losses.Poisson(np.ones((3, 2)), offset=[1, 2]), r"offset.*\(2,\).*\(3, 2\)"),
        (lambda: losses.Tweedie([1, 2], [1, 1, 1]), r"power.*\(3,\).*\(2,\)"),
        (lambda: losses.Multinomial([0, 0], classes=1), "at least 2"),
        (lambda: losses.Multinomial(np.eye(2), classes=3), "classes=3"),
        (lambda: jax.jit(losses.Multinomial)(np.arange(3)), "classes="),
        (lambda: losses.Squared([1, 2, 3])(COLUMN), r"\(3,\).*\(3, 1\)"),
        (lambda: losses.Custom(jnp.dot, [1, 2])([1, 2]), r"\(2,\).*\(\)"),
    ],
)
def test_wrong_shapes(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize(
    ("build", "good", "bad", "message"),
    [
        (losses.Logistic, [0, 1], [-1, 1], r"\(y \+ 1\) / 2"),
        (losses.Logistic, [0, 1], [1, 2], r"\[0, 1\]"),
        (losses.Poisson, [0, 1], [-1, 1], "negative"),
        (losses.Gamma, [1, 1], [0, 1], "positive"),
        (lambda y: losses.NegativeBinomial(y, 1.0), [0, 1], [-1, 1], "negative"),
        (lambda size: losses.NegativeBinomial([1], size), 1, 0, "dispersion must be positive"),
        (lambda power: losses.Tweedie([1], power), 1.0, 0.5, "power must be"),
        (lambda power: losses.Tweedie([0], power), 1.9, 2.0, "y must be positive"),
        (lambda power: losses.Tweedie([-1], power), 0, 1, "y must not be negative"),
        (lambda s: losses.Cox([1, 2], [1, 1], s), [0.5, 1], [np.nan, 1], "strata"),
        (
            lambda offset: losses.Poisson([0, 2], weights=[0, 1], offset=offset),
            [-np.inf, 0],
            [0, -np.inf],
            "offset must be finite",
        ),
        (lambda w: losses.Poisson([1, 2], weights=w), [0, 1], [-1, 1], "weights"),
        (lambda nu: losses.StudentT([1], nu), 1, 0, "nu must be positive"),
        (lambda delta: losses.Huber([1], delta), 1, -1, "delta must be positive"),
        (lambda c: losses.Tukey([1], c), 1, 0, "c must be positive"),
        (lambda y: losses.Multinomial(y, 2), [0, 1], [0, 2], "from 0 to 1"),
        (lambda y: losses.Multinomial(y, 2), [0, 1], [-1, 1], "numpy.unique"),
        (lambda y: losses.Multinomial(y, 2), [0, 1], [0, 0.5], "integers"),
        (losses.Multinomial, [[0, 1]], [[1, 1]], "sum to 1"),
        (losses.Multinomial, [[0, 1]], [[-1, 2]], "negative"),
        (lambda event: losses.Cox([1, 2], event), [0, 1], [1, 2], "censored"),
    ],
)
def test_wrong_values_raise_or_are_flagged_when_traced(build, good, bad, message):
    with pytest.raises(ValueError, match=message):
        build(bad)
    flags = jax.jit(jax.vmap(lambda data: is_invalid(build(data))))(np.array([good, bad]))
    assert flags.tolist() == [False, True]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: losses.Poisson([1j]), "complex"),
        (lambda: losses.Multinomial(["a", "b"]), "numbers"),
        (lambda: losses.Custom([1], jnp.subtract), "needs a function"),
        (lambda: losses.Custom(jnp.subtract, [1], args=2.0), "tuple"),
    ],
)
def test_wrong_types(build, message):
    with pytest.raises(TypeError, match=message):
        build()


@pytest.mark.parametrize("build", [losses.Logistic, losses.Poisson, losses.Multinomial])
@pytest.mark.parametrize(
    "y", [[1, 0], np.array([True, False]), pd.Series([1, 0], dtype="Int64"), np.uint8([1, 0])]
)
def test_targets_as_people_have_them(build, y):
    loss = build(y, weights=y)
    assert loss.y.dtype == loss.weights.dtype == float
    assert_array_equal(loss.y, [1, 0])


def test_custom_hoists_what_it_closes_over():
    chex.clear_trace_counter()
    run = jax.jit(chex.assert_max_traces(lambda loss, u: loss(u), n=1))

    def shifted(shift):
        return lambda u, y, scale, order: scale["by"] * (u - y[order] - shift) ** 2

    function, u = shifted(jnp.array([1.0, 2.0])), np.zeros(2)
    for scale in (1.0, 2.0):
        loss = bind(losses.Custom(function, [1, 0], ({"by": scale}, [1, 0])), u)
        assert_allclose(run(loss, u), 10 * scale)
    assert any(np.array_equal(leaf, [1, 2]) for leaf in jax.tree.leaves(loss))

    def value(shift):
        loss = bind(losses.Custom(shifted(shift), [1, 0], ({"by": 1.0}, [1, 0])), u)
        return jax.jit(lambda loss: loss(u))(loss)

    assert_allclose(jax.jit(jax.grad(value))(np.array([1.0, 2.0])), [2, 6])
