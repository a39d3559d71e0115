"""Penalties made from a user's own functions."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox.penalties.base import Penalty, Zero
from jaxprox.tracing.arrays import (
    ArraySpec,
    Numbers,
    as_numbers,
    cast_floats,
    holds_complex,
    is_complex,
    real_dtype,
    to_device,
    view,
)
from jaxprox.tracing.closures import Closure, hoist
from jaxprox.tracing.pairs import in_width_of
from jaxprox.tracing.pytree import Pytree, static

# Inside any ball that x left by rounding alone; in units of the dtype's eps.
_INWARD_NUDGE = 16


class UserFunction(Pytree):
    """A user's function that is not yet hoisted."""

    function: Callable = static()

    def __call__(self, *args: Any) -> Any:
        return self.function(*args)


# The name in released pickles.
_Function = UserFunction


def _as_argument(leaf: Any) -> Array:
    name = "each of Custom's args"
    array = to_device(view(leaf, name), name)
    # A Python number stays weakly typed.
    return jnp.asarray(leaf) if isinstance(leaf, int | float | complex) else array


class Custom(Penalty):
    """A convex penalty given by `value(x, *args)` and `prox(v, step, *args)`.

    `prox` minimises `value(x) + ||x - v||^2 / (2 step)`, and autodiff gives its Jacobian. `step` is
    a scalar, or with `separable=True` an array like `v`. `args` holds arrays, or pytrees of them;
    new values there never recompile. If x is complex, so is v, and the value must be real.

    >>> ridge = Custom(
    ...     lambda x, lam: lam * jnp.sum(x**2) / 2,
    ...     lambda v, step, lam: v / (1 + step * lam),
    ...     args=(3.0,),
    ...     separable=True,
    ... )
    >>> ridge.prox(jnp.array([4.0, -2.0])).tolist()
    [1.0, -0.5]
    """

    _value: UserFunction | Closure
    _prox: UserFunction | Closure
    args: tuple
    _separable: bool = static()

    def __init__(
        self, value: Callable, prox: Callable, args: tuple = (), separable: bool = False
    ) -> None:
        for name, function in (("value", value), ("prox", prox)):
            if not callable(function):
                raise TypeError(
                    f"Custom's {name} must be a function, not {type(function).__name__}"
                )
        if not isinstance(args, tuple | list):
            raise TypeError(f"Custom's args must be a tuple, not {type(args).__name__}")
        self._set(
            _value=UserFunction(value),
            _prox=UserFunction(prox),
            args=jax.tree.map(_as_argument, tuple(args)),
            _separable=bool(separable),
        )

    @property
    def separable(self) -> bool:
        return self._separable

    def __call__(self, x: Array) -> Array:
        x = as_numbers(x, "x")
        value = checked_value(self, self._value(x, *self._args_for(x)))
        value = jnp.asarray(value, real_dtype(x.dtype))
        if value.shape:
            raise ValueError(f"Custom's value must return a scalar, not shape {value.shape}")
        return value

    def prox(self, v: Array, step: Numbers = 1.0) -> Array:
        v = as_numbers(v, "v")
        step = jnp.asarray(step, real_dtype(v.dtype))
        step = jnp.broadcast_to(step, v.shape if self.separable else ())
        x = jnp.asarray(checked_prox(self, v, self._prox(v, step, *self._args_for(v))), v.dtype)
        if x.shape != v.shape:
            raise ValueError(f"Custom's prox returned shape {x.shape} for v of shape {v.shape}")
        return x

    def finite_value(self, x: Array) -> Array:
        """g at x or, if a strict test of the domain refuses x, at a point within rounding of it.

        Failing that it is zero, which is right for an indicator.
        """
        precision = jnp.finfo(x.dtype)

        def nearby() -> Array:
            projected = self(self.prox(x, float(precision.tiny) ** 0.5))
            shrunk = self(x * (1 - _INWARD_NUDGE * float(precision.eps)))
            fallback = jnp.where(jnp.isposinf(shrunk), 0, shrunk)
            return jnp.where(jnp.isfinite(projected), projected, fallback)

        value = self(x)
        return lax.cond(jnp.isposinf(value), nearby, lambda: value)

    def _args_for(self, x: ArraySpec) -> tuple:
        return in_width_of(x.dtype, self.args) if is_complex(x) else cast_floats(self.args, x.dtype)

    def _bind(self, x: ArraySpec) -> Self:
        if not (isinstance(self._value, UserFunction) and isinstance(self._prox, UserFunction)):
            return self
        args = self._args_for(x)
        step = jax.ShapeDtypeStruct(x.shape if self.separable else (), real_dtype(x.dtype))
        return self._replace(
            _value=hoist(self._value.function, x, *args),
            _prox=hoist(self._prox.function, x, step, *args),
            args=args,
        )


def checked_value(g: Penalty, value: Any) -> Any:
    """The value that a user's code gave, which a cast would strip of an imaginary part."""
    if holds_complex(value):
        raise TypeError(f"the value of {type(g).__name__} is complex, but a penalty must be real")
    return value


def checked_prox(g: Penalty, v: ArraySpec, x: Any) -> Any:
    """The prox x of v that a user's code gave, which is complex just if v is."""
    if holds_complex(x) != is_complex(v):
        found, given = ("real", "complex") if is_complex(v) else ("complex", "real")
        raise TypeError(
            f"{type(g).__name__}'s prox returned {found} values for a {given} v. If that is "
            "meant, cast them to v's dtype"
        )
    return x


def is_users_own(part: Any) -> bool:
    """Whether a penalty or a loss runs the user's code: a `Custom` one, or a subclass of theirs."""
    return type(part).__name__ == "Custom" or not type(part).__module__.startswith("jaxprox.")


def has_own_prox(g: Any) -> bool:
    """Whether any part of g is the user's own. The library's have a finite prox and Jacobian."""

    def is_own_penalty(part: Any) -> bool:
        return isinstance(part, Penalty) and is_users_own(part)

    return any(map(is_own_penalty, jax.tree.leaves(g, is_leaf=is_own_penalty)))


def is_broken_at(g: Penalty, v: Array, step: Array) -> Array:
    """Whether v is finite, and the prox there or its Jacobian is not."""
    values = g.prox(v, step) + g.prox_jacobian(v, step)(jnp.ones_like(v))
    return jnp.all(jnp.isfinite(v)) & ~jnp.all(jnp.isfinite(values))


def as_penalty(g: Any) -> Penalty:
    """`g` as a `Penalty`: None is zero, and any object with `g(x)` and `g.prox(v, step)` serves."""
    if g is None:
        return Zero()
    if isinstance(g, Penalty):
        return g
    if isinstance(g, type):
        raise TypeError(f"g is the class {g.__name__}; pass an instance, as in {g.__name__}(...)")
    if not (callable(g) and callable(getattr(g, "prox", None))):
        raise TypeError(
            "g must be None, a penalty, or an object with g(x) and g.prox(v, step), not "
            f"{type(g).__name__}; penalties.Custom(value, prox) makes one from two functions"
        )
    return Custom(lambda x: g(x), lambda v, step: g.prox(v, step))
