"""All the columns of a dense matrix, where a working set would not pay or cannot be shared."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxprox.operators import Dense, Operator
from jaxprox.working_set.columns import Columns, Narrowed, Option, Part, Units


@dataclasses.dataclass(frozen=True)
class AllColumns(Columns[None]):
    A: Operator
    column_rms: Array
    narrow: bool
    """Whether products in float32 would be cheaper than the model's own."""
    factorise: bool
    """Whether the Hessian may be formed."""

    def empty(self) -> None:
        pass

    def fast_options(self, store: None, units: Units) -> list[Option]:
        def narrowed() -> Part:
            unit_columns = (self.A.columns() * (1 / self.column_rms)[None]).astype(jnp.float32)
            return Part(Narrowed(Dense(unit_columns), self.column_rms, units))

        return [Option(jnp.array(True), narrowed if self.narrow else Part)]

    def exact_option(self, store: None) -> Option | None:
        return Option(jnp.array(True), Part) if self.factorise else None
