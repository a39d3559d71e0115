"""Whatever modes a function offers, its completed derivatives are those of the plain formula."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxprox.numerics.derivative_offers import offers_of
from jaxprox.numerics.differences import directional_difference
from jaxprox.numerics.differentiable import once_differentiable, twice_differentiable
from jaxprox.tracing.closures import hoist
from tests.numerics.limited import LIMITED, no_derivative, usual

X, SHIFT = jnp.array([0.3, -1.0, 0.0]), jnp.array([0.5, 2.0])


def offers(function):
    return offers_of(hoist(function, X), "f", X)


def test_each_function_is_found_to_offer_what_it_does():
    found = {name: offers(function) for name, function in LIMITED.items()}
    assert offers(usual).everything and not any(each.everything for each in found.values())
    assert found["forward over reverse"].usual_hessian
    assert found["reverse twice"][:4] == (False, True, False, True)
    assert found["forward alone"][:3] == (True, False, True)
    assert found["gradient alone"][:5] == (False, True, False, False, False)
    with pytest.raises(TypeError, match="f cannot be differentiated"):
        offers(no_derivative)


@pytest.mark.sampled
@pytest.mark.parametrize("name", LIMITED)
def test_derivatives_in_both_modes(name):
    def derivatives(softplus):
        def terms(x, shift):
            return softplus(shift[0] * x + shift[1]) ** 2

        def total(x, shift):
            return jnp.sum(terms(x, shift)) * x[0]

        def scalar(*args):
            return twice_differentiable(total, found, *args)

        def summed(*args):
            return twice_differentiable(terms, found, *args) @ jnp.array([1.0, 2.0, 3.0])

        def vector(*args):
            return once_differentiable(terms, found, *args)

        found, both = offers(softplus), (0, 1)
        functions = (jax.grad(scalar), jax.grad(summed), summed, vector)
        modes = [mode(f, both) for f in functions for mode in (jax.jacfwd, jax.jacrev)]
        return jax.tree.leaves(jax.jit(lambda *args: [f(*args) for f in modes])(X, SHIFT))

    for found, wanted in zip(derivatives(LIMITED[name]), derivatives(usual), strict=True):
        assert_allclose(found, wanted, rtol=1e-4 if name == "gradient alone" else 1e-12)


def test_a_third_derivative_is_refused_and_not_wrong():
    def total(x):
        return jnp.sum(LIMITED["gradient alone"](x))

    found = offers(total)
    with pytest.raises(TypeError, match="higher derivatives"):
        jax.jacfwd(jax.hessian(lambda x: twice_differentiable(total, found, x)))(X)


@pytest.mark.parametrize(
    "function, x, slope",
    [
        (lambda x: jnp.exp(1e9 * x), 1e-9, 1e9 * np.e),
        (jnp.exp, 1e-20, 1.0),
        (jnp.exp, 0.0, 1.0),
        (lambda x: jnp.where(x <= 1, x**2, jnp.nan), 1.0, 2.0),
    ],
    ids=["small units", "small by chance", "zero", "edge of the domain"],
)
def test_differences_find_their_own_step(function, x, slope):
    x = jnp.array([x])
    found = directional_difference(
        function, x, function(x), jnp.ones(1), lambda _, change: abs(change[0]) > 1e-12
    )
    assert_allclose(found, slope, rtol=1e-6)
