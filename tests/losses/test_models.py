"""Offsets, counts, several outputs and Cox's options, against statsmodels and scikit-learn."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import sparse, special, stats
from sklearn.metrics import mean_tweedie_deviance

import jaxprox as jp
from jaxprox import losses, operators, penalties

pytestmark = pytest.mark.filterwarnings("error::jaxprox.ConvergenceWarning")
slow = pytest.mark.slow

rng = np.random.default_rng(0)
M = 150
X = rng.normal(size=(M, 4))
OFFSET = np.log(rng.uniform(1, 400, M))
MEAN = np.exp(X @ [0.6, -0.4, 0, 0] - 4 + OFFSET)
COUNTS = rng.negative_binomial(2, 2 / (2 + MEAN)).astype(float)
CLAIMS = rng.gamma(np.maximum(COUNTS, 1)) * (COUNTS > 0)
WIDE = np.hstack([X, rng.normal(size=(M, 300)) * (rng.random((M, 300)) < 0.3)])
LASSO = penalties.FreeIntercept(penalties.L1(1.0))
families = sm.families

MODELS = {
    "poisson": (losses.Poisson(COUNTS, offset=OFFSET), families.Poisson()),
    "negative binomial": (
        losses.NegativeBinomial(COUNTS, 0.5, offset=OFFSET),
        families.NegativeBinomial(alpha=0.5),
    ),
    "tweedie": (losses.Tweedie(CLAIMS, 1.4, offset=OFFSET), families.Tweedie(var_power=1.4)),
    "inverse gaussian": (
        losses.Tweedie(MEAN * rng.wald(1, 9, M), 3.0, offset=OFFSET),
        families.InverseGaussian(families.links.Log()),
    ),
    "squared": (losses.Squared(COUNTS, offset=OFFSET), families.Gaussian()),
}


def peer(name, A, rows=slice(None)):
    loss, family = MODELS[name]
    design = np.column_stack([A, np.ones(M)])
    return sm.GLM(np.asarray(loss.y)[rows], design[rows], family, offset=OFFSET[rows])


def assert_solves_the_lasso(x, score, lam):
    """`score` is minus the gradient, and the last coordinate is free."""
    bound = np.r_[np.full(len(x) - 1, lam), 0]
    gap = np.where(x == 0, np.maximum(abs(score) - bound, 0), score - bound * np.sign(x))
    assert abs(gap).max() < 1e-5 * lam


@pytest.mark.sampled
@pytest.mark.parametrize("name", ["negative binomial", "tweedie", "inverse gaussian"])
def test_a_fit_with_an_offset_matches_statsmodels(name):
    f = jp.Datafit(MODELS[name][0], operators.WithIntercept(X))
    expected = peer(name, X).fit(tol=1e-13).params
    assert_allclose(jp.minimize(f, None, np.zeros(5)).x, expected, atol=1e-6)


@slow
@pytest.mark.parametrize(
    ("name", "store"),
    [("tweedie", np.asarray), ("negative binomial", sparse.csr_array), ("squared", np.asarray)],
)
def test_a_path_on_a_working_set_meets_statsmodels_score(name, store):
    A = WIDE[:, :100] if name == "squared" else WIDE  # That one is solved by its Gram matrix.
    path = jp.path(
        jp.Datafit(MODELS[name][0], operators.WithIntercept(store(A))), LASSO, num=6, ratio=0.1
    )
    model, null = peer(name, A), peer(name, A[:, :0]).fit(tol=1e-13).params
    top = abs(model.score(np.r_[np.zeros(A.shape[1]), null], scale=1)).max()
    assert_allclose(path.lams[0], top, rtol=1e-6)
    for x, lam in zip(np.asarray(path.x), np.asarray(path.lams), strict=True):
        assert_solves_the_lasso(x, model.score(x, scale=1), lam)
    assert np.count_nonzero(path.x[-1]) > 10


@slow
def test_cross_validation_scores_held_out_samples_at_their_offsets():
    f, ids = jp.Datafit(MODELS["tweedie"][0], operators.WithIntercept(X)), np.arange(M) % 3
    found = jp.cross_validate(f, LASSO, [0.0], folds=ids)
    for fold, loss in enumerate(found.losses[:, 0]):
        fit, out = peer("tweedie", X, ids != fold).fit(tol=1e-13), ids == fold
        mean = fit.predict(np.column_stack([X, np.ones(M)])[out], offset=OFFSET[out])
        assert_allclose(loss, mean_tweedie_deviance(CLAIMS[out], mean, power=1.4) / 2, rtol=1e-6)


@slow
def test_a_fold_in_which_one_output_has_no_count_is_left_out():
    counts = np.column_stack([COUNTS, np.arange(M) % 3 == 0])
    f = jp.Datafit(losses.NegativeBinomial(counts, [0.5, 1.0]), operators.WithIntercept(X))
    with pytest.warns(jp.ConvergenceWarning, match=r"1 of 3 folds.*\[0\]"):
        found = jp.cross_validate(f, LASSO, [5.0], folds=np.arange(M) % 3)
    assert found.result.success


@pytest.mark.parametrize("columns", [4, pytest.param(304, marks=slow)])
def test_several_outputs_share_one_design(columns):
    A, labels = WIDE[:, :columns], np.column_stack([COUNTS > 0, COUNTS > 4, X[:, 2] > OFFSET - 5])
    f = jp.Datafit(losses.Logistic(labels, offset=OFFSET), operators.WithIntercept(A))
    x = np.asarray(jp.minimize(f, LASSO.scaled(3.0), np.zeros(f.x_shape)).x)
    for y, coefficients in zip(labels.T, x.T, strict=True):
        model = sm.GLM(1.0 * y, np.column_stack([A, np.ones(M)]), families.Binomial(), OFFSET)
        assert_solves_the_lasso(coefficients, model.score(coefficients), 3.0)


@slow
@pytest.mark.parametrize("size", [1e3, 1e4])
def test_a_large_offset_in_float32(size):
    """Its rounding is noise in the objective, though `A x` is small."""
    offset = np.float32(size * (1 + X[:, 3] ** 2))
    y = np.float32(offset + X @ [2.0, -1, 0, 0] + np.sin(np.arange(M)))
    f = jp.Datafit(losses.Squared(y, offset=offset), np.float32(X))
    expected = np.linalg.lstsq(X, np.float64(y) - np.float64(offset))[0]
    assert_allclose(jp.minimize(f, None, np.zeros(4, "float32")).x, expected, atol=1e-7 * size)


@pytest.mark.parametrize("power", [-1.0, 0.0, 1.0, 1 + 1e-9, 1.5, 2 - 1e-9, 2.0, 3.0])
def test_tweedie_is_half_the_deviance(power):
    y = CLAIMS - 1 if power < 0 else CLAIMS if power < 1.9 else CLAIMS + 1
    value = jax.jit(lambda loss, u: loss(u))(losses.Tweedie(y, power), np.log(MEAN))
    # Beside a whole power, the deviance's own formula loses its digits.
    assert_allclose(value, M * mean_tweedie_deviance(y, MEAN, power=round(power, 3)) / 2, 1e-7)


@pytest.mark.parametrize("power", [1.0, 2.0])
def test_tweedie_is_differentiable_in_a_whole_power(power):
    def slope(power):
        return losses.Tweedie(CLAIMS + 1, power).gradient(np.log(MEAN)).sum()

    expected = -np.log(MEAN) @ (MEAN ** (1 - power) * (MEAN - CLAIMS - 1))
    assert_allclose(jax.jit(jax.grad(slope))(power), expected, rtol=1e-10)


@pytest.mark.parametrize("dispersion", [1e-12, 1.0, 1e6])
def test_the_negative_binomials_slope_keeps_its_digits(dispersion):
    u, y = np.array([-40.0, -1, 3, 30, 800]), np.array([0, 2, 1e9, 1e12, 5])
    share = special.expit(u + np.log(dispersion))
    expected = share / dispersion - y * special.expit(-u - np.log(dispersion))
    slope = jax.jit(lambda loss: loss.gradient(u))(losses.NegativeBinomial(y, dispersion))
    assert_allclose(slope, expected, rtol=1e-11)


def test_large_counts_leave_the_negative_binomial_its_digits_in_float32():
    y, u = np.float32([1e6, 3e6]), np.log(np.float32([2e6, 2e6]))
    value = jax.jit(lambda u: losses.NegativeBinomial(y, 3.0)(u))
    change = value(u + 0.125) - value(u)
    before, after = (stats.nbinom.logpmf(y, 1 / 3, 1 / (1 + 6e6 * np.exp(t))) for t in (0, 0.125))
    assert_allclose(change, np.sum(before - after), atol=1e-5)


TIME = np.ceil(4 * rng.exponential(np.exp(-X[:, 0])))
EVENT = rng.random(M) < 0.8
CLINIC = rng.choice(["north", "south", "west"], M)


@pytest.mark.parametrize("ties", ["breslow", "efron"])
@pytest.mark.parametrize("strata", [None, CLINIC], ids=["pooled", "strata"])
def test_cox_has_statsmodels_likelihood(ties, strata):
    f = jp.Datafit(losses.Cox(TIME, EVENT, strata, ties, offset=OFFSET), X)
    model, x = sm.PHReg(TIME, X, EVENT, strata=strata, offset=OFFSET, ties=ties), X[0]

    @jax.jit
    def derivatives(f):
        u = f.A.matvec(x)
        hessian = X.T @ jax.vmap(f.loss.hessian(u), 1, 1)(X)
        return f(x), X.T @ f.loss.gradient(u), hessian

    expected = model.loglike(x), model.score(x), model.hessian(x)
    for got, wanted in zip(derivatives(f), expected, strict=True):
        assert_allclose(-got, wanted, rtol=1e-9)


@slow
def test_a_cox_path_on_a_working_set_meets_statsmodels_score():
    f = jp.Datafit(losses.Cox(TIME, EVENT, CLINIC, "efron"), WIDE)
    path = jp.path(f, penalties.L1(1.0), num=4, ratio=0.1)
    model = sm.PHReg(TIME, WIDE, EVENT, strata=CLINIC, ties="efron")
    assert_allclose(path.lams[0], abs(model.score(np.zeros(304))).max())
    for x, lam in zip(np.asarray(path.x), np.asarray(path.lams), strict=True):
        assert_solves_the_lasso(np.r_[x, 0], np.r_[model.score(x), 0], lam)


def test_strata_far_apart_and_traced():
    """Each stratum has its own baseline, however far its predictions are from the others'."""
    ids = np.unique(CLINIC, return_inverse=True)[1]

    def value(ids, u):
        return losses.Cox(TIME, EVENT, ids, "efron")(u)

    expected = -sm.PHReg(TIME, X, EVENT, strata=ids, ties="efron").loglike(np.eye(4)[0])
    assert_allclose(jax.jit(value)(ids, X[:, 0] + 2000 * (ids - 1) ** 2), expected, rtol=1e-11)


class Quartic(losses.Loss):
    """A user's loss, written with no thought of offsets."""

    @property
    def shape(self):
        return (2,)

    def __call__(self, u):
        return jnp.sum(u**4) / 4

    def curvature(self, u):
        return 3 * u**2


def test_a_subclass_honours_an_offset():
    loss, u = Quartic(offset=[1.0, 2.0]), np.ones(2)
    assert loss(u) == 97 / 4 and loss.gradient(u).tolist() == [8, 27]
    assert loss.majorant(u).tolist() == loss.hessian(u)(u).tolist() == [12, 27]


def test_a_subclass_with_its_own_offset_keeps_its_constructor_and_meaning():
    class Exposed(losses.Poisson):
        scale: jax.Array
        offset: jax.Array
        floor: jax.Array

        def terms(self, u):
            return self.scale * super().terms(u + self.offset) + self.floor

    class Renamed(Exposed):
        pass

    for kind in (Exposed, Renamed):
        value = jax.jit(lambda loss: loss(np.zeros(1)))(kind([2.0], 3.0, 1.0, 5.0))
        assert_allclose(value, 3 * (np.e - 2) + 5)
    assert losses.Poisson([2.0], offset=1.0)(np.zeros(1)) == pytest.approx(np.e - 2)
