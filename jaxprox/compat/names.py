"""The modules of earlier releases, which programs import from and pickles name."""

import importlib
import sys
import types

MOVED = {
    "arrays": "tracing.arrays",
    "datafit": "objective.datafit",
    "path": "selection.paths",
    "pytree": "tracing.pytree",
    "solve": "solve.minimizing",
    "stepping": "solve.stepping",
    "validation": "selection.cross_validation",
}
"""Each old module of `jaxprox`, and the one that holds its contents now."""


def keep_old_names() -> None:
    """Make each old module importable, with the contents of its successor."""
    for old, new in MOVED.items():
        name = f"jaxprox.{old}"
        module = sys.modules.setdefault(name, types.ModuleType(name))
        vars(module)["__getattr__"] = importlib.import_module(f"jaxprox.{new}").__getattribute__
