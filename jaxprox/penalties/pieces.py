"""A penalty that is piecewise quadratic in each coordinate, as kinks and a ridge."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.penalties import L1, ElasticNet, FreeIntercept, Penalty
from jaxprox.penalties.kinks import Kinks, has_only_kinks, kinks_of
from jaxprox.penalties.restriction import ExceptFreeRows, is_transparent
from jaxprox.penalties.weights import finite_part, is_pinned


class Pieces(NamedTuple):
    """The penalty is the kinks' sum plus `sum(ridge * x^2) / 2`."""

    kinks: Kinks
    ridge: Array


def has_pieces(g: Penalty, x: Array) -> bool:
    """Whether `pieces_of` gives any. A user's subclass may have another prox."""
    return x.ndim == 1 and is_transparent(g) and jax.eval_shape(pieces_of, g, x) is not None


@functools.singledispatch
def pieces_of(g: Penalty, x: Array) -> Pieces | None:
    """Those of g on vectors like x."""
    return Pieces(kinks_of(g, x), jnp.zeros_like(x)) if has_only_kinks(g) else None


def split_elastic_net(g: ElasticNet, x: Array) -> tuple[Array, Array]:
    """The weights of its l1 part, and its ridge."""
    lam, share = (jnp.broadcast_to(each, x.shape).astype(x.dtype) for each in (g.lam, g.l1_ratio))
    l1 = jnp.where(is_pinned(lam), jnp.inf, finite_part(lam) * share)
    return l1, finite_part(lam) * (1 - share)


@pieces_of.register
def _(g: ElasticNet, x: Array) -> Pieces | None:
    l1, ridge = split_elastic_net(g, x)
    return Pieces(kinks_of(L1(l1), x), ridge)


@pieces_of.register
def _(g: FreeIntercept, x: Array) -> Pieces | None:
    def with_a_zero(array: Array) -> Array:
        return jnp.concatenate([array, jnp.zeros_like(array[..., :1])], axis=-1)

    return jax.tree.map(with_a_zero, pieces_of(g.g, x[:-1]))


@pieces_of.register
def _(g: ExceptFreeRows, x: Array) -> Pieces | None:
    def unless_free(array: Array) -> Array:
        return jnp.where(jnp.broadcast_to(g.free, array.shape), 0, array)

    return jax.tree.map(unless_free, pieces_of(g.g, x))
