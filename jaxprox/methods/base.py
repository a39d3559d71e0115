"""What every method offers to the outer loop."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.inner.base import Work
from jaxprox.objective.problem import Point, Problem
from jaxprox.objective.stopping import Gauge
from jaxprox.tracing.pytree import Pytree


class Situation(NamedTuple):
    """Where a step starts."""

    problem: Problem
    point: Point
    gauge: Gauge
    idle: Array
    """The steps since the last progress."""
    active: Array
    """False for a finished problem in a batch, which must drive no inner loop."""


class Report(NamedTuple):
    """A step's entries in `History`."""

    step_size: Any = jnp.nan
    direction_norm: Any = jnp.nan
    error_norm: Any = jnp.nan
    regularization: Any = jnp.nan


class Move(NamedTuple):
    """The outcome of a step."""

    x: Array
    state: Any
    report: Report
    work: Work


def make_move(x: Array, state: Any, report: Report, work: Work) -> Move:
    """A `Move` with the dtypes that a loop's carry needs."""
    report = Report(*(jnp.asarray(entry, x.dtype) for entry in report))
    return Move(x, state, report, work.plus(Work()))


class Method(Pytree):
    """A way to step. Stopping, statuses and records are the outer loop's."""

    default_max_steps: ClassVar[int] = 1000
    patience: ClassVar[int] = 12
    """The steps without progress that make a stall, at the start of a run."""
    uses_metric: ClassVar[bool] = False
    estimates_points: ClassVar[bool] = False

    def _resolve(self, problem: Problem, x: Array) -> "Method":
        """This method with its parts chosen and checked, from shapes and declared properties."""
        return self

    def _init(self, problem: Problem, x: Array) -> Any:
        """The state before the first step."""
        raise NotImplementedError

    def _estimate(self, state: Any) -> Point:
        """If `estimates_points`, the last step's end with an approximate gradient."""
        raise NotImplementedError

    def _step(self, situation: Situation, state: Any) -> Move:
        """One step."""
        raise NotImplementedError
