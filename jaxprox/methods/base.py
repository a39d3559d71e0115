"""What a method is to its user, and what it is to the outer loop."""

import functools
from typing import ClassVar, NamedTuple, Protocol, TypeVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxprox.objective.metric import Metric
from jaxprox.objective.problem import Point, Problem
from jaxprox.objective.stopping import Stationarity
from jaxprox.objective.work import Work
from jaxprox.tracing.pytree import Pytree

Memory = TypeVar("Memory")


class Method(Pytree):
    """The settings that a user passes as `method=`. `make_stepper` puts them to work."""

    default_max_steps: ClassVar[int] = 1000
    patience: ClassVar[int] = 12
    """The steps without progress that make a stall, at the start of a run."""
    uses_metric: ClassVar[bool] = False
    """Whether its steps need the metric, which is otherwise measured for `tol=None` alone."""
    estimates_points: ClassVar[bool] = False
    """Whether the loop always sees estimates of its points, until they could end the run."""


class Iterate(NamedTuple):
    """The point that a step starts from, with all that the loop knows of it."""

    point: Point
    stationarity: Stationarity
    metric: Metric | None
    idle_steps: Array
    """The steps since the last progress."""
    active: Array
    """False for a finished problem in a batch, which must drive no inner loop."""

    @property
    def diagonal(self) -> Array:
        """The metric M, for a method that `uses_metric`."""
        assert self.metric is not None
        return self.metric.diagonal


class Report(NamedTuple):
    """A step's entries in `History`; NaN where a method has no such thing."""

    step_size: ArrayLike = jnp.nan
    direction_norm: ArrayLike = jnp.nan
    error_norm: ArrayLike = jnp.nan
    regularization: ArrayLike = jnp.nan


class Step(NamedTuple):
    """Where a step ends, and what it took."""

    x: Array
    report: Report
    work: Work

    @classmethod
    def to(cls, x: Array, report: Report = Report(), work: Work = Work()) -> "Step":  # noqa: B008
        """A step with the dtypes that a loop's carry needs."""
        report = Report(*(jnp.asarray(entry, x.dtype) for entry in report))
        return cls(x, report, Work.none().plus(work))


class Stepper(Protocol[Memory]):
    """A method at work on one problem. Stopping, statuses and records are the loop's."""

    @property
    def patience(self) -> int:
        """As `Method.patience`."""
        return Method.patience

    def init(self, x: Array) -> Memory:
        """What the first step starts with: a pytree of arrays, none of them NaN."""

    def step(self, iterate: Iterate, memory: Memory) -> tuple[Step, Memory]:
        """One step."""

    def estimate(self, memory: Memory) -> Point | None:
        """The last step's end, with an approximate gradient; None to have the loop evaluate it."""
        return None


@functools.singledispatch
def make_stepper(method: Method, problem: Problem, x: Array) -> Stepper:
    """`method` with its parts chosen and checked, from shapes and declared properties."""
    raise TypeError(f"method must be an instance from jaxprox.methods, not {method!r}")
