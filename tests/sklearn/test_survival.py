"""`CoxRegressor`, against statsmodels and the definitions."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import KFold

from jaxprox.sklearn import CoxRegressor

pytestmark = pytest.mark.filterwarnings("error")

M = 120
rng = np.random.default_rng(0)
X = rng.normal(size=(M, 3))
TIME = np.ceil(10 * rng.exponential(np.exp(X @ [-0.8, 0.4, 0])))
EVENT, ENTRY = rng.random(M) < 0.7, np.floor(TIME * rng.random(M) / 2)
Y, CLINIC, WEIGHTS = np.c_[TIME, EVENT], rng.choice(["a", "b"], M), rng.integers(0, 4, M)
LATE = {"strata": CLINIC, "entry": ENTRY}
AT_RISK = (TIME[:, None] > ENTRY) & (TIME[:, None] <= TIME) & (CLINIC[:, None] == CLINIC)


def test_the_stanford_heart_transplants():
    data = sm.datasets.heart.load().data
    peer = sm.PHReg(data.survival, data[["age"]], data.censors).fit()
    model = CoxRegressor(0).fit(data[["age"]], data[["survival", "censors"]])
    assert_allclose(model.predict(data[["age"]]), data.age * peer.params[0], rtol=1e-6)
    # statsmodels gives the hazard just before each event.
    times, _, survival = peer.baseline_cumulative_hazard[0]
    ours = model.predict_survival(pd.DataFrame({"age": [0, 50]}), times - 0.5)
    assert_allclose(ours, survival ** np.exp([[0], [50 * peer.params[0]]]), rtol=1e-6)


@pytest.mark.slow
def test_strata_entry_ties_and_offsets_match_statsmodels():
    offset = X[:, 2] ** 2 / 4
    # There a row is at risk at its entry itself.
    peer = sm.PHReg(TIME, X, EVENT, ENTRY + 0.5, CLINIC, offset, "efron").fit()
    model = CoxRegressor(0, ties="efron").fit(X + 1e6, Y, offset=offset, **LATE)
    assert_allclose(model.coef_, peer.params, atol=1e-7)
    summary = model.summary(X + 1e6, Y, offset=offset, **LATE)
    assert_allclose(summary.standard_errors, peer.bse, rtol=1e-6)
    assert_allclose(summary.log_likelihood, peer.llf)


@pytest.mark.slow
def test_weights_repeat_rows_and_the_curves_are_breslows():
    model, rows = CoxRegressor(0.02).fit(X, Y, WEIGHTS, **LATE), np.repeat(np.arange(M), WEIGHTS)
    repeated = CoxRegressor(0.02).fit(X[rows], Y[rows], strata=CLINIC[rows], entry=ENTRY[rows])
    assert_allclose(model.coef_, repeated.coef_, atol=1e-7)
    risks, times = np.exp(X @ model.coef_), np.array([5, 0, 1, 2.5, np.inf])
    jumps = WEIGHTS * EVENT / np.maximum(AT_RISK @ (WEIGHTS * risks), 1e-300)
    hazards = (CLINIC[:, None] == CLINIC) * jumps @ (TIME[:, None] <= times)
    curves = pickle.loads(pickle.dumps(model)).predict_survival(X, times, strata=CLINIC)
    assert_allclose(curves, np.exp(-risks[:, None] * hazards))
    for strata in (None, ["c"] * M):
        with pytest.raises(ValueError, match="strata"):
            model.predict_survival(X, times, strata=strata)


def test_the_score_counts_comparable_pairs():
    model, coarse = CoxRegressor().fit(X, Y), np.round(X)
    risks = model.predict(coarse)
    wins = (1 + np.sign(risks[:, None] - risks)) / 2
    outlived = EVENT[:, None] & ((TIME[:, None] < TIME) | ((TIME[:, None] == TIME) & ~EVENT))
    assert_allclose(model.score(coarse, Y), np.average(wins, weights=outlived))
    pairs = (outlived & AT_RISK) * np.outer(WEIGHTS, WEIGHTS)
    assert_allclose(model.score(coarse, Y, WEIGHTS, **LATE), np.average(wins, weights=pairs))


@pytest.mark.parametrize(
    "y",
    [
        np.rec.fromarrays([EVENT, TIME], names="Status,Days"),
        np.rec.fromarrays([TIME, 1 * EVENT], names="time,event"),
        pd.DataFrame({"event": EVENT, "id": "x", "time": TIME}),
        pd.DataFrame({"event": EVENT, "days": TIME}),
        Y.tolist(),
    ],
)
def test_every_form_of_y_gives_one_fit(y):
    assert_array_equal(CoxRegressor().fit(X, y).coef_, CoxRegressor().fit(X, Y).coef_)


def test_times_alone_are_uncensored_with_a_warning():
    with pytest.warns(UserWarning, match="no column of events") as caught:
        model = CoxRegressor().fit(X, TIME)
    assert_array_equal(model.coef_, CoxRegressor().fit(X, np.c_[TIME, np.ones(M)]).coef_)
    assert caught[0].filename == __file__


@pytest.mark.slow
def test_cross_validation_by_concordance_keeps_to_the_strata():
    model = CoxRegressor("cv", alphas=6, cv=3, scoring=lambda model, X, y: model.score(X, y))
    model.fit(X, Y, **LATE)
    assert not model.coef_path_[0].round(7).any() and model.coef_path_[1].any()
    for losses, (train, test) in zip(model.cv_losses_, KFold(3).split(X), strict=True):
        seen, unseen = ({name: LATE[name][rows] for name in LATE} for rows in (train, test))
        alone = CoxRegressor(model.alphas_[1]).fit(X[train], Y[train], **seen)
        assert_allclose(-losses[1], alone.score(X[test], Y[test], **unseen))


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("y", Y[:, ::-1]),
        ("y", np.c_[Y, ENTRY]),
        ("y", Y * [1, 0]),
        ("y", Y * [np.nan, 1]),
        ("y", np.rec.fromarrays([TIME, TIME], names="a,b")),
        ("entry", TIME),
        ("entry", ENTRY[1:]),
        ("entry", ENTRY * np.nan),
        ("strata", CLINIC[1:]),
        ("strata", [None, *CLINIC[1:]]),
    ],
)
def test_bad_data_are_named(name, value):
    with pytest.raises(ValueError, match=rf"^{name}\b"):
        CoxRegressor().fit(X, **{"y": Y, name: value})
