"""Bad input is refused with a message that names it."""

import re

import jax
import numpy as np
import pytest

from jaxprox import penalties as P
from jaxprox.tracing.pytree import is_invalid

ONES = np.ones(3)

REFUSED = {
    "L1: lam must not be negative": lambda: P.L1([1, -1]),
    "l1_ratio must lie in [0, 1]": lambda: P.ElasticNet(1, 1.5),
    "lower must not be above upper": lambda: P.BoundedL1(1, 2, 1),
    "lower must not be +inf": lambda: P.Box(np.inf, np.inf),
    "lower has shape (3,), upper has shape (2,)": lambda: P.Box(ONES, [2, 2]),
    "groups must be a size of at least 1": lambda: P.GroupL2(1, 0),
    "groups must hold integers": lambda: P.GroupL2(1, [0.5, 1]),
    "groups is a traced size": lambda: jax.jit(lambda size: P.GroupL2(1, size))(2),
    "each of the 2 groups in ids of shape (3,)": lambda: P.GroupL2(ONES, [4, 4, 9]),
    "l1_ratio must be a scalar": lambda: P.SparseGroup(1, 2, ONES),
    "radius must not be negative": lambda: P.L1Ball(-1),
    "total must be finite and not negative": lambda: P.Simplex(-1),
    "a must not be all zero": lambda: P.HalfSpace([0, 0], 1),
    "b must be finite": lambda: P.Hyperplane(1, np.inf),
    "A has shape (2, 2) and b has shape (3,)": lambda: P.AffineSet(np.eye(2), ONES),
    "A x = b has no solution": lambda: P.AffineSet([[1, 1], [2, 2]], [1, 1]),
    "lam must not increase": lambda: P.SLOPE([1, 2]),
    "NuclearNorm: lam must be a scalar": lambda: P.NuclearNorm(ONES),
    "gamma must be positive": lambda: P.MCP(1, 0),
    "gamma must be above 1": lambda: P.SCAD(1, 1),
    "eps must be positive": lambda: P.LogSum(1, 0),
    "Custom's prox must be a function": lambda: P.Custom(abs, 1.0),
    "Custom's args must be a tuple": lambda: P.Custom(abs, abs, 1.0),
    "value must return a scalar, not shape (3,)": lambda: P.Custom(abs, abs)(ONES),
    "returned shape () for v of shape (3,)": lambda: P.Custom(abs, lambda v, s: s).prox(ONES),
    "g.prox(v, step), not function": lambda: P.as_penalty(lambda x: x),
    "g is the class NonNegative": lambda: P.as_penalty(P.NonNegative),
    "Box has no strength": lambda: P.FreeIntercept(P.Box(0, 1)).scaled(2),
    "1 penalties for 2 leaves": lambda: P.PerLeaf((None,), ((), ())),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_arguments(message):
    with pytest.raises((TypeError, ValueError), match=re.escape(message)):
        REFUSED[message]()


@pytest.mark.parametrize(
    ("g", "own"),
    [
        *((kind(ONES), "(3,)") for kind in (P.L1, P.MCP, P.SLOPE, P.TotalVariation)),
        (P.Box(0, ONES), "(3,)"),
        (P.GroupL2(1, 3), "size 3"),
        (P.GroupL2(ONES, 2), "(3,)"),
        (P.SparseGroup(1, [0, 0, 1]), "(3,)"),
        (P.L21(1), "matrix"),
        (P.NuclearNorm(1), "matrix"),
        (P.Hyperplane(ONES, 1), "(3,)"),
        (P.AffineSet([ONES], 1), "(1, 3)"),
        (P.FreeIntercept(P.L1(np.ones(8))), "(7,)"),
        (P.PerLeaf((None, P.L1(ONES)), ((4,), (4,))), "(3,)"),
        (P.PerLeaf((None,), ((3,),)), "(3,)"),
    ],
)
def test_a_wrong_shape_names_both(g, own):
    with pytest.raises(ValueError, match=re.escape(own)) as error:
        g.check_shape((8,))
    assert "(8,)" in str(error.value) or "leaf 1" in str(error.value)


def test_traced_values_are_flagged_and_nan_is_not():
    flags = jax.jit(jax.vmap(lambda lam: is_invalid(P.FreeIntercept(P.SLOPE(lam)))))
    lams = np.array([[2, 1], [1, 2], [1, -1], [np.nan, 1]])
    assert flags(lams).tolist() == [False, True, True, False]
