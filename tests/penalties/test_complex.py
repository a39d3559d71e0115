"""Penalties of a complex x, and PSD, against CVXPY and finite differences."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxprox import penalties as P
from jaxprox.penalties.pairs import PairPenalty
from jaxprox.penalties.restriction import Rows, restrict

rng = np.random.default_rng(0)


def normal(*shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


V, A, B = normal(4, 4), normal(2, 16), normal(2)
V[1, 2] = 0
LAM, IDS = rng.random((4, 4)) * (V != 0), np.arange(16) % 3


@pytest.fixture(autouse=True)
def _same_draws_in_any_order():
    rng.bit_generator.state = np.random.default_rng(1).bit_generator.state


def flat(x):
    return cp.vec(x, order="C")


def group_norms(x):
    return sum(cp.norm(flat(x)[k == IDS]) for k in range(3))


# Each with its value and its constraints.
CASES = {
    "L1": (P.L1(LAM), lambda x: (cp.sum(cp.multiply(LAM, cp.abs(x))), [])),
    "ElasticNet": (
        P.ElasticNet(1.0),
        lambda x: (cp.sum(cp.abs(x)) / 2 + cp.sum_squares(x) / 4, []),
    ),
    "GroupL2": (P.GroupL2(3.0, IDS), lambda x: (3 * group_norms(x), [])),
    "SparseGroup": (P.SparseGroup(2.0, IDS), lambda x: (group_norms(x) + cp.sum(cp.abs(x)), [])),
    "L21": (P.L21(2.0), lambda x: (2 * sum(cp.norm(x[i]) for i in range(4)), [])),
    "a sum": (P.L1(1.0) + P.GroupL2(1.0, IDS), lambda x: (group_norms(x) + cp.sum(cp.abs(x)), [])),
    "SLOPE": (
        P.SLOPE([1.0] * 3 + [0.5] * 13),
        lambda x: ((cp.sum_largest(cp.abs(flat(x)), 3) + cp.sum(cp.abs(x))) / 2, []),
    ),
    "NuclearNorm": (P.NuclearNorm(2.0), lambda x: (2 * cp.normNuc(x), [])),
    "L1Ball": (P.L1Ball(4.0), lambda x: (0, [cp.sum(cp.abs(x)) <= 4])),
    "L2Ball": (P.L2Ball(2.0), lambda x: (0, [cp.norm(flat(x)) <= 2])),
    "AffineSet": (P.AffineSet(A, B), lambda x: (0, [A @ flat(x) == B])),
    "Hyperplane": (P.Hyperplane(V, 1j), lambda x: (0, [cp.sum(cp.multiply(V, x)) == 1j])),
    "PSD": (P.PSD(0.3), lambda x: (0, [x == x.H, x >> 0.3 * np.eye(4)])),
    "FreeIntercept": (P.FreeIntercept(P.L1(1.0)), lambda x: (cp.sum(cp.abs(x[:-1])), [])),
}


@jax.jit
def examine(g, v, step, direction):
    """The prox and g there; and the prox's derivative by its Jacobian, autodiff and differences."""
    x, automatic = jax.jvp(lambda v: g.prox(v, step), (v,), (direction,))
    ahead, behind = jax.vmap(g.prox, (0, None))(
        jnp.stack([v + 1e-6 * direction, v - 1e-6 * direction]), step
    )
    return x, g(x), g.prox_jacobian(v, step)(direction), automatic, (ahead - behind) / 2e-6


@pytest.mark.sampled
@pytest.mark.parametrize("name", CASES)
def test_the_prox_and_its_jacobian(name):
    g, model = CASES[name]
    step = np.asarray(g.pool(jnp.asarray(rng.uniform(0.5, 1, V.shape))))
    x, value, *derivatives = examine(g, V, step, normal(4, 4))
    for derivative in derivatives[:2]:
        assert_allclose(derivative, derivatives[2], atol=1e-6)

    z = cp.Variable(V.shape, complex=True)
    penalty, constraints = model(z)
    distance = cp.sum_squares(cp.multiply(step**-0.5, z - V)) / 2
    best = cp.Problem(cp.Minimize(penalty + distance), constraints).solve(cp.CLARABEL)
    assert_allclose(x, z.value, atol=1e-3)
    assert value + np.sum(abs(np.asarray(x) - V) ** 2 / step) / 2 == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("g", [P.MCP(0.5), P.SCAD(0.5), P.LogSum(0.5, 1.0)], ids=type)
def test_a_nonconvex_prox_is_the_best_point_along_the_phase(g):
    sizes, v = np.linspace(0, 4, 40_001), V[0]
    values = np.asarray(jax.jit(jax.vmap(g))(sizes))
    best = sizes[np.argmin(values + (sizes - abs(v)[:, None]) ** 2 / 2, axis=1)]
    assert_allclose(jax.jit(g.prox)(v), best * v / abs(v), atol=1e-4)


def test_total_variation_sees_the_modulus_of_each_difference():
    down, across = (np.diff(V, axis=k, append=V.take([-1], k)) for k in (0, 1))
    values = jax.jit(lambda *gs: [g(V) for g in gs])(
        P.TotalVariation(2.0), P.ImageTV(1.0, (4, 4)), P.ImageTV(1.0, (4, 4), isotropic=False)
    )
    sizes = 2 * abs(np.diff(V.ravel())), np.hypot(abs(down), abs(across)), abs(down) + abs(across)
    assert_allclose(values, [each.sum() for each in sizes])


def test_a_real_x_meets_complex_equations_whose_rows_may_be_real():
    rows, x = np.fft.fft(np.eye(8))[[0, 1, 4, 7]], rng.normal(size=8)
    found = jax.jit(P.AffineSet(rows, rows @ x).prox)(np.zeros(8))
    assert_allclose(found, np.linalg.pinv(rows) @ rows @ x, atol=1e-12)


@pytest.mark.parametrize("values", [[2, 2, -1, -1], [3, 3, 3, 3], [-2, -2, -2, 1]], ids=str)
@pytest.mark.parametrize("dtype", [float, complex])
def test_the_psd_jacobian_at_repeated_eigenvalues(values, dtype):
    def draw():
        return normal(4, 4) if dtype is complex else rng.normal(size=(4, 4))

    basis, skew = np.linalg.qr(draw())[0], draw()
    v = basis * values @ basis.conj().T + skew - skew.conj().T
    x, value, jacobian, automatic, differences = examine(P.PSD(0.5), v, 1.0, draw())
    assert_allclose(x, basis * np.maximum(values, 0.5) @ basis.conj().T, atol=1e-12)
    assert_allclose([jacobian, automatic], [differences] * 2, atol=1e-6)
    assert value == 0


def test_the_psd_prox_can_be_differentiated_in_its_floor_in_reverse():
    def total(floor):
        return jnp.trace(P.PSD(floor).prox(np.diag([2.0, 2.0, -1.0, -1.0])))

    assert jax.jit(jax.grad(total))(0.5) == pytest.approx(2)


def test_what_psd_leaves_out():
    g, prox = jax.jit(P.PSD().__call__), jax.jit(P.PSD().prox)
    assert g(np.diag([1.0, -1e-9])) == g(np.array([[1.0, 0.1], [0.0, 1.0]])) == np.inf
    assert np.isnan(prox(np.diag([1.0, np.nan]))).all() and np.isnan(g(np.diag([1.0, np.nan])))


@pytest.mark.sampled
@pytest.mark.parametrize("g", [P.L1(LAM[0]), P.GroupL2([0.5, 1.0], 2)], ids=type)
@pytest.mark.parametrize(("indices", "in_order"), [([5, 0, 8, 4, 3], False), ([4, 5, 6, 7], True)])
def test_a_working_set_may_hold_one_part_without_the_other(g, indices, in_order):
    whole, rows = PairPenalty(g, (4,)), Rows(jnp.array(indices), (8,), in_order)

    @jax.jit
    def both(v):
        part, padded = restrict(whole, rows), rows.put(v, jnp.zeros(8))
        step, v = part.pool(jnp.full_like(v, 0.7)), rows.take(padded)
        return (part(v), part.prox(v, step)), (whole(padded), rows.take(whole.prox(padded, 0.7)))

    jax.tree.map(assert_allclose, *both(3 * rng.normal(size=len(indices))))


ORDERED = [P.Box(0, 1), P.NonNegative(), P.BoundedL1(1, 0, 1), P.Simplex(), P.HalfSpace(1, 0)]


@pytest.mark.parametrize("g", [*ORDERED, P.Pinball(0.5)], ids=type)
def test_a_penalty_that_needs_an_order_is_refused_by_name(g):
    for call in (g, g.prox, g.prox_jacobian, lambda v: g.prox(v=v)):
        with pytest.raises(TypeError, match=f"{type(g).__name__} needs an order"):
            call(V)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: P.L1(1j), "L1's lam is complex"),
        (lambda: P.L1(1.0).scaled(1j), "factor on lam is complex"),
        (lambda: P.L1(1.0).prox(V, 1j), "step .* is complex"),
        (lambda: P.Box(None, [np.complex128(1j), None]), "Box's upper is complex"),
        (lambda: P.L2Ball(1j), "radius is complex"),
        (lambda: P.PSD(1j), "floor is complex"),
        (lambda: P.PSD(np.inf), "floor must be finite"),
        (lambda: P.PSD().prox(A), r"square matrix x, not one of shape \(2, 16\)"),
        (lambda: P.AffineSet([[1j], [2j]], [1, 1]), "no solution"),
        (lambda: P.TotalVariation(1.0).prox(V), "TotalVariation of a complex x has no prox"),
        (lambda: P.Custom(jnp.sum, jnp.subtract)(V), "value of Custom is complex"),
        (lambda: P.Custom(jnp.sum, lambda v, _: v.real).prox(V), "real values for a complex v"),
        (lambda: P.Custom(jnp.sum, lambda *_: V).prox(V.real), "complex values for a real v"),
    ],
)
def test_wrong_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
