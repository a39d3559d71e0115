"""What a curvature model offers to the outer loop and to the inner solvers."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from jaxprox.linalg.vectors import LinearMap
from jaxprox.objective.problem import Point, Problem
from jaxprox.tracing.pytree import Pytree


class Model(NamedTuple):
    """The model Hessian B at one point."""

    product: LinearMap
    cost: int
    """The products in one call of `product`."""
    matrix: Callable[[], tuple[Array, int]]
    """B as a matrix, and the products spent on it."""
    operator: Any = None
    weights: Any = None
    """Where B is `A^T diag(weights) A`, `operator` is A."""
    restricted: Any = None
    """Where A is a dense matrix, a function from indices to the model on those coordinates."""


class Request(NamedTuple):
    """What the step rule asks of a model."""

    metric: Any
    """The coordinates' units: 1 in the paper's methods."""
    hessian: Any
    """The Hessian, if it has been formed already."""
    margin: Any
    """How far above zero a shift should lift the curvature."""
    caution: Any
    """From 0, the true curvature, to 1, a safe overestimate."""
    active: Array


class Curvature(Pytree):
    """A way to build the model Hessian B_k."""

    def check(self, problem: Problem) -> None:
        """Raise a `ValueError` if this model makes no sense for the problem."""

    def is_weighted(self, problem: Problem) -> bool:
        """Whether B is `A^T D A` with a diagonal D, as the dual solver needs."""
        return False

    def init(self, x: Array) -> Any:
        """The state carried from step to step."""
        return None

    def build(
        self, problem: Problem, point: Point, state: Any, request: Request
    ) -> tuple[Model, Any, Any]:
        """The model at `point`, the next state, and the products spent."""
        raise NotImplementedError
