"""What a method is to its user, and what it is to the outer loop."""

import dataclasses
import functools
from typing import Any, ClassVar, NamedTuple, Protocol, Self, TypeVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxprox.numerics.vectors import ratio
from jaxprox.objective.evaluator import Evaluation
from jaxprox.objective.hidden_descent import Hessian
from jaxprox.objective.metric import Metric
from jaxprox.objective.problem import Point, Problem
from jaxprox.objective.stopping import Stationarity
from jaxprox.objective.work import Work
from jaxprox.penalties import Penalty
from jaxprox.tracing.pytree import OwnState, Pytree

Memory = TypeVar("Memory")


class Method(Pytree):
    """The settings that a user passes as `method=`. `make_stepper` puts them to work."""

    default_max_steps: ClassVar[int] = 1000
    patience: ClassVar[int] = 12
    """The steps without progress that make a stall, at the start of a run."""
    uses_metric: ClassVar[bool] = False
    """Whether its steps need the metric, which is otherwise measured for `tol=None` alone."""
    estimates_points: ClassVar[bool] = False
    """Whether its steps are so cheap that the loop's own tests must go by estimates."""
    centres_columns: ClassVar[bool] = True
    """Whether it works in the variables of `objective/centring.py`."""

    @property
    def uses_prox_jacobian(self) -> bool:
        """Whether its steps need the Jacobian of the prox."""
        return False


class Iterate(NamedTuple):
    """The point that a step starts from, with all that the loop knows of it."""

    point: Point
    stationarity: Stationarity
    metric: Metric | None
    cache: OwnState
    """What the stepper's own `evaluate` has kept."""
    default_rule: bool
    """Whether `tol` is None, so that success needs the search for hidden descent too."""
    steps: Array
    idle_steps: Array
    """The steps since the last progress."""
    active: Array
    """False for a finished problem in a batch, which must drive no inner loop."""

    @property
    def diagonal(self) -> Array:
        """The metric M, for a method that `uses_metric`."""
        assert self.metric is not None
        return self.metric.diagonal

    @property
    def relative_residual(self) -> Array:
        """A number in [0, 1] that falls to zero at a solution, whatever the units."""
        residual = self.stationarity.scaled_residual
        return ratio(residual, residual + self.stationarity.problem_scale, otherwise=1)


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
    cache: OwnState = None
    """The iterate's, if it had one, which the step may have added to."""
    multipliers: Array | None = None

    @classmethod
    def to(cls, x: Array, report: Report = Report(), work: Work = Work()) -> "Step":  # noqa: B008
        """A step with the dtypes that a loop's carry needs."""
        report = Report(*(jnp.asarray(entry, x.dtype) for entry in report))
        return cls(x, report, Work.none().plus(work))


class Stepper(Protocol[Memory]):
    """A method at work on one problem. Stopping, statuses and records are the loop's.

    `init`, `step` and `describe` are all that a method must define. It is a frozen dataclass.
    """

    problem: Problem

    def init(self, x: Array) -> Memory:
        """What the first step starts with: a pytree of arrays, none of them NaN."""

    def step(self, iterate: Any, memory: Memory) -> tuple[Step, Memory]:
        """One step, from what the method's rule has found. For one penalty that is an `Iterate`."""

    def describe(self) -> str:
        """The parts that it runs on, for `progress=True`."""

    @property
    def patience(self) -> int:
        """As `Method.patience`."""
        return Method.patience

    def init_multipliers(self, x: Array) -> Array | None:
        """The first multipliers, for a method that has any."""
        return None

    # A method may save work in reading f, as `Evaluator` describes.

    @property
    def may_estimate(self) -> bool:
        """Whether `evaluate` may give an estimate."""
        return False

    def init_cache(self, x: Array) -> OwnState:
        """What `evaluate` keeps of f's data. Unlike the memory, it never outlives a call."""
        return None

    def evaluate(
        self, x: Array, memory: Memory, cache: OwnState, exactly: Array, active: Array
    ) -> tuple[Evaluation, OwnState]:
        """f at x, and the next cache. With `exactly`, no estimate will do."""
        return Evaluation(self.problem.evaluate(x), True, self.problem.gradient_cost), cache

    def hessian(self, point: Point, metric: Metric, cache: OwnState) -> Hessian:
        """f's Hessian at the point last evaluated. It need only be right on the support."""
        return Hessian(self.problem.hessian(point), self.problem.gradient_cost)

    def has_ended_a_step(self, memory: Memory) -> Array | bool:
        """Whether the last call of `step` counts in `stats.steps`, and towards `max_steps`."""
        return True

    def puts_off(self, memory: Memory) -> Array | bool:
        """Whether a step has wanted a part that the first stage lacks."""
        return False

    # A path solves one problem after another.

    @property
    def extrapolates(self) -> bool:
        """Whether it pays to start beyond the last solution, on the line from the one before."""
        return False

    def with_penalty(self, g: Penalty) -> Self:
        """This stepper for the same f, keeping whatever it has made from f."""
        return dataclasses.replace(self, problem=self.problem._replace(g=g))  # type: ignore[type-var]

    def resume(self, memory: Memory, x: Array) -> Memory:
        """The memory to start the next problem with, after a success. x gives only shapes."""
        return self.init(x)

    def rescaled_multipliers(self, multipliers: Any, factor: Array) -> Array | None:
        """Those of a solution, made fit to start from for a penalty `factor` times as strong."""
        return None


@functools.singledispatch
def make_stepper(method: Method, problem: Problem, x: Array) -> Stepper:
    """`method` with its parts chosen and checked, from shapes and declared properties."""
    raise TypeError(f"method must be an instance from jaxprox.methods, not {method!r}")
