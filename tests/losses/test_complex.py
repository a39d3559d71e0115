"""Losses of complex residuals, and their real views, against formulas and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxprox import losses
from jaxprox.losses.pairs import loss_on_pairs

rng = np.random.default_rng(0)
Y, OFFSET, U = rng.normal(size=(3, 6)) + 1j * rng.normal(size=(3, 6))
WEIGHTS = np.array([1.0, 2.0, 0.5, 0.0, 1.0, 3.0])
# An exact fit, where the modulus has a kink; and a sample that is absent.
U[0], Y[3] = Y[0] - OFFSET[0], np.nan
OPTIONS = {"weights": WEIGHTS, "offset": OFFSET}


def quartic(u, y):
    return ((u - y).real ** 2 + (u - y).imag ** 2) ** 2


CASES = {
    "Huber": (losses.Huber(Y, 2.0, **OPTIONS), lambda r: np.where(r < 2, r**2 / 2, 2 * r - 2)),
    "Squared": (losses.Squared(Y, **OPTIONS), lambda r: r**2 / 2),
    "StudentT": (losses.StudentT(Y, 2.0, **OPTIONS), lambda r: np.log1p(r**2 / 2)),
    "Tukey": (
        losses.Tukey(Y, 3.0, **OPTIONS),
        lambda r: 1.5 * (1 - (1 - np.minimum(r / 3, 1) ** 2) ** 3),
    ),
    "Custom": (losses.Custom(quartic, Y, **OPTIONS), lambda r: r**4),
}


@pytest.mark.sampled
@pytest.mark.parametrize("name", CASES)
def test_the_value_the_gradient_and_the_convex_part_of_the_hessian(name):
    loss, of_modulus = CASES[name]
    view, u, steps = loss_on_pairs(loss, jnp.zeros(1)), U.view(float), 1e-4 * np.eye(12)

    def value(u):
        return np.nansum(WEIGHTS * of_modulus(abs(u.view(complex) + OFFSET - Y)))

    def differences(function, u):
        return np.array([function(u + step) - function(u - step) for step in steps]) / 2e-4

    @jax.jit
    def read(loss, view, u):
        return loss(U), view(u), loss.gradient(U), jax.vmap(view.hessian(u))(jnp.eye(12))

    *values, gradient, hessian = read(loss, view, u)
    assert_allclose(values, value(u))
    assert_allclose(np.conj(np.asarray(gradient)).view(float), differences(value, u), atol=1e-5)
    curvatures, axes = np.linalg.eigh(differences(lambda u: differences(value, u), u))
    assert_allclose(hessian, axes * np.maximum(curvatures, 0) @ axes.T, atol=1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: losses.Logistic([1j]), "Logistic's y is complex"),
        (lambda: losses.Quantile([1j], 0.5), "Quantile's y is complex"),
        (lambda: losses.Poisson([1.0], offset=1j), "Poisson's offset is complex"),
        (lambda: losses.Squared([1j], weights=[1j]), "Squared's weights is complex"),
        (lambda: losses.Huber([1j], 1j), "Huber's delta is complex"),
        (lambda: losses.Poisson([1.0])([1j]), "Poisson needs real predictions"),
        (lambda: losses.Gamma([1.0]).terms(jnp.array([1j])), "Gamma needs real predictions"),
        (lambda: losses.Cox([1.0], [1])([1j]), "complex"),
        (lambda: losses.Multinomial([0], 2)([[1j, 0]]), "complex"),
        (lambda: losses.Custom(jnp.subtract, [1j])([0j]), "Custom's function is complex"),
    ],
)
def test_wrong_input(call, message):
    with pytest.raises(TypeError, match=message):
        call()
