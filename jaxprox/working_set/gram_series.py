"""Reading tall least squares by its Gram matrix, which stands in for most products with A."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.curvature.gram import FixedGram
from jaxprox.numerics.vectors import dot, sums
from jaxprox.objective.evaluator import Evaluation, Evaluator, Outlook, ValueOnLine
from jaxprox.objective.hidden_descent import Hessian
from jaxprox.objective.metric import Metric
from jaxprox.objective.problem import Point, Problem
from jaxprox.tracing.control import count, when
from jaxprox.working_set.columns import Offer, Submatrix
from jaxprox.working_set.direct import COST_PER_ENTRY, on_all_columns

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
class GramSeries(Evaluator):
    """A quadratic is its own Taylor series, so the Gram matrix gives f and its gradient anywhere.

    The rounding of that series grows with the distance from the anchor. While the distance, column
    by column, is within the size of the residual, it is no more than a product with A would commit.
    Beyond that, x becomes the anchor.
    """

    curvature: FixedGram
    factorise: bool

    name = "a Gram matrix"

    def empty_cache(self, problem: Problem, x: Array) -> Anchor:
        return Anchor(x, problem.zero_image(x), -jnp.ones((), x.dtype), jnp.zeros_like(x))

    def evaluate(
        self, problem: Problem, x: Array, cache: Anchor, outlook: Outlook | None, active: Array
    ) -> tuple[Evaluation, Anchor]:
        change = x - cache.x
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
        smooth = value + _concave_value(problem, x)
        # The image is the anchor's. With a fixed curvature, only its size is ever read.
        point = Point(
            x=x,
            smooth=smooth,
            fun=smooth + problem.penalty.finite_value(x),
            gradient=problem.with_concave_slope(x, gradient),
            image=anchor.image,
        )
        return Evaluation(point, True, count(far) * problem.gradient_cost), anchor

    def columns(
        self, problem: Problem, point: Point, scale: Array, cache: Anchor
    ) -> tuple[Offer, Anchor]:
        product = COST_PER_ENTRY * len(point.x) * point.x.size
        direct = on_all_columns(problem, point.x, 0, product) if self.factorise else None
        return Offer([Submatrix()], direct), cache

    def along(
        self, problem: Problem, point: Point, direction: Array, image: Array | None, cache: Anchor
    ) -> tuple[ValueOnLine, Array]:
        x = point.x
        curvature, products = self.curvature.along(problem, direction)
        slope = dot(point.gradient - problem.with_concave_slope(x, jnp.zeros_like(x)), direction)
        start = point.smooth - _concave_value(problem, x)

        def value(size: Array, end: Array) -> Array:
            datafit = start + size * (slope + size * curvature / 2)
            return datafit + _concave_value(problem, end) + problem.penalty.finite_value(end)

        return value, products

    def hessian(self, problem: Problem, point: Point, metric: Metric, cache: Anchor) -> Hessian:
        return self.curvature.careful_hessian(problem, point)


def _concave_value(problem: Problem, x: Array) -> Array | float:
    return 0.0 if problem.g.convex else problem.g.concave_part(x).astype(x.dtype)
