"""What the rounds carry, and which kinds of round a problem gets."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.lagrangian.budget import Budget
from jaxprox.lagrangian.dense_opening import DenseOpening
from jaxprox.lagrangian.diagnosis import (
    Symptoms,
)
from jaxprox.lagrangian.feasibility import Search
from jaxprox.lagrangian.fourier_opening import FourierOpening
from jaxprox.lagrangian.gradient_opening import GradientOpening
from jaxprox.lagrangian.newton import FACTORISED_SIZE
from jaxprox.lagrangian.opening import Opening, Scheme
from jaxprox.lagrangian.scales import Past
from jaxprox.lagrangian.schedule import Schedule
from jaxprox.lagrangian.terms import Split, take_terms
from jaxprox.lagrangian.verdict import (
    Progress,
    start_progress,
)
from jaxprox.loop import history
from jaxprox.loop.settings import Settings
from jaxprox.objective.metric import DENSE_HESSIAN_SIZE, Metric, start_metric
from jaxprox.objective.problem import Problem
from jaxprox.objective.work import Work
from jaxprox.result import Status
from jaxprox.tracing.control import count


class RoundState(NamedTuple):
    schedule: Schedule
    interior_left: Array
    """Whether the one round of interior steps is still to come."""
    budget: Budget | None
    """None unless the problem is a program, and large enough to need one."""
    opening: Opening | None
    progress: Progress
    metric: Metric
    past: Past
    symptoms: Symptoms
    last_step: Array
    """The last change in x that was not zero."""
    search: Search
    opened: Array
    """Whether x came from an opening or from interior steps, and so need only be nearly optimal."""
    steps: Array
    work: Work
    status: Array
    table: Array | None

    @property
    def running(self) -> Array:
        return self.status == count(Status.RUNNING)


def first_state(
    given: Problem, x0: Array, y0: Array | None, settings: Settings, many: bool
) -> RoundState:
    problem, terms = take_terms(given)
    x0, y0 = problem.project(x0), terms.no_multipliers(x0) if y0 is None else y0
    (metric, products), length = start_metric(problem, x0), settings.history_length
    scheme = _choose_opening(problem, terms, x0, y0, many)
    has_budget = terms.structure.is_program and x0.size > DENSE_HESSIAN_SIZE
    return RoundState(
        schedule=Schedule.first(x0, y0),
        interior_left=jnp.array(True),
        budget=Budget.first(x0) if has_budget else None,
        opening=None if scheme is None else Opening.of(scheme, x0),
        progress=start_progress(x0, y0),
        metric=metric,
        past=Past.none(x0),
        symptoms=Symptoms.none(x0),
        last_step=jnp.zeros_like(x0),
        search=Search.none(),
        opened=jnp.array(False),
        steps=count(),
        work=Work.none().plus_products(products),
        status=count(Status.RUNNING),
        table=None if length is None else history.empty_table(length, x0),
    )


def _choose_opening(
    problem: Problem, terms: Split, x: Array, y: Array, many: bool
) -> Scheme | None:
    if terms.structure.interior_at_once:
        return None
    if x.size <= FACTORISED_SIZE:
        return DenseOpening.if_suited(x, y) if many else None
    return FourierOpening.if_suited(problem, terms, x) or GradientOpening.blank(x, y)


def starts_afresh_after_interior(problem: Problem, x: Array) -> bool:
    """Whether semismooth rounds are cheap enough to begin at x0, if the test refuses its point.

    They then find the least multipliers, where interior steps may find huge ones.
    """
    structure = take_terms(problem)[1].structure
    return structure.interior_at_once and structure.width is None and x.size <= FACTORISED_SIZE


def describe(problem: Problem, state: RoundState) -> str:
    """The kinds of round that may be taken, for `progress=True`."""
    has_interior = take_terms(problem)[1].structure.interior_after is not None
    opening = [] if state.opening is None else [type(state.opening.scheme).__name__]
    return ", ".join([*opening, *["interior steps"] * has_interior, "augmented Lagrangian"])
