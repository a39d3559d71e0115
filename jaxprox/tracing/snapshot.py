"""What a Python function can read, recorded so as to notice when a trace of it is out of date.

In a notebook, globals get rebound and arrays overwritten between solves. An old trace would then
certify an answer to the old problem.
"""

import contextlib
import functools
import inspect
import numbers
import sysconfig
import types
import zlib
from collections.abc import Iterator
from typing import Any, TypeAlias

import jax
import numpy as np

Snapshot: TypeAlias = dict[tuple, Any]
"""A mark for each value, by the path that leads to it."""

# Past this many values, tracing afresh is the cheaper way to be sure.
_MAX_VALUES = 5000
_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


class _Identity:
    """A mark for one very object. Holding it keeps its id from being reused."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.value is other.value


def take(root: Any) -> Snapshot | None:
    """Everything reachable from `root`; None if that is too much, or includes a tracer."""
    marks: Snapshot = {}
    seen: dict[int, tuple] = {}
    pending: list[tuple[tuple, Any]] = [((), root)]
    for path, value in pending:
        if isinstance(value, jax.core.Tracer) or len(pending) > _MAX_VALUES:
            return None
        if (mark := _leaf_mark(value)) is not None:
            marks[path] = mark
        elif id(value) in seen:
            marks[path] = seen[id(value)]
        else:
            seen[id(value)] = path
            children = dict(_children(value))
            opaque = not (children or isinstance(value, dict | list | tuple | set))
            marks[path] = _Identity(value) if opaque else (type(value), len(children))
            pending += [((*path, name), child) for name, child in children.items()]
    return marks


def common(first: Snapshot, second: Snapshot) -> Snapshot:
    """The entries on which two snapshots agree."""
    return {path: mark for path, mark in first.items() if second.get(path) == mark}


def _leaf_mark(value: Any) -> Any:
    if value is None or isinstance(value, numbers.Number | str | bytes | range | slice):
        return type(value), repr(value)
    if isinstance(value, jax.tree_util.PyTreeDef):
        return (value,)
    if isinstance(value, jax.Array | types.CodeType | types.ModuleType):
        return _Identity(value)
    if isinstance(value, np.ndarray | np.generic) or hasattr(type(value), "to_numpy"):
        array = np.asarray(value)
        if array.dtype.hasobject:
            return array.shape, repr(array.tolist())
        data = array.ravel(order="K").view(np.uint8)
        return array.shape, array.strides, str(array.dtype), zlib.crc32(data.data)
    return None


def _children(value: Any) -> Iterator[tuple[Any, Any]]:
    if isinstance(value, dict):
        yield from value.items()
    elif isinstance(value, list | tuple | set | frozenset):
        yield from enumerate(value)
    elif isinstance(value, functools.partial):
        yield from enumerate((value.func, value.args, value.keywords))
    elif isinstance(value, types.MethodType | staticmethod | classmethod):
        yield from enumerate((value.__func__, getattr(value, "__self__", None)))
    elif isinstance(value, property):
        yield "getter", value.fget
    elif isinstance(value, types.FunctionType):
        yield from _read_by(value)
    elif isinstance(value, type):
        for owner in filter(_is_users, value.__mro__):
            for name, member in vars(owner).items():
                if name == "__call__" or not name.startswith(("__", "_abc_")):
                    yield (owner.__qualname__, name), member
    elif not type(value).__module__.startswith(("jax.", "jaxlib", "logging")):
        slots = getattr(type(value), "__slots__", ())
        attributes = {name: getattr(value, name, None) for name in slots if name != "__weakref__"}
        attributes |= getattr(value, "__dict__", {})
        if attributes or _is_users(type(value)):
            yield from (attributes | {"__class__": type(value)}).items()


def _read_by(function: types.FunctionType) -> Iterator[tuple[Any, Any]]:
    yield from enumerate((function.__code__, function.__defaults__, function.__kwdefaults__))
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # A cell that is still empty.
            yield ("cell", name), cell.cell_contents
    if not _is_users(function):
        return
    names = list(_names(function.__code__))
    for name in filter(function.__globals__.__contains__, names):
        yield name, (value := function.__globals__[name])
        if isinstance(value, types.ModuleType) and _is_users(value):
            yield from (((name, key), vars(value)[key]) for key in names if key in vars(value))


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def _is_users(definition: Any) -> bool:
    """Whether a function, class or module is no part of an installed library."""
    module = inspect.getmodule(definition)
    if module is None or module.__name__ == "__main__":
        return True
    installed = (getattr(module, "__file__", None) or _LIBRARIES[0]).startswith(_LIBRARIES)
    return not installed and module.__name__.partition(".")[0] != "jaxprox"
