"""Inputs as people have them."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import jaxprox as jp
from jaxprox import inner, losses, methods, operators, penalties

pytestmark = pytest.mark.filterwarnings("error")

A = np.random.default_rng(0).integers(2, size=(12, 3))
Y = np.random.default_rng(1).integers(2, size=12)
X0 = np.zeros(3)
# Inputs are read in the same way for every method, and this one compiles soonest.
QUICK = methods.ProxGradient()
FACTORISING = methods.ProxNewton(inner=inner.PrimalSSN(dense=True))


def fit(A=A, y=Y, x0=X0, g=None, loss=losses.Squared, **options):
    options = {"method": QUICK} | options
    return jp.minimize(jp.Datafit(loss(y), A), g or penalties.L1(0.1), x0, **options)


@pytest.mark.parametrize(
    "inputs",
    [
        (A.tolist(), Y.tolist(), [0, 0, 0]),
        (np.asfortranarray(A), Y.astype(np.uint8), (0.0, 0.0, 0.0)),
        (A.astype(bool), Y.astype(bool), np.zeros(3, int)),
        (pd.DataFrame(A), pd.Series(Y), pd.Series(X0)),
        (pd.DataFrame(A).astype("Int64"), *(pd.Series(v, dtype="boolean") for v in (Y, X0))),
        (jnp.asarray(A, jnp.float32), jnp.asarray(Y), jnp.zeros(3, int)),
    ],
    ids=["lists", "fortran", "booleans", "pandas", "nullable", "jax"],
)
def test_data_of_any_kind_give_the_clean_result(inputs):
    result = fit(*inputs)
    assert result.x.dtype == np.float64
    np.testing.assert_array_equal(result.x, fit(1.0 * A, 1.0 * Y).x)


def total(x):
    return jnp.sum(x**2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit(y=Y[:, None]), r"shape \(12, 1\)"),
        (lambda: fit(y=Y[1:]), r"\(12, 3\).*\(11,\)"),
        (lambda: fit(x0=np.zeros(4)), r"\(4,\).*\(12, 3\)"),
        (lambda: fit(x0={"w": X0}), "x0"),
        (lambda: fit(g=penalties.L1(np.ones(4))), r"\(4,\).*\(3,\)"),
        (lambda: fit(y=2 * Y - 1, loss=losses.Logistic), "-1"),
        (lambda: fit(y=-Y, loss=losses.Poisson), "negative"),
        (lambda: losses.Squared(Y, weights=-Y), "weights must not be negative"),
        (lambda: penalties.L1(-1), "lam must not be negative"),
        (lambda: penalties.Box(1, 0), "lower must not be above upper"),
        (lambda: operators.PartialDCT(4, [1, 1]), "rows"),
        (lambda: operators.PartialDCT(4, [4]), "rows"),
        (lambda: fit(A=1j * A, loss=losses.Logistic), "Logistic needs real predictions"),
        (lambda: fit(x0=X0 + 0j, g=penalties.Box(0, 1)), "Box needs an order"),
        (lambda: fit(x0=np.float16(X0)), "float16"),
        (lambda: fit(x0=[]), "x0 is empty"),
        (lambda: fit(g=0.1), "g must be"),
        (lambda: fit(args=(1.0,)), "args"),
        (lambda: fit(method="newton"), "method must be"),
        (lambda: fit(method=methods.ProxNewton), "instance"),
        (lambda: fit(tol=-1), "tol"),
        (lambda: fit(tol=[1, 2]), "tol must be one number"),
        (lambda: fit(max_steps=-1), "max_steps"),
        (lambda: fit(max_steps=np.nan), "max_steps"),
        (lambda: jp.minimize(A, None, X0), "f must be"),
        (lambda: jp.minimize(lambda x: x, None, X0), r"scalar.*\(3,\)"),
        (lambda: jp.minimize(lambda x: (x[0], "aux"), None, X0), "scalar.*tuple"),
        (lambda: jp.minimize(lambda x: None, None, X0), "scalar"),
        (lambda: jp.minimize(lambda x: 1j * x[0], None, X0), "complex"),
        (lambda: jp.minimize(lambda x: 0.0, {"b": None}, {"a": X0}), "structure"),
        (lambda: fit(history=True, max_steps=10**12), "max_steps <= 1000000"),
        (lambda: jax.jit(lambda n: fit(history=True, max_steps=n))(5), "not traced"),
        (lambda: jp.minimize(total, None, np.zeros(10**5), method=FACTORISING), "at most 4096"),
    ],
)
def test_what_is_wrong_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_max_steps_may_be_a_float():
    assert fit(max_steps=np.inf).success and fit(max_steps=1e4).success


def test_a_scalar_start():
    result = jp.minimize(lambda x: (x - 3) ** 2 / 2, penalties.L1(1.0), 0)
    assert result.x.shape == () and result.x == pytest.approx(2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("g", "expected"),
    [(penalties.L1(1.0), (2, 2)), ({"w": penalties.Box(0, 1), "rest": None}, (1, 3))],
    ids=["one penalty", "one for each"],
)
def test_a_pytree_start(g, expected):
    def f(x):
        return sum(total(leaf - 3) for leaf in jax.tree.leaves(x)) / 2

    x0 = {"w": np.zeros((2, 2), np.float32), "rest": (0.0, [1, 2])}
    x = jp.minimize(f, g, x0, method=QUICK).x
    assert x["w"].shape == (2, 2) and x["rest"][0].shape == () and x["w"].dtype == np.float32
    np.testing.assert_allclose(x["w"], expected[0], rtol=1e-4)
    np.testing.assert_allclose(jnp.append(*x["rest"]), expected[1], rtol=1e-4)


def test_args_of_all_kinds():
    def f(x, data, matrix, count, name, function, nothing, options, phase, key):
        assert (count, name, nothing) == (3, "y", None) and key.shape == ()
        residual = (data["A"] @ x[:count] + matrix @ x) / 2 - data[name][data["rows"]]
        return options.weight * data["half"] * function(residual) * jnp.abs(phase)

    data = {"A": pd.DataFrame(A), "y": Y.tolist(), "rows": np.arange(12), "half": 0.5}
    options = types.SimpleNamespace(weight=1.0)
    args = data, scipy.sparse.csr_array(A), 3, "y", total, None, options, 1j, jax.random.key(0)
    result = jp.minimize(f, penalties.L1(0.1), X0, args=args, method=QUICK)
    np.testing.assert_allclose(result.x, fit().x, atol=1e-7)


def test_a_datafit_inside_a_lambda():
    f = jp.Datafit(losses.Squared(Y), A)
    result = jp.minimize(lambda x: f(x), penalties.L1(0.1), X0, method=QUICK)
    np.testing.assert_allclose(result.x, fit().x, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("method", [None, methods.LineSearchNewton(), QUICK])
def test_float32_in_gives_float32_out(x64, method):
    def solve(x0):
        options = {"method": method, "history": True, "max_steps": 9}
        plain = jp.minimize(lambda x: total(1.0 * A @ x - Y), penalties.Box(0, 1), x0, **options)
        return plain, fit(1.0 * A, x0=x0, tol=np.float64(1e-3), **options)

    jax.config.update("jax_enable_x64", x64)
    try:
        results = jax.eval_shape(solve, np.float32(X0))
    finally:
        jax.config.update("jax_enable_x64", True)
    assert {leaf.dtype.name for leaf in jax.tree.leaves(results)} == {"float32", "int32"}
    assert not any(leaf.weak_type for leaf in jax.tree.leaves(results))


def test_numpy_float64_is_narrowed_without_a_warning_when_x64_is_off():
    jax.config.update("jax_enable_x64", False)
    try:
        result = jax.eval_shape(lambda: fit(1.0 * A, tol=1e-3, max_steps=np.int64(9)))
    finally:
        jax.config.update("jax_enable_x64", True)
    assert result.x.dtype == np.float32
