"""What a curvature model offers to the Newton methods and to the inner solvers."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxprox.numerics.vectors import LinearMap
from jaxprox.objective.metric import Metric
from jaxprox.objective.problem import Point, Problem
from jaxprox.operators import Operator
from jaxprox.tracing.pytree import OwnState, Pytree


class Factors(NamedTuple):
    """B as `A^T diag(weights) A`, for the solvers that work on the side of A's rows."""

    A: Operator
    weights: Array
    loss_gradient: Array
    """f's gradient is `A^T` of this."""


class Model(NamedTuple):
    """The model Hessian B at one point. Costs are in products."""

    product: LinearMap
    product_cost: int
    matrix: Callable[[], Array]
    """Forms B as a matrix."""
    matrix_cost: int
    build_cost: Array | int = 0
    factors: Factors | None = None
    with_operator: Callable[[Operator, Callable[[Array], Array]], "Model"] | None = None
    """For a datafit, the same model on some columns of A, given how to take their rows of x."""
    factor: Array | None = None
    """A square R with `B = R^T R`, if that is known to more digits than B as a matrix."""
    may_be_indefinite: bool = False
    """Whether negative curvature is f's own, and so worth following, and not a sign of rounding."""
    bend: Callable[[Array], tuple[Array, Array]] | None = None
    """For a step, what the predictions' curve along it adds to the loss and to its gradient."""


class Request(NamedTuple):
    """What a Newton method asks of a model."""

    active: Array
    metric: Metric | None
    """If the loop has measured it; it may hold the Hessian already."""
    units: Array | float = 1.0
    """The diagonal that a shift is a multiple of: M, or 1 in the paper's methods."""
    margin: Array | float = 0.0
    """How far above zero a shift should lift the curvature."""
    majorant_weight: Array | float = 0.0
    """From 0, the loss's curvature, to 1, `Loss.majorant`."""


class Curvature(Pytree):
    """A way to build the model Hessian B_k."""

    def check(self, problem: Problem) -> None:
        """Raise a `ValueError` if this model makes no sense for the problem."""

    def is_weighted(self, problem: Problem) -> bool:
        """Whether its models have `factors`."""
        return False

    def init(self, x: Array) -> OwnState:
        """The state carried from step to step: any pytree of arrays, none of them NaN."""
        return None

    def build(
        self, problem: Problem, point: Point, state: OwnState, request: Request
    ) -> tuple[Model, OwnState]:
        """The model at `point`, and the next state."""
        raise NotImplementedError
