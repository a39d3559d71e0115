"""Compiling a solver sooner, where the call is not part of the user's own `jit`.

A solver is hundreds of small kernels, whose speed owes little to XLA's costliest passes. Options
that skip those count only on the outermost `jit`.
"""

import functools
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxprox.tracing.arrays import is_traced
from jaxprox.tracing.jaxprs import all_equations

# The older code generator takes half the time, but its scattered sums run 2.5 times as long. That
# shows above this many terms.
_FEW_SCATTERED_TERMS = 256
_SCATTERED_SUMS = ("scatter-add", "scatter-max", "scatter-min")
# It is gone from this version of JAX on.
_NO_OLDER_GENERATOR = (0, 11)
# A kernel on arrays up to this size takes longer to start than to run, even unoptimised.
_TINY_ARRAY = 256
# Each piece of a program has a fixed cost, so there should be only enough to keep the cores busy.
_PIECES_PER_CORE, _MOST_PIECES = 2, 32


class Leeway(NamedTuple):
    """What the caller knows of its program, and so which passes it can do without."""

    has_only_known_loops: bool = False
    """None is a user's, whose many passes over a few numbers could take all the time."""
    needs_no_hoisting: bool = False
    """No loop repeats costly work that is the same in every pass."""


def quick_jit(function: Callable, leeway: Callable[..., Leeway] = lambda *_: Leeway()) -> Callable:
    """`jax.jit(function)`, which outside any trace compiles for a CPU with fewer passes.

    `leeway` takes the same arguments, and may look at their structure and shapes.
    """
    # An input that goes unused may be the only one that names the mesh's devices.
    jit = functools.partial(jax.jit, keep_unused=True)
    usual = jit(function)
    by_signature: dict[int, Callable] = {}

    @functools.cache
    def with_options(**options: Any) -> Callable:
        # `usual` keeps its trace, so the look at the program costs no second one.
        return jit(functools.wraps(function)(lambda *args: usual(*args)), compiler_options=options)

    @functools.wraps(function)
    def run(*args: Any) -> Any:
        leaves, structure = jax.tree.flatten(args)
        if not _may_choose_options(leaves):
            return usual(*args)
        signature = hash((structure, *map(np.shape, leaves)))
        if signature not in by_signature:
            options = _options(usual.trace(*args).jaxpr, leeway(*args))
            by_signature[signature] = with_options(**options)
        return by_signature[signature](*args)

    return run


def _may_choose_options(leaves: list) -> bool:
    if jax.default_backend() != "cpu" or jax.config.read("jax_disable_most_optimizations"):
        return False
    # Inside a trace, even a constant comes out traced.
    return not (is_traced(leaves) or is_traced(jax.device_put(False)))


def _scatters_much(jaxpr: Any) -> bool:
    sums = (each for each in all_equations(jaxpr) if each.primitive.name in _SCATTERED_SUMS)
    indices: list[Any] = [each.invars[1].aval for each in sums]
    return any(each.size > _FEW_SCATTERED_TERMS for each in indices)


def _is_tiny(jaxpr: Any) -> bool:
    atoms = (atom for each in all_equations(jaxpr) for atom in (*each.invars, *each.outvars))
    return all(getattr(atom.aval, "size", 0) <= _TINY_ARRAY for atom in atoms)


def _options(jaxpr: Any, leeway: Leeway) -> dict[str, Any]:
    tiny = leeway.has_only_known_loops and _is_tiny(jaxpr)
    pieces = min(_PIECES_PER_CORE * (os.cpu_count() or 1), _MOST_PIECES)
    options: dict[str, Any] = {
        "xla_backend_optimization_level": 0 if tiny else 1,
        "xla_cpu_parallel_codegen_split_count": pieces,
    }
    if tiny or leeway.needs_no_hoisting:
        options["xla_disable_hlo_passes"] = "while-loop-invariant-code-motion"
    if jax.__version_info__ < _NO_OLDER_GENERATOR and not _scatters_much(jaxpr):
        options["xla_cpu_use_fusion_emitters"] = False
    return options
