"""The default method on tall least squares, where one Gram matrix stands in for most of A."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.curvature.gram import FixedGram
from jaxprox.inner.base import Accuracy
from jaxprox.linalg.vectors import dot, sums
from jaxprox.methods.base import Evaluation, Iterate
from jaxprox.methods.damped_newton import FIRST_REGULARIZATION, DampedNewton
from jaxprox.methods.matrix_accuracy import NEWTON_ERROR
from jaxprox.methods.matrix_newton import MatrixMemory, MatrixNewton
from jaxprox.objective.hidden_descent import Hessian
from jaxprox.objective.metric import Metric
from jaxprox.objective.problem import Point
from jaxprox.tracing.control import count, when

# An exact model needs regularising only against collinear columns. This much costs no extra step.
_FIRST_REGULARIZATION_IF_EXACT = 1e-5
# A value found by subtraction from one this many times larger has lost two bits, and no more.
_MOST_FALL = 4


class Anchor(NamedTuple):
    """The datafit at the last x where it was evaluated by A itself."""

    x: Array
    image: Array
    value: Array
    """Negative before the first."""
    gradient: Array


@dataclasses.dataclass(frozen=True)
class GramNewton(MatrixNewton):
    """A quadratic is its own Taylor series, so the Gram matrix gives f and its gradient anywhere.

    The rounding of that series grows with the distance from the anchor. While the distance, column
    by column, is within the size of the residual, it is no more than a product with A would commit.
    Beyond that, x becomes the anchor.
    """

    curvature: FixedGram

    def init_cache(self, x: Array) -> Anchor:
        return Anchor(x, self.problem.zero_image(x), -jnp.ones((), x.dtype), jnp.zeros_like(x))

    def evaluate(
        self, x: Array, memory: MatrixMemory, cache: Anchor, exactly: Array, active: Array
    ) -> tuple[Evaluation, Anchor]:
        problem, change = self.problem, x - cache.x
        rise = self.curvature.gram @ change
        gain, distance_squared = sums(
            (cache.gradient + rise / 2) * change, self.curvature.diagonal_like(x) * change * change
        )
        value = cache.value + gain
        near = (distance_squared <= 2 * value) & (cache.value <= _MOST_FALL * value)
        far = active & ~(near & (cache.value >= 0))

        def move_anchor(_: Anchor) -> Anchor:
            image = problem.image(x)
            gradient = problem.A.rmatvec(problem.loss.gradient(image))
            return Anchor(x, image, problem.loss(image).astype(x.dtype), gradient)

        anchor = when(far, move_anchor, cache)
        value = jnp.where(far, anchor.value, value)
        gradient = anchor.gradient + jnp.where(far, 0, rise)
        smooth = value + self._concave_value(x)
        # The image is the anchor's. With a fixed curvature, only its size is ever read.
        point = Point(
            x=x,
            smooth=smooth,
            fun=smooth + problem.penalty.finite_value(x),
            gradient=problem.with_concave_slope(x, gradient),
            image=anchor.image,
        )
        return Evaluation(point, jnp.array(True), count(far) * problem.gradient_cost), anchor

    def newton_at(self, iterate: Iterate, accuracy: Accuracy) -> DampedNewton:
        inner = self.inner_at(None, iterate)._replace(gives_image=False)
        first = FIRST_REGULARIZATION if self.model_error else _FIRST_REGULARIZATION_IF_EXACT
        return DampedNewton(self.problem, self.curvature, inner, first, accuracy, self._along)

    def is_complete(self, cache: Anchor) -> Array:
        return jnp.array(True)

    @property
    def model_error(self) -> float:
        return 0.0 if self.problem.g.convex else NEWTON_ERROR

    def _along(self, point: Point, direction: Array) -> tuple[Callable[[Array], Array], Array]:
        """f + g as a function of the step size, and the products spent."""
        problem, x = self.problem, point.x
        curvature, products = self.curvature.along(problem, direction)
        slope = dot(point.gradient - problem.with_concave_slope(x, jnp.zeros_like(x)), direction)
        start = point.smooth - self._concave_value(x)

        def objective(size: Array) -> Array:
            end = x + size * direction
            datafit = start + size * (slope + size * curvature / 2)
            return datafit + self._concave_value(end) + problem.penalty.finite_value(end)

        return objective, products

    def _concave_value(self, x: Array) -> Array | float:
        return 0.0 if self.problem.g.convex else self.problem.g.concave_part(x).astype(x.dtype)

    def hessian(self, point: Point, metric: Metric, cache: Anchor) -> Hessian:
        return self.curvature.careful_hessian(self.problem, point)
