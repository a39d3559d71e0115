"""An opening for least squares on an image: ADMM, whose systems are diagonal in Fourier space.

An iteration takes two FFTs. They act on the change in x since the round began, which vanishes as
the rounds converge, so float32 serves them.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.lagrangian import planes
from jaxprox.lagrangian.moves import Start
from jaxprox.lagrangian.opening import RELAXATION, Proposal
from jaxprox.lagrangian.terms import Chain, Split
from jaxprox.losses import Squared
from jaxprox.numerics.vectors import norm, ratio
from jaxprox.objective.problem import Problem
from jaxprox.objective.work import Work
from jaxprox.operators import Identity, Operator
from jaxprox.operators.base import gram_spectrum
from jaxprox.operators.pairs import OnPairs
from jaxprox.penalties import Penalty, Zero
from jaxprox.penalties.image_tv import Differences
from jaxprox.penalties.pairs import PairPenalty
from jaxprox.tracing.arrays import Shape
from jaxprox.tracing.control import count, fori_loop
from jaxprox.tracing.pairs import complex_dtype

# The iterations in the first round, which may be all that a warm start needs, and in later ones.
# The test after a round costs about 20.
_FIRST_ITERATIONS, _ITERATIONS = 80, 120
# Those in a window, which has its own weights. Short ones give four digits sooner, and long ones
# six. Scans are mostly complex and in float32, which has only the four.
_WINDOW, _COMPLEX_WINDOW = 20, 10
# A weight moves halfway, by its logarithm, to this share of ||change in y|| / ||change in z||;
_WEIGHT_SHARE = 0.8
# but by no more than this factor at once, and stays within these factors of the first.
_MAX_WEIGHT_CHANGE, _LEAST_WEIGHT, _GREATEST_WEIGHT = 10, 1e-6, 1e6
# A constraint that nothing touches would lose all its weight, and be slow to regain it.
_LEAST_CONSTRAINT_WEIGHT = 1e-3


class _Term(NamedTuple):
    h: Penalty
    c: Operator
    spectrum: Array
    """That of a convolution which is at least `c^T c`."""


class _Copy(NamedTuple):
    """A term's own copy z of its `c(x)`, and the multipliers that tie the two."""

    z: Array
    y: Array
    weight: Array


class _Iterate(NamedTuple):
    """ADMM's variables, in a form for which XLA takes each prox only once."""

    x: Array
    change: Array
    """The transform of the change in x."""
    rests: list[Array]
    """For each term, the next `z + y / weight` but for the share of the next `c(x)`."""
    pulls: list[Array]
    """For each term, `c(x) - z + y / weight`."""


class FourierOpening(NamedTuple):
    """The weight of each term, over that which would match f's curvature."""

    weights: Array

    @classmethod
    def if_suited(cls, problem: Problem, terms: Split, x: Array) -> "FourierOpening | None":
        """For least squares with a periodic `A^H A`, and terms that `Split.image_shape` knows."""
        if not (problem.is_datafit and problem.g.convex) or (grid := terms.image_shape) is None:
            return None
        plain = type(problem.loss) is Squared and problem.loss.weights is None
        if not plain or x.ndim != 1 or gram_spectrum(problem.A, grid, x.dtype) is None:
            return None
        return cls(jnp.ones(len(_all_terms(problem, terms, x)), x.dtype))

    def take_round(
        self, problem: Problem, terms: Split, start: Start
    ) -> tuple[Proposal, "FourierOpening"]:
        x, grid = start.point.x, terms.image_shape
        assert grid is not None
        parts, of_f = _all_terms(problem, terms, x), gram_spectrum(problem.A, grid, x.dtype)
        assert of_f is not None
        natural = [jnp.mean(of_f) / jnp.mean(part.spectrum) for part in parts]
        # g's multipliers come last, and start as the force that the others leave to it.
        left = -start.point.gradient - terms.linearize(x).pull(start.multipliers)
        given = (*terms.h.by_term(start.multipliers), jnp.where(start.first, 0, left))
        # A complex image is iterated on in planes.
        is_complex = x.size > math.prod(grid)
        if is_complex:
            x, gradient, given = jax.tree.map(planes.to_planes, (x, start.point.gradient, given))
            start = start._replace(point=start.point._replace(x=x, gradient=gradient))
        copies = [
            _Copy(part.c.matvec(x), given[at], self.weights[at] * natural[at])
            for at, part in enumerate(parts)
        ]

        length = _COMPLEX_WINDOW if is_complex else _WINDOW

        def window(_: Array, last: tuple[Array, Array, list[_Copy]]) -> tuple:
            x, change, old = last
            x, change, new = _iterate(parts, of_f, grid, start, x, change, old, length)
            return x, change, list(map(_reweighted, parts, old, new, natural))

        steps = count(start.active) * count(jnp.where(start.first, _FIRST_ITERATIONS, _ITERATIONS))
        no_change = jnp.zeros(of_f.shape, jnp.complex64)
        x, _, copies = fori_loop(count(), steps // length, window, (x, no_change, copies))
        x = copies[-1].z if len(parts) > len(terms.maps) else x
        by_term = [copy.y for copy in copies[: len(terms.maps)]]
        if is_complex:
            x, by_term = jax.tree.map(planes.from_planes, (x, by_term))
        y = jnp.concatenate(by_term)
        sound = jnp.isfinite(jnp.sum(x) + jnp.sum(y))
        # Two FFTs are as much work as one product with A.
        work = Work(inner_steps=steps, products=steps)
        weights = jnp.stack([copy.weight for copy in copies]) / jnp.stack(natural)
        return Proposal(x, y, sound, jnp.array(False), steps, work), FourierOpening(weights)


def _all_terms(problem: Problem, terms: Split, x: Array) -> list[_Term]:
    """Those with multipliers and then, unless it is zero, g."""

    def term(h: Penalty, chain: Chain) -> _Term:
        c, dtype = chain[0] if chain else Identity(x.size), x.dtype
        if isinstance(h, PairPenalty):
            h, dtype = planes.on_planes(h), complex_dtype(dtype)
        own = c.A if isinstance(c, OnPairs) else c
        assert isinstance(own, Operator)
        # Wavelets are orthonormal, as the identity is.
        if isinstance(own, Differences):
            spectrum = own.periodic_spectrum(dtype)
        else:
            spectrum = jnp.ones((1, 1), x.dtype)
        return _Term(h, own if own is c else planes.OnPlanes(own), spectrum)

    kept = [] if isinstance(problem.penalty, Zero) else [term(problem.penalty, ())]
    return [*map(term, terms.h.penalties, terms.maps), *kept]


def _iterate(
    parts: list[_Term],
    of_f: Array,
    grid: Shape,
    start: Start,
    x: Array,
    change: Array,
    copies: list[_Copy],
    iterations: int,
) -> tuple[Array, Array, list[_Copy]]:
    """One window: the next x, the transform of its change, and the copies."""
    weights, scales = [copy.weight for copy in copies], start.scales
    system = of_f + sum(weight * part.spectrum for part, weight in zip(parts, weights, strict=True))
    # These units keep the transforms within float32's range.
    length, stiffness = scales.length / jnp.sqrt(jnp.sum(scales.columns)), jnp.mean(system)
    carried = (1 - ratio(of_f, system)).astype(jnp.complex64)
    inverse = ratio(stiffness, system).astype(jnp.complex64)

    def images(rows: Array) -> Array:
        """In this shape XLA vectorises every pass over the rows."""
        return rows.reshape(-1, math.prod(grid))

    def step(_: Array, last: _Iterate) -> _Iterate:
        force = start.point.gradient
        for part, pull, weight in zip(parts, last.pulls, weights, strict=True):
            force += weight * part.c.rmatvec(pull.ravel())
        force = (force * (1 / (stiffness * length))).astype(jnp.float32)
        change = carried * last.change - inverse * _transform(force, grid)
        x = start.point.x + length * _inverse(change, grid, force).astype(length.dtype)
        rests, pulls = [], []
        for part, rest, weight in zip(parts, last.rests, weights, strict=True):
            c = images(part.c.matvec(x))
            shifted = rest + RELAXATION * c
            z = images(part.h.prox(shifted.ravel(), 1 / weight))
            rests.append(shifted - RELAXATION * z)
            pulls.append(c + shifted - 2 * z)
        return _Iterate(x, change, rests, pulls)

    rests = [images(y / weight + (1 - RELAXATION) * z) for z, y, weight in copies]
    pulls = [
        images(part.c.matvec(x) - z + y / weight)
        for part, (z, y, weight) in zip(parts, copies, strict=True)
    ]
    end = fori_loop(0, iterations, step, _Iterate(x, change, rests, pulls))

    def copy_of(part: _Term, rest: Array, pull: Array, weight: Array) -> _Copy:
        z = (rest.ravel() - pull.ravel() + part.c.matvec(end.x)) / (2 - RELAXATION)
        shifted = rest.ravel() + RELAXATION * z
        # Only the prox itself gives exact zeros and bounds.
        z = part.h.prox(shifted, 1 / weight)
        return _Copy(z, weight * (shifted - z), weight)

    return end.x, end.change, list(map(copy_of, parts, end.rests, end.pulls, weights))


def _transform(x: Array, grid: Shape) -> Array:
    """The FFT of a real image, or of the complex one whose planes are x."""
    if x.size == math.prod(grid):
        return jnp.fft.rfft2(x.reshape(grid))
    return jnp.fft.fft2(planes.complex_of(x).reshape(grid))


def _inverse(spectrum: Array, grid: Shape, like: Array) -> Array:
    if like.size == math.prod(grid):
        return jnp.fft.irfft2(spectrum, grid).ravel()
    return planes.planes_of(jnp.fft.ifft2(spectrum))


def _reweighted(term: _Term, old: _Copy, new: _Copy, natural: Array) -> _Copy:
    """With a weight at which z and y would have moved about equally far."""
    wanted = _WEIGHT_SHARE * ratio(norm(new.y - old.y), norm(new.z - old.z), otherwise=jnp.inf)
    factor = jnp.clip(jnp.sqrt(wanted / new.weight), 1 / _MAX_WEIGHT_CHANGE, _MAX_WEIGHT_CHANGE)
    least = _LEAST_CONSTRAINT_WEIGHT if term.h.is_indicator else _LEAST_WEIGHT
    weight = jnp.clip(factor * new.weight, least * natural, _GREATEST_WEIGHT * natural)
    return new._replace(weight=weight)
