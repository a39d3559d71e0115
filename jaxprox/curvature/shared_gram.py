"""Gram matrices for the folds of a cross-validation, which together cost as much as one.

A *cell* is the samples that one fold leaves out and every other trains on. A fold's Gram matrix is
the sum of the other folds' cells. Unlike a difference from the whole, that loses no digits.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.curvature.gram_matrix import gram_matrix, skips_rows
from jaxprox.objective.centring import centre_problem
from jaxprox.objective.problem import Problem
from jaxprox.operators.intercept import BesideOnes, parts_beside_ones
from jaxprox.tracing.control import scan

# A column's square may fall by this factor when it is centred anew, at a cost of four bits.
_MOST_FALL = 16


class KnownGram(NamedTuple):
    """The part of a problem's Gram matrix that comes from some of its samples."""

    gram: Array
    samples: Array
    offset: Array | None
    """That of the columns which it was formed from, if they are beside an intercept."""

    def completed(self, problem: Problem) -> Array:
        """The whole Gram matrix, of columns that may be centred otherwise."""
        gram, weights = self.gram, problem.loss.weights
        assert weights is not None
        if self.offset is not None and (offset := _offset_of(problem)) is not None:
            shift = jnp.pad(offset - self.offset, (0, 1))
            half = shift[:, None] * (gram[-1] + gram[-1, -1] / 2 * shift)[None]
            gram += half + half.T
        sound = jnp.all(_MOST_FALL * jnp.diagonal(gram) >= jnp.diagonal(self.gram))
        others = jnp.where(sound & self.samples, 0, weights)
        return jnp.where(sound, gram, 0) + gram_matrix(problem.A, others)


class Cells(NamedTuple):
    grams: Array
    members: Array
    """These two have an entry for each fold."""
    offset: Array | None

    @classmethod
    def if_worthwhile(
        cls, problem: Problem, x: Array, weights: Array, train: Array
    ) -> "Cells | None":
        """`train` says how often each fold trains on each sample."""
        height, width = problem.A.shape
        if not skips_rows(problem.A) or 2 * len(train) * width > height:
            return None
        problem, weights = jax.lax.stop_gradient((problem, weights))
        problem = centre_problem(problem, x)
        members = (train == 0) & (jnp.sum(train != 1, axis=0, keepdims=True) == 1)

        def form(_: None, own: Array) -> tuple[None, Array]:
            return None, gram_matrix(problem.A, jnp.where(own, weights, 0))

        return cls(scan(form, None, members)[1], members, _offset_of(problem))

    def without(self, fold: Array, factor: Array) -> KnownGram:
        """For that fold, whose weights have been multiplied by `factor`; or for -1, for all."""
        others = jnp.arange(len(self.grams), dtype=fold.dtype) != fold
        gram = jnp.tensordot(factor * others.astype(factor.dtype), self.grams, axes=1)
        return KnownGram(gram, jnp.any(others[:, None] & self.members, axis=0), self.offset)


def _offset_of(problem: Problem) -> Array | None:
    return parts_beside_ones(problem.A)[1] if isinstance(problem.A, BesideOnes) else None
