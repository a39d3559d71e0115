import dataclasses
import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator

from jaxprox.operators import Function, Identity, WithIntercept, as_operator
from jaxprox.tracing.pytree import bind

X = np.arange(6.0).reshape(3, 2)
x, y = np.array([1.0, -2]), np.array([1.0, 0, 3])
both_ways = jax.jit(lambda A: (A.matvec(x), A.rmatvec(y)))


@pytest.mark.parametrize("bound", [False, True])
@pytest.mark.parametrize("given", [False, True])
def test_a_product_runs_one_function_once(given, bound):
    calls = []

    def counted(name, matrix):
        def product(v):
            jax.debug.callback(lambda: calls.append(name))
            return matrix @ v

        return product

    A = Function(counted("matvec", X), X.shape, counted("rmatvec", X.T) if given else None)
    forward, backward = both_ways(bind(A, x) if bound else A)
    jax.effects_barrier()
    assert_allclose(forward, X @ x)
    assert_allclose(backward, X.T @ y)
    assert sorted(calls) == ["matvec", "rmatvec" if given else "matvec"]


def test_transposes_a_loop():
    A = Function(lambda v: jax.lax.fori_loop(0, 2, lambda _, v: 2 * v, X @ v), X.shape)
    assert_allclose(both_ways(bind(A, x))[1], 4 * X.T @ y)


def test_wrappers_hoist_closed_over_tracers():
    def size(matrix):
        A = WithIntercept(Identity(2) @ (2 * Function(lambda v: matrix @ v, X.shape).T))
        bound = bind(A, x)
        assert X.shape in [leaf.shape for leaf in jax.tree.leaves(bound)]
        return jnp.sum(bound @ np.append(y, 1))

    assert_allclose(jax.jit(jax.grad(size))(X), 2 * np.outer(y, [1, 1]))


@dataclasses.dataclass
class Duck:
    matrix: jax.Array
    shape: tuple = X.shape

    def matvec(self, v):
        return self.matrix @ v

    def rmatvec(self, v):
        return v @ self.matrix


def test_an_object_keeps_its_program_and_follows_its_data():
    duck = Duck(jnp.asarray(X))
    first, second = (bind(as_operator(duck), x) for _ in range(2))
    assert jax.tree.structure(first) == jax.tree.structure(second)
    duck.matrix = jnp.asarray(2 * X)
    forward, backward = both_ways(bind(as_operator(duck), x))
    assert_allclose(forward, 2 * X @ x)
    assert_allclose(backward, 2 * X.T @ y)


def test_an_object_is_not_kept_alive():
    duck = Duck(jnp.asarray(X))
    bind(as_operator(duck), x)
    reference = weakref.ref(duck)
    del duck
    gc.collect()
    assert reference() is None


@pytest.mark.parametrize("use", [both_ways, lambda A: bind(A, x)])
def test_wrong_output_shapes(use):
    with pytest.raises(ValueError, match=r" matvec.*\(2,\).*\(3, 2\).*\(3,\)"):
        use(Function(lambda v: v, X.shape))
    with pytest.raises(ValueError, match=r"rmatvec.*\(3,\).*\(3, 2\).*\(2,\)"):
        use(Function(lambda v: X @ v, X.shape, lambda v: v))


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: as_operator(aslinearoperator(X)), TypeError, "cannot be traced"),
        (lambda: as_operator(jnp.cumsum), TypeError, r"Function\(matvec, shape\)"),
        (lambda: Function((3, 2), jnp.cumsum), TypeError, "callable"),
        (lambda: Function(jnp.cumsum, 3), ValueError, "2 positive"),
        (lambda: Function(jnp.cumsum, (3, 2), orthonormal_rows=True), ValueError, "too many rows"),
        (lambda: Function(jnp.real, (2, 2)) @ np.ones(2, complex), TypeError, "not linear"),
    ],
)
def test_wrong_input(build, error, message):
    with pytest.raises(error, match=message):
        build()
