"""The default method on a data matrix: its Newton steps, taken on a working set of columns."""

import dataclasses
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxprox.curvature.base import Curvature
from jaxprox.curvature.gram import has_fixed_hessian
from jaxprox.inner.base import Accuracy, InnerSolver
from jaxprox.linalg.vectors import epsilon, number_true
from jaxprox.methods.base import Evaluation, Iterate, Step, Stepper
from jaxprox.methods.damped_newton import DampedNewton, NewtonMemory
from jaxprox.methods.matrix_accuracy import NEWTON_ERROR, QUADRATIC_ERROR, aim_step
from jaxprox.objective.hidden_descent import Hessian
from jaxprox.objective.metric import Metric
from jaxprox.objective.problem import Point, Problem
from jaxprox.tracing.pytree import OwnState
from jaxprox.working_set import evaluation
from jaxprox.working_set.columns import Columns, Units
from jaxprox.working_set.screening import support
from jaxprox.working_set.solver import Difficulty, Escalating

# A working set is full if the support takes this share of it: hardly any column could join.
_FULL_SHARE = 0.99


class MatrixMemory(NamedTuple):
    newton: NewtonMemory
    aimed_at_the_end: Array
    """Whether the last step should have met the tolerance, so that an estimate would be wasted."""
    stays_small: Array
    """Whether the working set is held to the size that can be factorised."""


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
        return MatrixMemory(newton.init(x), aimed_at_the_end=no, stays_small=no)

    def step(self, iterate: Iterate, memory: MatrixMemory) -> tuple[Step, MatrixMemory]:
        regularization = memory.newton.damping.regularization
        complete = self.is_complete(iterate.cache)
        aim = aim_step(iterate, self.model_error, complete, regularization)
        newton = self.newton_at(iterate, Accuracy(absolute=aim.error))
        step, newton_memory = newton.step(iterate, memory.newton)
        stays_small = _must_stay_small(iterate, step, newton_memory, self.columns.exact_size or 0)
        return step, MatrixMemory(newton_memory, aim.is_last, stays_small)

    # A subclass with a cache of its own, as `GramNewton` has, redefines what reads the cache.

    def newton_at(self, iterate: Iterate, accuracy: Accuracy) -> DampedNewton:
        """What takes the step from `iterate`."""
        inner = self.inner_at(iterate.cache.store, iterate)
        return DampedNewton(self.problem, self.curvature, inner, accuracy=accuracy)

    def inner_at(self, store: OwnState, iterate: Iterate) -> Escalating:
        """The inner solver, on the columns in `store`."""
        return Escalating(
            self.problem,
            fast=self.columns.fast_options(store, _units(self.problem, iterate)),
            exact=self.columns.exact_option(store),
            matrix_free=self.matrix_free,
        )

    def is_complete(self, cache: OwnState) -> Array:
        """Whether the working set holds every column that wants to move."""
        return cache.complete

    @property
    def model_error(self) -> float:
        """How far the model can be trusted, as `aim_step` takes it."""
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
        limit = jnp.where(memory.stays_small, self.columns.exact_size or len(x), len(x))
        cache, products = evaluation.evaluate(
            self.problem, self.columns, x, cache, check=check, limit=limit, active=active
        )
        point = self.problem.assemble(x, cache.image, cache.gradient)
        return Evaluation(point, cache.is_checked, products), cache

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
        damping = newton.damping._replace(full_steps=jnp.zeros((), x.dtype))
        newton = newton._replace(damping=damping, inner=newton.inner._replace(stuck=no))
        return memory._replace(newton=newton, aimed_at_the_end=no)


def _must_stay_small(iterate: Iterate, step: Step, memory: NewtonMemory, most: int) -> Array:
    """Whether the working set must keep to the `most` columns that can be factorised.

    Regularisation spreads weight over collinear columns, and would draw in ever more of them. The
    support really is larger only if it fills that set, and less regularisation has nothing to give.
    """
    difficulty: Difficulty = memory.inner
    x, regularization = step.x, memory.damping.regularization
    # A step that failed raised the regularisation, and says nothing about the set.
    in_vain = (iterate.idle_steps > 0) & (regularization < step.report.regularization)
    may_shrink = (regularization > epsilon(x)) & ~in_vain
    has_room = number_true(support(x)) < int(_FULL_SHARE * most)
    return (difficulty.collinear & may_shrink) | (difficulty.slow & (may_shrink | has_room))


def _units(problem: Problem, iterate: Iterate) -> Units:
    """In the metric, `A x` and the loss's gradient both have about the problem's scale."""
    curvature = jnp.mean(problem.loss_majorant(iterate.point.image))
    root = jnp.sqrt(jnp.where(curvature > 0, curvature, 1))
    scale = iterate.stationarity.problem_scale
    scale = jnp.where(scale > 0, scale, 1)
    return Units(image=scale / root, slope=scale * root)
