"""Complex problems through every front door, against CVXPY, SciPy and finite differences."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose

import jaxprox as jp
from jaxprox import losses, operators
from jaxprox import penalties as P

pytestmark = pytest.mark.filterwarnings("error::numpy.exceptions.ComplexWarning")
rng = np.random.default_rng(0)


def normal(*shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


A, ROWS, ZERO = normal(12, 6), normal(3, 6), np.zeros(6, complex)
Y = A[:, :2] @ [2j, 1 - 1j] + normal(12) / 2
WEIGHTS = rng.uniform(0.5, 2, 12)


@pytest.fixture(autouse=True)
def _same_draws_in_any_order():
    rng.bit_generator.state = np.random.default_rng(1).bit_generator.state


def lasso(y=Y, lam=4.0, matrix=A):
    return jp.minimize(jp.Datafit(losses.Squared(y), matrix), P.L1(lam), ZERO)


def least(objective, constraints=lambda x: [], shape=(6,), **kind):
    """The minimiser and the minimum."""
    x = cp.Variable(shape, **(kind or {"complex": True}))
    value = cp.Problem(cp.Minimize(objective(x)), constraints(x)).solve(cp.CLARABEL)
    return x.value, value


def least_lasso(lam=4.0, y=Y, matrix=A):
    return least(
        lambda x: cp.sum_squares(matrix @ x - y) / 2 + lam * cp.norm1(x), shape=matrix.shape[1:]
    )


def assert_solved(result, x, value, digits=7):
    assert result.success and result.fun == pytest.approx(value, rel=10.0**-digits)
    assert_allclose(result.x, x, atol=10.0 ** (-digits / 2) * 3 * abs(x).max())


def assert_is_slope(function, at, slope, direction):
    """`slope` is by `jax.grad`'s convention."""
    change = (function(at + 1e-5 * direction) - function(at - 1e-5 * direction)) / 2e-5
    assert np.sum(slope * direction).real == pytest.approx(float(change), rel=1e-4)


def test_the_lasso_keeps_phases_and_has_exact_zeros():
    result, (x, value) = lasso(), least_lasso()
    assert_solved(result, x, value)
    assert result.x.dtype == complex and result.fun.dtype == float
    assert 0 < np.sum(result.x == 0) == np.sum(abs(x) < 1e-6)


def test_new_complex_data_do_not_recompile(compilations):
    lasso()
    before = compilations()
    assert lasso(1j * Y, 2.0, A.conj()).success and compilations() == before


def test_complex64_under_strict_promotion():
    f = jp.Datafit(losses.Huber(Y, 0.5, weights=WEIGHTS, offset=1j), A)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        result = jp.minimize(f, P.FreeIntercept(P.ElasticNet(2.0)), ZERO.astype(np.complex64))

    def objective(x):
        misfit = WEIGHTS @ cp.huber(cp.abs(A @ x + 1j - Y), 0.5) / 2
        return misfit + cp.norm1(x[:-1]) + cp.sum_squares(x[:-1]) / 2

    assert result.x.dtype == np.complex64
    assert_solved(result, *least(objective), digits=5)


def test_a_curve_fit_of_real_parameters_to_complex_data():
    def impedance(p, w):
        return p[0] + p[1] / (1 + 1j * w * p[2])

    w = np.geomspace(0.01, 100, 30)
    seen = impedance([1.0, 5.0, 0.7], w) + normal(30) / 20
    f = jp.Datafit(losses.Squared(seen), impedance)
    result = jp.minimize(f, P.NonNegative(), np.ones(3), args=(w,))
    best = scipy.optimize.least_squares(lambda p: (impedance(p, w) - seen).view(float), np.ones(3))
    assert result.x.dtype == float
    assert_solved(result, best.x, best.cost)


@pytest.mark.slow
def test_a_pytree_of_real_and_complex_leaves_with_a_robust_loss():
    def model(p):
        return p["amplitude"] * jnp.exp((1j * p["pitch"][0] - p["pitch"][1]) * t)

    def residuals(v):
        return abs((v[0] + 1j * v[1]) * np.exp((1j * v[2] - v[3]) * t) - seen)

    t = np.linspace(0, 3, 40)
    seen = (1 + 2j) * np.exp((4j - 0.5) * t) + normal(40) / 20 + 5 * (np.arange(40) % 9 == 0)
    start, g = {"amplitude": 1j, "pitch": [3.8, 0.3]}, {"amplitude": None, "pitch": P.Box(0, 9)}
    result = jp.minimize(jp.Datafit(losses.StudentT(seen, 1.0), model), g, start)
    best = scipy.optimize.least_squares(residuals, [0, 1, 3.8, 0.3], loss="cauchy", ftol=1e-14)
    assert result.success and result.fun == pytest.approx(2 * best.cost)
    assert result.x["amplitude"] == pytest.approx(best.x[0] + 1j * best.x[1], abs=1e-4)
    assert result.x["amplitude"].shape == () and result.x["pitch"].dtype == float


WIDE = normal(40, 200) * (rng.random((40, 200)) < 0.3)
MASK = rng.random((10, 20)) < 0.4
DFT = np.fft.fft2(np.eye(200).reshape(-1, 10, 20), norm="ortho")[:, MASK].T
LARGE = {
    "fft": (operators.PartialFFT(MASK), DFT),
    "dense": (WIDE, WIDE),
    "sparse": (scipy.sparse.csr_array(WIDE), WIDE),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LARGE)
def test_large_problems_take_the_fast_routes(name, capfd):
    operator, matrix = LARGE[name]
    y = matrix[:, :8] @ normal(8) + normal(len(matrix)) / 100
    f, lam = jp.Datafit(losses.Squared(y), operator), abs(y.conj() @ matrix).max() / 20
    result = jp.minimize(f, P.L1(lam), np.zeros(200, complex), progress=True)
    assert_solved(result, *least_lasso(lam, y, matrix))
    shown = "".join(capfd.readouterr())
    assert ("splitting" if name == "fft" else "working set") in shown
    assert result.stats.products < 400


@pytest.mark.slow
def test_a_real_x_under_a_function_that_takes_only_reals():
    y, matrix = normal(9), np.fft.rfft(np.eye(16)).T
    f = jp.Datafit(losses.Squared(y), operators.Function(jnp.fft.rfft, (9, 16)))
    best = scipy.optimize.nnls(np.r_[matrix.real, matrix.imag], np.r_[y.real, y.imag])
    assert_solved(jp.minimize(f, P.NonNegative(), np.zeros(16)), best[0], best[1] ** 2 / 2)


def test_a_plain_f_with_a_penalty_of_the_users():
    def shrink(v, step, centre):
        return (v + step * centre) / (1 + step)

    g = P.Custom(lambda x, c: jnp.sum(abs(x - c) ** 2) / 2, shrink, (ROWS[0],), separable=True)
    result = jp.minimize(lambda x, y: jnp.sum(abs(A @ x - y) ** 2) / 2, g, ZERO, args=(Y,))
    expected = np.linalg.solve(A.conj().T @ A + np.eye(6), A.conj().T @ Y + ROWS[0])
    assert_allclose(result.x, expected, atol=1e-8)


@pytest.mark.slow
def test_terms_with_multipliers_and_a_warm_start():
    f = jp.Datafit(losses.Squared(Y), A)
    g = P.TotalVariation(1.0) + P.L2Ball(0.5).of(ROWS) + P.Box(0.0, None).of(jnp.imag)
    result = jp.minimize(f, g, ZERO, multipliers=(np.zeros(3), np.zeros(6)))
    x, value = least(
        lambda x: cp.sum_squares(A @ x - Y) / 2 + cp.norm1(cp.diff(x)),
        lambda x: [cp.norm(ROWS @ x) <= 0.5, cp.imag(x) >= 0],
    )
    assert_solved(result, x, value)
    on_ball, on_box = result.multipliers
    assert on_box.dtype == float
    assert_allclose(on_ball, 2 * np.linalg.norm(on_ball) * (ROWS @ result.x), rtol=1e-5)
    again = jp.minimize(f, g, result.x, multipliers=result.multipliers)
    assert again.success and again.stats.steps < result.stats.steps


@pytest.mark.slow
def test_a_low_rank_matrix_on_an_affine_set():
    targets, row = normal(12, 2), normal(1, 12)
    f = jp.Datafit(losses.MultiSquared(targets), A)
    result = jp.minimize(f, P.NuclearNorm(9.0) + P.AffineSet(row, 2j), np.zeros((6, 2), complex))
    x, value = least(
        lambda x: cp.sum_squares(A @ x - targets) / 2 + 9 * cp.normNuc(x),
        lambda x: [row @ cp.vec(x, order="C") == 2j],
        shape=(6, 2),
    )
    assert_solved(result, x, value)


@pytest.mark.slow
def test_a_path_starts_where_every_modulus_is_zero():
    found = jp.path(jp.Datafit(losses.Squared(Y), A), P.L1(1.0), num=4, ratio=0.05)
    assert found.lams[0] == pytest.approx(abs(Y.conj() @ A).max())
    assert_allclose(found.x, [least_lasso(float(lam))[0] for lam in found.lams], atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("loss", [losses.Squared, functools.partial(losses.Huber, delta=100.0)])
def test_cross_validation_holds_out_both_parts_of_a_sample(loss):
    ids, lams = np.arange(12) % 3, [8.0, 1.0]
    cv = jp.cross_validate(jp.Datafit(loss(Y), A), P.L1(1.0), lams, folds=ids)

    def held_out_loss(test, lam):
        x = least_lasso(lam * 2 / 3, Y[~test], A[~test])[0]
        return np.mean(abs(A @ x - Y)[test] ** 2) / 2

    expected = [[held_out_loss(ids == fold, lam) for lam in lams] for fold in range(3)]
    assert_allclose(cv.losses, expected, rtol=1e-3)
    assert_solved(cv.result, *least_lasso(float(cv.lam)))
    assert_allclose(jp.plot.path(cv).lines[1].get_ydata(), abs(cv.path.x[:, 0]))


@pytest.mark.slow
def test_steps_reach_the_solution():
    f, g = jp.Datafit(losses.Squared(Y), A), P.L1(4.0)
    state = jp.init(f, g, ZERO)
    while state.status == jp.Status.RUNNING and state.stats.steps < 50:
        state = jp.step(f, g, state)
    assert state.status == jp.Status.CONVERGED
    assert_allclose(state.x, least_lasso()[0], atol=1e-4)


@pytest.mark.slow
def test_optax_reaches_the_solution_and_keeps_jaxs_gradient():
    f, optimizer, x = jp.Datafit(losses.Squared(Y), A), jp.optax.prox_newton(P.L1(4.0)), ZERO
    state = optimizer.init(x)
    while state.status == jp.Status.RUNNING and state.count < 50:
        updates, state = optimizer.update(None, state, x, value_fn=f)
        x = optax.apply_updates(x, updates)
    assert_allclose(x, least_lasso()[0], atol=1e-4)
    assert_allclose(state.grad, np.conj(A @ x - Y) @ A)


@pytest.mark.slow
def test_a_batch_of_reverse_derivatives_in_which_one_problem_is_invalid():
    def score(y, matrix, lam):
        return jnp.sum(lasso(y, lam, matrix).x * ROWS[0]).real

    slopes = jax.vmap(jax.grad(score, (0, 1, 2)), (None, None, 0))(Y, A, jnp.array([4.0, -1.0]))
    in_y, in_matrix, in_lam = (slope[0] for slope in slopes)
    assert_is_slope(lambda y: score(y, A, 4.0), Y, in_y, normal(12))
    assert_is_slope(lambda matrix: score(Y, matrix, 4.0), A, in_matrix, normal(12, 6))
    assert_is_slope(lambda lam: score(Y, A, lam), 4.0, in_lam, 1.0)
    assert all(np.isnan(slope[1]).all() for slope in slopes)


@pytest.mark.slow
def test_forward_derivatives_where_the_loss_and_the_penalty_are_nonconvex():
    @jax.jit
    def fit(y, direction):
        def solve(y):
            return jp.minimize(jp.Datafit(losses.StudentT(y, 0.5), A), P.MCP(8.0, 0.2), start).x

        return jax.jvp(solve, (y,), (direction,))

    start, direction = np.linalg.lstsq(A, Y)[0], normal(12)
    x, tangent = fit(Y, direction)
    assert 0 < np.count_nonzero(x) < 6 and abs(A @ x - Y).max() ** 2 > 0.5
    ahead, behind = (fit(Y + side * 1e-4 * direction, direction)[0] for side in (1, -1))
    assert_allclose(tangent, (ahead - behind) / 2e-4, atol=1e-4)


class Leaky(P.Penalty):
    centre: jax.Array

    def __call__(self, x):
        return jnp.sum(abs(x - self.centre) ** 2) / 2

    def prox(self, v, step=1.0):
        return (v + step * self.centre) / (1 + step)


class LogCosh(losses.Elementwise):
    def terms(self, u):
        return jnp.log(jnp.cosh(u - self.y))


def fit(g=None, x0=ZERO, loss=None, matrix=A, **options):
    return jp.minimize(jp.Datafit(loss or losses.Squared(Y), matrix), g, x0, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit(P.L1(1.0) + P.Box(0, 1)), "Box needs an order"),
        (lambda: fit(P.NonNegative().of(ROWS), ZERO.real), r"NonNegative\.of.*needs an order"),
        (lambda: jp.minimize(None, P.Simplex(), [np.ones(2), ZERO]), "Simplex needs an order"),
        (lambda: fit(loss=losses.Poisson(abs(Y))), "Poisson needs real predictions"),
        (lambda: fit(loss=losses.Quantile(abs(Y), 0.5), matrix=lambda x: A @ x), "Quantile needs"),
        (lambda: fit(loss=LogCosh(Y)), "LogCosh's terms are complex"),
        (lambda: fit(Leaky(ROWS[0]), ZERO.real), "Leaky's prox returned complex values"),
        (lambda: fit(P.AffineSet(np.ones((1, 6)), 1j), ZERO.real), "no solution"),
        (lambda: fit(P.L1(1.0).of(jnp.real), multipliers=(ZERO,)), "multiplier .* is complex"),
        (lambda: fit(x0=ZERO[1:]), r"\(5,\).*\(12, 6\)"),
        (lambda: fit(P.L1(np.ones(12))), r"\(12,\).*\(6,\)"),
        (lambda: fit(tol=1j), "tol is complex"),
        (lambda: jp.path(jp.Datafit(losses.Squared(Y), A), P.L1(1.0), [1j]), "lams is complex"),
        (lambda: jp.init(None, P.TotalVariation(1.0), ZERO), "complex x has no prox"),
    ],
)
def test_what_is_wrong_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.slow
def test_an_image_from_its_spectrum_is_solved_by_the_fourier_opening():
    shape = (24, 24)
    mask, haar = rng.random(shape) < 0.5, operators.Haar(shape, 2)
    mask[0, 0], image = True, np.kron(normal(4, 4), np.ones((6, 6))) + normal(*shape) / 20
    seen = np.fft.fft2(image, norm="ortho")
    f = jp.Datafit(losses.Squared(seen[mask]), operators.PartialFFT(mask))
    g = P.ImageTV(0.05, shape) + P.L1(0.02).of(haar) + P.ElasticNet(0.1, 0.0)
    result = jp.minimize(f, g, np.zeros(576, complex))

    # The reference is Condat and Vu's iteration, on matrices.
    step = scipy.sparse.diags([np.r_[-np.ones(23), 0], np.ones(23)], [0, 1])
    down, across = scipy.sparse.kron(step, np.eye(24)), scipy.sparse.kron(np.eye(24), step)
    K = scipy.sparse.vstack([down, across, np.asarray(jax.jit(haar.matvec)(np.eye(576)))]).tocsr()
    x, y, transposed = np.zeros(576, complex), np.zeros((3, 576), complex), K.T.tocsr()
    for _ in range(4000):
        misfit = mask * (np.fft.fft2(x.reshape(shape), norm="ortho") - seen)
        gradient = np.fft.ifft2(misfit, norm="ortho").ravel() + 0.1 * x + transposed @ y.ravel()
        x, y = x - gradient / 10, y + (K @ (x - gradient / 5)).reshape(3, -1)
        y[:2] /= np.maximum(np.hypot(*abs(y[:2])) / 0.05, 1)
        y[2] /= np.maximum(abs(y[2]) / 0.02, 1)
    assert result.success and result.stats.products < 1500 and result.stats.cg_steps == 0
    assert_allclose(result.x, x, atol=1e-4)
