"""Finding out, while tracing, which modes of differentiation a function supports."""

import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.tracing import jaxprs
from jaxprox.tracing.closures import Closure
from jaxprox.tracing.control import linearize


class Offers(NamedTuple):
    """What JAX can do with a function of x."""

    forward: bool = True
    reverse: bool = True
    forward_second: bool = True
    """Whether forward mode can differentiate its gradient."""
    reverse_second: bool = True
    batches: bool = True
    """Whether its derivatives work under `vmap`, as a host callback's may not."""
    usual_hessian: bool = True
    """Whether `jax.jvp` of `jax.grad` works, and can be batched and transposed."""

    @property
    def everything(self) -> bool:
        return self.forward and self.usual_hessian


_known: weakref.WeakKeyDictionary[Any, Offers] = weakref.WeakKeyDictionary()


def offers_of(closure: Closure, name: str, x: Array, *rest: Any) -> Offers:
    """What the first output of `closure(x, *rest)` offers in x. An error calls it `name`."""

    def first_output(x: Array) -> Array:
        return jax.tree.leaves(closure(x, *rest))[0]

    trace = closure.program.trace
    if trace not in _known:
        _known[trace] = _try_modes(first_output, x, name)
    return _known[trace]


def _try_modes(function: Callable[[Array], Array], x: Array, name: str) -> Offers:
    def total(x: Array) -> Array:
        # Squared, so that the gradient depends on x through the function's value too.
        return jnp.sum(function(x) ** 2)

    def uses_of_hessian(x: Array) -> Any:
        hessian = linearize(jax.grad(total), x)
        return jax.vmap(hessian)(x[None]), jax.linear_transpose(hessian, x)(x)

    forward = _works(_forward(total), x)
    if _works(uses_of_hessian, x):
        return Offers(forward=forward)
    refusal = _refusal(_reverse(total), x)
    if refusal is not None and not forward:
        raise TypeError(
            f"{name} cannot be differentiated, in forward mode or in reverse. Write it in "
            "jax.numpy, or give the part that JAX refuses a derivative with jax.custom_vjp or "
            f"jax.custom_jvp. JAX says: {refusal}"
        ) from refusal
    slope = _reverse(total) if refusal is None else _forward(total)
    forward_second = _works(_forward(slope), x)
    reverse_second = refusal is None and _works(_reverse(slope), x)
    best = _forward(slope) if forward_second else _reverse(slope) if reverse_second else slope
    batches = _works(jax.vmap(best), x[None])
    return Offers(forward, refusal is None, forward_second, reverse_second, batches, False)


def _forward(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    return lambda x: jax.jvp(function, (x,), (x,))[1]


def _reverse(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    def pulled_back(x: Array) -> Array:
        value, pull_back = jax.vjp(function, x)
        return pull_back(value)[0]

    return pulled_back


def _works(function: Callable[[Array], Any], x: Array) -> bool:
    return _refusal(function, x) is None


def _refusal(function: Callable[[Array], Any], x: Array) -> Exception | None:
    """Why `function` cannot be traced, if it cannot. Libraries refuse with any kind of error."""
    try:
        traced = jax.make_jaxpr(function)(x)
    except Exception as error:
        return error
    # Forward mode leaves this in place of a `custom_vjp`, and fails only when it is compiled.
    if any(equation.primitive.name == "custom_lin" for equation in jaxprs.all_equations(traced)):
        return TypeError("a custom_vjp has no forward mode")
    return None
