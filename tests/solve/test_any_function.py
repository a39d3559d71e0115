"""Functions with few derivatives, with an aux, and of pytrees that hold more than numbers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.experimental.ode import odeint
from numpy.testing import assert_allclose

import jaxprox as jp
from tests.numerics.limited import LIMITED, gradient_alone, no_derivative, usual

slow = pytest.mark.slow
RNG = np.random.default_rng(0)
A, Y = RNG.normal(size=(30, 4)), RNG.random(30)
BOX = jp.penalties.Box(-0.2, None)
MODES = [pytest.param(name, marks=() if name == "gradient alone" else slow) for name in LIMITED]


def logistic(softplus, A=A):
    return lambda x, y: jnp.sum(softplus(A @ x) - y * (A @ x))


def by_scipy(f, x0, *args):
    options, bounds = {"ftol": 0, "gtol": 1e-10}, [(-0.2, None)] * len(x0)
    both = jax.jit(jax.value_and_grad(f))
    return scipy.optimize.minimize(both, x0, args, jac=True, bounds=bounds, options=options).x


@pytest.mark.slow
@pytest.mark.parametrize("name", MODES)
def test_the_solution_and_its_derivative(name):
    def first_entry(y):
        result = jp.minimize(logistic(LIMITED[name]), BOX, np.zeros(4), args=(y,))
        return result.x.sum(), result

    slope, result = jax.grad(first_entry, has_aux=True)(Y)
    x = by_scipy(logistic(usual), np.zeros(4), Y)
    assert result.success and result.stats.steps < 12
    assert_allclose(result.x, x, atol=1e-7)
    free, p = A[:, x > -0.2], jax.nn.sigmoid(A @ x)
    assert_allclose(slope, np.linalg.solve(free.T * (p * (1 - p)) @ free, free.T).sum(0), atol=1e-6)


@slow
@pytest.mark.parametrize("name", ["reverse twice", "forward alone", "gradient alone"])
@pytest.mark.parametrize("kind", ["large", "L-BFGS", "ProxGradient", "Custom", "model", "float32"])
def test_every_route(name, kind):
    matrix = np.random.default_rng(1).normal(size=(600, 130)) / 5 if kind == "large" else A
    y, x0 = np.resize(Y, len(matrix)), np.zeros(matrix.shape[1])
    softplus, method, tolerance = LIMITED[name], None, 1e-6
    f, args, plain = logistic(softplus, matrix), (y,), logistic(usual, matrix)
    if kind == "L-BFGS":
        method = jp.methods.ProxNewton(curvature=jp.curvature.LimitedMemoryBFGS())
    elif kind == "ProxGradient":
        method = jp.methods.ProxGradient()
    elif kind == "float32":
        x0, tolerance = x0.astype(np.float32), 1e-3
    elif kind == "Custom":
        loss = jp.losses.Custom(lambda u, y: softplus(u) - y * u, y, weights=np.ones(len(y)))
        f, args = jp.Datafit(loss, matrix), ()
    elif kind == "model":
        f, args = jp.Datafit(jp.losses.Squared(y), lambda x: softplus(matrix @ x)), ()
        plain = lambda x, y: jnp.sum((usual(matrix @ x) - y) ** 2)  # noqa: E731
    result = jp.minimize(f, BOX, x0, args=args, method=method)
    assert result.success
    assert_allclose(result.x, by_scipy(plain, x0.astype(float), y), atol=tolerance)


@slow
def test_a_decay_rate_through_odeint():
    t = np.linspace(0, 2, 9)

    def model(p):
        return odeint(lambda y, _, rate: -rate * y, p[0], t, p[1])

    result = jp.minimize(jp.Datafit(jp.losses.Squared(3 * np.exp(-t / 2)), model), BOX, [1.0, 1.0])
    assert result.success
    assert_allclose(result.x, [3, 0.5], rtol=1e-6)


def test_what_has_no_derivative_is_named():
    with pytest.raises(TypeError, match="f cannot be differentiated"):
        jp.minimize(logistic(no_derivative), None, np.zeros(4), args=(Y,))
    with pytest.raises(TypeError, match="the model cannot be differentiated"):
        jp.minimize(jp.Datafit(jp.losses.Squared(Y), no_derivative), None, Y)
    with pytest.raises(TypeError, match="Custom's function cannot be differentiated"):
        loss = jp.losses.Custom(lambda u, y: no_derivative(u - y), Y)
        jp.minimize(jp.Datafit(loss, A), None, np.zeros(4))
    with pytest.raises(jax.errors.TracerArrayConversionError, match="cannot be differentiated"):
        jp.minimize(lambda x: np.exp(x).sum(), None, np.zeros(4))


@slow
def test_a_callback_compiles_once(caplog):
    jp.minimize(logistic(gradient_alone), BOX, np.zeros(4), args=(Y,))
    with jax.log_compiles():
        assert jp.minimize(logistic(gradient_alone), BOX, np.zeros(4), args=(1 - Y,)).success
    assert "Compiling" not in caplog.text


def layer():
    return {
        "act": jnp.exp,
        "key": jax.random.key(0),
        "n": 0,
        "on": True,
        "tag": "a",
        "w": jnp.zeros(2),
    }


def misfit(p):
    assert p["on"] is True and p["tag"] == "a"
    target = 1 + jax.random.uniform(p["key"], (2,))
    return jnp.sum((p["act"](p["w"]) - target) ** 2) + (p["n"] - 2.5) ** 2, {"target": target}


def test_aux_is_that_at_x_and_other_leaves_pass_through():
    def f(p):
        value, aux = misfit(p)
        return value, (aux, 2 * p["w"], jnp.argmax(p["w"]))

    x0 = layer()
    result = jp.minimize(f, jp.penalties.Box(-5.0, 5.0), x0, has_aux=True)
    assert all(result.x[name] is x0[name] for name in ("act", "key", "on", "tag"))
    assert_allclose(result.x["w"], np.log(result.aux[0]["target"]), rtol=1e-8)
    assert_allclose(result.x["n"], 2.5)
    assert_allclose(result.aux[1], 2 * result.x["w"], rtol=1e-15)
    assert result.aux[2] == np.argmax(result.x["w"])


def test_a_wrong_has_aux_is_named():
    with pytest.raises(ValueError, match="has_aux=True"):
        jp.minimize(misfit, None, layer())
    with pytest.raises(ValueError, match="must return a pair"):
        jp.minimize(jnp.sum, None, Y, has_aux=True)
    with pytest.raises(TypeError, match="has_aux"):
        jp.minimize(jp.Datafit(jp.losses.Squared(Y), A), None, np.zeros(4), has_aux=True)
    with pytest.raises(TypeError, match="all numbers"):
        jp.optax.prox_newton().init(layer())


@slow
def test_aux_is_batched_and_differentiated():
    def aux(a):
        return jp.minimize(
            lambda x: (jnp.sum((x - a) ** 2), a * x[0]), None, [0.0], has_aux=True
        ).aux

    values, slopes = jax.vmap(jax.value_and_grad(aux))(jnp.array([2.0, 3.0]))
    assert_allclose([values, slopes], [[4, 9], [4, 6]], rtol=1e-8)


@slow
def test_other_leaves_pass_through_steps_and_paths():
    def f(p):
        return misfit(p)[0]

    state = jp.step(f, None, jp.init(f, None, layer()))
    assert state.x["act"] is jnp.exp and state.fun < f(layer())
    g = dict.fromkeys(layer()) | {"n": jp.penalties.L1(1.0)}
    found = jp.path(f, g, x0=layer(), num=2, ratio=0.5)
    assert found.x["act"] is jnp.exp
    assert_allclose([found.lams, found.x["n"]], [[5, 2.5], [0, 1.25]], atol=1e-8)


@slow
def test_an_equinox_module():
    import equinox

    net = equinox.nn.MLP(4, "scalar", 3, 1, activation=jnp.tanh, key=jax.random.key(0))
    f = jp.Datafit(jp.losses.Squared(np.tanh(A[:, 0])), lambda net: jax.vmap(net)(A))
    g = jp.penalties.ElasticNet(1e-2)
    result = jp.minimize(f, g, net)
    assert result.success and result.x.activation is jnp.tanh and f(result.x) < 1e-2


@slow
def test_diffrax_with_its_default_adjoint_compiles_once(caplog):
    import diffrax

    t, term = np.linspace(0, 2, 9), diffrax.ODETerm(lambda _, y, rate: -rate * y)

    def model(p):
        options = {"saveat": diffrax.SaveAt(ts=t), "max_steps": 32}
        return diffrax.diffeqsolve(term, diffrax.Heun(), 0.0, 2.0, 0.125, p[0], p[1], **options).ys

    def fit(y):
        return jp.minimize(jp.Datafit(jp.losses.Squared(y), model), BOX, [1.0, 1.0])

    first, second = model(np.array([3.0, 0.5])), model(np.array([2.0, 1.5]))
    assert_allclose(fit(first).x, [3, 0.5], rtol=1e-8)
    with jax.log_compiles():
        result = fit(second)
    assert result.success and "Compiling" not in caplog.text
    assert_allclose(result.x, [2, 1.5], rtol=1e-8)


@slow
def test_a_gradient_that_is_slightly_off_still_converges():
    """An adaptive ODE solver's is off by about its tolerance."""
    rough = jax.custom_vjp(usual)
    rough.defvjp(lambda u: (rough(u), u), lambda u, bar: (bar * (jax.nn.sigmoid(u) + 1e-5),))
    for y in (Y, 1 - Y, Y**2):
        result = jp.minimize(logistic(rough), BOX, np.zeros(4), args=(y,))
        assert result.success and result.stats.steps < 12
        assert_allclose(result.x, by_scipy(logistic(usual), np.zeros(4), y), atol=1e-4)
