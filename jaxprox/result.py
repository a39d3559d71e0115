"""What a solve returns."""

import dataclasses
import enum
import warnings
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox.tracing.arrays import is_traced
from jaxprox.tracing.pytree import Pytree


class Status(enum.IntEnum):
    """Why a solve ended. Compare it with `result.status`, inside a trace or outside."""

    CONVERGED = 0
    """x meets the stopping rule."""
    MAX_STEPS = 1
    """The steps ran out."""
    STALLED = 2
    """Progress ended short of the stopping rule."""
    NONFINITE = 3
    """The objective or its gradient is NaN or infinite."""
    INVALID_INPUT = 4
    """A traced value breaks a rule, such as a negative `lam`."""
    UNBOUNDED = 5
    """The objective keeps falling, as x grows or into a pole: no minimiser was found."""
    RUNNING = 6
    """Not ended yet. Only `jaxprox.step` gives this."""
    INFEASIBLE = 7
    """The constraints could not be met. x is where they are violated least."""
    NONFINITE_PROX = 8
    """A penalty's prox, or its Jacobian, is NaN or infinite at a finite point."""
    OUT_OF_RANGE = 9
    """The data are so small or so large that their squares leave the dtype's range."""


def first_that_applies(conditions: dict[Status, Array], otherwise: Array | Status) -> Array:
    """The code of the first status whose condition holds."""
    code = jnp.asarray(otherwise, jnp.int32)
    for status, applies in reversed(conditions.items()):
        code = jnp.where(applies, jnp.int32(status), code)
    return code


_MESSAGES = {
    Status.CONVERGED: "x meets the stopping rule.",
    Status.MAX_STEPS: "The steps ran out. Raise max_steps, or go on from result.x.",
    Status.STALLED: (
        "Progress ended short of the tolerance. If you gave a tol, try a larger one or None. Use "
        "float64, centre any column that is far from zero, and check that f is smooth."
    ),
    Status.NONFINITE: (
        "The objective or its gradient is NaN or infinite. Check the data for missing or huge "
        "values, and start where f is finite."
    ),
    Status.INVALID_INPUT: (
        "A traced value is out of range, such as a negative lam, weight or tol. Build this "
        "problem outside jit and vmap for an error that names it."
    ),
    Status.UNBOUNDED: (
        "The objective keeps falling, as x grows or into a pole, so there may be no minimiser "
        "(separable classes do this, as does a group with no events or counts). Add a penalty or "
        "bounds."
    ),
    Status.RUNNING: "The stopping rule is not met yet. Take more steps.",
    Status.INFEASIBLE: (
        "The constraints could not be met, and x violates them least. Loosen them or, if they are "
        "nonlinear, try another start."
    ),
    Status.NONFINITE_PROX: (
        "A penalty's prox, or the Jacobian that autodiff takes of it, is NaN or infinite. eigh and "
        "svd do this at repeated values, and a norm at zero. Give the prox a jax.custom_jvp."
    ),
    Status.OUT_OF_RANGE: (
        "The data are outside the range that the dtype can square: about 1e-15 to 1e15 in "
        "float32, and 1e-125 to 1e145 in float64. Rescale them, or use float64."
    ),
}


class ConvergenceWarning(RuntimeWarning):
    """A solve outside a trace ended without success."""


class Stats(NamedTuple):
    """The work done."""

    steps: Array
    """Outer steps."""
    inner_steps: Array
    """Iterations of the subproblem solver, and of any opening phase."""
    cg_steps: Array
    """CG iterations on Newton systems and in the final test. Proximal CG's are `inner_steps`."""
    products: Array
    """Applications of A or its transpose; for a plain f, gradients and Hessian products.

    Work on a dense matrix counts by its arithmetic: a Gram matrix of order k as k products, and
    a product with some of the columns as their share.
    """


class History(NamedTuple):
    """Arrays of length `max_steps`. Entry k describes step k + 1; those past the last are NaN."""

    fun: Array
    """f + g at the point reached."""
    residual: Array
    """The residual there. `ProxGradient` gives an estimate until it nears the tolerance."""
    products: Array
    """The products spent up to there."""
    start_fun: Array
    """f + g where the step started."""
    start_residual: Array
    """The residual where the step started."""
    step_size: Array
    """The share of the direction taken (alpha); for first-order steps, the prox's step."""
    direction_norm: Array
    """The norm of the direction (d)."""
    error_norm: Array
    """The norm of the subproblem's error vector (epsilon), where the inner solver forms it."""
    regularization: Array
    """The multiple of the identity added to the curvature; for `ProxNewton`, of its diagonal."""


class Result(Pytree):
    """The answer of `jaxprox.minimize`: a pytree, so it passes out of `jit` and `vmap`."""

    x: Any
    """The solution, like `x0`; after a failure, the best point found."""
    fun: Array
    """f + g at x."""
    residual: Array
    """The 2-norm of `x - prox_g(x - grad f(x))`."""
    status: Array
    """A `Status`, as an integer array."""
    stats: Stats
    history: History | None
    """None unless asked for."""
    aux: Any = dataclasses.field(default=None, kw_only=True)
    """With `has_aux=True`, what f returns beside its value at x."""
    multipliers: tuple[Array, ...] = dataclasses.field(default=(), kw_only=True)
    """For each term `h.of(c)` of g, in order, a subgradient of h at `c(x)`.

    It is complex if `c(x)` is, and the Lagrangian then holds `Re(vdot(multiplier, c(x)))`.
    """
    _violation: Array | None = dataclasses.field(default=None, kw_only=True)

    @property
    def violation(self) -> Array:
        """The largest distance of a `c(x)` from its constraint set; zero without one."""
        return jnp.zeros_like(self.fun) if self._violation is None else self._violation

    @property
    def success(self) -> Array:
        """Whether x meets the stopping rule."""
        return self.status == int(Status.CONVERGED)

    @property
    def message(self) -> str:
        """What happened and what to try; for a batch, a line for each status. Not in a trace."""
        codes, counts = np.unique(np.asarray(self.status), return_counts=True)
        lines = [f"{Status(code).name}: {_MESSAGES[Status(code)]}" for code in codes]
        if np.ndim(self.status):
            total = counts.sum()
            lines = [f"{n} of {total} {line}" for n, line in zip(counts, lines, strict=True)]
        return "\n".join(lines)

    def __repr__(self) -> str:
        if is_traced(self) or not hasattr(self.status, "__array__"):
            return f"Result({vars(self)})"
        rows = {"fun": self.fun, "residual": self.residual, **self.stats._asdict(), "x": self.x}
        with np.printoptions(threshold=8):
            lines = [self.message, *(f"{name:>11}: {value}" for name, value in rows.items())]
        return "\n".join(lines)


def warn_on_failure(result: Result, otherwise: str | None = None) -> None:
    """Outside a trace, warn the caller of a front door if any solve in `result` failed.

    If none did, the warning `otherwise` is given, if there is one.
    """
    if is_traced(result.status):
        return
    converged = np.all(np.asarray(result.status) == Status.CONVERGED)
    if message := otherwise if converged else result.message:
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
