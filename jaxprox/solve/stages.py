"""A plain call first compiles only what most problems need, and the whole solver if one wants more.

The first stage leaves out a dense working set's factorising and matrix-free solvers, the search for
a feasible point by interior steps and, where `lam` is a scalar, the test for a tail. Where one of
those is wanted, it ends as `PUT_OFF`. The whole solver then starts again from x0: most runs are
far quicker than a compilation, and the result is then that of one unbroken solve.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np

from jaxprox.lagrangian.terms import Split
from jaxprox.loop.state import PUT_OFF
from jaxprox.methods.default import uses_working_set
from jaxprox.solve.entry import Task
from jaxprox.tracing.arrays import is_staging, is_traced
from jaxprox.tracing.compiling import signature_of
from jaxprox.tracing.recent import Recent

Solve = TypeVar("Solve", bound=Callable)

# The latest kinds of call that have wanted the whole solver. They go straight to it from then on.
_put_off = Recent[bool](capacity=64)


def in_two_stages(statuses: Callable[[Any], Any]) -> Callable[[Solve], Solve]:
    """Decorate a `compiled` function, whose solves ended with the `statuses` of its output."""

    def decorate(solve: Callable) -> Callable:
        @functools.wraps(solve)
        def run(task: Task, *arrays: Any) -> Any:
            if not _has_a_second_stage(task) or is_staging() or is_traced((task, arrays)):
                return solve(task, *arrays)
            key = signature_of(solve, task, *arrays)
            if not _put_off.get(key):
                found = solve(
                    task._replace(problem=task.problem._replace(first_stage=True)), *arrays
                )
                if not any(
                    PUT_OFF in np.asarray(each) for each in jax.tree.leaves(statuses(found))
                ):
                    return found
                _put_off.put(key, True, size=1)
            return solve(task, *arrays)

        return run

    return cast(Callable[[Solve], Solve], decorate)


def _has_a_second_stage(task: Task) -> bool:
    problem = task.problem
    # A second start would show its progress again, and an unfinished result may hold NaN.
    if task.settings.progress or jax.debug_nans.value or jax.debug_infs.value:
        return False
    if problem.has_kinked_loss:
        return True
    if isinstance(problem.g, Split):
        return problem.g.structure.interior_at_once
    if task.settings.tol is None and problem.seldom_has_tails:
        return True
    return problem.has_columns and uses_working_set(task.method, problem, task.x)
