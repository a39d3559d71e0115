"""The default method on a data matrix: its Newton steps, taken on a working set of columns."""

import dataclasses
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxprox.curvature.base import Curvature
from jaxprox.curvature.gram import has_fixed_hessian
from jaxprox.inner.base import Accuracy, InnerSolver
from jaxprox.linalg.vectors import epsilon
from jaxprox.methods.base import Evaluation, Iterate, Step, Stepper
from jaxprox.methods.damped_newton import DampedNewton, NewtonMemory
from jaxprox.methods.matrix_accuracy import NEWTON_ERROR, QUADRATIC_ERROR, aim_step
from jaxprox.objective.hidden_descent import Hessian
from jaxprox.objective.metric import Metric
from jaxprox.objective.problem import Point, Problem
from jaxprox.tracing.pytree import OwnState
from jaxprox.working_set import evaluation
from jaxprox.working_set.columns import Columns, Units
from jaxprox.working_set.solver import Difficulty, Escalating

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
        regularization, complete = (
            memory.newton.damping.regularization,
            self._is_complete(iterate.cache),
        )
        aim = aim_step(iterate, self._model_error, complete, regularization)
        newton = self._newton(iterate.cache, iterate, Accuracy(absolute=aim.error))
        step, newton_memory = newton.step(iterate, memory.newton)
        return step, MatrixMemory(newton_memory, aim.is_last, _is_spread(iterate, newton_memory))

    def _newton(self, cache: OwnState, iterate: Iterate, accuracy: Accuracy) -> DampedNewton:
        inner = self._inner(cache.store, iterate)
        return DampedNewton(self.problem, self.curvature, inner, accuracy=accuracy)

    def _inner(self, store: OwnState, iterate: Iterate) -> Escalating:
        return Escalating(
            self.problem,
            fast=self.columns.fast_options(store, _units(self.problem, iterate)),
            exact=self.columns.exact_option(store),
            matrix_free=self.matrix_free,
        )

    def _is_complete(self, cache: OwnState) -> Array:
        return cache.complete

    @property
    def _model_error(self) -> float:
        is_quadratic = has_fixed_hessian(self.problem) and self.problem.g.convex
        return QUADRATIC_ERROR if is_quadratic else NEWTON_ERROR

    @property
    def may_estimate(self) -> bool:
        return self.columns.stored(self.columns.empty()) is not None

    def init_cache(self, x: Array) -> OwnState:
        return evaluation.empty_cache(self.problem, self.columns, x)

    def evaluate(
        self, x: Array, memory: MatrixMemory, cache: OwnState, exactly: Array, active: Array
    ) -> tuple[Evaluation, OwnState]:
        check = exactly | memory.aimed_at_the_end
        limit = jnp.where(memory.collinear, self.columns.exact_size or len(x), len(x))
        cache, products = evaluation.evaluate(
            self.problem, self.columns, x, cache, check=check, limit=limit, active=active
        )
        point = self.problem.assemble(x, cache.image, cache.gradient)
        return Evaluation(point, cache.is_exact, products), cache

    def hessian(self, point: Point, metric: Metric, cache: OwnState) -> Hessian:
        if (stored := self.columns.stored(cache.store)) is not None:
            return evaluation.hessian_on_support(self.problem, point, stored)
        return super().hessian(point, metric, cache)

    def for_a_path(self) -> Self:
        return dataclasses.replace(self, columns=self.columns.in_finer_sizes())

    @property
    def extrapolates(self) -> bool:
        # With a nonconvex penalty, the start decides which minimum is found.
        return self.problem.g.convex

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
