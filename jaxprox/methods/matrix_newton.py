"""The default method on a data matrix: its Newton steps, taken on a working set of columns."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.curvature.base import Curvature
from jaxprox.curvature.gram import FixedGram, has_fixed_hessian
from jaxprox.inner.base import Accuracy, InnerSolver
from jaxprox.linalg.vectors import epsilon
from jaxprox.methods.base import Evaluation, Iterate, Step, Stepper
from jaxprox.methods.damped_newton import FIRST_REGULARIZATION, DampedNewton, NewtonMemory
from jaxprox.methods.matrix_accuracy import NEWTON_ERROR, QUADRATIC_ERROR, aim_step
from jaxprox.objective.hidden_descent import Hessian
from jaxprox.objective.metric import Metric
from jaxprox.objective.problem import Point, Problem
from jaxprox.working_set import evaluation
from jaxprox.working_set.columns import Columns, Units
from jaxprox.working_set.evaluation import Cache
from jaxprox.working_set.solver import Difficulty, Escalating

# An exact model needs regularising only against collinear columns. This much costs no extra step.
_FIRST_REGULARIZATION_IF_EXACT = 1e-5
# Curvature this far above the diagonal means that about as many columns are nearly parallel.
_COLLINEAR_CURVATURE = 25


class MatrixMemory(NamedTuple):
    newton: NewtonMemory
    aimed_at_the_end: Array
    """Whether the last step should have met the tolerance, so that an estimate would be wasted."""
    collinear: Array
    """Whether the support is spread over collinear columns, and should shrink again."""


@dataclasses.dataclass(frozen=True)
class MatrixNewton(Stepper[MatrixMemory]):
    """`DampedNewton`, with an inner solver and an evaluation of f that use `columns`."""

    problem: Problem
    curvature: Curvature
    columns: Columns
    matrix_free: InnerSolver | None
    """For when nothing cheaper serves; None if factorising always does."""

    def init(self, x: Array) -> MatrixMemory:
        inner = Escalating(self.problem, fast=[], exact=None, matrix_free=self.matrix_free)
        newton = DampedNewton(self.problem, self.curvature, inner)
        no = jnp.array(False)
        return MatrixMemory(newton.init(x), aimed_at_the_end=no, collinear=no)

    def step(self, iterate: Iterate, memory: MatrixMemory) -> tuple[Step, MatrixMemory]:
        cache: Cache = iterate.cache
        inner = Escalating(
            self.problem,
            fast=self.columns.fast_options(cache.store, _units(self.problem, iterate)),
            exact=self.columns.exact_option(cache.store),
            matrix_free=self.matrix_free,
        )
        regularization = memory.newton.damping.regularization
        aim = aim_step(iterate, self._model_error, cache.complete, regularization)
        first = FIRST_REGULARIZATION if self._model_error else _FIRST_REGULARIZATION_IF_EXACT
        accuracy = Accuracy(absolute=aim.error)
        newton = DampedNewton(self.problem, self.curvature, inner, first, accuracy)
        step, newton_memory = newton.step(iterate, memory.newton)
        return step, MatrixMemory(newton_memory, aim.is_last, _is_spread(iterate, newton_memory))

    @property
    def _model_error(self) -> float:
        if not (has_fixed_hessian(self.problem) and self.problem.g.convex):
            return NEWTON_ERROR
        return 0.0 if isinstance(self.curvature, FixedGram) else QUADRATIC_ERROR

    @property
    def may_estimate(self) -> bool:
        return self.columns.stored(self.columns.empty()) is not None

    def init_cache(self, x: Array) -> Cache:
        return evaluation.empty_cache(self.problem, self.columns, x)

    def evaluate(
        self, x: Array, memory: MatrixMemory, cache: Cache, exactly: Array, active: Array
    ) -> tuple[Evaluation, Cache]:
        check = exactly | memory.aimed_at_the_end
        limit = jnp.where(memory.collinear, self.columns.exact_size or len(x), len(x))
        cache, products = evaluation.evaluate(
            self.problem, self.columns, x, cache, check=check, limit=limit, active=active
        )
        point = self.problem.assemble(x, cache.image, cache.gradient)
        return Evaluation(point, cache.is_exact, products), cache

    def hessian(self, point: Point, metric: Metric, cache: Cache) -> Hessian:
        if isinstance(self.curvature, FixedGram):
            return self.curvature.careful_hessian(self.problem, point, metric.diagonal)
        if (stored := self.columns.stored(cache.store)) is not None:
            return evaluation.hessian_on_support(self.problem, point, stored)
        return super().hessian(point, metric, cache)

    @property
    def extrapolates(self) -> bool:
        # With a Gram matrix, iterations cost far less than evaluating f at one more point. And
        # with a nonconvex penalty, the start decides which minimum is found.
        return self.problem.g.convex and not isinstance(self.curvature, FixedGram)

    def resume(self, memory: MatrixMemory, x: Array) -> MatrixMemory:
        # One hard problem should not bar the cheap iterations from the rest of a path.
        no, newton = jnp.array(False), memory.newton
        newton = newton._replace(inner=newton.inner._replace(stuck=no))
        return memory._replace(newton=newton, aimed_at_the_end=no)


def _is_spread(iterate: Iterate, memory: NewtonMemory) -> Array:
    """Regularisation spreads weight over collinear columns, and would draw in ever more of them.

    While it lasts, the working set must stay small enough to factorise. If that ends all progress,
    the support really is larger.
    """
    difficulty: Difficulty = memory.inner
    collinear = difficulty.slow | (difficulty.lipschitz > _COLLINEAR_CURVATURE)
    regularized = memory.damping.regularization > epsilon(iterate.point.x)
    return collinear & regularized & (iterate.idle_steps == 0)


def _units(problem: Problem, iterate: Iterate) -> Units:
    """In the metric, `A x` and the loss's gradient both have about the problem's scale."""
    curvature = jnp.mean(problem.loss_majorant(iterate.point.image))
    root = jnp.sqrt(jnp.where(curvature > 0, curvature, 1))
    scale = iterate.stationarity.problem_scale
    scale = jnp.where(scale > 0, scale, 1)
    return Units(image=scale / root, slope=scale * root)
