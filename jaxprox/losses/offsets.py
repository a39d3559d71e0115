"""How every loss, a user's subclass included, comes to honour `offset`."""

import contextlib
import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any

from jax import Array

from jaxprox.tracing.arrays import per_row

_FUNCTIONS_OF_U = ("__call__", "gradient", "hessian", "curvature", "majorant")


def shift_methods(cls: type) -> None:
    """Make the methods that a loss's class defines see `u + offset`."""
    for name in _FUNCTIONS_OF_U:
        if callable(method := vars(cls).get(name)):
            setattr(cls, name, _shifted(method))


def _shifted(method: Callable) -> Callable:
    @functools.wraps(method)
    def at_offset(self: Any, u: Array, *args: Any, **kwargs: Any) -> Any:
        if (offset := self._added_offset()) is not None:
            u = self._aligned(u)[1]
            u = u + (per_row(offset, u) if offset.ndim == 1 else offset).astype(u.dtype)
            # Methods call one another, and only the outermost may add it.
            self = self._replace(offset=None)
        return method(self, u, *args, **kwargs)

    return at_offset


def defines_offset(cls: type) -> bool:
    """Whether the body of `cls` gives a meaning to the name `offset`."""
    return "offset" in vars(cls) or "offset" in inspect.get_annotations(cls)


@contextlib.contextmanager
def offset_not_inherited(cls: Any) -> Iterator[None]:
    """Hide the library's field while a class with an `offset` of its own is made a dataclass.

    Such a class may be older than that field, whose place in the constructor it must not take.
    """
    if "offset" in inspect.get_annotations(cls) and "offset" not in vars(cls):
        # Otherwise the inherited None would become its default.
        cls.offset = dataclasses.field()
    bases: list[Any] = [base for base in cls.__mro__[1:] if getattr(base, "_adds_offset", False)]
    tables = {base: base.__dataclass_fields__ for base in bases}
    for base, fields in tables.items():
        base.__dataclass_fields__ = {name: fields[name] for name in fields if name != "offset"}
    try:
        yield
    finally:
        for base, fields in tables.items():
            base.__dataclass_fields__ = fields
