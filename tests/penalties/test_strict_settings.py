"""Penalties under JAX's strict promotion and NaN checks, and group ids with x64 off."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

from jaxprox import penalties as P
from jaxprox.tracing.pytree import bind, is_invalid

ROW = np.array([0.5, 0.0, np.inf])

# Each takes two casts, so that its fields differ in dtype from x or from each other, and in rank.
CASES = {
    "l1": lambda a, b: P.L1(a(ROW)),
    "elastic": lambda a, b: P.ElasticNet(a(ROW), b([[0.0], [1.0]])),
    "box": lambda a, b: P.Box(a(-ROW), b([[1.0], [np.inf]])),
    "bounded": lambda a, b: P.BoundedL1(a(ROW), b([[-1.0], [0.0]]), a(ROW)),
    "mcp": lambda a, b: P.MCP(a(ROW), b([[3.0], [2.0]])),
    "scad": lambda a, b: P.SCAD(a(ROW), b([[3.0], [2.0]])),
    "log-sum": lambda a, b: P.LogSum(a(ROW), b([[0.1], [2.0]])),
    "groups": lambda a, b: P.GroupL2(a(ROW), 2),
    "sparse-group": lambda a, b: P.SparseGroup(a(ROW), [[0, 1, 2], [2, 1, 0]], b(0.5)),
    "l21": lambda a, b: P.L21(a([np.inf, 1.0])),
    "variation": lambda a, b: P.TotalVariation(a([*ROW, 1, 1])),
    "slope": lambda a, b: P.SLOPE(a([3, 2, 1, 1, 0, 0])),
    "nuclear": lambda a, b: P.NuclearNorm(a(0.5)),
    "simplex": lambda a, b: P.Simplex(a(1.0)),
    "l1-ball": lambda a, b: P.L1Ball(a(1.0)),
    "l2-ball": lambda a, b: P.L2Ball(a(1.0)),
    "hyperplane": lambda a, b: P.Hyperplane(a([1, 2, 3]), b(1.0)),
    "half-space": lambda a, b: P.HalfSpace(a([1, 2, 3]), b(1.0)),
    "affine": lambda a, b: P.AffineSet(a(np.eye(2, 6)), b([1, 2])),
    "intercept": lambda a, b: P.FreeIntercept(P.L1(a(ROW))),
    "others": lambda a, b: P.FreeIntercept(P.NonNegative()),
}


def _every_method(g, v, factor):
    g.check_shape(v.shape)
    outputs = [g(v), g.finite_value(v), g.concave_part(v), g.convex_part()(v)]
    for step in (0.5, factor, g.pool(1 + v * v)):
        outputs += [bind(g, v).prox(v, step), g.prox_jacobian(v, step)(v)]
    g.penalized(v.shape)
    if hasattr(g, "lam"):
        outputs.append(g.scaled(factor)(v))
        outputs += [] if isinstance(g, P.TotalVariation) else [g.lambda_max(v)]
    return outputs


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize(("own", "other"), [(np.float32, np.float64), (np.float64, np.float32)])
def test_results_take_the_dtype_of_x_under_strict_promotion(name, own, other):
    def run(v):
        g = CASES[name](lambda a: jnp.asarray(a, other), lambda b: jnp.asarray(b, own))
        is_invalid(g)
        return _every_method(g, v, other(2))

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        chex.assert_type(jax.eval_shape(run, np.zeros((2, 3), own)), own)


def test_zeros_and_pins_make_no_nan_on_the_way():
    with jax.debug_nans():
        _every_method(P.L1(ROW), jnp.array([[0, 0, 0], [2.0, 0, 0]]), 2.0)


@pytest.mark.parametrize("first", [2**24, 2**31 - 1, 2**53, 2**63, 2**70])
@pytest.mark.parametrize("form", [list, np.array, pd.Series, pd.Categorical, pd.array])
def test_large_group_ids_keep_their_identity_and_order(first, form):
    with jax.enable_x64(False):
        g = P.GroupL2([1, 2, 3], form([first + 2**32, first, first + 1, first]))
    assert g.groups.index.tolist() == [2, 0, 1, 0]


def test_traced_unsigned_ids_keep_their_order():
    ids = np.array([2**32 - 1, 2**24, 2**24 + 1], np.uint32)
    with jax.enable_x64(False):
        assert jax.jit(lambda ids: P.GroupL2(1, ids).groups.index)(ids).tolist() == [2, 0, 1]
