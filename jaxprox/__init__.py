"""Minimise f(x) + g(x) in JAX, with f smooth and g convex with a cheap prox."""

import importlib
from typing import TYPE_CHECKING

from jaxprox import curvature, inner, losses, methods, operators, penalties, problems
from jaxprox.compat import keep_old_names
from jaxprox.inference.summarizing import summarize
from jaxprox.inference.summary import Summary
from jaxprox.objective.datafit import Datafit
from jaxprox.result import ConvergenceWarning, History, Result, Stats, Status
from jaxprox.selection.cross_validation import CrossValidation, cross_validate
from jaxprox.selection.paths import Path, lambda_max, path
from jaxprox.solve.minimizing import minimize
from jaxprox.solve.stepping import State, init, step

__all__ = [
    "ConvergenceWarning",
    "CrossValidation",
    "Datafit",
    "History",
    "Path",
    "Result",
    "State",
    "Stats",
    "Status",
    "Summary",
    "cross_validate",
    "curvature",
    "init",
    "inner",
    "lambda_max",
    "losses",
    "methods",
    "minimize",
    "operators",
    "path",
    "penalties",
    "problems",
    "step",
    "summarize",
]

keep_old_names()

if TYPE_CHECKING:
    from jaxprox import optax as optax
    from jaxprox import plot as plot
    from jaxprox import sklearn as sklearn
else:

    def __getattr__(name: str) -> object:
        # These load on first use, as their dependencies are optional or slow to import.
        if name in ("optax", "plot", "sklearn"):
            return importlib.import_module(f"{__name__}.{name}")
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
