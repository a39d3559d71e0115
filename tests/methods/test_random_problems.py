"""Seeded random losses, penalties, shapes, scales and dtypes: success is true, and usual."""

import pytest

import jaxprox as jp
from benchmarks.random_problems import Kind, draw, kinds
from benchmarks.reliability import check


@pytest.mark.sampled
@pytest.mark.optimized
@pytest.mark.parametrize(
    "kind",
    kinds(7, seed=1) + kinds(3, seed=1, is_complex=True),
    ids=lambda kind: "-".join(map(str, kind)),
)
def test_no_false_success(kind):
    outcomes = [check(kind, seed) for seed in range(8)]
    assert not any(outcome.false_success for outcome in outcomes)
    assert all(o.status == jp.Status.CONVERGED for o in outcomes if o.well_posed)


@pytest.mark.sampled
@pytest.mark.parametrize("loss", ["poisson", "logistic"])
@pytest.mark.parametrize("penalty", ["none", "non_negative", "l1", "box"])
def test_an_empty_level_has_a_minimum_only_if_the_penalty_holds_it(loss, penalty):
    kind = Kind(loss, penalty, (30, 4), "float64", False, empty_level=True)
    expected = jp.Status.CONVERGED if penalty in ("l1", "box") else jp.Status.UNBOUNDED
    outcomes = [check(kind, seed) for seed in range(8)]
    assert all(o.status == expected and not o.false_success for o in outcomes)


@pytest.mark.slow
def test_groups_of_very_uneven_sparse_columns_take_few_products():
    problem = draw(Kind("poisson", "group", (400, 100), "float32", True), 564)
    result = jp.minimize(*problem.parts(), max_steps=100)
    assert result.stats.products < 30_000 and problem.shortfall(result.x) < 1e-4


@pytest.mark.slow
def test_tiny_units_on_a_sparse_working_set_in_float32():
    outcome = check(Kind("huber", "box", (50, 300), "float32", True), 78539)
    assert outcome.status == jp.Status.CONVERGED and not outcome.false_success


@pytest.mark.slow
def test_a_barely_active_ball_on_a_wide_matrix_in_float32():
    kind = Kind("squared", "ball", (50, 300), "float32", False)
    for seed in (7210, 7231, 7251):
        outcome = check(kind, seed)
        assert outcome.status == jp.Status.CONVERGED and not outcome.false_success


@pytest.mark.slow
def test_a_flat_tail_on_a_wide_matrix_is_not_crawled_along():
    outcome = check(Kind("poisson", "box", (50, 300), "float64", True), 100053)
    assert outcome.status == jp.Status.CONVERGED and not outcome.false_success
