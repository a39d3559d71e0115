"""`summarize` at the fits of statsmodels and SciPy, so that no solver is compiled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, sparse

import jaxprox as jp
from jaxprox import losses

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
families, log = sm.families, sm.families.links.Log()

M = 80
rng = np.random.default_rng(0)
X = np.c_[rng.normal(size=(M, 3)), np.ones(M)]
WEIGHTS, OFFSET = rng.uniform(0.5, 2, M), rng.normal(size=M) / 4
MEAN = np.exp(X @ [0.5, -0.3, 0, 1])
Y, COUNTS, SIZES = np.log(MEAN) + rng.normal(size=M), rng.poisson(MEAN), rng.gamma(4, MEAN / 4)

T = np.linspace(0, 4, 40)
CURVES = 3 * np.exp(-0.7 * T) + 0.5 + 0.1 * rng.normal(size=(3, 40))


def assert_matches(summary, covariance, log_likelihood, df, samples=M):
    assert_allclose(summary.covariance, covariance, rtol=1e-6, atol=1e-12)
    assert_allclose(np.ravel(summary.standard_errors), np.diag(covariance) ** 0.5, rtol=1e-6)
    criteria = [price * df - 2 * log_likelihood for price in (2, np.log(samples))]
    found = summary.df, summary.log_likelihood, summary.aic, summary.bic
    assert_allclose(found, [df, log_likelihood, *criteria], rtol=1e-8)


@pytest.mark.parametrize("robust", [False, True])
def test_weighted_least_squares_in_which_some_rows_are_absent(robust):
    used = np.arange(M) >= 5
    peer = sm.WLS((Y - OFFSET)[used], X[used], WEIGHTS[used])
    peer = peer.fit(cov_type="HC0" if robust else "nonrobust")
    loss = losses.Squared(np.where(used, Y, np.nan), weights=used * WEIGHTS, offset=OFFSET)
    summary = jp.summarize(jp.Datafit(loss, X), None, peer.params, robust=robust)
    assert_matches(summary, peer.cov_params(), peer.llf, 4, M - 5)
    assert_allclose(
        [summary.aic, summary.bic, summary.dispersion], [peer.aic, peer.bic, peer.scale]
    )


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("loss", "parameters", "family", "y", "robust"),
    [
        (losses.Poisson, (), families.Poisson(), COUNTS, False),
        (losses.Logistic, (), families.Binomial(), 1.0 * (Y > 1), True),
        (losses.Logistic, (), families.Binomial(), SIZES / (3 + SIZES), True),
        (losses.NegativeBinomial, (0.3,), families.NegativeBinomial(alpha=0.3), COUNTS, False),
        (losses.Gamma, (), families.Gamma(log), SIZES, False),
        (losses.Tweedie, (1.5,), families.Tweedie(log, 1.5), SIZES * COUNTS, False),
        (
            losses.Tweedie,
            (1.3,),
            families.Tweedie(log, 1.3),
            MEAN * np.exp(OFFSET) + SIZES / 9,
            False,
        ),
    ],
)
def test_generalised_linear_models(loss, parameters, family, y, robust):
    model = sm.GLM(y, X, family, offset=OFFSET, var_weights=WEIGHTS)
    # Newton's method reports the observed information, and the default the expected.
    start = model.fit(tol=1e-14).params
    peer = model.fit(start, method="newton", cov_type="HC0" if robust else "nonrobust")
    f = jp.Datafit(loss(y, *parameters, weights=WEIGHTS, offset=OFFSET), X)
    assert_matches(
        jp.summarize(f, None, peer.params, robust=robust), peer.cov_params(), peer.llf, 4
    )


@pytest.mark.slow
def test_a_multinomial_model_with_a_class_of_reference():
    labels = np.digitize(Y, [0.5, 1.5])
    peer = sm.MNLogit(labels, X).fit(disp=False, tol=1e-12)
    f, g = jp.Datafit(losses.Multinomial(labels), X), jp.penalties.L1([[np.inf, 0, 0]])
    summary = jp.summarize(f, g, np.c_[np.zeros(4), peer.params])
    assert_allclose(summary.standard_errors, np.c_[np.zeros(4), peer.bse], rtol=1e-6)
    assert_allclose([summary.aic, summary.bic], [peer.aic, peer.bic])


@pytest.mark.slow
def test_cox_with_strata_and_late_entry():
    time, event, strata = SIZES, COUNTS > 1, np.arange(M) % 2
    entry = time * rng.random(M) / 2
    model = sm.PHReg(time, X[:, :3], event, entry=entry, strata=strata)
    peer = model.fit()
    f = jp.Datafit(losses.Cox(time, event, strata, entry=entry), X[:, :3])
    assert_matches(jp.summarize(f, None, peer.params), peer.cov_params(), peer.llf, 3)
    # Lin and Wei's score residuals, from their definition.
    at_risk = (entry < time[:, None]) & (time[:, None] <= time) & (strata == strata[:, None])
    shares = at_risk * np.exp(X[:, :3] @ peer.params)
    shares /= shares.sum(axis=1, keepdims=True)
    gaps = X[None, :, :3] - (shares @ X[:, :3])[:, None]
    scores = np.einsum("i,ij,ijk->jk", event, np.eye(M) - shares, gaps) @ peer.cov_params()
    robust = jp.summarize(f, None, peer.params, robust=True)
    assert_allclose(robust.covariance, scores.T @ scores, rtol=1e-6)


def test_a_loss_without_a_likelihood_has_errors_all_the_same():
    w = optimize.least_squares(lambda w: X @ w - Y, np.zeros(4), loss="huber", gtol=1e-14).x
    summary = jp.summarize(jp.Datafit(losses.Huber(Y), X), None, w, robust=True)
    residuals = X @ w - Y
    inside = X[abs(residuals) < 1]
    scores = X * np.clip(residuals, -1, 1)[:, None] @ np.linalg.inv(inside.T @ inside)
    assert_matches(summary, scores.T @ scores, np.nan, 4)


def test_a_plain_function_of_a_pytree_is_a_negative_log_likelihood():
    def normal(p, y):
        return jnp.sum(((y - p["mean"]) / p["spread"]) ** 2 / 2 + p["log"](p["spread"]))

    x = {"mean": Y.mean(), "spread": Y.std(), "log": jnp.log}
    summary = jp.summarize(normal, None, x, args=(Y,))
    errors = summary.standard_errors
    assert_allclose([errors["mean"], errors["spread"]], Y.std() / np.sqrt([M, 2 * M]))
    assert_allclose(summary.aic, 4 + M * (1 + 2 * np.log(Y.std())))
    assert np.isnan(summary.bic) and "x['spread']" in str(summary)
    with pytest.raises(TypeError, match="robust"):
        jp.summarize(normal, None, x, args=(Y,), robust=True)


def decay(p, xp=jnp):
    return p[0] * xp.exp(-p[1] * T) + p[2]


def test_a_batch_of_curve_fits_matches_curve_fit_and_keeps_its_failures_apart():
    peers = [optimize.curve_fit(lambda _, *p: decay(p, np), T, y, [1, 1, 0]) for y in CURVES]
    fits, covariances = map(np.array, zip(*peers, strict=True))

    def summarize(y, x, weights):
        f = jp.Datafit(losses.Squared(y, weights=weights), decay)
        return jp.summarize(f, jp.penalties.Box(-9.0, 9.0), x)

    curves, weights = np.r_[CURVES, CURVES], np.ones((6, 40))
    fits = np.r_[fits, fits]
    curves[3, 0], weights[4, 0], fits[5, 0] = np.nan, -1, 0
    batch = jax.jit(jax.vmap(summarize))(curves, fits, weights)
    assert_allclose(batch.covariance[:3], covariances, rtol=1e-4)
    assert np.isnan(batch.standard_errors[3:5]).all() and np.isnan(batch.aic[3:5]).all()
    # With no height, the rate is unknown.
    assert np.isnan(batch.standard_errors[5]).tolist() == [False, True, False]
    assert "batch of shape (6,)" in str(batch)


@pytest.mark.slow
def test_errors_can_be_differentiated_in_the_design():
    def total(A):
        x = jnp.linalg.solve(A.T @ A, A.T @ Y)
        return jp.summarize(jp.Datafit(losses.Squared(Y), A), None, x).standard_errors.sum()

    change = rng.normal(size=X.shape)
    sides = [sm.OLS(Y, X + step * change).fit().bse.sum() for step in (1e-6, -1e-6)]
    slope = np.vdot(jax.jit(jax.grad(total))(X), change)
    assert_allclose(slope, (sides[0] - sides[1]) / 2e-6, rtol=1e-5)


def test_longleys_collinear_data_keep_their_digits():
    data = sm.datasets.longley.load()
    A, y = np.c_[data.exog, np.ones(16)], data.endog
    peer = sm.OLS(y, A).fit()
    summary = jp.summarize(jp.Datafit(losses.Squared(y), A), None, peer.params)
    assert_allclose(summary.standard_errors, peer.bse, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("store", [np.asarray, sparse.csr_array])
def test_a_column_far_from_zero_in_float32(store):
    shift = np.array([1.8e9, 0, 0])
    peer = sm.OLS(Y, X).fit()
    to_raw = np.eye(4) - np.outer([0, 0, 0, 1], np.r_[shift, 0])
    with jax.enable_x64(False):
        f = jp.Datafit(losses.Squared(Y), jp.operators.WithIntercept(store(X[:, :3] + shift)))
        summary = jp.summarize(f, None, to_raw @ peer.params)
    expected = to_raw @ peer.normalized_cov_params @ to_raw.T
    assert summary.covariance.dtype == np.float32
    assert_allclose(np.asarray(summary.covariance) / float(summary.dispersion), expected, rtol=1e-3)


@pytest.mark.sampled
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("plain", [False, True])
def test_only_the_coefficients_that_cannot_be_told_apart_are_nan(plain, dtype):
    A = np.c_[X, 1e3 * (X[:, 0] + X[:, 1] / 3), np.zeros(M)].astype(dtype)
    peer, y = sm.OLS(Y, X).fit(), Y.astype(dtype)
    f = jp.Datafit(losses.Squared(y), A)
    with pytest.warns(RuntimeWarning, match=r"singular.* 4 of the.*x\[0\]") as caught:
        summary = jp.summarize(
            f.__call__ if plain else f, None, np.r_[peer.params, 0, 0].astype(dtype)
        )
    errors = peer.bse[2:] / (peer.scale**0.5 if plain else 1)
    assert_allclose(summary.standard_errors, [np.nan, np.nan, *errors, np.nan, np.nan], rtol=1e-4)
    assert summary.df == 4 and caught[0].filename == __file__


@pytest.mark.parametrize("as_model", [False, True])
def test_real_parameters_of_complex_data_count_both_parts(as_model):
    A, y = X + 1j * X[::-1], Y + 1j * OFFSET
    peer = sm.WLS(np.r_[y.real, y.imag], np.r_[A.real, A.imag], np.r_[WEIGHTS, WEIGHTS]).fit()
    f = jp.Datafit(
        losses.Squared(y, weights=WEIGHTS), (lambda x: A @ x.astype(complex)) if as_model else A
    )
    assert_matches(jp.summarize(f, None, peer.params), peer.cov_params(), peer.llf, 4, 2 * M)


def test_a_saddle_and_an_exact_fit_have_no_errors():
    with pytest.warns(RuntimeWarning, match="not a minimiser"):
        saddle = jp.summarize(lambda x: x[0] ** 2 - x[1] ** 2, None, np.zeros(2))
    loss = losses.Squared(Y, weights=1.0 * (np.arange(M) < 4), offset=0 * Y)
    with pytest.warns(RuntimeWarning, match="no samples"):
        exact = jp.summarize(jp.Datafit(loss, X), None, np.linalg.solve(X[:4], Y[:4]))
    assert np.isnan(saddle.standard_errors).all() and np.isnan(exact.standard_errors).all()


@pytest.mark.parametrize(
    ("f", "x", "options", "message"),
    [
        (None, np.zeros(4), {}, "needs an f"),
        (jp.Datafit(losses.Quantile(Y, 0.5), X), np.zeros(4), {}, "Quantile"),
        (jp.Datafit(losses.Squared(Y), X), np.zeros(3), {}, r"shape \(3,\)"),
        (jp.Datafit(losses.Squared(Y), X), np.zeros(4, complex), {}, "complex x"),
        (jp.Datafit(losses.Huber(1j * Y), X), np.zeros(4), {}, "complex data"),
        (jp.Datafit(losses.Squared(Y), X), np.zeros(4), {"robust": "HC3"}, "robust"),
        (jp.Datafit(losses.Squared(Y), X), np.zeros(4), {"multipliers": (Y,)}, "multipliers"),
    ],
)
def test_bad_input_is_named(f, x, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jp.summarize(f, None, x, **options)
