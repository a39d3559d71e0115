"""Recognising a function that is a polynomial, or is pieced together from polynomials."""

import math
from typing import Any

import jax.numpy as jnp
from jax.extend.core import JaxprEqn, Var

from jaxprox.tracing.jaxprs import inner_jaxprs, opened

_SUMS = "add add_any sub neg reduce_sum cumsum scatter-add select_n"
_LAYOUT = (
    "broadcast_in_dim concatenate convert_element_type copy dynamic_slice dynamic_update_slice "
    "gather pad reshape rev scatter slice split squeeze stack transpose unstack"
)
_PIECES = "abs max min reduce_max reduce_min lt le gt ge eq ne"
_PRODUCTS = ("mul", "dot_general", "conv_general_dilated", "bcoo_dot_general")
_LINEAR = frozenset(f"{_SUMS} {_LAYOUT}".split())


def is_piecewise_polynomial(jaxpr: Any, variables: list[Var]) -> bool:
    """Whether it is one in these of its inputs. False wherever that is not plain to see."""
    return max(_degrees(jaxpr, dict.fromkeys(variables, 1), pieces=True)) < math.inf


def degree(jaxpr: Any) -> float:
    """A bound on that of the first output in the first input; infinite for no polynomial."""
    return _degrees(jaxpr, {jaxpr.invars[0]: 1}, pieces=False)[0]


def own_degree(equation: JaxprEqn, degrees: list[float], pieces: bool = False) -> float:
    """That of the results of one primitive, given those of its operands."""
    name, highest = equation.primitive.name, max(degrees, default=0)
    if highest == 0:
        return 0
    if name in _PRODUCTS:
        return sum(degrees)
    if name in ("square", "integer_pow"):
        power = equation.params.get("y", 2)
        return power * highest if power > 0 else math.inf
    if name == "div":
        return math.inf if degrees[1] else highest
    if pieces:
        return highest if name in _LINEAR or name in _PIECES.split() else math.inf
    result: Any = equation.outvars[0].aval if equation.outvars else None
    return highest if name in _LINEAR and jnp.issubdtype(result.dtype, jnp.floating) else math.inf


def _degrees(jaxpr: Any, known: dict[Var, float], pieces: bool) -> list[float]:
    def read(atom: Any) -> float:
        return known.get(atom, 0) if isinstance(atom, Var) else 0

    for equation in opened(jaxpr).eqns:
        degrees, name = [read(atom) for atom in equation.invars], equation.primitive.name
        if any(degrees) and (name == "jit" or (pieces and name == "custom_jvp_call")):
            body = opened(next(inner_jaxprs(list(equation.params.values()))))
            found = _degrees(body, dict(zip(body.invars, degrees, strict=True)), pieces)
        else:
            found = [own_degree(equation, degrees, pieces)] * len(equation.outvars)
        known.update(zip(equation.outvars, found, strict=True))
    return [read(atom) for atom in opened(jaxpr).outvars]
