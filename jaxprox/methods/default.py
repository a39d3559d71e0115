"""The default method: Algorithm 1 in the metric M, with a regularisation that sets itself.

There is one step for every problem. `choices.py` has the table of the parts that it runs on.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.curvature.base import Request
from jaxprox.inner.base import Accuracy, Subproblem
from jaxprox.methods import damping as damping_rule
from jaxprox.methods.accuracy import aim_step, is_slow_quadratic, ran_long_on_one_face
from jaxprox.methods.base import Iterate, Method, Report, Step, Stepper, make_stepper
from jaxprox.methods.choices import Parts, choose_parts, suits_splitting, suits_working_set
from jaxprox.methods.line_search import line_search, solve_for_arc
from jaxprox.methods.newton import Newton
from jaxprox.methods.secant_steps import follow_with_secant_steps
from jaxprox.methods.splitting import SplittingThenNewton
from jaxprox.numerics.vectors import norm
from jaxprox.objective.evaluator import Evaluation, Outlook
from jaxprox.objective.hidden_descent import Hessian
from jaxprox.objective.metric import Metric
from jaxprox.objective.problem import Point, Problem
from jaxprox.tracing.control import count
from jaxprox.tracing.pytree import OwnState


class ProxNewton(Newton):
    """The default: proximal Newton with nothing to tune.

    It regularises with a multiple of the Hessian's diagonal, so that units do not matter. The
    multiple falls after a full step whose subproblem was cheap, and rises after a shortened one.
    The curvature model and the inner solver follow from the problem's shape and declared
    properties, unless `curvature=` or `inner=` is given.
    """

    uses_metric: ClassVar[bool] = True


class NewtonMemory(NamedTuple):
    """What one step leaves for the next. A field is None where no part reads it."""

    damping: damping_rule.Damping
    curvature: OwnState
    inner: OwnState
    outlook: Outlook | None
    earlier_metric: damping_rule.EarlierMetric | None
    cg_ran_long: Array | None
    secant_budget: Array | None
    """The gradients for the next run of secant steps; zero while Newton's steps do better."""


@dataclasses.dataclass(frozen=True)
class NewtonStepper(Stepper[NewtonMemory]):
    problem: Problem
    parts: Parts

    def step(self, iterate: Iterate, memory: NewtonMemory) -> tuple[Step, NewtonMemory]:
        problem, parts, point = self.problem, self.parts, iterate.point

        # 1. Choose the columns, the regularisation mu, its metric M, and how accurately to solve.
        scale = iterate.stationarity.problem_scale
        columns, cache = parts.evaluator.columns(problem, point, scale, iterate.cache)
        exactly = in_one_go = is_slow_quadratic(iterate, memory.cg_ran_long)
        if parts.is_quadratic:
            exactly = parts.inner.ignores_conditioning(memory.inner, columns)
            # While columns are missing, damping spreads x over more of them and so finds the rest.
            in_one_go = exactly & parts.evaluator.is_complete(cache) & memory.damping.was_easy
        damping = damping_rule.at(iterate, memory.damping, parts.forcing_factor, in_one_go)
        metric, earlier_metric = damping_rule.metric_at(iterate, memory.earlier_metric)
        aim = aim_step(iterate, parts, memory.damping.regularization, exactly)

        # 2. Build the model Hessian B.
        request = Request(iterate.active, iterate.metric, metric, 0.0, damping.majorant_weight)
        model, curvature = parts.curvature.build(problem, point, memory.curvature, request)

        # 3. Minimise g plus the quadratic whose Hessian is B + mu M.
        subproblem = Subproblem(
            x=point.x,
            gradient=point.gradient,
            penalty=problem.penalty,
            model=model,
            metric=metric,
            regularization=damping.regularization,
            accuracy=Accuracy(absolute=aim.error),
            columns=columns,
            stalling=iterate.idle_steps >= self.patience // 2,
        )
        arc = solve_for_arc(problem, parts.inner, iterate, subproblem, memory.inner)
        solution = arc.solution

        # 4. Search along the way to that minimiser.
        size, x, products = line_search(problem, parts, iterate, arc)
        report = Report(
            size, norm(solution.y - point.x), solution.error_norm, damping.regularization
        )
        step = Step.to(x, report, solution.work.plus_products(model.build_cost + products))

        # 5. Where Newton's steps go badly, follow each with a run of secant steps.
        length = memory.secant_budget
        if length is not None:
            step, length = follow_with_secant_steps(
                problem, iterate, subproblem, solution, step, length
            )

        # 6. Adapt the regularisation to how the step went.
        adapted = damping_rule.adapt(damping, problem, iterate, solution, size)
        outlook = Outlook(aim.is_last, damping_rule.can_fall(iterate, damping, adapted))
        return step._replace(cache=cache), NewtonMemory(
            damping=adapted,
            curvature=curvature,
            inner=arc.inner,
            outlook=outlook if self.may_estimate else None,
            earlier_metric=earlier_metric,
            cg_ran_long=None if memory.cg_ran_long is None else ran_long_on_one_face(solution),
            secant_budget=length,
        )

    def init(self, x: Array) -> NewtonMemory:
        parts, no, zeros = self.parts, jnp.array(False), jnp.zeros_like(x)
        return NewtonMemory(
            damping=damping_rule.first(x),
            curvature=parts.curvature.init(x),
            inner=parts.inner.init(self.problem, x),
            outlook=Outlook(no, no) if self.may_estimate else None,
            earlier_metric=damping_rule.EarlierMetric(zeros, zeros)
            if parts.remembers_metric
            else None,
            cg_ran_long=no if parts.watches_cg else None,
            secant_budget=count() if parts.secant_steps else None,
        )

    def describe(self) -> str:
        return self.parts.describe()

    # f is read through the evaluator.

    @property
    def may_estimate(self) -> bool:
        return self.parts.evaluator.may_estimate

    def init_cache(self, x: Array) -> OwnState:
        return self.parts.evaluator.empty_cache(self.problem, x)

    def evaluate(
        self, x: Array, memory: NewtonMemory, cache: OwnState, exactly: Array, active: Array
    ) -> tuple[Evaluation, OwnState]:
        outlook = memory.outlook
        if outlook is not None:
            outlook = outlook._replace(is_last=exactly | outlook.is_last, inner=memory.inner)
        return self.parts.evaluator.evaluate(self.problem, x, cache, outlook, active)

    def hessian(self, point: Point, metric: Metric, cache: OwnState) -> Hessian:
        return self.parts.evaluator.hessian(self.problem, point, metric, cache)

    def puts_off(self, memory: NewtonMemory) -> Array | bool:
        return self.parts.inner.puts_off(memory.inner)

    # On a data matrix, a path's solves build on each other.

    @property
    def extrapolates(self) -> bool:
        # With a nonconvex penalty, the start decides which minimum is found.
        return self.parts.on_a_matrix and self.problem.g.convex

    def resume(self, memory: NewtonMemory, x: Array) -> NewtonMemory:
        if not self.parts.on_a_matrix:
            return self.init(x)
        if memory.outlook is not None:
            memory = memory._replace(outlook=memory.outlook._replace(is_last=jnp.array(False)))
        return memory._replace(
            damping=memory.damping._replace(full_steps=jnp.zeros((), x.dtype)),
            inner=self.parts.inner.resume(memory.inner),
        )


def is_untouched_default(method: Method) -> bool:
    """Whether this is the default method, with none of its parts given."""
    return isinstance(method, ProxNewton) and method.curvature is None and method.inner is None


def uses_working_set(method: Method, problem: Problem, x: Array) -> bool:
    """Whether a solve would keep copies of some of A's columns."""
    return is_untouched_default(method) and suits_working_set(problem, x)


@make_stepper.register
def _(method: ProxNewton, problem: Problem, x: Array) -> Stepper:
    parts = choose_parts(problem, x, method.curvature, method.inner)
    newton = NewtonStepper(problem, parts)
    if is_untouched_default(method) and not parts.on_a_matrix and suits_splitting(problem, x):
        return SplittingThenNewton(problem, newton)
    return newton
