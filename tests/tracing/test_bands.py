"""The widths read from a trace, against the non-zeros of the Jacobian and the Hessian."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxprox.tracing.bands import widths
from jaxprox.tracing.polynomials import degree

RNG = np.random.default_rng(0)
X, A = RNG.normal(size=24), RNG.normal(size=(3, 4))

# Each function, with its degree, and whether the trace shows its widths exactly.
FUNCTIONS = {
    "differences": (lambda x: jnp.diff(x, 3), 1, True),
    "strides": (lambda x: (x[2::2] - x[:-2:2])[::-1], 1, False),
    "padding": (lambda x: jnp.pad(x, (2, 0))[:-2] * x, 2, True),
    "joined": (lambda x: jnp.concatenate([x[1:] - x[:-1], 2 * x]), 1, True),
    "stacked": (lambda x: jnp.stack([x[1:], -x[:-1]], 1).sum(axis=1), 1, True),
    "halves": (lambda x: jnp.subtract(*jnp.split(x, 2)), 1, True),
    "columns": (lambda x: jnp.diff(x.reshape(6, 4).T, axis=1), 1, True),
    "stages": (lambda x: x.reshape(6, 4)[1:, 1:] - x.reshape(6, 4)[:-1] @ A.T, 1, True),
    "batched": (lambda x: jnp.einsum("ij,ij->i", *[x.reshape(6, 4)] * 2), 2, False),
    "dot": (lambda x: x[1:] @ x[:-1], 2, True),
    "squares": (lambda x: jnp.sum(jnp.diff(x, 2) ** 2) / 2, 2, True),
    "square of a sum": (lambda x: jnp.sum(x) ** 2, 2, True),
    "outer": (lambda x: x[:, None] * x[None, :3], 2, True),
    "cubic": (lambda x: x[1:] ** 2 * x[:-1], 3, True),
    "smooth": (lambda x: jnp.exp(x[3:] - x[:-3]), np.inf, True),
    "kinked": (lambda x: jnp.maximum(x, 0) ** 2, np.inf, True),
    "rounded": (lambda x: x.astype(int) * x, np.inf, True),
    "running sum": (jnp.cumsum, 1, False),
    "picked": (lambda x: x[np.array([0, 23])].sum(), 1, False),
    "constant": (lambda x: jnp.ones(3), 0, True),
}


@pytest.mark.parametrize("function, power, exact", FUNCTIONS.values(), ids=FUNCTIONS)
def test_the_widths_are_bounds(function, power, exact):
    jaxpr = jax.make_jaxpr(function)(X).jaxpr
    jacobian, hessian = jax.jit(lambda x: (jax.jacfwd(function)(x), jax.hessian(function)(x)))(X)
    rows = max(
        (np.ptp(np.flatnonzero(row)) for row in np.reshape(jacobian, (-1, 24)) if row.any()),
        default=0,
    )
    *_, first, second = np.nonzero(hessian)
    true, found = (rows, np.abs(first - second).max(initial=0)), widths(jaxpr)
    assert degree(jaxpr) == power
    assert found.rows >= true[0] and found.hessian >= true[1]
    assert not exact or found == true
