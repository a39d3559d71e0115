import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from jaxprox import Datafit, losses, operators

X, y, x = np.array([[1, 0], [2, 1], [0, 3]]), np.array([1, 2, 3]), np.array([0.5, -1])
value_and_grad = jax.jit(jax.value_and_grad(lambda x, f: f(x)))


@pytest.mark.parametrize(
    "store", [np.ndarray.tolist, np.asfortranarray, pd.DataFrame, sparse.csc_array, operators.Dense]
)
def test_is_the_loss_of_the_product(store):
    value, gradient = value_and_grad(x, Datafit(losses.Squared(y), store(X)))
    assert_allclose(value, np.sum((X @ x - y) ** 2) / 2)
    assert_allclose(gradient, X.T @ (X @ x - y))


def test_x_shape():
    assert Datafit(losses.Squared(y), X).x_shape == (2,)
    assert Datafit(losses.Multinomial(y), operators.WithIntercept(X)).x_shape == (3, 4)


def test_wrong_input():
    with pytest.raises(ValueError, match=r"\(2, 3\).*\(3,\)"):
        Datafit(losses.Squared(y), X.T)
    with pytest.raises(TypeError, match="needs a loss"):
        Datafit(X, losses.Squared(y))
    with pytest.raises(ValueError, match=r"\(3,\).*\(3, 1\)"):
        Datafit(losses.Squared(y), X)(x[:, None])
