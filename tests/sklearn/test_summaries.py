"""The estimators' `summary`, against statsmodels on its public data."""

import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.exceptions import NotFittedError

from jaxprox.sklearn import GLMRegressor, LogisticClassifier

pytestmark = pytest.mark.filterwarnings("error")
STACK = sm.datasets.stackloss.load()


@pytest.mark.parametrize("standardize", [False, True])
def test_least_squares_with_names_and_weights(standardize):
    X, y, weights = STACK.exog, STACK.endog, np.linspace(1, 2, 21)
    summary = GLMRegressor(0, standardize=standardize).fit(X, y, weights).summary(X, y, weights)
    peer = sm.WLS(y, X.assign(intercept=1.0), weights).fit()
    assert_allclose(summary.covariance, peer.cov_params(), rtol=1e-7)
    assert_allclose(summary.standard_errors, peer.bse, rtol=1e-7)
    assert_allclose([summary.aic, summary.bic], [peer.aic, peer.bic])
    rows = [line.split() for line in str(pickle.loads(pickle.dumps(summary))).splitlines()[1:5]]
    assert [row[0] for row in rows] == list(peer.params.index)
    assert_allclose([float(row[1]) for row in rows], peer.params, rtol=1e-5)


def test_the_penalty_is_that_of_the_fit():
    X, y, factors = STACK.exog.to_numpy(), STACK.endog, np.array([1, 3, np.inf])
    model = GLMRegressor(0.5, l1_ratio=0, penalty_factor=factors, standardize=True).fit(X, y)
    Z = ((X - X.mean(axis=0)) / X.std(axis=0))[:, :2]
    hat = Z @ np.linalg.solve(Z.T @ Z + 21 * 0.5 * np.diag(factors[:2]), Z.T)
    summary = model.summary(X, y)
    assert_allclose(summary.df, 1 + np.trace(hat))
    assert summary.standard_errors[2] == 0


@pytest.mark.slow
@pytest.mark.parametrize("intercept", [True, False])
def test_a_robust_logistic_fit_with_an_offset_on_a_sparse_matrix(intercept):
    data = sm.datasets.spector.load()
    X, y, offset = data.exog.to_numpy(), data.endog, np.linspace(-1, 1, 32)
    design = sm.add_constant(X, prepend=False) if intercept else X
    peer = sm.GLM(y, design, sm.families.Binomial(), offset=offset).fit(cov_type="HC0", tol=1e-13)
    X = sparse.csr_array(X)
    model = LogisticClassifier(0, fit_intercept=intercept).fit(X, y, offset=offset)
    assert_allclose(model.summary(X, y, offset=offset, robust=True).standard_errors, peer.bse, 1e-6)


@pytest.mark.slow
def test_differences_between_classes_match_a_model_with_a_class_of_reference():
    data = sm.datasets.anes96.load()
    X, y = data.exog[["selfLR", "age"]][:500], data.endog[:500] // 3
    summary = LogisticClassifier(0).fit(X, y).summary(X, y)
    peer = sm.MNLogit(y, X.assign(intercept=1.0)).fit(disp=False)
    contrasts = np.kron(np.eye(3), [[-1, 1, 0], [-1, 0, 1]])
    variances = np.diag(contrasts @ summary.covariance @ contrasts.T)
    assert_allclose(variances**0.5, np.ravel(peer.bse), rtol=1e-6)
    assert_allclose([summary.df, summary.aic], [6, peer.aic])
    assert "age: 2.0" in str(summary)


def test_mistakes_are_named():
    X, y = STACK.exog, STACK.endog
    with pytest.raises(NotFittedError):
        GLMRegressor().summary(X, y)
    with pytest.raises(ValueError, match="feature names"):
        GLMRegressor().fit(X, y).summary(X.iloc[:, ::-1], y)
    with pytest.raises(ValueError, match="y has the classes"):
        LogisticClassifier().fit(X, y > 15).summary(X, y // 10)
    twice = X.assign(ACIDCONC=X.AIRFLOW)
    with pytest.warns(RuntimeWarning, match=r"singular.*AIRFLOW") as caught:
        GLMRegressor(0).fit(twice, y).summary(twice, y, np.ones(21))
    assert caught[0].filename == __file__
