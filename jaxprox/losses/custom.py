"""A user's own elementwise loss."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.losses.base import Elementwise
from jaxprox.numerics.derivative_offers import offers_of
from jaxprox.numerics.differentiable import twice_differentiable
from jaxprox.tracing.arrays import (
    ArraySpec,
    Numbers,
    as_floats,
    as_numbers,
    cast_floats,
    is_complex,
    is_floating,
    real_dtype,
    to_device,
    view,
)
from jaxprox.tracing.closures import Closure, hoist
from jaxprox.tracing.pytree import static


class Custom(Elementwise):
    """`function(u, y, *args)`, summed over its entries.

    `function` is written in JAX, takes whole arrays and returns one like `u`, in which each entry
    depends on the same entry of `u` alone. y is a vector, or a matrix for several outputs.
    `u` and y may be complex, but the terms must be real.
    `args` holds numbers, arrays or pytrees of them; new values in it do not recompile. A solution
    can be differentiated in `args` and in whatever `function` closes over.
    """

    function: Callable | None = static()
    args: tuple
    _closure: Closure | None

    def __init__(
        self,
        function: Callable,
        y: Numbers,
        args: tuple = (),
        *,
        weights: Numbers = None,
        offset: Numbers = None,
    ) -> None:
        if not callable(function):
            raise TypeError(f"Custom(function, y) needs a function, not {type(function).__name__}")
        if not isinstance(args, tuple):
            raise TypeError(f"Custom's args must be a tuple, not {type(args).__name__}")
        args = jax.tree.map(_as_argument, args, is_leaf=_is_list_of_numbers)
        self._set(function=function, y=y, args=args, weights=weights, offset=offset, _closure=None)
        self.__post_init__()

    def terms(self, u: Array) -> Array:
        if self._closure is None or is_complex(u):
            return _terms(u, self)
        offers = offers_of(self._closure, "Custom's function", u, self.y, *self.args)
        return twice_differentiable(_terms, offers, u, self._replace(weights=None, offset=None))

    def _bind(self, x: ArraySpec) -> Self:
        if self.function is None:
            return self
        y, args = cast_floats((self.y, self.args), x.dtype)
        u = jax.ShapeDtypeStruct(y.shape, x.dtype) if is_complex(x) else y
        # The function goes, lest a compilation cache keep alive the tracers that it closes over.
        return self._replace(function=None, _closure=hoist(self.function, u, y, *args))


def _terms(u: Array, loss: Custom) -> Array:
    function = loss.function if loss._closure is None else loss._closure
    assert function is not None
    terms = as_floats(function(u, loss.y, *loss.args), "the value of Custom's function")
    if terms.shape != u.shape:
        raise ValueError(
            f"Custom's function must return a term for each entry of u, of shape {u.shape}, "
            f"but returned shape {terms.shape}"
        )
    return terms.astype(real_dtype(u.dtype))


def _is_list_of_numbers(node: Any) -> bool:
    return isinstance(node, list) and all(map(jnp.isscalar, jax.tree.leaves(node)))


def _as_argument(value: Numbers) -> Array:
    """Integers stay integers, since they may be indices."""
    array = view(value, "Custom's args")
    return (
        as_numbers(value, "Custom's args")
        if is_floating(array) or is_complex(array)
        else to_device(array, "Custom's args")
    )
