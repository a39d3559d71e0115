"""Every penalty against its definition: CVXPY, finite differences and the laws of a prox."""

from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxprox import penalties as P
from jaxprox.tracing.arrays import cast_floats, is_floating
from jaxprox.tracing.pytree import bind

N = 12
_rng = np.random.default_rng(0)
WEIGHTS = _rng.uniform(0.3, 1.5, N) * (np.arange(N) % 4 != 1)
SORTED = np.linspace(1.5, 0.2, N)
NORMAL = _rng.normal(size=N)
IDS = np.array([7, -2, 7, 40, 3, 3, 7, -2, 3, 7, 3, 3])
GROUP_LAM = np.array([2.5, 0.0, 1.0, 0.6])
LOWER = np.tile([-np.inf, 0.0, -0.4], 4)
UPPER = np.tile([0.0, np.inf, 0.5, np.inf], 3) + np.tile([0, 0.1, 0], 4)
EQUATIONS = _rng.normal(size=(3, N))


class Case(NamedTuple):
    g: P.Penalty
    model: Any  # From a flat CVXPY variable to a cost and constraints; None if g is not convex.
    shape: tuple = (N,)


def _bounded(x):
    low, high = np.isfinite(LOWER), np.isfinite(UPPER)
    return [x[low] >= LOWER[low], x[high] <= UPPER[high]]


def _groups(x, lam, ids, ratio=0.0):
    parts = [x[ids == label] for label in np.unique(ids)]
    norms = [ratio * cp.norm1(part) + (1 - ratio) * cp.norm2(part) for part in parts]
    return np.broadcast_to(lam, len(parts)) @ cp.hstack(norms)


def _nuclear(x, shape):
    return cp.normNuc(cp.reshape(x, shape, order="C"))


def _soft(v, step, lam):
    return jnp.sign(v) * jnp.maximum(jnp.abs(v) - step * lam, 0)


THREES = np.arange(N) // 3
CASES = {
    "l1": Case(P.L1(WEIGHTS), lambda x: (WEIGHTS @ cp.abs(x), [])),
    "elastic": Case(
        P.ElasticNet(0.8, 0.25), lambda x: (0.2 * cp.norm1(x) + 0.3 * cp.sum_squares(x), []), (3, 4)
    ),
    "box": Case(P.Box(LOWER, UPPER), lambda x: (0, _bounded(x))),
    "nonnegative": Case(P.NonNegative(), lambda x: (0, [x >= 0])),
    "bounded": Case(
        P.BoundedL1(WEIGHTS, LOWER, UPPER), lambda x: (WEIGHTS @ cp.abs(x), _bounded(x))
    ),
    "blocks": Case(P.GroupL2(1.5, 3), lambda x: (_groups(x, 1.5, THREES), []), (2, 6)),
    "ragged": Case(P.GroupL2(GROUP_LAM, IDS), lambda x: (_groups(x, GROUP_LAM, IDS), [])),
    "sparse-group": Case(
        P.SparseGroup(GROUP_LAM, IDS, 0.3), lambda x: (_groups(x, GROUP_LAM, IDS, 0.3), [])
    ),
    "l21": Case(P.L21(GROUP_LAM), lambda x: (_groups(x, GROUP_LAM, THREES), []), (4, 3)),
    "l1-ball": Case(P.L1Ball(3.0), lambda x: (0, [cp.norm1(x) <= 3]), (3, 4)),
    "l2-ball": Case(P.L2Ball(1.5), lambda x: (0, [cp.norm2(x) <= 1.5])),
    "simplex": Case(P.Simplex(2.0), lambda x: (0, [x >= 0, cp.sum(x) == 2])),
    "half-space": Case(P.HalfSpace(NORMAL, -0.5), lambda x: (0, [NORMAL @ x <= -0.5])),
    "hyperplane": Case(P.Hyperplane(2.0, 1.0), lambda x: (0, [cp.sum(x) == 0.5]), (3, 4)),
    "affine": Case(
        P.AffineSet(EQUATIONS, NORMAL[:3]), lambda x: (0, [EQUATIONS @ x == NORMAL[:3]])
    ),
    "variation": Case(
        P.TotalVariation(WEIGHTS[1:]), lambda x: (WEIGHTS[1:] @ cp.abs(cp.diff(x)), [])
    ),
    "slope": Case(P.SLOPE(SORTED), lambda x: (cp.dotsort(cp.abs(x), SORTED), []), (3, 4)),
    "nuclear": Case(P.NuclearNorm(1.5), lambda x: (1.5 * _nuclear(x, (3, 4)), []), (3, 4)),
    "custom": Case(
        P.Custom(lambda x, lam: lam * jnp.sum(jnp.abs(x)), _soft, (0.7,), separable=True),
        lambda x: (0.7 * cp.norm1(x), []),
    ),
    "intercept": Case(
        P.FreeIntercept(P.L21(1.5)), lambda x: (_groups(x[:9], 1.5, THREES[:9]), []), (4, 3)
    ),
    "leaves": Case(
        P.PerLeaf((P.L2Ball(1.0), P.L1(0.5), None), ((2, 3), (5,), ())),
        lambda x: (0.5 * cp.norm1(x[6:11]), [cp.norm2(x[:6]) <= 1]),
    ),
    "mcp": Case(P.MCP(WEIGHTS), None),
    "scad": Case(P.SCAD(WEIGHTS), None),
    "log-sum": Case(P.LogSum(WEIGHTS, 0.8), None),
}
CONVEX = [name for name, case in CASES.items() if case.model]
STRENGTHS = [
    *("l1", "elastic", "bounded", "blocks", "ragged", "sparse-group", "l21", "slope", "nuclear"),
    *("intercept", "mcp", "scad", "log-sum"),
]
every = pytest.mark.parametrize("name", CASES)


def _host(tree):
    return jax.tree.map(np.asarray, tree)


def _direction(tree, rng):
    def draw(leaf):
        if not is_floating(leaf):
            return np.zeros(leaf.shape, jax.dtypes.float0)
        # A parameter at zero or infinity cannot move both ways.
        return np.asarray(rng.normal(size=leaf.shape) * (np.isfinite(leaf) & (leaf != 0)))

    return jax.tree.map(draw, tree)


def _move(tree, direction, distance):
    return jax.tree.map(
        lambda leaf, way: np.asarray(leaf + distance * way) if is_floating(leaf) else leaf,
        tree,
        direction,
    )


@jax.jit
def _probe(point, direction):
    """All that is checked of a penalty, in one program."""

    @jax.jit  # Traced once for all its derivatives.
    def prox(point):
        g, v, metric = point
        return bind(g, v).prox(v, 1 / g.pool(metric))

    def slope(point):
        return jax.jvp(prox, (point,), (direction,))[1]

    g, v, metric = point
    step = 1 / g.pool(metric)
    x, pull_back = jax.vjp(prox, point)
    first, second = jax.jvp(slope, (point,), (direction,))
    jacobian = g.prox_jacobian(v, step)
    columns = jax.vmap(jacobian)(jnp.eye(N).reshape(N, *v.shape))
    return {
        "x": x,
        "step": jnp.broadcast_to(step, v.shape),
        "value": g(x),
        "finite_value": g.finite_value(x),
        "jacobian": columns.reshape(N, N).T,
        "transposed": jax.linear_transpose(jacobian, v)(direction[1])[0],
        "first": first,
        "second": second,
        "reverse": [leaf for leaf in jax.tree.leaves(pull_back(direction[1])) if is_floating(leaf)],
    }


def probe(point, direction=None):
    point = _host(point)
    return _host(_probe(point, direction or _direction(point, np.random.default_rng(0))))


def draw(name, seed):
    rng, case = np.random.default_rng(seed), CASES[name]
    return _host(case.g), 1.5 * rng.normal(size=case.shape), rng.uniform(0.6, 2, case.shape)


def test_the_grid_has_every_penalty():
    covered = {type(case.g).__name__ for case in CASES.values()}
    covered |= {"ImageTV", "Pinball"}  # These have their own tests, in test_sums.py.
    covered |= {"PSD"}  # It needs a square x, which test_complex.py has.
    assert set(P.__all__) - covered == {"Constraint", "Penalty", "Zero"}


@pytest.mark.sampled
@pytest.mark.parametrize("name", CONVEX)
def test_prox_and_value_match_cvxpy(name):
    for seed in range(2):
        g, v, metric = draw(name, seed)
        g.check_shape(v.shape)
        found, x = probe((g, v, metric)), cp.Variable(N)
        cost, constraints = CASES[name].model(x)
        distance = (0.5 / found["step"].ravel()) @ cp.square(x - v.ravel())
        problem = cp.Problem(cp.Minimize(cost + distance), constraints)
        optimum = problem.solve(cp.CLARABEL)
        assert_allclose(found["x"].ravel(), x.value, atol=1e-3)
        x.value = found["x"].ravel()
        assert_allclose(problem.objective.value, optimum, rtol=1e-6, atol=1e-7)
        assert_allclose([found["value"], found["finite_value"]], getattr(cost, "value", 0))


@pytest.mark.slow
@every
def test_derivatives_match_finite_differences(name):
    for seed in range(5):
        point = draw(name, seed)
        direction = _direction(point, np.random.default_rng(100 + seed))
        at, ahead, behind = (probe(_move(point, direction, h), direction) for h in (0, 1e-6, -1e-6))
        assert_allclose(at["first"], (ahead["x"] - behind["x"]) / 2e-6, atol=1e-7)
        assert_allclose(at["second"], (ahead["first"] - behind["first"]) / 2e-6, atol=1e-5)
        ways = filter(is_floating, jax.tree.leaves(direction))
        reverse = sum(map(np.vdot, at["reverse"], ways))
        assert_allclose(reverse, np.vdot(at["first"], direction[1]), atol=1e-10)

        g, v, metric = point
        ahead, behind = (probe((g, v + h * direction[1], metric))["x"] for h in (1e-6, -1e-6))
        way = direction[1].ravel()
        assert_allclose(at["jacobian"] @ way, (ahead - behind).ravel() / 2e-6, atol=1e-7)
        assert_allclose(at["jacobian"].T @ way, at["transposed"].ravel(), atol=1e-12)


@pytest.mark.parametrize("name", CONVEX)
def test_jacobian_is_symmetric_with_eigenvalues_in_the_unit_interval(name):
    for seed in range(24):
        g, v, metric = draw(name, seed)
        # Zeros and ties are where a derivative is most likely to be NaN.
        v = [v, np.round(v), 0 * v, np.ones_like(v)][seed % 4] * [1, 1e-9, 1e9][seed % 3]
        found = probe((g, v, metric * 10.0 ** [0, 0, -18, 18, 9][seed % 5]))
        root = np.sqrt(found["step"].ravel())
        balanced = found["jacobian"] / root[:, None] * root
        assert_allclose(balanced, balanced.T, atol=1e-12, equal_nan=False)
        assert np.all(np.abs(np.linalg.eigvalsh(balanced) - 0.5) <= 0.5 + 1e-12)
        assert all(
            np.isfinite(a).all() for a in (found["value"], found["first"], *found["reverse"])
        )


@pytest.mark.parametrize("name", [name for name in STRENGTHS if name != "bounded"])
def test_jacobian_is_exactly_zero_on_thresholded_coordinates(name):
    g, v, metric = draw(name, 0)
    found = probe((g, v / 10, metric))
    dropped = found["x"].ravel() == 0
    assert dropped.any()
    assert not found["jacobian"][dropped].any() and not found["jacobian"][:, dropped].any()


@pytest.mark.parametrize("name", [*(name for name in STRENGTHS if name != "bounded"), "variation"])
def test_zero_strength_is_the_identity(name):
    g, v, metric = draw(name, 0)
    for point in (v, 0 * v, np.round(v)):
        found = probe((g.scaled(0.0), point, metric))
        assert_allclose(found["x"], point, rtol=1e-15)
        assert_allclose(found["jacobian"], np.eye(N), atol=1e-14)


@every
def test_nan_comes_out(name):
    leaves, structure = jax.tree.flatten(point := draw(name, 0))
    for position, leaf in enumerate(leaves[:-1]):
        if is_floating(leaf):
            spoiled = leaf.copy()
            spoiled.flat[0] = np.nan
            changed = [*leaves[:position], spoiled, *leaves[position + 1 :]]
            found = probe(jax.tree.unflatten(structure, changed))
            assert np.isnan(found["x"]).any() and np.isnan(found["value"])
    probe((point[0], point[1] * np.inf, point[2]))  # No loop may hang.


@pytest.mark.parametrize("name", STRENGTHS)
def test_lambda_max_is_the_least_strength_that_gives_zero(name):
    g, _, metric = draw(name, 0)
    mask, lambda_max = jax.jit(lambda g: g.penalized(metric.shape))(g), type(g).lambda_max
    mask, lambda_max = np.asarray(mask), jax.jit(lambda_max)
    for seed in range(5):
        gradient = draw(name, seed)[1]
        factor = float(lambda_max(g, gradient))
        above, below = (
            probe((g.scaled(factor * margin), -1e-9 * gradient, np.full_like(metric, 1e9)))["x"]
            for margin in (1 + 1e-6, 1 - 1e-6)
        )
        assert not above[mask].any() and below[mask].any()
    assert lambda_max(g, 0 * gradient) == 0
    assert np.isnan(lambda_max(g, np.nan * gradient))


@pytest.mark.slow
@every
def test_float32_batches_lower_for_cuda_and_agree_with_float64(name):
    def run(g, v, metric):
        x = g.prox(v, 1 / g.pool(metric))
        return x, g(x)

    points = []
    for seed, (size, step) in enumerate(
        [(1, 1), (1e9, 1e-18), (1e-9, 1e-18), (1e27, 1e18), (1, 1e18)]
    ):
        g, v, metric = draw(name, seed)
        g = jax.tree.map(lambda a, by=1 + seed / 50: a / by if is_floating(a) else a, g)
        points.append(cast_floats((g, size * v, metric / step), np.float32))
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *points)
    traced = jax.jit(jax.vmap(run)).trace(*batch)
    assert "callback" not in traced.lower(lowering_platforms=("cuda",)).as_text()
    xs, values = _host(traced.lower().compile()(*batch))
    assert xs.dtype == values.dtype == np.float32
    for x, point in zip(xs, points, strict=True):
        expected = probe(cast_floats(point, np.float64))["x"]
        scale = np.abs(expected if isinstance(g, P.Constraint) else point[1]).max()
        assert_allclose(x, expected, atol=1e-5 * scale, equal_nan=False)
    if isinstance(g, P.Constraint):
        assert not values.any()


@pytest.mark.parametrize(
    "g",
    [
        *(kind(0.5) for kind in (P.L1, P.ElasticNet, P.L21, P.L1Ball, P.L2Ball, P.Simplex)),
        *(kind(0.5) for kind in (P.TotalVariation, P.SLOPE, P.NuclearNorm, P.MCP, P.SCAD)),
        *(kind(1, 2) for kind in (P.Box, P.HalfSpace, P.GroupL2, P.SparseGroup, P.LogSum)),
        P.BoundedL1(1, 0, 1),
        P.Hyperplane(1, 2),
        P.FreeIntercept(P.L1(1)),
    ],
    ids=lambda g: type(g).__name__,
)
def test_python_numbers_do_not_widen_float32(g):
    def run(v):
        outputs = [g(v), g.finite_value(v), g.prox(v, 0.5), g.concave_part(v), g.pool(v)]
        if hasattr(g, "lam") and not isinstance(g, P.TotalVariation):
            outputs.append(g.lambda_max(v))
        return outputs

    outputs = jax.eval_shape(run, np.zeros((2, 2), np.float32))
    assert {output.dtype for output in outputs} == {np.dtype("float32")}
