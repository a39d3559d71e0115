"""Cox's loss with late entry, against its definition and statsmodels."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special
from statsmodels.duration.hazard_regression import PHReg

import jaxprox as jp
from jaxprox.losses import Cox

M = 64
rng = np.random.default_rng(0)
TIME = rng.integers(1, 15, M).astype(float)
ENTRY = TIME - rng.integers(1, 10, M)
EVENT, STRATA = rng.random(M) < 0.7, rng.integers(0, 3, M)
WEIGHTS, X = rng.uniform(0.5, 2, M), rng.normal(size=(M, 3))
AT_RISK = (ENTRY[None] < TIME[:, None]) & (TIME[:, None] <= TIME[None])


@jax.jit
def evaluate(loss, u):
    return (
        loss(u),
        loss.gradient(u),
        jax.grad(loss)(u),
        jax.vmap(loss.hessian(u))(jnp.eye(M, dtype=u.dtype)),
    )


def by_definition(u, weights):
    logs = np.where(AT_RISK & (STRATA[None] == STRATA[:, None]), u + np.log(weights), -np.inf)
    shares, events = special.softmax(logs, axis=1), weights * EVENT
    gradient = events @ shares - events
    hessian = np.diag(events @ shares) - shares.T * events @ shares
    return events @ (special.logsumexp(logs, axis=1) - u), gradient, gradient, hessian


@pytest.mark.parametrize(
    "u",
    [X[:, 0], 5 * TIME + X[:, 0], 300 * ENTRY, 1000 * X[:, 0]],
    ids=["plain", "late entrants dwarf the rest", "beyond overflow", "scattered"],
)
def test_it_matches_the_definition(u):
    found = evaluate(Cox(TIME, EVENT, STRATA, entry=ENTRY, weights=WEIGHTS), u)
    for ours, expected in zip(found, by_definition(u, WEIGHTS), strict=True):
        assert_allclose(ours, expected, rtol=1e-10, atol=1e-10)


def test_a_row_of_weight_zero_is_absent():
    weights, absent = WEIGHTS.copy(), np.arange(M) < 4
    weights[absent] = 0
    u = np.r_[np.nan, np.inf, 1e4, 200, X[4:, 0]]
    found = evaluate(Cox(TIME, EVENT, STRATA, entry=ENTRY, weights=weights), u)
    for ours, expected in zip(found, by_definition(X[:, 0], weights + 1e-300), strict=True):
        assert_allclose(ours, expected, atol=1e-10)


@pytest.mark.sampled
@pytest.mark.parametrize(("ties", "strata"), [("efron", STRATA), ("breslow", None)])
def test_it_matches_statsmodels(ties, strata):
    # There a row is at risk at its entry itself, and no time may be negative.
    peer = PHReg(TIME + 10, X, EVENT, entry=ENTRY + 10.5, strata=strata, ties=ties)
    w = np.array([0.5, -1.0, 0.2])
    value, gradient, derived, hessian = evaluate(Cox(TIME, EVENT, strata, ties, ENTRY), X @ w)
    assert_allclose(value, -peer.loglike(w))
    assert_allclose([X.T @ np.asarray(gradient), X.T @ np.asarray(derived)], [-peer.score(w)] * 2)
    assert_allclose(X.T @ np.asarray(hessian) @ X, -peer.hessian(w))


@pytest.mark.slow
def test_cutting_rows_into_intervals_changes_no_fit():
    middle = (ENTRY + TIME) // 2 + 0.25
    loss = Cox(np.r_[middle, TIME], np.r_[0 * EVENT, EVENT], entry=np.r_[ENTRY, middle])
    result = jp.minimize(jp.Datafit(loss, np.r_[X, X]), None, np.zeros(3))
    peer = PHReg(TIME + 10, X, EVENT, entry=ENTRY + 10.5).fit()
    assert result.success
    assert_allclose(result.x, peer.params, atol=1e-7)


@pytest.mark.slow
def test_any_of_the_times_and_strata_may_be_traced():
    given = {"time": TIME, "entry": ENTRY.astype(int), "strata": STRATA}
    for name, values in given.items():

        def value(values, name=name):
            return Cox(event=EVENT, weights=WEIGHTS, **given | {name: values})(X[:, 0])

        assert_allclose(jax.jit(value)(values), by_definition(X[:, 0], WEIGHTS)[0])


@pytest.mark.slow
def test_unix_times_stay_distinct_in_float32():
    with jax.enable_x64(False):
        loss = Cox(TIME + 1.8e9, EVENT, STRATA, entry=ENTRY + 1.8e9, weights=WEIGHTS)
        found = evaluate(loss, (5 * TIME).astype(np.float32))
    for ours, expected in zip(found, by_definition(5 * TIME, WEIGHTS), strict=True):
        assert_allclose(ours, expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("entry", [[0, 2], [0, 3], [0], 0.0, ["a", "b"]])
def test_a_bad_entry_is_named(entry):
    with pytest.raises((TypeError, ValueError), match="entry"):
        Cox([1, 2], [1, 1], entry=entry)


def test_a_missing_entry_gives_nan():
    loss = Cox(TIME, EVENT, STRATA, entry=np.r_[np.nan, ENTRY[1:]], weights=WEIGHTS)
    assert np.isnan(evaluate(loss, X[:, 0])[0])
