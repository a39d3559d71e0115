"""The settings of Algorithms 1, 2 and 3 of arXiv 2412.16535, whose steps are in `paper_steps`."""

from typing import Any, ClassVar

import jax.numpy as jnp

from jaxprox.methods.newton import Newton
from jaxprox.tracing.arrays import Numbers
from jaxprox.tracing.pytree import floats


class PaperNewton(Newton):
    """What the three algorithms share: the constants of H_k and of the accuracy condition."""

    default_max_steps: ClassVar[int] = 10_000
    patience: ClassVar[int] = 30

    c: Numbers = floats(default=0.01, kw_only=True)
    """The regularisation that never vanishes; positive."""
    mu1: Numbers = floats(default=0.1, kw_only=True)
    """The weight of `min(1, ||G||^delta)` in the regularisation; in (0, 1]."""
    mu2: Numbers = floats(default=None, kw_only=True)
    """Its weight in the accuracy condition; in (0, mu1], by default mu1."""
    delta: Numbers = floats(default=0.95, kw_only=True)
    """In [0, 1]."""

    def _prepare(self) -> None:
        super()._prepare()
        self._set(mu2=self.mu1 if self.mu2 is None else self.mu2)

    def _violations(self) -> dict[str, Any]:
        return {
            "c must be positive": ~(self.c > 0),
            "mu1 must be in (0, 1]": ~((self.mu1 > 0) & (self.mu1 <= 1)),
            "mu2 must be in (0, mu1]": ~((self.mu2 > 0) & (self.mu2 <= self.mu1)),
            "delta must be in [0, 1]": ~((self.delta >= 0) & (self.delta <= 1)),
        }


class LineSearchNewton(PaperNewton):
    """Algorithm 1: inexact proximal Newton with backtracking.

    A step moves a coordinate by about `lam / (c + mu1)` at most, so these two must suit the size
    of the solution. `ProxNewton` sets its own.
    """

    tau: Numbers = floats(default=None, kw_only=True)
    """The weight of the sufficient decrease; in (0, c), by default `min(1e-4, c / 2)`."""
    theta: Numbers = floats(default=0.6, kw_only=True)
    """The backtracking factor; in (0, 1)."""

    def _prepare(self) -> None:
        super()._prepare()
        self._set(tau=jnp.minimum(1e-4, self.c / 2) if self.tau is None else self.tau)

    def _violations(self) -> dict[str, Any]:
        return super()._violations() | {
            "tau must be in (0, c)": ~((self.tau > 0) & (self.tau < self.c)),
            "theta must be in (0, 1)": ~((self.theta > 0) & (self.theta < 1)),
        }


class LipschitzNewton(PaperNewton):
    """Algorithm 2: unit steps, with a known Lipschitz constant of the gradient added to H_k."""

    lipschitz: Numbers = floats()
    """L_H; positive."""

    def _violations(self) -> dict[str, Any]:
        return super()._violations() | {"lipschitz must be positive": ~(self.lipschitz > 0)}


class AdaptiveLipschitzNewton(LipschitzNewton):
    """Algorithm 3: unit steps, doubling an estimate of L_H until it bounds f on the step."""

    lipschitz: Numbers = floats(default=1.0)
    """The first estimate of L_H, and the least; positive."""
