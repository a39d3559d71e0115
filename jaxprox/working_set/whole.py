"""All the columns of a dense matrix, where a working set would not pay or cannot be shared."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxprox.operators import Dense, Operator
from jaxprox.working_set.columns import Columns, Narrowed, Option, Part, Units


@dataclasses.dataclass(frozen=True)
class AllColumns(Columns[None]):
    column_rms: Array
    unit_columns: Array | None
    """A in float32, its columns divided by their rms; None if the model's products are as cheap."""
    factorise: bool
    """Whether the Hessian may be formed."""

    @classmethod
    def of(cls, A: Operator, column_rms: Array, narrow: bool, factorise: bool) -> "AllColumns":
        if not narrow:
            return cls(column_rms, None, factorise)
        return cls(
            column_rms, (A.columns() * (1 / column_rms)[None]).astype(jnp.float32), factorise
        )

    def empty(self) -> None:
        pass

    def fast_options(self, store: None, units: Units) -> list[Option]:
        def part() -> Part:
            if self.unit_columns is None:
                return Part()
            return Part(Narrowed(Dense(self.unit_columns), self.column_rms, units))

        return [Option(jnp.array(True), part)]

    def exact_option(self, store: None) -> Option | None:
        return Option(jnp.array(True), Part) if self.factorise else None
