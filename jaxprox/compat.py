"""The modules and classes of earlier releases, which programs import and pickles name."""

import importlib
import sys
import types

from jaxprox.tracing.pytree import Retired

MOVED = {
    "arrays": "tracing.arrays",
    "datafit": "objective.datafit",
    "methods.settings": "loop.settings",
    "path": "selection.paths",
    "problem": "objective.problem",
    "pytree": "tracing.pytree",
    "solve": "solve.minimizing",
    "stepping": "solve.stepping",
    "validation": "selection.cross_validation",
}
"""Each old module of `jaxprox`, and the one that holds its contents now."""

RETIRED = {
    "curvature.lbfgs": ["_Pairs"],
    "curvature.scaling": ["Scaling"],
    "inner.dual_cg": ["DualCholesky"],
    "inner.working_set": ["WorkingSet"],
    "methods.base": ["Move"],
    "methods.default": ["_Damping"],
    "methods.gradient": ["_State"],
    "methods.loop": ["LoopState"],
    "methods.newton": ["_State"],
    "methods.splitting": ["OpenedBySplitting", "_State"],
    "methods.tracking": ["Best", "Track"],
}
"""The private classes in an old `State`. They load as placeholders; its memory starts afresh."""


def keep_old_names() -> None:
    """Make every name in the two tables importable."""
    for old, new in MOVED.items():
        vars(_module(old))["__getattr__"] = _module(new).__getattribute__
    for old, names in RETIRED.items():
        for name in names:
            setattr(_module(old), name, Retired)


def _module(name: str) -> types.ModuleType:
    """The module `jaxprox.name`, made empty if there is none."""
    path = f"jaxprox.{name}"
    if path not in sys.modules:
        sys.modules[path] = types.ModuleType(path)
        parent, _, child = path.rpartition(".")
        # The function `jaxprox.path` keeps its name.
        vars(importlib.import_module(parent)).setdefault(child, sys.modules[path])
    return sys.modules[path]
