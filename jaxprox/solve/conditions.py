"""With one penalty, a solution is a fixed point of `T(x) = prox(x - step * grad f(x), step)`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.numerics import face
from jaxprox.numerics.vectors import dot
from jaxprox.objective.centring import centre_problem, to_solver, to_user, user_gradient
from jaxprox.objective.metric import Metric, hessian_point, measure_metric, prox_step, start_metric
from jaxprox.objective.problem import Problem
from jaxprox.solve.face_system import solve_on_face
from jaxprox.tracing.control import count


class ProxConditions(NamedTuple):
    """The `Conditions` of `derivatives.py`."""

    problem: Problem
    """In the solver's variables, like x."""
    x: Array
    solution: Array
    """In the user's."""
    step: Array
    """Any step gives the same derivative. This one scales the system well."""
    metric: Metric

    @classmethod
    def at(cls, given: Problem, solution: Array) -> "ProxConditions":
        problem = centre_problem(given, solution)
        x = to_solver(problem, solution)
        metric = _metric(*jax.lax.stop_gradient((problem._replace(products_only=True), x)))
        step = prox_step(jax.lax.stop_gradient(problem).penalty, metric.diagonal)
        return cls(problem, x, solution, step, metric)

    def on_the_right_face(self, active: Array) -> tuple["ProxConditions", Array]:
        return self, active

    def fixed_point_map(self, given: Problem) -> Array:
        problem, solution, step = centre_problem(given, self.x), self.solution, self.step
        gradient = problem.evaluate(self.x).gradient
        if problem.centre is not None:
            # A weight of zero on the intercept has a derivative too. It pulls on the user's
            # intercept, which in the solver's variables involves every coefficient.
            pull = (solution - problem.penalty.prox(solution, step)) / step
            on_intercept = jnp.zeros_like(pull).at[-1].set(pull[-1])
            gradient -= user_gradient(problem, on_intercept).at[-1].set(0)
        return problem.penalty.prox(solution - step * gradient, step)

    def tangent(self, change: Array, active: Array) -> Array:
        problem, step, point = self.problem, self.step, self.problem.evaluate(self.x)
        system = face.System.of(
            hessian=problem.hessian(hessian_point(point, self.metric)),
            jacobian=problem.penalty.prox_jacobian(self.x - step * point.gradient, step),
            step=step,
            error=-change / step,
            separable=problem.penalty.separable,
        )
        scaled = solve_on_face(system, step * self.metric.diagonal, active)
        return to_user(problem, system.root * scaled)

    def unpack(self, tangent: Array) -> tuple[Array, None]:
        return tangent, None

    def lagrangian(self, given: Problem) -> Array:
        problem, x = centre_problem(given, self.x), self.x
        gradient = self.problem.evaluate(x).gradient
        # Through the prox, a constraint that moves carries y along against the gradient.
        y = problem.penalty.prox(self.solution - self.step * gradient, self.step)
        smooth = problem.smooth(x, problem.image(x))
        return smooth + problem.penalty.finite_value(y) + dot(gradient, y)


def _metric(problem: Problem, x: Array) -> Metric:
    blank, _ = start_metric(problem, x)
    return measure_metric(problem, problem.evaluate(x), blank, count(), jnp.array(True))[0]
