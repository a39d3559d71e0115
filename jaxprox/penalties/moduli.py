"""What a penalty that is written for a real x does with a complex one: two class decorators."""

import functools
from collections.abc import Callable
from typing import Any, NoReturn, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxprox.penalties.base import Penalty
from jaxprox.penalties.guards import quotient
from jaxprox.tracing.arrays import Numbers, as_numbers, holds_complex
from jaxprox.tracing.pairs import real_product, times

Class = TypeVar("Class", bound=type[Penalty])

_OF_SIZES = ("__call__", "finite_value", "contains", "concave_part", "lambda_max")
# A modulus of zero is taken as the least float to this power, where the prox shows its slope.
_VANISHING_POWER = 0.75


def by_modulus(cls: Class) -> Class:
    """For a penalty that depends on `abs(x)` alone, and rises with each entry of that.

    It is then the same function of the moduli. Its prox shrinks those, and keeps the phases.
    """
    for name in _OF_SIZES:
        _when_complex(cls, name, lambda real, x: real(jnp.abs(x)))
    _when_complex(cls, "prox", _prox)
    _when_complex(cls, "prox_jacobian", _prox_jacobian)
    return cls


def real_only(cls: Class) -> Class:
    """For a penalty that needs an order."""
    for name in (*_OF_SIZES, "prox", "prox_jacobian"):
        _when_complex(cls, name, lambda real, *_, **__: refuse_complex(real.__self__))
    cls._needs_order = True
    return cls


def refuse_complex(g: Penalty) -> NoReturn:
    name = type(g).__name__
    raise TypeError(
        f"{name} needs an order, which complex numbers do not have. Apply it to something real, "
        f"as in {name}(...).of(jnp.real), or keep the real unknowns in a leaf of their own"
    )


def _when_complex(cls: type, name: str, handle: Callable) -> None:
    """Give a complex first argument of this method to `handle`, with the method as it was."""
    if (method := getattr(cls, name, None)) is None:
        return
    first = "v" if "prox" in name else "gradient" if name == "lambda_max" else "x"

    @functools.wraps(method)
    def dispatch(self: Penalty, *args: Any, **kwargs: Any) -> Any:
        if first in kwargs:
            args = (kwargs.pop(first), *args)
        if not holds_complex(args[:1]):
            return method(self, *args, **kwargs)
        return handle(method.__get__(self), as_numbers(args[0], first), *args[1:], **kwargs)

    setattr(cls, name, dispatch)


def _sizes(v: Array) -> Array:
    sizes = jnp.abs(v)
    return jnp.where(sizes == 0, float(jnp.finfo(v.dtype).tiny) ** _VANISHING_POWER, sizes)


def _prox(real: Callable, v: Array, step: Numbers = 1.0) -> Array:
    sizes = _sizes(v)
    return times(quotient(real(sizes, step), sizes), v)


def _prox_jacobian(real: Any, v: Array, step: Numbers = 1.0) -> Callable[[Array], Array]:
    """Along each phase it is the real one. Across, a change shrinks as the modulus does."""
    sizes = _sizes(v)
    radial, phase = real(sizes, step), times(1 / sizes, v)
    kept = real.__self__.prox(sizes, step) / sizes

    def apply(tangent: Array) -> Array:
        along = real_product(phase, tangent)
        return times(kept, tangent) + times(radial(along) - kept * along, phase)

    return apply
