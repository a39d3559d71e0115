"""The methods, for the `method=` argument of `jaxprox.minimize`."""

from jaxprox.methods import paper_steps as _paper_steps  # noqa: F401  (registers their steps)
from jaxprox.methods.default import ProxNewton
from jaxprox.methods.gradient import ProxGradient
from jaxprox.methods.paper import AdaptiveLipschitzNewton, LineSearchNewton, LipschitzNewton

__all__ = [
    "AdaptiveLipschitzNewton",
    "LineSearchNewton",
    "LipschitzNewton",
    "ProxGradient",
    "ProxNewton",
]
