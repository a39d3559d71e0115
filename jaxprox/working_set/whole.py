"""All the columns of a dense matrix, where a working set would not pay or cannot be shared."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxprox.objective.evaluator import Evaluator
from jaxprox.objective.problem import Point, Problem
from jaxprox.operators import Dense
from jaxprox.working_set.columns import (
    Narrowed,
    Offer,
    Submatrix,
    Units,
    root_mean_squares,
)
from jaxprox.working_set.direct import COST_PER_ENTRY, on_all_columns


@dataclasses.dataclass(frozen=True)
class AllColumns(Evaluator):
    column_rms: Array
    unit_columns: Array | None
    """A in float32, its columns divided by their rms; None if A is used as it is."""
    factorise: bool
    """Whether the Hessian may be formed."""

    name = "all columns"

    @classmethod
    def of(cls, problem: Problem, x: Array, factorise: bool) -> "AllColumns":
        rms = root_mean_squares(problem, x)
        # The rms depends on the weights, so a batch that shares A could get a copy for each.
        may_differ = problem.products_only and problem.loss.weights is not None
        if x.dtype == jnp.float32 or may_differ:
            return cls(rms, None, factorise)
        return cls(rms, (problem.A.columns() * (1 / rms)[None]).astype(jnp.float32), factorise)

    def columns(
        self, problem: Problem, point: Point, scale: Array, cache: None
    ) -> tuple[Offer, None]:
        fast = Submatrix()
        if self.unit_columns is not None:
            units = Units.at(problem, point, scale)
            fast = Submatrix(Narrowed(Dense(self.unit_columns), self.column_rms, units))
        rows, size = problem.A.shape[0], point.x.size
        costs = rows * size**2 / 2, COST_PER_ENTRY * rows * size
        direct = on_all_columns(problem, point.x, *costs) if self.factorise else None
        return Offer([fast], direct), None
