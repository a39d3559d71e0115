"""A seeded sample of the constrained reliability benchmark, judged by Clarabel."""

import functools

import jax
import numpy as np
import pytest

from benchmarks.constrained.judging import Reference
from benchmarks.constrained.random_problems import FAMILIES, Kind, draw, solve
from benchmarks.constrained.reliability import check_kind, judge
from jaxprox import Status

KINDS = [Kind(family, 8, dtype) for family in FAMILIES for dtype in ("float32", "float64")]
KINDS += [Kind("linear", 17, "float32", batched=True)]


@pytest.mark.sampled
@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: "-".join(map(str, kind)))
def test_no_verdict_is_false_and_most_problems_get_one(kind):
    outcomes = check_kind(kind, range(64))
    assert [each for each in outcomes if each.false] == []
    decided = np.mean([each.status == each.due for each in outcomes])
    assert decided >= (0.98 if kind.dtype == "float64" else 0.9)


def test_the_judge_sees_wrong_points_and_wrong_statuses():
    kind = Kind("linear", 8, "float64")
    seed = next(seed for seed in range(20) if draw(kind, seed)[1] == "feasible")
    data = draw(kind, seed)[0]
    solution = Reference(kind, data).solve()[1]
    # The shift is feasible, so a step towards it spoils the objective alone.
    worse = solution + 1e-4 * (data.shift - solution)
    assert judge(kind, seed, Status.CONVERGED, worse).false
    assert judge(kind, seed, Status.INFEASIBLE, solution).false
    assert not judge(kind, seed, Status.STALLED, worse).false


@pytest.mark.slow
def test_a_larger_unbounded_program_is_named_in_a_few_rounds():
    kind = Kind("quadratic", 129, "float64")
    solve_one = jax.jit(functools.partial(solve, kind.family))
    for seed in (270101038, 270101056):
        data, plant = draw(kind, seed)
        result = solve_one(data)
        assert plant == "unbounded" and result.status == Status.UNBOUNDED
        assert result.stats.steps < 20
