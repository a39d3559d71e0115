"""The frozen pytree that losses, penalties, operators, datafits and methods derive from."""

import dataclasses
from collections.abc import Iterator
from typing import Any, ClassVar, Self, TypeAlias, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

from jaxprox.tracing.arrays import ArraySpec, as_floats, as_numbers, is_traced

T = TypeVar("T")

OwnState: TypeAlias = Any
"""A pytree of arrays that only the part which made it reads. Others just carry it."""


def static(**options: Any) -> Any:
    """Declare a hashable field that shapes the program: a new value recompiles."""
    return dataclasses.field(metadata={"static": True}, **options)


def floats(**options: Any) -> Any:
    """Declare a field that the constructor turns into a floating array, unless it is None."""
    return dataclasses.field(metadata={"floats": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, floats, dataclasses.field))
class Pytree:
    """Subclasses become frozen dataclasses whose fields, `static` ones aside, are children."""

    _complex_fields: ClassVar[tuple[str, ...]] = ()
    """The `floats` fields that may be complex. The others refuse to be."""

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False)(cls)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        fixed = [field.name for field in fields if field.metadata.get("static")]
        children = [field.name for field in fields if field.name not in fixed]

        def flatten(node: Pytree) -> tuple[list, tuple]:
            fixed_values = tuple([getattr(node, name) for name in fixed])
            return [getattr(node, name) for name in children], fixed_values

        def flatten_with_keys(node: Pytree) -> tuple[list, tuple]:
            values, fixed_values = flatten(node)
            keys = map(jax.tree_util.GetAttrKey, children)
            return list(zip(keys, values, strict=True)), fixed_values

        def unflatten(fixed_values: tuple, child_values: Any) -> Pytree:
            # JAX rebuilds nodes from placeholders and batches, which the constructor would refuse.
            node = object.__new__(cls)
            node._set(**dict(zip(fixed + children, (*fixed_values, *child_values), strict=True)))
            return node

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def __post_init__(self) -> None:
        owner = type(self).__name__
        for field in dataclasses.fields(self):  # type: ignore[arg-type]
            if field.metadata.get("floats") and (value := getattr(self, field.name)) is not None:
                read = as_numbers if field.name in self._complex_fields else as_floats
                self._set(**{field.name: read(value, f"{owner}'s {field.name}")})
        self._prepare()
        if type(self)._violations is Pytree._violations:
            return
        # NumPy views keep the checks out of any enclosing trace, and need no compilation.
        for message, violated in jax.tree.map(_host_view, self)._violations().items():
            if not is_traced(violated) and violated.any():
                raise ValueError(f"{owner}: {message}")

    def _prepare(self) -> None:
        """Check shapes and static fields, and normalise fields through `_set`."""

    def _violations(self) -> dict[str, Any]:
        """Map each rule on values to a boolean array that is true where the rule is broken.

        The constructor raises on concrete values, and `minimize` gives `INVALID_INPUT` on traced
        ones. Use operators and array methods alone, so that NumPy and JAX arrays both serve.
        NaN should break no rule: it ends a solve with `NONFINITE`.
        """
        return {}

    def _bind(self, x: ArraySpec) -> Self:
        """This part made ready for `bind`. By default its children are."""
        return self._replace(**{name: bind(value, x) for name, value in _children(self).items()})

    def _set(self, **values: Any) -> None:
        vars(self).update(values)

    def _replace(self, **values: Any) -> Self:
        """A copy with some fields changed, unchecked."""
        changed = object.__new__(type(self))
        changed._set(**vars(self) | values)
        return changed


@dataclasses.dataclass(frozen=True)
class Hint:
    """For a `static` field that may shape a program, but must not make two trees differ.

    All hints are equal. So a program may be reused with another's, and must test it as it runs.
    """

    value: Any = dataclasses.field(compare=False)


class Retired:
    """Stands in for a private class that an old pickle names and the library no longer has."""

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        return super().__new__(cls)

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        pass

    def __setstate__(self, state: Any) -> None:
        # A class with slots pickles a pair of dictionaries.
        for part in state if isinstance(state, tuple) else (state,):
            vars(self).update(part if isinstance(part, dict) else {})


def _children(node: Pytree) -> dict[str, Any]:
    fields = dataclasses.fields(node)  # type: ignore[arg-type]
    names = [field.name for field in fields if not field.metadata.get("static")]
    return {name: getattr(node, name) for name in names}


def _is_node(value: Any) -> bool:
    return isinstance(value, Pytree)


def bind(tree: T, x: ArraySpec) -> T:
    """`tree` made ready for a solve whose unknown is like `x`.

    Users' functions are traced (`closures.hoist`), and work that every step would repeat, such as
    a factorisation, is done once.
    """
    return jax.tree.map(lambda v: v._bind(x) if _is_node(v) else v, tree, is_leaf=_is_node)


def _host_view(leaf: Any) -> Any:
    on_one_device = isinstance(leaf, jax.Array) and not is_traced(leaf) and len(leaf.devices()) == 1
    return np.asarray(leaf) if on_one_device and _is_small_or_local(leaf) else leaf


def _is_small_or_local(array: jax.Array) -> bool:
    return array.size <= 2**20 or next(iter(array.devices())).platform == "cpu"


def nodes(tree: Any) -> Iterator[Pytree]:
    """Every `Pytree` inside `tree`, itself included."""
    if isinstance(tree, Pytree):
        yield tree
        tree = list(vars(tree).values())
    for child in jax.tree.leaves(tree, is_leaf=_is_node):
        if isinstance(child, Pytree):
            yield from nodes(child)


def is_built_in(tree: Any) -> bool:
    """Whether every part of `tree` is of one of our own classes, and not of a user's subclass."""
    return all(type(node).__module__.startswith("jaxprox.") for node in nodes(tree))


def is_invalid(tree: Any) -> jax.Array:
    """Whether any part of `tree` breaks one of its rules on values."""
    broken = [jnp.any(flags) for node in nodes(tree) for flags in node._violations().values()]
    return jnp.any(jnp.array([False, *broken]))
