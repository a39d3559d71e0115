"""A complex image as two planes: all its real parts, and then all its imaginary ones.

The solver keeps the two parts of each pixel side by side. XLA vectorises a pass over planes far
better, which is worth a change of order before a long run of cheap iterations.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.operators import Operator
from jaxprox.penalties import L1, Penalty
from jaxprox.penalties.image_tv import PairNorms
from jaxprox.penalties.pairs import PairPenalty
from jaxprox.tracing.pairs import halves, interleave


def to_planes(pairs: Array) -> Array:
    return jnp.concatenate(halves(pairs))


def from_planes(planes: Array) -> Array:
    return interleave(*planes.reshape(2, -1))


def planes_of(z: Array) -> Array:
    return jnp.concatenate([z.real.ravel(), z.imag.ravel()])


def complex_of(planes: Array) -> Array:
    return jax.lax.complex(*planes.reshape(2, -1))


class OnPlanes(Operator):
    """A real operator, applied to each plane."""

    A: Operator

    def matvec(self, x: Array) -> Array:
        return jax.vmap(self.A.matvec)(x.reshape(2, -1)).ravel()

    def rmatvec(self, y: Array) -> Array:
        return jax.vmap(self.A.rmatvec)(y.reshape(2, -1)).ravel()


def on_planes(h: PairPenalty) -> Penalty:
    """The same penalty of a complex vector, for its prox with one step."""
    # The two common kinds are norms across the planes, with nothing to take apart or join.
    if type(g := h.g) is L1 or type(g) is PairNorms:
        return object.__new__(PairNorms)._replace(lam=g.lam, parts=2 * getattr(g, "parts", 1))
    return _OfPlanes(g)


class _OfPlanes(Penalty):
    g: Penalty

    def prox(self, v: Array, step: Array | float = 1.0) -> Array:
        return planes_of(self.g.prox(complex_of(v), step))
