"""The multipliers of every term of g, which say which rows are active and how hard they push."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxprox.lagrangian.terms import Chain, Split
from jaxprox.solve.entry import Task
from jaxprox.solve.minimizing import solve
from jaxprox.solve.sums import read_multipliers
from jaxprox.tracing import polynomials
from jaxprox.tracing.closures import Closure


def with_multipliers(task: Task, given: Any) -> Task:
    """`task` with the user's multipliers. Any that are lacking come from a solve that starts at x.

    They are NaN if that solve fails.
    """
    g = task.problem.g
    if given is not None:
        task = task._replace(multipliers=read_multipliers(g, given, task.x))
    if not isinstance(g, Split) or (given is not None and all(g.listed)):
        return task
    for name, chain in zip(g.listed, g.maps, strict=True):
        if given is None and not _is_affine(chain):
            raise ValueError(
                f"{name or g.description} is nonlinear, so summarize needs its multipliers: pass "
                "multipliers=result.multipliers"
            )
    # A result holds the multipliers of the terms that have a name.
    named = g._replace(listed=tuple(name or "a term" for name in g.listed))
    result = solve(task.changed(g=named))
    found = jax.tree.map(lambda y: jnp.where(result.success, y, jnp.nan), result.multipliers)
    return task._replace(multipliers=list(found))


def _is_affine(chain: Chain) -> bool:
    return all(polynomials.degree(c.jaxpr) <= 1 for c in chain if isinstance(c, Closure))
