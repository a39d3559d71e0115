"""How `alpha="cv"` chooses, and the options that weigh each feature's penalty."""

import pickle
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats
from sklearn import clone
from sklearn import linear_model as peers
from sklearn.metrics import mean_absolute_error
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from jaxprox.sklearn import GLMRegressor, LogisticClassifier
from tests.compat import record_release as release

pytestmark = pytest.mark.filterwarnings("error")
slow = pytest.mark.slow

M = 100
rng = np.random.default_rng(0)
X = rng.normal(size=(M, 6))
Y = X @ [1.0, -0.5, 0.3, 0, 0, 0] + 1 + rng.normal(size=M)
WEIGHTS = rng.uniform(0.5, 2, M)
UNEVEN = X * [1e3, 1e-2, 1, 5, 1, 0] + [0, 0, 1e4, 0, 0, 0.1]
ALPHAS = np.geomspace(1, 1e-3, 8)
TIGHT = {"tol": 1e-13, "max_iter": 10**5}


def test_the_one_standard_error_rule_and_the_path():
    ours = GLMRegressor("cv", alphas=ALPHAS, cv_rule="1se").fit(X, Y)
    errors = peers.LassoCV(alphas=ALPHAS, **TIGHT).fit(X, Y).mse_path_
    mean, best = errors.mean(axis=1), errors.mean(axis=1).argmin()
    assert ours.alpha_ == ALPHAS[mean <= mean[best] + stats.sem(errors[best])].max() > ALPHAS[best]
    path = [peers.Lasso(alpha, **TIGHT).fit(X, Y) for alpha in ALPHAS]
    assert_allclose(ours.coef_path_, [peer.coef_ for peer in path], atol=1e-7)
    assert_allclose(ours.predict(X), path[list(ALPHAS).index(ours.alpha_)].predict(X), atol=1e-7)
    assert not hasattr(ours.set_params(alpha=0.1).fit(X, Y), "coef_path_")


def test_a_list_of_ratios_matches_elastic_net_cv():
    ratios = [0.1, 0.9, 0.5]
    ours = GLMRegressor("cv", l1_ratio=ratios, alphas=ALPHAS).fit(X, Y)
    peer = peers.ElasticNetCV(l1_ratio=ratios, alphas=ALPHAS, **TIGHT).fit(X, Y)
    assert (ours.l1_ratio_, ours.alpha_) == (peer.l1_ratio_, peer.alpha_)
    assert_allclose(2 * ours.cv_losses_.T, peer.mse_path_[ratios.index(peer.l1_ratio_)], rtol=1e-6)
    assert_allclose(ours.coef_, peer.coef_, atol=1e-7)
    ours.set_params(alphas=8).fit(X, Y)
    assert_allclose(ours.alphas_[0], abs(X.T @ (Y - Y.mean())).max() / M / ours.l1_ratio_)


@slow
@pytest.mark.parametrize(
    ("y", "scoring"),
    [(np.where(Y > 1, "up", "down"), "roc_auc"), (np.digitize(Y, [0, 2]), "neg_log_loss")],
)
def test_a_score_matches_a_grid_search(y, scoring):
    frame = pd.DataFrame(X, columns=list("abcdef"))
    ours = LogisticClassifier("cv", alphas=ALPHAS, scoring=scoring).fit(frame, y)
    search = GridSearchCV(LogisticClassifier(), {"alpha": ALPHAS}, scoring=scoring).fit(frame, y)
    assert_allclose(-ours.cv_losses_.mean(axis=0), search.cv_results_["mean_test_score"], rtol=1e-6)
    assert ours.alpha_ == search.best_params_["alpha"]
    assert_allclose(ours.coef_path_[search.best_index_], search.best_estimator_.coef_, atol=1e-6)


def test_a_scorer_sees_the_weights_and_offsets_of_its_rows():
    offset = 10 * X[:, 5] ** 2
    ours = GLMRegressor("cv", alphas=ALPHAS, scoring="neg_mean_absolute_error")
    ours.fit(X, Y + offset, WEIGHTS, offset=offset)
    for losses, (train, test) in zip(ours.cv_losses_, KFold().split(X), strict=True):
        peer = peers.Lasso(ALPHAS[3], **TIGHT).fit(X[train], Y[train], WEIGHTS[train])
        error = mean_absolute_error(Y[test], peer.predict(X[test]), sample_weight=WEIGHTS[test])
        assert_allclose(losses[3], error, rtol=1e-6)
    ours.set_params(scoring=lambda model, X, y: -abs(np.count_nonzero(model.coef_) - 2))
    with pytest.warns(UserWarning, match="unweighted"):
        assert np.count_nonzero(ours.fit(X, Y, WEIGHTS).coef_) == 2


@pytest.mark.sampled
@pytest.mark.parametrize("groups", [None, [0, 0, 1, 1, 1, 0]])
def test_penalty_factors_match_cvxpy(groups):
    factors = pd.Series([2, 2, 0.5, 0, 0.5, np.inf], list("abcdef"))
    w, b = cp.Variable(6), cp.Variable()
    norm = cp.norm1 if groups is None else lambda part: 2**0.5 * cp.norm(part)
    penalty = sum(
        factor * (0.7 * norm(w[part]) + 0.15 * cp.sum_squares(w[part]))
        for factor, part in [(2, [0, 1]), (0.5, [2, 4])]
    )
    objective = cp.sum_squares(X @ w + b - Y) / (2 * M) + 0.2 * penalty
    cp.Problem(cp.Minimize(objective), [w[5] == 0]).solve(cp.CLARABEL)
    ours = GLMRegressor(0.2, l1_ratio=0.7, penalty_factor=factors[::-1], feature_groups=groups)
    frame = pd.DataFrame(X, columns=factors.index)
    assert_allclose(ours.fit(frame, Y).coef_, w.value, atol=1e-4)
    expected = peers.LinearRegression().fit(X[:, :5], Y).coef_
    assert_allclose(ours.set_params(alpha=0).fit(frame, Y).coef_, [*expected, 0], atol=1e-7)


def test_the_grid_starts_beside_the_features_that_are_free():
    factors = np.array([0, 2, 0.5, 1, 1, np.inf])
    ours = GLMRegressor("cv", alphas=8, penalty_factor=factors).fit(X, Y)
    null = peers.LinearRegression().fit(X[:, :1], Y)
    slopes = abs(X.T @ (Y - null.predict(X[:, :1]))) / M
    assert_allclose(ours.alphas_[0], max(slopes[1:] / factors[1:]))
    assert_allclose(ours.coef_path_[0], [*null.coef_, 0, 0, 0, 0, 0], atol=1e-7)


@pytest.mark.sampled
@pytest.mark.parametrize("large_and_sparse", [False, True])
def test_each_fold_is_standardised_on_its_own_rows(large_and_sparse):
    A, y = UNEVEN, Y
    if large_and_sparse:
        A = sparse.random(2100, 8, 0.1, rng=np.random.default_rng(1)).toarray() * 3 ** np.arange(8)
        y = 5 * A[:, 0] + A[:, 3] / 9 + np.random.default_rng(2).normal(size=2100)
    weights = np.resize(WEIGHTS, len(y))
    ours = GLMRegressor("cv", alphas=ALPHAS, l1_ratio=0.5, standardize=True)
    ours.fit(sparse.coo_matrix(A) if large_and_sparse else A, y, weights)

    def peer(alpha, rows):
        steps = make_pipeline(StandardScaler(), peers.ElasticNet(alpha, **TIGHT))
        routed = {f"{name}__sample_weight": weights[rows] for name in steps.named_steps}
        with np.errstate(invalid="ignore"):  # StandardScaler meets the constant column.
            return steps.fit(A[rows], y[rows], **routed)

    for losses, (train, test) in zip(ours.cv_losses_, KFold().split(A), strict=True):
        squares = (peer(ALPHAS[2], train).predict(A[test]) - y[test]) ** 2
        assert_allclose(2 * losses[2], np.average(squares, weights=weights[test]), rtol=1e-6)
    assert_allclose(ours.predict(A), peer(ours.alpha_, slice(None)).predict(A), atol=1e-6)
    assert_array_equal(ours.coef_path_[list(ALPHAS).index(ours.alpha_)], ours.coef_)


@slow
@pytest.mark.parametrize("options", [{}, {"signs": [1, 1, 0, 0, 0, 0]}, {"l1_ratio": 0.5}])
def test_quantile_regression_matches_cvxpy(options):
    ours = GLMRegressor(0.03, loss="quantile", quantile=0.8, **options).fit(X, Y, WEIGHTS)
    w, b, ratio = cp.Variable(6), cp.Variable(), ours.l1_ratio
    residuals = Y - X @ w - b
    objective = WEIGHTS / WEIGHTS.sum() @ cp.maximum(0.8 * residuals, -0.2 * residuals)
    objective += 0.03 * (ratio * cp.norm1(w) + (1 - ratio) / 2 * cp.sum_squares(w))
    problem = cp.Problem(cp.Minimize(objective), [w[:2] >= 0] if "signs" in options else [])
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12)
    assert_allclose([*ours.coef_, ours.intercept_], [*w.value, b.value], atol=1e-5)


@slow
def test_a_quantile_path_matches_scikit_learn():
    ours = GLMRegressor("cv", loss="quantile", quantile=0.27, alphas=8, cv=3).fit(X, Y)
    assert not ours.coef_path_[0].any() and ours.coef_path_[1].any()
    path = [peers.QuantileRegressor(quantile=0.27, alpha=alpha).fit(X, Y) for alpha in ours.alphas_]
    assert_allclose(ours.coef_path_, [peer.coef_ for peer in path], atol=1e-6)
    with pytest.raises(TypeError, match="Quantile"):
        ours.summary(X, Y)


@pytest.mark.parametrize(
    "options",
    [
        {"cv_rule": "2se"},
        {"scoring": "nearness"},
        {"scoring": ["r2"]},
        {"scoring": mean_absolute_error},
        {"l1_ratio": []},
        {"l1_ratio": [0.5, 2]},
        {"l1_ratio": [0.5, 1], "alpha": 0.1},
        {"standardize": "yes"},
        {"penalty_factor": [1] * 5},
        {"penalty_factor": [-1] * 6},
        {"penalty_factor": [np.nan] * 6},
        {"penalty_factor": ["a"] * 6},
        {"penalty_factor": [0, np.inf] * 3},
        {"penalty_factor": [1, 2] * 3, "feature_groups": 2},
        {"quantile": 1, "loss": "quantile"},
        {"quantile": np.nan, "loss": "quantile"},
    ],
)
def test_bad_options_are_named(options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        GLMRegressor(**{"alpha": "cv"} | options).fit(X, Y)


@pytest.mark.sampled
@pytest.mark.parametrize("folder", ["format_1", "format_2"])
def test_an_estimator_pickled_by_a_release_has_the_new_options(folder):
    stored = Path(release.__file__).parent / folder / "objects.pickle"
    old = pickle.loads(pickle.loads(stored.read_bytes())["regressor"][0])
    assert old.summary(release.X, release.Y).df == np.count_nonzero(old.coef_) + 1
    assert clone(old).get_params() == GLMRegressor("cv", alphas=3, cv=2).get_params()
