"""How far apart the entries of x lie that a traced function combines.

Each entry of each array is given the first and the last position in x that it may depend on. An
operation that is not known here makes its results depend on all of x.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jax.extend.core import JaxprEqn, Literal, Var
from jax.extend.core.primitives import slice_p

from jaxprox.tracing.jaxprs import inner_jaxprs, opened
from jaxprox.tracing.polynomials import own_degree

Reach: TypeAlias = tuple[np.ndarray, np.ndarray]
"""Minus the first position, and the last, so that a union is a maximum. They broadcast."""

_NOWHERE, _EVERYWHERE = np.array(-(2**29), np.int32), np.array(2**29, np.int32)
# Following larger arrays would take more time and memory than it could save.
_MOST_ENTRIES = 2**23
_ELEMENTWISE = (
    "abs add add_any convert_element_type copy cos div exp expm1 ge gt integer_pow le log log1p "
    "logistic lt max min mul ne neg pow rsqrt select_n sin sqrt square sub tanh"
)


class Widths(NamedTuple):
    """Of a function's first output, in its first input."""

    rows: int
    """The furthest apart that two entries in a row of the Jacobian may be."""
    hessian: int
    """The furthest from the diagonal that a second derivative may be."""


def widths(jaxpr: Any) -> Widths:
    """Bounds, which are huge where the trace shows none."""
    shape = jaxpr.invars[0].aval.shape
    positions = np.arange(math.prod(shape), dtype=np.int32).reshape(shape)
    outputs, hessian = _follow(jaxpr, {jaxpr.invars[0]: (-positions, positions)})
    return Widths(_span(outputs[0]), hessian)


def _span(reach: Reach | None) -> int:
    return 0 if reach is None else int(np.max(reach[0] + reach[1], initial=0))


def _follow(jaxpr: Any, known: dict[Var, Reach | None]) -> tuple[list[Reach | None], int]:
    """The reach of each output, or None for a constant; and the widest nonlinear operation."""

    def read(atom: Any) -> Reach | None:
        return known.get(atom) if isinstance(atom, Var) else None

    widest = 0
    for equation in _with_plain_slices(opened(jaxpr).eqns):
        operands = [read(atom) for atom in equation.invars]
        if not any(operands):
            continue
        if equation.primitive.name == "jit":
            body = opened(next(inner_jaxprs(list(equation.params.values()))))
            results, width = _follow(body, dict(zip(body.invars, operands, strict=True)))
        else:
            sides = ([each[side] if each else _NOWHERE for each in operands] for side in (0, 1))
            (before, combined_before), (after, combined_after) = (
                _apply(equation, each) for each in sides
            )
            results = list(zip(before, after, strict=True))
            is_linear = own_degree(equation, [bool(each) for each in operands]) == 1
            width = 0 if is_linear else _span((combined_before, combined_after))
        known.update(zip(equation.outvars, results, strict=True))
        widest = max(widest, width)
    return [read(atom) for atom in opened(jaxpr).outvars], widest


def _with_plain_slices(equations: list[JaxprEqn]) -> Iterator[JaxprEqn]:
    """Older JAX traces a vector's `x[None, 2:]` as a gather from a constant start."""
    starts: dict[Var, Any] = {}
    for each in equations:
        name, given = each.primitive.name, each.invars
        if name == "broadcast_in_dim" and isinstance(given[0], Literal):
            starts[each.outvars[0]] = given[0].val
        elif name == "gather" and isinstance(given[1], Var) and given[1] in starts:
            start, sizes = int(starts[given[1]]), each.params["slice_sizes"]
            atoms: list[Any] = [*given, *each.outvars]
            vector, index, window = (atom.aval.shape for atom in atoms)
            if len(vector) == 1 and (index, window) == ((1,), sizes):
                end = start + sizes[0]
                params = {"start_indices": (start,), "limit_indices": (end,), "strides": None}
                if 0 <= start < end <= vector[0]:
                    each = each.replace(primitive=slice_p, invars=given[:1], params=params)
        yield each


def _apply(equation: JaxprEqn, given: list[np.ndarray]) -> tuple[list[np.ndarray], np.ndarray]:
    """One side of the results' reach, and of the operation's before any sum that ends it."""
    name, params = equation.primitive.name, equation.params
    atoms: list[Any] = [*equation.invars, *equation.outvars]
    unknown = [_EVERYWHERE] * len(equation.outvars), _EVERYWHERE
    if any(math.prod(getattr(atom.aval, "shape", ())) > _MOST_ENTRIES for atom in atoms):
        return unknown
    arrays = [np.broadcast_to(each, at.aval.shape) for each, at in zip(given, atoms, strict=False)]
    if name == "dot_general":
        return _product(arrays[0], arrays[1], *params["dimension_numbers"])
    if name == "split":
        edges = np.cumsum(params["sizes"])[:-1]
        return np.split(arrays[0], edges, params["axis"]), arrays[0]
    if name in _ELEMENTWISE.split():
        result = np.max(np.broadcast_arrays(*arrays), axis=0)
    elif name in _MOVES:
        result = _MOVES[name](arrays, params)
    else:
        return unknown
    return [result], result


def _product(
    left: np.ndarray, right: np.ndarray, summed: tuple, batch: tuple
) -> tuple[list[np.ndarray], np.ndarray]:
    def arranged(array: np.ndarray, side: int) -> np.ndarray:
        """With axes for the batch, for its own entries and for the sum."""
        first, last = list(batch[side]), list(summed[side])
        own = [axis for axis in range(array.ndim) if axis not in first + last]
        sizes = [math.prod(array.shape[axis] for axis in axes) for axes in (first, own, last)]
        return array.transpose(first + own + last).reshape(sizes)

    def own_shape(array: np.ndarray, side: int) -> list[int]:
        return [
            n for axis, n in enumerate(array.shape) if axis not in (*batch[side], *summed[side])
        ]

    shape = [left.shape[axis] for axis in batch[0]] + own_shape(left, 0) + own_shape(right, 1)
    left, right = arranged(left, 0), arranged(right, 1)
    totals = np.maximum(_union(left, 2)[:, :, None], _union(right, 2)[:, None])
    return [totals.reshape(shape)], np.maximum(_union(left, 1), _union(right, 1))


def _union(array: np.ndarray, axes: Any) -> np.ndarray:
    return np.max(array, axis=axes, initial=int(_NOWHERE))


def _broadcast(arrays: list[np.ndarray], params: Any) -> np.ndarray:
    new = [
        axis for axis in range(len(params["shape"])) if axis not in params["broadcast_dimensions"]
    ]
    return np.broadcast_to(np.expand_dims(arrays[0], new), params["shape"])


def _slice(arrays: list[np.ndarray], params: Any) -> np.ndarray:
    strides = params["strides"] or [1] * arrays[0].ndim
    return arrays[0][tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]


def _pad(arrays: list[np.ndarray], params: Any) -> np.ndarray:
    config = params["padding_config"]
    if not config or any(inside or min(low, high) < 0 for low, high, inside in config):
        return _EVERYWHERE
    return np.pad(arrays[0], [each[:2] for each in config], constant_values=arrays[1])


def _reshape(arrays: list[np.ndarray], params: Any) -> np.ndarray:
    order = params["dimensions"] or range(arrays[0].ndim)
    return arrays[0].transpose(list(order)).reshape(params["new_sizes"])


_MOVES: dict[str, Callable[[list[np.ndarray], Any], np.ndarray]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda arrays, params: np.concatenate(arrays, params["dimension"]),
    "pad": _pad,
    "reduce_sum": lambda arrays, params: _union(arrays[0], tuple(params["axes"])),
    "reshape": _reshape,
    "rev": lambda arrays, params: np.flip(arrays[0], params["dimensions"]),
    "slice": _slice,
    "squeeze": lambda arrays, params: np.squeeze(arrays[0], params["dimensions"]),
    "stack": lambda arrays, params: np.stack(arrays, params["axis"]),
    "transpose": lambda arrays, params: arrays[0].transpose(params["permutation"]),
}
