"""Compiling solvers, and keeping the ones that were used last.

A solver is hundreds of small kernels, whose speed owes little to XLA's costliest passes. Options
that skip those count only on the outermost `jit`, and so not inside the user's own.
"""

import functools
import os
import re
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
from jax.tree_util import PyTreeDef

from jaxprox.tracing.arrays import is_staging
from jaxprox.tracing.jaxprs import all_equations
from jaxprox.tracing.recent import Recent

# The older code generator takes half the time, but its scattered sums run 2.5 times as long. That
# shows above this many terms.
_FEW_SCATTERED_TERMS = 256
_SCATTERED_SUMS = ("scatter-add", "scatter-max", "scatter-min")
# It is gone from this version of JAX on.
_NO_OLDER_GENERATOR = (0, 11)
# A kernel on arrays up to this size takes longer to start than to run, even unoptimised.
_TINY_ARRAY = 256
# So does one up to this size, beside the factorisations, which no option slows.
_SMALL_BESIDE_FACTORS = 4096
# Each piece of a program has a fixed cost, so there should be only enough to keep the cores busy.
_PIECES_PER_CORE, _MOST_PIECES = 2, 32

# Compiled code takes about one memory mapping for every ten equations, and a process that passes
# Linux's 65,530 crashes. A solve has 2,000 to 4,000 equations, and a path up to 11,000.
_KEPT_EQUATIONS = 150_000
# The fixed cost of a program, in the same unit.
_LEAST_SIZE = 1_000

_solvers = Recent["_Solver"](_KEPT_EQUATIONS)


class Leeway(NamedTuple):
    """What the caller knows of its program, and so which passes it can do without."""

    has_only_known_loops: bool = False
    """None is a user's, whose many passes over a few numbers could take all the time."""
    needs_no_hoisting: bool = False
    """No loop repeats costly work that is the same in every pass."""
    mostly_factorises: bool = False


def quick_jit(function: Callable, leeway: Callable[..., Leeway] = lambda *_: Leeway()) -> Callable:
    """`jax.jit(function)`, which outside any trace compiles for a CPU with fewer passes.

    `leeway` takes the same arguments, and may look at their structure and shapes.
    """

    @functools.wraps(function)
    def run(*args: Any) -> Any:
        leaves, structure = jax.tree.flatten(args)
        signature = _signature(function, structure, leaves)
        if (solver := _solvers.get(signature)) is None:
            solver = _Solver(function, structure, leaves, leeway(*args))
            _solvers.put(signature, solver, solver.size)
        return solver(leaves)

    return run


def signature_of(function: Callable, *args: Any) -> Hashable:
    """What calls have in common if they share a program."""
    leaves, structure = jax.tree.flatten(args)
    return _signature(function, structure, leaves)


def _signature(function: Callable, structure: PyTreeDef, leaves: list) -> Hashable:
    return function, structure, *map(jax.typeof, leaves)


class _Solver:
    """`function` jitted for one signature. JAX frees what it compiled when this goes."""

    def __init__(
        self, function: Callable, structure: PyTreeDef, leaves: list, leeway: Leeway
    ) -> None:
        # An input that goes unused may be the only one that names the mesh's devices. Elsewhere
        # the option is off, since with it JAX 0.12 never frees a program.
        self.on_a_mesh = any(not jax.typeof(leaf).sharding.mesh.empty for leaf in leaves)
        self.name, self.leeway = function.__name__, leeway
        self.usual = self._jit(lambda *leaves: function(*jax.tree.unflatten(structure, leaves)))
        # `usual` keeps its trace, so the look at the program costs no second one.
        self.jaxpr = self.usual.trace(*leaves).jaxpr
        self.size = max(sum(1 for _ in all_equations(self.jaxpr)), _LEAST_SIZE)

    def _jit(self, of_leaves: Callable, **options: Any) -> Any:
        of_leaves.__name__ = of_leaves.__qualname__ = self.name
        return jax.jit(of_leaves, keep_unused=self.on_a_mesh, **options)

    @functools.cached_property
    def options(self) -> dict[str, Any]:
        return _options(self.jaxpr, self.leeway)

    @functools.cached_property
    def quick(self) -> Any:
        usual = self.usual  # With `self` in it, only the garbage collector could free the program.
        return self._jit(lambda *leaves: usual(*leaves), compiler_options=self.options)

    def __call__(self, leaves: list) -> Any:
        if _may_choose_options(leaves) and self.options:
            try:
                return self.quick(*leaves)
            except jax.errors.JaxRuntimeError as error:
                # XLA drops options from one version to the next, and names one that it lacks.
                if not any(name in str(error) for name in self.options):
                    raise
                self.options = {}
        return self.usual(*leaves)


def _may_choose_options(leaves: list) -> bool:
    if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves) or is_staging():
        return False
    return _platform(leaves) == "cpu" and not jax.config.read("jax_disable_most_optimizations")


def _platform(leaves: list) -> str:
    """Where JAX will run a program with these arguments."""
    placed = (leaf.devices() for leaf in leaves if getattr(leaf, "committed", False))
    default = jax.default_device.value or jax.default_backend()
    device = next((each for devices in placed for each in devices), default)
    return device if isinstance(device, str) else device.platform


def _passes_disabled_by_user() -> list[str]:
    """An option replaces the flag of the same name, so it must repeat what that says."""
    given = re.findall(r"--xla_disable_hlo_passes=(\S+)", os.environ.get("XLA_FLAGS", ""))
    return [names.strip("'\"") for names in given]


def _scatters_much(jaxpr: Any) -> bool:
    sums = (each for each in all_equations(jaxpr) if each.primitive.name in _SCATTERED_SUMS)
    indices: list[Any] = [each.invars[1].aval for each in sums]
    return any(each.size > _FEW_SCATTERED_TERMS for each in indices)


def _is_tiny(jaxpr: Any, most: int) -> bool:
    atoms = (atom for each in all_equations(jaxpr) for atom in (*each.invars, *each.outvars))
    return all(getattr(atom.aval, "size", 0) <= most for atom in atoms)


def _options(jaxpr: Any, leeway: Leeway) -> dict[str, Any]:
    most = _SMALL_BESIDE_FACTORS if leeway.mostly_factorises else _TINY_ARRAY
    tiny = leeway.has_only_known_loops and _is_tiny(jaxpr, most)
    pieces = min(_PIECES_PER_CORE * (os.cpu_count() or 1), _MOST_PIECES)
    options: dict[str, Any] = {
        "xla_backend_optimization_level": 0 if tiny else 1,
        "xla_cpu_parallel_codegen_split_count": pieces,
    }
    if tiny or leeway.needs_no_hoisting:
        passes = [*_passes_disabled_by_user(), "while-loop-invariant-code-motion"]
        options["xla_disable_hlo_passes"] = ",".join(passes)
    if jax.__version_info__ < _NO_OLDER_GENERATOR and not _scatters_much(jaxpr):
        options["xla_cpu_use_fusion_emitters"] = False
    return options
