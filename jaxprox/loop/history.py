"""The record of a run. Row k of the table holds iterate k and the step from it."""

import jax.numpy as jnp
from jax import Array

from jaxprox.methods.base import Report
from jaxprox.result import History

_COLUMNS = ("fun", "residual", "products", *Report._fields)


def empty_table(steps: int, x: Array) -> Array:
    """A table with room for this many steps."""
    return jnp.zeros((steps + 1, len(_COLUMNS)), x.dtype)


def record(
    table: Array, row: Array, *, fun: Array, residual: Array, products: Array, report: Report
) -> Array:
    """`table` with one more row."""
    entries = [jnp.asarray(entry, table.dtype) for entry in (fun, residual, products, *report)]
    return table.at[row].set(jnp.stack(entries))


def as_history(table: Array, steps: Array) -> History:
    """Entry k of the history spans rows k and k + 1."""
    taken = (jnp.arange(len(table) - 1, dtype=steps.dtype) < steps)[:, None]
    before, after = (
        dict(zip(_COLUMNS, jnp.where(taken, rows, jnp.nan).T, strict=True))
        for rows in (table[:-1], table[1:])
    )
    return History(
        fun=after["fun"],
        residual=after["residual"],
        products=after["products"],
        start_fun=before["fun"],
        start_residual=before["residual"],
        **{name: before[name] for name in Report._fields},
    )
