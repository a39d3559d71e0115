"""What stays fixed during a run, and what its loop carries."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.loop import history
from jaxprox.loop.settings import Settings
from jaxprox.methods.base import Method, Stepper, make_stepper
from jaxprox.objective.centring import centre_problem, to_solver
from jaxprox.objective.metric import Metric, start_metric
from jaxprox.objective.problem import Problem
from jaxprox.objective.work import Work
from jaxprox.penalties import Penalty
from jaxprox.penalties.custom import has_own_prox
from jaxprox.result import Result, Stats, Status
from jaxprox.tracing.control import count
from jaxprox.tracing.pytree import OwnState, is_invalid

PUT_OFF = -1
"""The status of a first stage that wants a part which it lacks. No user sees it."""


class Assessment(NamedTuple):
    """What a `Rule` has found out about the loop's x."""

    iterate: Any
    """What the stepper is given. It is not `active` if the rule has moved x itself."""
    fun: Array
    residual: Array
    idle: Array | bool = False
    """Whether more steps would not help."""


class Rule(NamedTuple):
    """How a run's points are judged: for one penalty, or with multipliers."""

    start_progress: Callable[[Array, Any], Any]
    """The first `progress`, from x and the multipliers. It has a `best`, which has an x."""
    assess: Callable[["Setup", "LoopState", Array], tuple["LoopState", Assessment]]
    """The state with the status at its x, for a run that may still be going."""
    conclude: Callable[["Setup", "LoopState"], Result]


@functools.singledispatch
def rule_for(method: Method) -> Rule:
    """The rule that judges this method's points."""
    raise NotImplementedError


class Setup(NamedTuple):
    """A problem with the method and the settings to solve it by."""

    problem: Problem
    method: Method
    stepper: Stepper
    rule: Rule
    settings: Settings
    invalid: Array
    """Whether a traced value in any of them breaks a rule."""
    after_a_success: Array | bool = False
    """Whether the run starts from an earlier solution on a path."""

    @classmethod
    def of(cls, problem: Problem, method: Method, settings: Settings, x: Array) -> "Setup":
        if problem.has_kinked_loss:
            raise TypeError(
                "the Quantile loss is not smooth, so only minimize, path and cross_validate take it"
            )
        invalid = is_invalid((problem, method, settings))
        problem = centre_problem(problem, x) if method.centres_columns else problem
        stepper = make_stepper(method, problem, x)
        return cls(stepper.problem, method, stepper, rule_for(method), settings, invalid)

    def with_penalty(self, g: Penalty) -> "Setup":
        """The same f, and whatever has been made from it, with another g."""
        stepper = self.stepper.with_penalty(g)
        invalid = self.invalid | is_invalid(g)
        return self._replace(problem=stepper.problem, stepper=stepper, invalid=invalid)

    @property
    def default_rule(self) -> bool:
        return self.settings.tol is None


class LoopState(NamedTuple):
    x: Array
    """The next point to assess, in the solver's variables."""
    multipliers: Array | None
    """For the terms of a sum that have no prox, if there are any."""
    x0: Array
    memory: OwnState
    """The stepper's."""
    cache: OwnState
    """What the stepper keeps of f's data; None between calls, as the data may change."""
    metric: Metric | None
    wants_exact: Array
    """Whether x was only estimated, and the next pass is to evaluate it exactly before any step."""
    progress: Any
    """The rule's."""
    steps: Array
    work: Work
    status: Array
    table: Array | None
    """For `history`."""

    def has_status(self, status: Status) -> Array:
        return self.status == count(status)

    def plus_work(self, work: Work) -> "LoopState":
        return self._replace(work=self.work.plus(work))

    @property
    def stats(self) -> Stats:
        return Stats(self.steps, *map(count, self.work))


def first_state(setup: Setup, x0: Array, project: bool = True) -> LoopState:
    """The state before the first step, from the user's `x0`."""
    inside = setup.problem.project(x0) if project else x0
    if has_own_prox(setup.problem.g):
        # A start of NaN would hide that the prox is to blame.
        inside = jnp.where(jnp.isfinite(inside), inside, x0)
    x0 = to_solver(setup.problem, inside)
    multipliers = setup.stepper.init_multipliers(x0)
    length = setup.settings.history_length
    needs_metric = setup.method.uses_metric or setup.default_rule
    metric, products = start_metric(setup.problem, x0) if needs_metric else (None, 0)
    return LoopState(
        x=x0,
        multipliers=multipliers,
        x0=x0,
        memory=setup.stepper.init(x0),
        cache=setup.stepper.init_cache(x0),
        metric=metric,
        wants_exact=jnp.array(False),
        progress=setup.rule.start_progress(x0, multipliers),
        steps=count(),
        work=Work.none().plus_products(products),
        status=count(Status.RUNNING),
        table=None if length is None else history.empty_table(length, x0),
    )
