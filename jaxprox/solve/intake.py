"""From the user's f and g to a checked `Problem` on one array of one dtype."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxprox.lagrangian.structure import with_structure
from jaxprox.lagrangian.terms import Split
from jaxprox.losses.pairs import PairLoss, loss_on_pairs
from jaxprox.objective.datafit import Datafit, Model
from jaxprox.objective.functions import BlackBox, ModelFit
from jaxprox.objective.pairs import PairProblem
from jaxprox.objective.problem import Problem
from jaxprox.operators.pairs import gives_complex, operator_on_pairs
from jaxprox.penalties import Penalty, as_penalty
from jaxprox.penalties.algebra import Composed, Sum, has_prox
from jaxprox.penalties.coercive import is_known_coercive
from jaxprox.solve.black_box import read_black_box, read_model_fit
from jaxprox.solve.layout import Layout
from jaxprox.solve.pairs import penalty_on_pairs, per_leaf
from jaxprox.solve.sums import over_leaves, ready, split
from jaxprox.tracing.arrays import cast_floats, is_staging, is_traced
from jaxprox.tracing.closures import hoisting_for, with_numbers_alike
from jaxprox.tracing.pairs import complex_dtype
from jaxprox.tracing.pytree import bind


def read_problem(f: Any, g: Any, args: Any, x: Array, layout: Layout, has_aux: bool) -> Problem:
    """f and g, checked against x and cast to its dtype."""
    args = args if isinstance(args, tuple) else (args,)
    with hoisting_for(x):
        f, g = _read_smooth(f, args, x, layout, has_aux), _read_penalty(g, x, layout)
    if isinstance(g, Split):
        g = with_structure(f, g, x)
    # In the user's own program g's known numbers are constants. In a plain call they may change.
    has_pairs = layout.complex_at or isinstance(getattr(f, "loss", None), PairLoss)
    kind = PairProblem if has_pairs else Problem
    problem = kind(f, g, coercive=is_staging() and is_known_coercive(g))
    problem = problem._replace(g=jax.tree.map(_cheap_to_cast, g))
    return cast_floats(with_numbers_alike(problem), x.dtype)


def _cheap_to_cast(leaf: Any) -> Any:
    """A Python number's array in NumPy, where a cast takes a tenth of the time."""
    is_number = getattr(leaf, "weak_type", False) and not is_traced(leaf) and not leaf.committed
    return np.asarray(leaf) if is_number else leaf


def _read_smooth(
    f: Any, args: tuple, x: Array, layout: Layout, has_aux: bool
) -> Datafit | ModelFit | BlackBox:
    if not isinstance(f, Datafit):
        return read_black_box(f, args, x, layout, has_aux)
    if isinstance(f.A, Model):
        return read_model_fit(f, args, x, layout, has_aux)
    if has_aux:
        raise TypeError("has_aux=True needs a plain function or a model; a matrix has no aux")
    return _read_datafit(f, args, x, layout)


def _read_datafit(f: Datafit, args: tuple, x: Array, layout: Layout) -> Datafit:
    if args:
        raise TypeError("args go to a plain function; a Datafit already holds its data")
    if not layout.is_array or layout.shapes[0] != f.x_shape:
        given = layout.shapes[0] if len(layout.shapes) == 1 else layout.shapes
        raise ValueError(
            f"x0 has shape {given}, but A has shape {f.A.shape}, so x needs shape {f.x_shape}"
        )
    if not (layout.complex_at or f.loss._has_complex_data):
        # A user's function shows what it gives only once it is traced.
        real = bind(f, x)
        if not gives_complex(real.A, x):
            return real
    own = jax.ShapeDtypeStruct(f.x_shape, complex_dtype(x.dtype) if layout.complex_at else x.dtype)
    return f._replace(loss=loss_on_pairs(f.loss, x), A=operator_on_pairs(f.A, own))


def _read_penalty(g: Any, x: Array, layout: Layout) -> Penalty:
    penalty = _as_one_penalty(g, layout)
    if not has_prox(penalty):
        return split(penalty, x)
    penalty.check_shape(x.shape)
    return ready(penalty, jax.ShapeDtypeStruct(x.shape, x.dtype))


def _as_one_penalty(g: Any, layout: Layout) -> Penalty:
    """One penalty for an array. For a pytree, one for each leaf or a prefix tree of them."""

    def is_penalty(node: Any) -> bool:
        return node is None or hasattr(node, "prox")

    if layout.is_array or g is None:
        g = as_penalty(g)
        return penalty_on_pairs(g, layout.shapes[0]) if layout.complex_at else g
    if isinstance(g, Sum | Composed):
        return over_leaves(g, layout)
    positions = layout.without_others().tree_of(range(len(layout.shapes)))
    given, prefix = jax.tree.flatten(g, is_leaf=is_penalty)
    try:
        subtrees = prefix.flatten_up_to(positions)  # type: ignore[attr-defined]
    except ValueError:
        raise ValueError(f"g has structure {prefix}, but x0 has {layout.structure}") from None
    penalties = [
        penalty
        for penalty, subtree in zip(given, subtrees, strict=True)
        for _ in jax.tree.leaves(subtree)
    ]
    return per_leaf(penalties, layout)
