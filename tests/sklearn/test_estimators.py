"""The estimators against scikit-learn's checks and its own models."""

import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn import linear_model as peers
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from jaxprox.operators import Sparse
from jaxprox.sklearn import CoxRegressor, GLMRegressor, LogisticClassifier, StudentTRegressor
from jaxprox.sklearn.centring import centre_columns
from jaxprox.sklearn.padding import design_matrix

must_converge = pytest.mark.filterwarnings("error::jaxprox.ConvergenceWarning")

rng = np.random.default_rng(0)
X = rng.normal(size=(120, 6))
TRUTH = np.array([1.0, -0.5, 0, 0, 0, 0])
Y = X @ TRUTH + 1 + 0.3 * rng.normal(size=120)
NOISY = Y + rng.normal(size=120)
WEIGHTS = rng.uniform(0.5, 2, 120)
LOGISTIC = peers.LogisticRegression(C=1 / (0.05 * WEIGHTS.sum()), solver="newton-cg", tol=1e-12)
NEWTON = {"alpha": 0.05, "solver": "newton-cholesky", "tol": 1e-12}


@pytest.mark.sampled
@pytest.mark.filterwarnings("ignore:y has times but no column")
@parametrize_with_checks(
    [
        StudentTRegressor(),
        GLMRegressor(),
        GLMRegressor(loss="poisson"),
        LogisticClassifier(),
        CoxRegressor(),
    ]
)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.slow
@parametrize_with_checks(
    [
        *(GLMRegressor(loss=loss) for loss in ("huber", "gamma", "negative_binomial", "tweedie")),
        GLMRegressor(feature_groups=1, positive=True),
        GLMRegressor(loss="quantile"),
        LogisticClassifier(standardize=True),
    ]
)
def test_scikit_learns_checks_on_the_other_losses_and_penalties(estimator, check):
    check(estimator)


@pytest.mark.slow
@must_converge
@pytest.mark.parametrize(
    ("ours", "peer", "y"),
    [
        (GLMRegressor(0.05, l1_ratio=0.7), peers.ElasticNet(0.05, l1_ratio=0.7, tol=1e-13), Y),
        (
            GLMRegressor(0.05, fit_intercept=False),
            peers.Lasso(0.05, fit_intercept=False, tol=1e-13),
            Y,
        ),
        (GLMRegressor(0), peers.LinearRegression(), Y),
        (
            GLMRegressor(0.05, loss="poisson", l1_ratio=0),
            peers.PoissonRegressor(**NEWTON),
            np.exp(Y),
        ),
        (GLMRegressor(0.05, loss="gamma", l1_ratio=0), peers.GammaRegressor(**NEWTON), np.exp(Y)),
        (LogisticClassifier(0.05, l1_ratio=0), LOGISTIC, NOISY > 1),
        (LogisticClassifier(0.05, l1_ratio=0), LOGISTIC, np.digitize(NOISY, [0, 2])),
    ],
)
def test_matches_scikit_learn(ours, peer, y):
    ours, peer = ours.fit(X, y, WEIGHTS), peer.fit(X, y, WEIGHTS)
    assert ours.coef_.shape == peer.coef_.shape and ours.coef_.dtype == np.float64
    assert_allclose(ours.coef_, peer.coef_, atol=1e-8)
    assert_allclose(ours.intercept_, peer.intercept_, atol=1e-8)
    predict = "predict_proba" if hasattr(peer, "predict_proba") else "predict"
    assert_allclose(getattr(ours, predict)(X), getattr(peer, predict)(X), rtol=1e-6)


@pytest.mark.slow
@must_converge
@pytest.mark.parametrize(
    "model", [StudentTRegressor(nu=0.4), GLMRegressor(loss="huber", delta=0.4)]
)
def test_robust_losses_ignore_outliers(model):
    model.fit(X, Y + 1000 * (np.arange(120) % 10 == 0))
    assert_allclose(model.coef_, TRUTH, atol=0.12)


@must_converge
def test_a_large_sparse_matrix_stays_sparse():
    A = sparse.random(2100, 40, density=0.1, format="csc", random_state=0)
    y = A[:, :3] @ np.ones(3) + np.random.default_rng(1).normal(size=2100)
    assert isinstance(design_matrix(A, True, 1), Sparse)
    peer = peers.Lasso(0.005, tol=1e-13).fit(A, y)
    assert_allclose(GLMRegressor(0.005).fit(A, y).predict(A), peer.predict(A), atol=1e-7)


@pytest.mark.slow
@must_converge
def test_cross_validated_alpha_matches_scikit_learn():
    ours = GLMRegressor("cv").fit(X, NOISY, WEIGHTS)
    peer = peers.LassoCV(alphas=ours.alphas_, tol=1e-13).fit(X, NOISY, WEIGHTS)
    assert_allclose(ours.cv_losses_, peer.mse_path_.T / 2, rtol=1e-6)
    assert_allclose(ours.alpha_, peer.alpha_)
    assert_allclose(ours.coef_, peer.coef_, atol=1e-7)
    assert b"jax." not in pickle.dumps(ours) and b"jaxlib" not in pickle.dumps(ours)
    top = ours.alphas_[0]
    assert not ours.set_params(alpha=1.001 * top).fit(X, NOISY, WEIGHTS).coef_.any()
    assert ours.set_params(alpha=0.999 * top).fit(X, NOISY, WEIGHTS).coef_.any()
    assert not hasattr(ours, "alphas_")
    ridge = GLMRegressor("cv", l1_ratio=0).fit(X, NOISY)
    assert ridge.alphas_[-1] < ridge.alpha_ < ridge.alphas_[0]


@must_converge
def test_grid_search_over_a_pipeline_compiles_nothing_new(caplog):
    labels = np.where(NOISY > 1, "high", "low")
    pipeline = make_pipeline(StandardScaler(), LogisticClassifier()).fit(X[:50, :3], labels[:50])
    with jax.log_compiles():
        search = GridSearchCV(pipeline, {"logisticclassifier__alpha": [10, 0.01]}).fit(X, labels)
    assert search.best_params_ == {"logisticclassifier__alpha": 0.01}
    assert "Compiling" not in caplog.text


SHIFT = np.array([1.8e9, -1e6, 0, 0, 1e12, 0])
# Multiples of 1/1024, to which float64 adds the shifts exactly.
COARSE = np.round(1024 * X) / 1024


@must_converge
@pytest.mark.parametrize("store", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize(
    ("model", "y"),
    [
        (GLMRegressor(), Y),
        (GLMRegressor("cv"), NOISY),
        (GLMRegressor(loss="poisson"), np.exp(Y)),
        (GLMRegressor(loss="gamma"), np.exp(Y)),
        (GLMRegressor(loss="huber"), Y),
        (StudentTRegressor(), Y),
        (LogisticClassifier(), NOISY > 1),
        (LogisticClassifier(), np.digitize(NOISY, [0, 2])),
    ],
)
def test_a_shifted_column_changes_the_intercept_alone(model, y, store):
    weights = WEIGHTS * (np.arange(120) % 10 > 0)
    model.fit(COARSE, y, weights)
    coef, intercept = model.coef_, model.intercept_ - model.coef_ @ SHIFT
    model.fit(store((COARSE + SHIFT) * (weights > 0)[:, None]), y, weights)
    assert_allclose(model.coef_, coef, atol=1e-7)
    if coef.ndim == 2 and len(coef) > 1:
        intercept -= intercept.mean()
    assert_allclose(model.intercept_, intercept, rtol=1e-6)


@must_converge
def test_a_timestamp_in_a_large_sparse_matrix():
    own = np.random.default_rng(2)
    A = sparse.random(2100, 40, density=0.1, format="csc", random_state=0).toarray()
    A[:, 0], A[:, 1] = own.integers(-3, 4, 2100), 0
    y = A[:, :4].sum(axis=1) + own.normal(size=2100)
    shifted = sparse.coo_matrix(A + np.r_[1.8e9, 1e6 / 3, np.zeros(38)])
    assert centre_columns(shifted, np.full(2100, 1 / 2100))[0].nnz <= shifted.nnz
    ours, peer = GLMRegressor(0.005).fit(shifted, y), peers.Lasso(0.005, tol=1e-13).fit(A, y)
    assert_allclose(ours.coef_, peer.coef_, atol=1e-7)
    assert_allclose(ours.predict(shifted), peer.predict(A), atol=1e-5)


def test_the_state_of_warnings_is_left_alone_during_a_fit():
    class Watched(GLMRegressor):
        def _loss(self, y, weights):
            assert warnings.filters is filters
            return super()._loss(y, weights)

    filters = warnings.filters
    Watched().fit(X, Y)


def test_a_failure_warns():
    with pytest.warns(ConvergenceWarning, match="max_iter") as caught:
        LogisticClassifier(max_iter=1).fit(X, NOISY > 1)
    assert len(caught) == 1 and caught[0].filename == __file__


@pytest.mark.parametrize(
    "options",
    [
        {"alpha": -1},
        {"alpha": "auto"},
        {"l1_ratio": 2},
        {"loss": "l2"},
        {"max_iter": 0},
        {"tol": -1},
        {"dispersion": 0.0, "loss": "negative_binomial"},
        {"power": 0.5, "loss": "tweedie"},
        {"power": np.nan, "loss": "tweedie"},
        {"feature_groups": 4},
        {"feature_groups": [0, 1]},
        {"feature_groups": [0.5] * 6},
        {"signs": [2] * 6},
        {"signs": [1] * 6, "positive": True},
        {"verbose": -1},
    ],
)
def test_bad_parameters_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        GLMRegressor(**options).fit(X, abs(Y))


def test_fits_in_several_threads_leave_warnings_alone():
    shown, targets = warnings.showwarning, [X[:, k] for k in range(4)]
    with ThreadPoolExecutor(4) as pool:
        models = list(pool.map(lambda y: GLMRegressor(1e-6).fit(X, y), targets))
    assert_allclose([model.coef_ for model in models], np.eye(4, 6), atol=1e-4)
    assert warnings.showwarning is shown
    with pytest.warns(UserWarning, match="still heard"):
        warnings.warn("still heard", stacklevel=1)
