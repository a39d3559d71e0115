"""Imports point one way, as docs/architecture.md says."""

import ast
import graphlib
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "jaxprox"
LAYERS = [
    "tracing",
    "numerics",
    "result",
    "operators",
    "losses",
    "penalties",
    "objective",
    "curvature",
    "inner",
    "working_set",
    "methods",
    "loop",
    "lagrangian",
    "solve",
    "selection",
    "inference",
    "problems",
    "plot",
    "optax",
    "sklearn",
    "compat",
    "__init__",
    "__main__",
]


def module_name(file):
    return ".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
        ".__init__"
    )


FILES = {module_name(file): file for file in PACKAGE.rglob("*.py")}


def layer(module):
    return LAYERS.index(module.split(".")[1] if "." in module else "__init__")


def imports(file):
    """The library's modules that `file` imports, inside functions too."""
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name in FILES)
        elif isinstance(node, ast.ImportFrom) and node.module.startswith("jaxprox"):
            for alias in node.names:
                inner = f"{node.module}.{alias.name}"
                yield inner if inner in FILES else node.module


GRAPH = {module: set(imports(file)) for module, file in FILES.items()}


def test_the_top_holds_only_what_users_look_for():
    loose = {file.stem for file in PACKAGE.glob("*.py")}
    assert loose == {"__init__", "__main__", "compat", "optax", "plot", "problems", "result"}


def test_no_module_imports_from_a_layer_above_it():
    assert [(m, used) for m in GRAPH for used in GRAPH[m] if layer(used) > layer(m)] == []


def test_no_module_imports_by_an_old_name():
    assert set().union(*GRAPH.values()) <= set(GRAPH)


def test_imports_form_no_circle():
    assert len(list(graphlib.TopologicalSorter(GRAPH).static_order())) == len(GRAPH)
