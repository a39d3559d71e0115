"""The one way in. Each front door reads a `Task`, and hands it to a `compiled` function."""

import functools
from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec, Self, TypeVar

import jax
import numpy as np
from jax import Array

from jaxprox.loop.settings import Settings
from jaxprox.methods.base import Method
from jaxprox.objective.datafit import Datafit
from jaxprox.objective.functions import ModelFit
from jaxprox.objective.problem import Problem
from jaxprox.operators.pairs import gives_complex
from jaxprox.penalties import Penalty
from jaxprox.solve.intake import read_problem
from jaxprox.solve.layout import Layout, read_start, widest_float
from jaxprox.solve.leeway import leeway_for
from jaxprox.solve.options import Options, read_options
from jaxprox.tracing import sharding, varying
from jaxprox.tracing.arrays import is_complex, is_floating
from jaxprox.tracing.closures import Closure
from jaxprox.tracing.compiling import quick_jit
from jaxprox.tracing.pairs import as_complex
from jaxprox.tracing.pytree import Pytree, nodes, static

P = ParamSpec("P")
T = TypeVar("T")

_DEFAULTS = Options()


class Task(Pytree):
    """What to solve, from where and how: checked, in one dtype, and fit to pass into `jit`."""

    problem: Problem
    x: Array
    method: Method
    settings: Settings
    layout: Layout = static()
    multipliers: list[Array] | None = None
    """For each term of a `Split`, if the user has given any to start from."""

    def changed(
        self,
        *,
        f: Datafit | ModelFit | None = None,
        g: Penalty | None = None,
        x: Array | None = None,
    ) -> Self:
        """This task with other numbers in f, g or x."""
        parts = {name: part for name, part in (("f", f), ("g", g)) if part is not None}
        return self._replace(problem=self.problem._replace(**parts), x=self.x if x is None else x)

    def with_default_options(self) -> Self:
        method, settings = read_options(_DEFAULTS, self.x.dtype)
        return self._replace(method=method, settings=settings)


def read_task(
    f: Any, g: Any, x0: Any, args: Any = (), options: Options = _DEFAULTS, beside: Any = ()
) -> Task:
    """Check what the user passed, and trace the functions in it.

    `beside` holds any further arrays that the solves will depend on, such as a path's factors.
    """
    x, layout = read_start(x0)
    problem = read_problem(f, g, args, x, layout, options.has_aux)
    method, settings = read_options(options, x.dtype)
    if varying.inside_shard_map():
        # x differs between devices wherever the problem does, and traces depend on its type.
        axes = varying.axes_of((method, settings, beside)) | _problem_axes(problem)
        if axes - varying.axes_of(x):
            x = varying.along(axes, x)
            problem = read_problem(f, g, args, x, layout, options.has_aux)
    return Task(problem, x, method, settings, layout.without_others())


def _problem_axes(problem: Problem) -> varying.Axes:
    """The mesh axes along which f or g varies. A plain f may sum its data's variation away."""
    parts = (problem.f, problem.g) if problem.is_datafit else problem.g
    loss = problem.loss if problem.is_model_fit else None
    closures = [node for node in nodes(problem) if isinstance(node, Closure)]
    return varying.axes_of((parts, loss)).union(*(closure.output_axes for closure in closures))


def default_start(f: Any, x0: Any) -> Any:
    """`x0`, or if that is None, zeros that fit the `Datafit` f: complex ones if its data are."""
    if x0 is not None:
        return x0
    if not isinstance(f, Datafit):
        raise TypeError("x0 is needed unless f is a Datafit, which knows the shape of x")
    # Python numbers have no width of their own, and follow the arrays beside them.
    fields = [value for node in nodes(f) for value in vars(node).values()]
    data = [*filter(is_floating, jax.tree.leaves(f)), *filter(is_complex, fields)]
    x: Any = np.zeros(
        f.x_shape, widest_float(a for a in data if not getattr(a, "weak_type", False))
    )
    return as_complex(x) if f.loss._has_complex_data or gives_complex(f.A, x) else x


def compiled(function: Callable[Concatenate[Task, P], T]) -> Callable[Concatenate[Task, P], T]:
    """`function(task, *arrays)` under `jit`, at full precision and on any kind of mesh."""

    # On a GPU, float32 matrix products otherwise keep ten bits.
    @jax.default_matmul_precision("highest")
    def precise(task: Task, *arrays: Any) -> T:
        return function(task, *arrays)  # type: ignore[call-arg]

    @functools.wraps(function)
    def run(task: Task, *arrays: Any) -> T:
        return sharding.partitioned_automatically(precise, task, *arrays)

    return quick_jit(run, lambda task, *_: leeway_for(task.problem))
