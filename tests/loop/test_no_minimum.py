"""A problem without a minimiser is `UNBOUNDED`, and its neighbours that have one converge."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.nn import sigmoid
from scipy.special import expit

import jaxprox as jp
from jaxprox import Status, losses, penalties

pytestmark = pytest.mark.filterwarnings("ignore::jaxprox.ConvergenceWarning")

DTYPES = [np.float64, np.float32]
M = 60
LEVEL = np.arange(M) % 4
RNG = np.random.default_rng(0)
X = RNG.normal(size=(M, 2))
TIMES = RNG.exponential(size=M)
COUNTS = np.where(LEVEL == 0, 0.0, RNG.poisson(3, M))
LABELS = np.where(LEVEL == 0, 0.0, RNG.random(M) < expit(X[:, 0]))
DUMMIES = np.eye(4)[LEVEL]
CODINGS = {
    "its own column": np.c_[X, DUMMIES[:, :3], np.ones(M)],
    "the reference": np.c_[X, DUMMIES[:, 1:], np.ones(M)],
}
LOSSES = {
    "poisson": (losses.Poisson, COUNTS),
    "cox": (lambda event: losses.Cox(TIMES, event), LABELS),
    "logistic": (losses.Logistic, LABELS),
    "tweedie": (lambda y: losses.Tweedie(y, 1.5), COUNTS),
    "negative binomial": (lambda y: losses.NegativeBinomial(y, 0.5), COUNTS),
}


def with_one_count(y):
    return np.r_[1.0, y[1:]]


@pytest.mark.sampled
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", LOSSES)
def test_a_level_needs_one_count_or_event(name, dtype):
    (loss, y), x0 = LOSSES[name], np.zeros(6, dtype)
    g = penalties.L1([0.5, 0.5, 0, 0, 0, 0])
    for A in CODINGS.values():
        empty = jp.minimize(jp.Datafit(loss(y), A), g, x0)
        assert empty.status == Status.UNBOUNDED and empty.stats.steps < 50
        assert np.isfinite(empty.x).all()
        assert jp.minimize(jp.Datafit(loss(with_one_count(y)), A), g, x0).success


@pytest.mark.slow
@pytest.mark.parametrize("dtype", DTYPES)
def test_the_other_levels_are_fitted_and_a_second_solve_agrees(dtype):
    f = jp.Datafit(losses.Poisson(COUNTS), DUMMIES)
    result = jp.minimize(f, None, np.zeros(4, dtype))
    means = COUNTS @ DUMMIES / 15
    assert result.status == Status.UNBOUNDED and "no events or counts" in result.message
    np.testing.assert_allclose(np.exp(result.x), means, atol=1e-3)
    assert jp.minimize(f, None, result.x).status == Status.UNBOUNDED


def poisson_by_hand(x, A, y):
    return jnp.sum(jnp.exp(A @ x) - y * (A @ x))


NO_WEIGHT_ON_LEVELS = penalties.L1([0.5, 0.5, 0, 0, 0, 0])
FORMS = {
    "a plain f": lambda A, y: (lambda x: poisson_by_hand(x, A, y), NO_WEIGHT_ON_LEVELS),
    "a penalty that levels off": lambda A, y: (
        jp.Datafit(losses.Poisson(y), A),
        penalties.MCP([0.3] * 5 + [0]),
    ),
    "multipliers": lambda A, y: (
        jp.Datafit(losses.Poisson(y), A),
        NO_WEIGHT_ON_LEVELS + penalties.Box(-0.1, 0.1).of(np.array([[1.0, 1, 0, 0, 0, 0]])),
    ),
}


@pytest.mark.sampled
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("form", FORMS)
def test_an_empty_level_in_any_form_and_from_its_own_answer(form, dtype):
    x0 = np.zeros(6, dtype)
    for A in CODINGS.values():
        empty = FORMS[form](A, COUNTS)
        first = jp.minimize(*empty, x0)
        assert first.status == Status.UNBOUNDED
        assert jp.minimize(*empty, first.x).status == Status.UNBOUNDED
        assert jp.minimize(*FORMS[form](A, with_one_count(COUNTS)), x0).success


@pytest.mark.sampled
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", LOSSES)
def test_a_start_where_the_slope_is_lost_in_rounding(name, dtype):
    (loss, y), starts = LOSSES[name], ([0, 0, -40, 0, 0, 0], [0, 0, 40, 40, 40, -40])
    for A, x0 in zip(CODINGS.values(), np.array(starts, dtype), strict=True):
        assert jp.minimize(jp.Datafit(loss(y), A), None, x0).status == Status.UNBOUNDED


@pytest.mark.slow
def test_the_rounding_of_a_long_direction_is_not_taken_for_an_uphill_slope():
    rng, x0 = np.random.default_rng(0), np.float32([0, 0, 40, 40, 40, -40])
    for _ in range(40):
        A = np.c_[rng.normal(size=(M, 2)), DUMMIES[:, 1:], np.ones(M)]
        assert (
            jp.minimize(jp.Datafit(losses.Poisson(COUNTS), A), None, x0).status == Status.UNBOUNDED
        )


@pytest.mark.parametrize(("start", "dtype"), [(-600, np.float64), (-1e4, np.float64), (-200, "f4")])
def test_a_point_so_far_out_that_the_whole_fall_is_near_zero(start, dtype):
    x0 = np.array([0, 0, start, 0, 0, 0], dtype)
    f = jp.Datafit(losses.Poisson(COUNTS), CODINGS["its own column"])
    assert jp.minimize(f, NO_WEIGHT_ON_LEVELS, x0).status == Status.UNBOUNDED


@pytest.mark.slow
@pytest.mark.parametrize("dtype", DTYPES)
def test_an_empty_level_among_many_in_a_plain_function(dtype):
    level, x0 = np.arange(1400) % 140, np.zeros(142, dtype)
    for seed in range(8):
        rng = np.random.default_rng(seed)
        # The empty level has its own column, or is the reference.
        dummies = np.delete(np.eye(140)[level], -(seed % 2), axis=1)
        A = np.c_[rng.normal(size=(1400, 2)), dummies, np.ones(1400)]
        y = np.where(level == 0, 0.0, 1 + rng.poisson(2, 1400))
        assert jp.minimize(poisson_by_hand, None, x0, args=(A, y)).status == Status.UNBOUNDED
        assert jp.minimize(poisson_by_hand, None, x0, args=(A, with_one_count(y))).success


@pytest.mark.slow
@pytest.mark.parametrize("lams", [None, [1.0, 0.1]])
def test_a_path_that_starts_far_out(lams):
    f, x0 = jp.Datafit(losses.Poisson(COUNTS), CODINGS["its own column"]), -40 * np.eye(6)[2]
    assert not jp.path(f, NO_WEIGHT_ON_LEVELS, lams, x0, num=2).success.any()


UNGUARDED = {
    "poisson": (lambda u, y: jnp.exp(u) - y * jnp.log(jnp.exp(u)), COUNTS),
    "tweedie": (lambda u, y: jnp.exp(u / 2) + y * jnp.exp(-u / 2), COUNTS),
    "logistic": (lambda u, y: -y * jnp.log(sigmoid(u)) - (1 - y) * jnp.log(sigmoid(-u)), LABELS),
}


@pytest.mark.sampled
@pytest.mark.parametrize("name", UNGUARDED)
def test_a_tail_that_is_nan_further_on(name):
    (terms, y), x0 = UNGUARDED[name], np.zeros(6, np.float32)

    def f(x, A, y):
        return jnp.sum(terms(A @ x, y))

    for A in CODINGS.values():
        assert jp.minimize(f, None, x0, args=(A, y)).status == Status.UNBOUNDED
        assert jp.minimize(f, None, x0, args=(A, with_one_count(y))).success


@pytest.mark.slow
def test_a_term_or_a_logarithmic_penalty_gives_an_empty_level_a_minimum():
    f, x0 = jp.Datafit(losses.Poisson(COUNTS), DUMMIES), np.zeros(4)
    assert jp.minimize(f, penalties.L1(1e-6).of(jnp.diff), x0).success
    assert jp.minimize(f, penalties.Box(-99.0, 99.0).of(jnp.diff), x0).success
    assert jp.minimize(f, penalties.LogSum(1e-6, 1.0), x0).success
    rising = penalties.NonNegative().of(jnp.diff)
    assert jp.minimize(f, rising, x0).status == Status.UNBOUNDED


@pytest.mark.sampled
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("power", [2.0, 3.0])
def test_a_hinge_loss_of_separable_classes_has_a_floor_of_minimisers(power, dtype):
    # With a float for its exponent, f is not known to be a polynomial.
    def f(x, A):
        return (power - 2) + jnp.sum(jnp.maximum(1 - A @ x, 0) ** power)

    for seed in range(20):
        rng = np.random.default_rng(seed)
        A = np.c_[rng.normal(size=(80, 6)) * 10 ** rng.uniform(-1, 1, 6), np.ones(80)]
        A *= np.sign(A @ rng.normal(size=7))[:, None]
        result = jp.minimize(f, None, rng.normal(size=7).astype(dtype), args=A)
        assert result.success and result.fun - (power - 2) < 1e-5, seed


@pytest.mark.sampled
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    "g",
    [penalties.L1(1e-9), penalties.ElasticNet(1e-9, 0.0), penalties.Box(-500.0, 500.0)],
    ids=["l1", "ridge", "box"],
)
def test_the_faintest_penalty_gives_an_empty_level_a_minimum(g, dtype):
    result = jp.minimize(jp.Datafit(losses.Poisson(COUNTS), DUMMIES), g, np.zeros(4, dtype))
    assert result.success
    np.testing.assert_allclose(np.exp(result.x), COUNTS @ DUMMIES / 15, atol=1e-3)


def test_one_count_beside_large_ones_that_float32_cannot_resolve():
    level = np.arange(3000) % 4
    A, x0 = np.c_[np.eye(4)[level][:, 1:], np.ones(3000)], np.zeros(4, np.float32)
    for mean in (30, 300, 3000):
        y = np.random.default_rng(2).poisson(mean, 3000) * (level > 0)
        assert jp.minimize(jp.Datafit(losses.Poisson(with_one_count(y)), A), None, x0).success


def test_a_bound_helps_only_on_the_side_that_the_level_runs_to():
    f, x0 = jp.Datafit(losses.Poisson(COUNTS), DUMMIES), np.zeros(4)
    assert jp.minimize(f, penalties.Box(-np.inf, 5.0), x0).status == Status.UNBOUNDED
    assert jp.minimize(f, penalties.Box(-99.0, np.inf), x0).success


@pytest.mark.sampled
@pytest.mark.parametrize("dtype", DTYPES)
def test_one_of_many_sparse_levels_beside_an_intercept(dtype):
    rng, level = np.random.default_rng(1), np.arange(1500) % 150
    A = scipy.sparse.csr_array(np.c_[np.eye(150)[level][:, 1:], np.ones(1500)])
    y, x0 = 1.0 + rng.poisson(np.exp(rng.normal(size=150))[level]), np.zeros(150, dtype)
    assert jp.minimize(jp.Datafit(losses.Poisson(y), A), None, x0).success
    for empty in (0, 7):
        f = jp.Datafit(losses.Poisson(y * (level != empty)), A)
        assert jp.minimize(f, None, x0).status == Status.UNBOUNDED


@pytest.mark.slow
@pytest.mark.parametrize("dtype", DTYPES)
def test_classes_that_overlap_only_on_a_slanted_line(dtype):
    margin = np.where(np.arange(M) < 20, 0, np.round(4 * X[:, 0]))
    along = np.round(4 * X[:, 1])
    A, y = np.c_[margin + along, along, np.ones(M)], np.where(margin == 0, LEVEL > 1, margin > 0)
    x0 = np.zeros(3, dtype)
    assert jp.minimize(jp.Datafit(losses.Logistic(y), A), None, x0).status == Status.UNBOUNDED
    y[np.argmax(margin)] = False
    assert jp.minimize(jp.Datafit(losses.Logistic(y), A), None, x0).success


def test_a_class_that_one_level_lacks():
    y = np.where(LEVEL == 0, np.arange(M) // 4 % 2, np.arange(M) // 4 % 3)
    f = jp.Datafit(losses.Multinomial(y, 3), DUMMIES)
    assert jp.minimize(f, None, np.zeros((4, 3))).status == Status.UNBOUNDED


@pytest.mark.parametrize("dtype", DTYPES)
def test_collinear_columns_are_flat_but_have_a_minimum(dtype):
    A, y = np.c_[DUMMIES, np.ones(M), DUMMIES[:, 1]], with_one_count(COUNTS)
    result = jp.minimize(jp.Datafit(losses.Poisson(y), A), None, np.arange(6, dtype=dtype) / 3)
    assert result.success
    np.testing.assert_allclose(np.exp(A @ result.x)[:4], y @ DUMMIES / 15, rtol=1e-2)


@pytest.mark.slow
def test_steps_taken_by_hand_and_a_batch_see_the_tail():
    f, g = jp.Datafit(losses.Poisson(COUNTS), DUMMIES), penalties.L1(0.0)
    state = jp.init(f, g, np.zeros(4))
    while state.status == Status.RUNNING:
        state = jp.step(f, g, state)
    assert state.status == Status.UNBOUNDED
    batch = jax.vmap(lambda lam: jp.minimize(f, penalties.L1(lam), np.zeros(4)).status)
    assert batch(jnp.array([0.0, 0.1])).tolist() == [Status.UNBOUNDED, Status.CONVERGED]


def solver_of(terms, dtype):
    """One compiled program for `constant + terms[name](x) + bowl * |x - 1|^2 + lam * |x|`."""

    def f(x, index, constant, bowl):
        return constant + jax.lax.switch(index, list(terms.values()), x) + bowl * sum((x - 1) ** 2)

    @jax.jit
    def solve(index, x0, constant, bowl, lam):
        return jp.minimize(f, penalties.L1(lam), x0, args=(index, constant, bowl))

    def by_name(name, x0, constant=0, bowl=0, lam=0):
        numbers = np.array([constant, bowl, lam], dtype)
        return solve(list(terms).index(name), np.array(x0, dtype), *numbers)

    return by_name


TAILS = {
    "exponential": lambda x: jnp.exp(-x[0]),
    "inverse": lambda x: 1 / x[0],
    "inverse square": lambda x: 1 / x[0] ** 2,
    "slanted": lambda x: jnp.exp(-x[0] - x[1]) + (x[0] - x[1]) ** 2,
}
FLOORS = {
    "fourth power": lambda x: jnp.sum(x**4),
    "tenth power": lambda x: 1 + jnp.sum(x**10),
    "squared hinge": lambda x: jnp.sum(jnp.maximum(x, 0) ** 2),
    "cubed hinge": lambda x: jnp.sum(jnp.maximum(x + 3, 0) ** 3),
    "distant well": lambda x: -jnp.exp(-((x[0] - 4) ** 2)),
    "faint ridge": lambda x: jnp.exp(-x[0]) + 1e-6 * x[0] ** 2,
}


@pytest.mark.slow
@pytest.mark.parametrize("dtype", DTYPES)
def test_a_tail_is_told_from_a_flat_minimum(dtype):
    solve = solver_of(TAILS | FLOORS, dtype)
    found = {
        (name, constant): Status(int(solve(name, [1.0, 2.0], constant).status))
        for name in TAILS | FLOORS
        for constant in (0, 5)
    }
    assert found == {
        case: Status.UNBOUNDED if case[0] in TAILS else Status.CONVERGED for case in found
    }


POLES = {
    "inverse": lambda x: 1 / (x[0] - 0.3),
    "inverse square": lambda x: -1 / (x[0] - 0.3) ** 2,
    "logarithm": lambda x: jnp.log(abs(x[0] - 0.3)),
    "at zero": lambda x: -1 / x[0] ** 2,
    "logarithm at zero": lambda x: jnp.log(-x[0]),
    "in the plane": lambda x: -1 / jnp.linalg.norm(x - 0.3),
    "logarithm in the plane": lambda x: jnp.log(jnp.sum((x - 0.3) ** 2)),
}
WELLS = {
    "narrow": lambda x: -1 / ((x[0] - 0.3) ** 2 + 1e-6),
    "cusp": lambda x: jnp.sqrt(abs(x[0] - 0.3)),
}


@pytest.mark.slow
@pytest.mark.parametrize("dtype", DTYPES)
def test_a_pole_is_told_from_a_deep_well(dtype):
    solve, x0 = solver_of(POLES | WELLS, dtype), [-0.2, 0.1]
    for name in POLES:
        for constant, bowl, lam in ((0, 1, 0), (1000, 0.1, 0.1)):
            result = solve(name, x0, constant, bowl, lam)
            assert result.status == Status.UNBOUNDED, name
            assert abs(result.x[0] - (0 if "zero" in name else 0.3)) < 1e-4, name
            assert not solve(name, result.x, constant, bowl, lam).success, name
    well = solve("narrow", x0, bowl=1)
    assert well.success and well.fun == pytest.approx(-1e6 + 0.49, rel=1e-6)
    assert solve("cusp", x0, bowl=0.1).status != Status.UNBOUNDED


def test_a_pole_with_a_number_for_tol():
    result = jp.minimize(lambda x: jnp.sum(x**2 + 1 / (x - 0.3)), None, np.zeros(3), tol=1e-6)
    assert result.status == Status.UNBOUNDED and "pole" in result.message


@pytest.mark.slow
def test_a_tail_whose_slope_is_rounded_coarsely_is_found_on_any_data():
    @jax.jit
    def status(A, y):
        def f(x):
            return jnp.sum(UNGUARDED["logistic"][0](A @ x, y))

        return jp.minimize(f, None, np.zeros(6, np.float32)).status

    for seed in range(20):
        rng = np.random.default_rng(seed)
        A = np.c_[rng.normal(size=(M, 2)), DUMMIES[:, :3], np.ones(M)]
        y = np.where(LEVEL == 0, 0.0, rng.random(M) < expit(A[:, 0]))
        assert status(A, y) == Status.UNBOUNDED, seed
        assert status(A, with_one_count(y)) == Status.CONVERGED, seed


def test_a_lower_well_nearby_within_bounds_is_no_runaway():
    def ripples(x):
        return jnp.sum(jnp.cos(200 * jnp.pi * x) - x)

    result = jp.minimize(ripples, penalties.Box(-2.0, 2.0), np.full(10, 1.005))
    assert result.success
    np.testing.assert_allclose(-200 * np.pi * np.sin(200 * np.pi * result.x), 1, rtol=1e-4)
