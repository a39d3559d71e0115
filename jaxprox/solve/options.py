"""From the user's options to a checked method and settings."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxprox.loop.settings import Settings
from jaxprox.methods import ProxNewton
from jaxprox.methods.base import Method
from jaxprox.tracing.arrays import Numbers, as_real, cast_floats, is_traced

MAX_HISTORY = 1_000_000
"""The largest `max_steps` for which a history is kept."""


class Options(NamedTuple):
    """The keywords of `minimize` that say how to solve, as the user gave them."""

    method: Method | None = None
    tol: Numbers = None
    max_steps: Numbers = None
    history: bool = False
    progress: bool = False
    has_aux: bool = False


def read_options(options: Options, dtype: np.dtype) -> tuple[Method, Settings]:
    """The method and the settings, with defaults filled in."""
    method, tol, max_steps, history, progress, _ = options
    method = ProxNewton() if method is None else method
    if not isinstance(method, Method):
        raise TypeError(f"method must be an instance from jaxprox.methods, not {method!r}")
    max_steps = method.default_max_steps if max_steps is None else max_steps
    limit = _read_limit(max_steps)
    if history and is_traced(limit):
        raise TypeError("history=True needs a max_steps that is not traced")
    if history and limit > MAX_HISTORY:
        raise ValueError(f"history=True needs max_steps <= {MAX_HISTORY}, not {max_steps}")
    length = int(limit) if history else None
    tol = None if tol is None else _scalar(tol, "tol").astype(dtype)
    return cast_floats(method, dtype), Settings(tol, limit, length, bool(progress))


def _read_limit(max_steps: Numbers) -> Any:
    """`max_steps` as an int32. Infinity means the most that fits; NaN is as invalid as -1."""
    limit, xp = _scalar(max_steps, "max_steps"), jnp if is_traced(max_steps) else np
    limit = xp.asarray(limit, float)
    return xp.where(limit >= 0, xp.minimum(limit, 2**30), -1).astype(np.int32)


def _scalar(value: Numbers, name: str) -> Any:
    array = as_real(value, name)
    if array.shape != ():
        raise ValueError(f"{name} must be one number, but has shape {array.shape}")
    return array
