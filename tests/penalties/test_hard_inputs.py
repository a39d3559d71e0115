"""Large, degenerate and badly scaled inputs, and what only some penalties offer."""

import dataclasses
import gc
import weakref

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxprox import penalties as P
from jaxprox.tracing.arrays import cast_floats
from jaxprox.tracing.pytree import bind, is_invalid

prox = jax.jit(lambda g, v, step=1.0: g.prox(v, step))
value = jax.jit(lambda g, x: g(x))


@pytest.mark.optimized  # Fused arithmetic rounds differently.
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("g", [P.Simplex(), P.L1Ball(1.0), P.Hyperplane(0.3, 0.3)], ids=repr)
def test_projections_stay_feasible_from_afar_in_any_metric(g, dtype):
    rng = np.random.default_rng(0)
    run = jax.jit(lambda v, step: (x := g.prox(v, step), g(x)))
    for size in (1e3, 1e9, 1e27):
        assert_allclose(run(np.full(50, size, dtype), np.ones(50, dtype))[0], 0.02, rtol=1e-5)
    for _ in range(50):
        step = (10 ** rng.uniform(-18, 18, 50)).astype(dtype)
        assert run(rng.normal(size=50).astype(dtype) * (1 + step), step)[1] == 0


def test_an_infinite_limit_has_finite_derivatives():
    parts = P.L1Ball(np.inf), P.L2Ball(np.inf), P.HalfSpace(1.0, np.inf)
    g = P.PerLeaf(parts, ((2,),) * 3)
    in_g, in_v = jax.jit(jax.grad(lambda g, v: g.prox(v).sum(), (0, 1)))(g, np.arange(6.0))
    assert_allclose(in_v, 1)
    assert_allclose(jax.tree.leaves(in_g), 0)


def test_affine_set_with_redundant_and_badly_scaled_rows():
    rng = np.random.default_rng(0)
    rows, v, inside = rng.normal(size=(2, 5)), rng.normal(size=5), rng.normal(size=5)
    A = np.array([[1e9, 0], [0, 1e-9], [1, -2], [0, 0]]) @ rows
    g, inverse = P.AffineSet(A, A @ inside), np.linalg.pinv(rows)
    assert_allclose(prox(bind(g, v), v), v - inverse @ rows @ (v - inside))
    assert value(g, prox(bind(g, v), 1e18 * rows[0])) == 0
    assert value(g, v) == np.inf
    assert not jax.jit(is_invalid)(g)
    assert jax.jit(is_invalid)(g._replace(b=g.b + 1))


def test_affine_set_in_float32_with_steps_1e12_apart():
    rng = np.random.default_rng(0)
    for _ in range(20):
        rows, step = rng.integers(-3, 4, (3, 8)), 10 ** rng.uniform(-6, 6, 8)
        A, root = np.vstack([rows[:2], rows[0] - 2 * rows[1], rows[2]]), np.sqrt(step)
        narrow = cast_floats((root * rng.normal(size=8), step), np.float32)
        scaled = narrow[0] / root
        expected = scaled - np.linalg.pinv(rows * root) @ (rows * root) @ scaled
        x = np.asarray(prox(P.AffineSet(A, 0), *narrow))
        assert_allclose(x / root, expected, atol=1e-3)


@pytest.mark.parametrize("values", [(2, 2, 2), (2, 2, 0), (3, 0.5, 0.5), (2, 0, 0), (0, 0, 0)])
def test_nuclear_jacobian_at_repeated_and_zero_singular_values(values):
    rng, g = np.random.default_rng(0), P.NuclearNorm(1.0)
    left, _, right = np.linalg.svd(rng.normal(size=(5, 3)), full_matrices=False)
    v, way = left * values @ right, rng.normal(size=(5, 3))
    expected = (prox(g, v + 1e-6 * way) - prox(g, v - 1e-6 * way)) / 2e-6
    assert_allclose(_jacobian_times(g, v, way), expected, atol=1e-8)


@jax.jit
def _jacobian_times(g, v, way):
    return g.prox_jacobian(v, 1.0)(way)


def test_group_ids_may_change_or_be_traced():
    v, lam = np.array([3.0, 1.0, 4.0, 0.1]), np.array([0.0, 2.5, 1.0])
    chex.clear_trace_counter()
    run = jax.jit(chex.assert_max_traces(lambda g: g.prox(v), n=1))
    for ids in ([0, 0, 1, 1], [9, 4, 2, -1]):
        run(P.GroupL2(1.0, ids))

    traced = jax.jit(lambda ids: ((g := P.GroupL2(lam, ids)).prox(v), is_invalid(g)))
    x, invalid = traced(np.array([50, -3, 50, 60]))
    assert_allclose(x, [1.5, 1.0, 2.0, 0.0])
    assert not invalid and traced(np.array([1, 1, 2, 2]))[1]


def test_sparse_group_lambda_max_at_both_ends():
    gradient = np.array([3.0, -4.0, 0.0, 0.0])
    run = jax.jit(lambda ratio: P.SparseGroup(2.0, 2, ratio).lambda_max(gradient))
    assert_allclose([run(0.0), run(1.0)], [2.5, 2.0], rtol=1e-14)


@pytest.mark.parametrize(
    ("g", "formula", "curvature"),
    [
        (P.MCP(0.8), lambda a: np.where(a < 2.4, 0.8 * a - a * a / 6, 0.96), -1 / 3),
        (
            P.SCAD(1.0, 3.0),
            lambda a: np.select([a < 1, a < 3], [a, (6 * a - a * a - 1) / 4], 2),
            0,
        ),
        (P.LogSum(0.8, 0.4), lambda a: 0.8 * np.log1p(a / 0.4), -5),
    ],
    ids=["mcp", "scad", "log-sum"],
)
def test_nonconvex_prox_is_global_and_the_split_is_smooth(g, formula, curvature):
    v, grid = np.linspace(-14, 14, 281), np.linspace(-14, 14, 5601)[:, None]
    for step in (0.1, 1.0, 2.0, 2.5, 3.0, 4.0, 9.0, 30.0):
        x = np.asarray(prox(g, v, step))
        best = (formula(abs(grid)) + (grid - v) ** 2 / (2 * step)).min(axis=0)
        assert np.all(formula(abs(x)) + (x - v) ** 2 / (2 * step) <= best + 1e-12)

    def split(x):
        slopes = jax.value_and_grad(jax.grad(g.concave_part))(0 * x)
        return g(x), g.convex_part()(x) + g.concave_part(x), *slopes

    whole, parts, first, second = jax.jit(jax.vmap(split))(v)
    assert not g.convex and isinstance(g.convex_part(), P.L1)
    assert_allclose([whole, parts], [formula(abs(v))] * 2, atol=1e-13)
    assert_allclose(first, 0)
    assert_allclose(second, curvature)


def ridge(lam):
    return P.Custom(lambda x: jnp.sum(lam * x * x) / 2, lambda v, step: v / (1 + step * lam))


def test_binding_turns_closed_over_values_into_leaves():
    v = np.ones(3, np.float32)
    bound = bind(P.FreeIntercept(ridge(np.array([1.0, 3.0], v.dtype))), v)
    assert len(jax.tree.leaves(bound)) == 2
    x = prox(cast_floats(bound, v.dtype), v, v)
    assert x.dtype == v.dtype and x.tolist() == [0.5, 0.25, 1.0]
    assert jax.jit(jax.grad(lambda lam: bind(ridge(lam), v).prox(v)[0]))(v[0]) == -0.25


def test_a_strict_indicator_is_finite_at_its_own_projection():
    g = P.Custom(lambda x: jnp.where(x.sum() == 0.1, 0, jnp.inf), lambda v, _: v - v.mean() + 0.02)
    run = jax.jit(jax.vmap(lambda v: (g(x := g.prox(v)), g.finite_value(x))))
    strict, finite = map(np.asarray, run(np.random.default_rng(0).normal(size=(20, 5))))
    assert np.isinf(strict).any() and not finite.any()


@dataclasses.dataclass
class Duck:
    lam: float

    def __call__(self, x):
        return self.lam * jnp.sum(x * x) / 2

    def prox(self, v, step):
        return v / (1 + step * self.lam)


def test_as_penalty_is_stable_until_the_object_changes():
    duck, v, g = Duck(1.0), np.ones(2), P.L1(1.0)
    assert isinstance(P.as_penalty(None), P.Zero) and P.as_penalty(g) is g
    first, second = (bind(P.as_penalty(duck), v) for _ in range(2))
    chex.assert_trees_all_equal_structs(first, second)
    duck.lam = 3.0
    assert_allclose(prox(bind(P.as_penalty(duck), v), v), 0.25)
    alive = weakref.ref(duck)
    del duck
    gc.collect()
    assert alive() is None


def test_wrappers_forward_to_their_parts():
    g = P.PerLeaf((P.FreeIntercept(P.MCP(2.0)), P.NonNegative()), ((3,), ()))
    x = np.array([1.0, -3.0, 9.0, 8.0])
    assert g.separable and not g.convex and g.convex_part().convex
    run = jax.jit(lambda g: (g.penalized((4,)), g.lambda_max(x), g.concave_part(x)))
    mask, factor, concave = run(g.scaled(2.0))
    assert mask.tolist() == [True, True, False, False] and factor == 0.75
    assert_allclose(concave, -10 / 6)
    assert jax.jit(P.FreeIntercept(P.SLOPE(1.0)).pool)(x[1:]).tolist() == [3, 3, 8]
