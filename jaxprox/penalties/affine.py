"""Linear equality and inequality constraints."""

import cmath
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxprox.penalties.base import Constraint
from jaxprox.penalties.guards import (
    Rules,
    alike,
    check_scalar,
    nan_if_any,
    promoting,
    rounding,
    unit,
    with_derivatives,
)
from jaxprox.penalties.moduli import real_only
from jaxprox.tracing.arrays import (
    ArraySpec,
    Numbers,
    Shape,
    as_numbers,
    check_broadcasts,
    holds_complex,
    is_complex,
    namespace,
    real_dtype,
)
from jaxprox.tracing.control import count, fori_loop, while_loop
from jaxprox.tracing.pairs import as_complex, from_pairs, real_matrix, to_pairs, twice
from jaxprox.tracing.pytree import bind, floats, static

# A pass gains about as many digits as the dtype has, so this spans its whole range.
_MAX_PASSES = 32
# Singular values within this many times the typical rounding of the largest count as zero.
_RANK_MARGIN = 8
# Uneven steps cost a factorisation in every prox, which only a few equations repay.
_MAX_UNEVEN_ROWS = 32
_GENERIC_PHASE = cmath.exp(1j)


def _refine(correct: Callable, missed: Callable, v: Array, *data: Array) -> Array:
    """The projection `correct(v, *data)`, repeated while `missed(x, *data)`.

    One pass misses the set by the rounding of v, which dwarfs the answer when v is far away.
    """
    first = correct(v, *data)
    start, fixed = lax.stop_gradient((first, data))
    _, x = while_loop(
        lambda state: (state[0] < _MAX_PASSES) & missed(state[1], *fixed),
        lambda state: (state[0] + 1, correct(state[1], *fixed)),
        (count(), start),
    )
    return with_derivatives(x, first)


def _gap(x: Array, a: Array, b: Array) -> tuple[Array, Array]:
    """`a . x - b`, and how much of it rounding can explain."""
    return jnp.sum(a * x) - b, rounding(x) * jnp.sum(jnp.abs(a * x))


def _project_plane(v: Array, step: Numbers, a: Array, b: Array) -> Array:
    root = jnp.sqrt(jnp.asarray(step, v.dtype)) if jnp.ndim(step) else jnp.ones_like(v)
    size = unit(root * a)
    normal = root * a / size
    direction = root / size * normal / jnp.sum(normal * normal)

    def correct(x: Array, a: Array, b: Array, direction: Array) -> Array:
        return x - direction * _gap(x, a, b)[0]

    def missed(x: Array, a: Array, b: Array, direction: Array) -> Array:
        gap, allowed = _gap(x, a, b)
        return jnp.abs(gap) > allowed / 2

    return _refine(correct, missed, v, a, b, direction)


class _Plane(Constraint):
    a: Numbers = floats()
    b: Numbers = floats()

    def _prepare(self) -> None:
        check_scalar(self, "b")

    def _violations(self) -> Rules:
        return {"a must not be all zero": (self.a == 0).all()}

    def _normalized(self, x: Array) -> tuple[Array, ...]:
        """x, a and b alike. The last two are scaled first, to be in range of a narrower x."""
        size = unit(self.a)
        with promoting():
            return alike(x, self.a / size, self.b / size)

    def pool(self, metric: Array) -> Array:
        return metric

    def check_shape(self, shape: Shape) -> None:
        check_broadcasts(self.a, f"{type(self).__name__}'s a", shape)


class Hyperplane(_Plane):
    """`sum(a * x) = b`, where `a` broadcasts to x. The prox takes a step for each coordinate.

    Any of the three may be complex, and nothing is conjugated.

    >>> Hyperplane(1.0, 0.0).prox(jnp.array([1.0, 3.0])).tolist()
    [-1.0, 1.0]
    """

    _complex_fields = ("a", "b")

    def _violations(self) -> Rules:
        return {**super()._violations(), "b must be finite": abs(self.b) == jnp.inf}

    def _as_set(self, shape: Shape) -> "AffineSet":
        """A complex equation is two real ones."""
        return _unchecked_set(jnp.broadcast_to(self.a, shape).reshape(1, -1), self.b)

    def _bind(self, x: ArraySpec) -> Any:
        return bind(self._as_set(x.shape), x) if holds_complex((self, x)) else self

    def contains(self, x: Array) -> Array:
        if holds_complex((self, x)):
            return self._as_set(jnp.shape(x)).contains(x)
        gap, allowed = _gap(*self._normalized(x))
        return jnp.abs(gap) <= allowed

    def prox(self, v: Array, step: Numbers = 1.0) -> Array:
        if holds_complex((self, v)):
            return self._as_set(jnp.shape(v)).prox(v, step)
        v, a, b = self._normalized(v)
        return _project_plane(v, step, a, b)


@real_only
class HalfSpace(_Plane):
    """`sum(a * x) <= b`, where `a` broadcasts to x. The prox takes a step for each coordinate."""

    def _violations(self) -> Rules:
        return {**super()._violations(), "b must not be -inf": self.b == -jnp.inf}

    def contains(self, x: Array) -> Array:
        gap, allowed = _gap(*self._normalized(x))
        return gap <= allowed

    def prox(self, v: Array, step: Numbers = 1.0) -> Array:
        v, a, b = self._normalized(v)
        inside = jnp.sum(a * v) <= b
        # An infinite b must not reach the unused branch, whose derivative it would spoil.
        projected = _project_plane(jnp.where(inside, 0, v), step, a, jnp.where(inside, 0, b))
        return jnp.where(inside, v, projected)


def _times(matrix: Array, x: Array) -> Array:
    return jnp.matmul(matrix, x, precision="highest")


def _equilibrate(A: Array, b: Array) -> tuple[Array, Array]:
    """The same equations with rows of like size, so that their rank does not depend on units."""
    sizes = unit(A, axis=1)
    return A / sizes[:, None], b / sizes


def _pseudoinverse(A: Array, eps: float) -> Array:
    # LAPACK may never return from a matrix that is not finite.
    finite = jnp.isfinite(A)
    inverse = jnp.linalg.pinv(jnp.where(finite, A, 0), rtol=_rank_tolerance(A.shape, eps))
    return jnp.where(jnp.all(finite), inverse, jnp.nan)


def _rank_tolerance(shape: Shape, eps: float) -> float:
    return _RANK_MARGIN * math.sqrt(sum(shape)) * eps


def _orthonormalize(rows: Array, floor: float) -> tuple[Array, Array]:
    """Orthonormal rows, and the matrix that makes them from `rows`, by Gram-Schmidt.

    A row with no more than `floor` left becomes zero. Unlike an SVD, this keeps the digits of
    columns that are far smaller than the rest.
    """
    height, width = rows.shape
    augmented = jnp.hstack([rows, jnp.eye(height, dtype=rows.dtype)])

    def add_row(position: Array, done: Array) -> Array:
        row = augmented[position]
        for _ in range(2):  # The second pass removes the rounding of the first.
            row -= _times(_times(done[:, :width], row[:width]), done)
        size = unit(row[:width])
        squares = jnp.sum((row[:width] / size) ** 2)
        kept = size * jnp.sqrt(lax.stop_gradient(squares)) > floor
        normalized = row / size * lax.rsqrt(jnp.where(kept, squares, 1))
        return done.at[position].set(jnp.where(kept, normalized, 0))

    done = fori_loop(0, height, add_row, jnp.zeros_like(augmented))
    return done[:, :width], done[:, width:]


@functools.partial(jax.jit, static_argnames="eps")  # Traced once for all of a solver's calls.
def _weighted_inverse(A: Array, step: Array, eps: float) -> Array:
    """The map from `A x - b` to the change in x that is least in `sum(change^2 / step)`."""
    # Which rows are redundant is judged without the steps, which can make any row look so.
    _, combinations = _orthonormalize(
        lax.stop_gradient(A), _rank_tolerance(A.shape, eps) * math.sqrt(A.shape[1])
    )
    needed = jnp.diagonal(combinations) != 0
    root = jnp.sqrt(step)
    root = root / unit(root)
    basis, combinations = _orthonormalize(jnp.where(needed[:, None], A * root[None, :], 0), 0)
    return root[:, None] * _times(basis.T, combinations)


def _correct(x: Array, A: Array, b: Array, inverse: Array) -> Array:
    return x - _times(inverse, _times(A, x) - b)


def _missed(x: Array, A: Array, b: Array, inverse: Array, margin: float = 0.5) -> Array:
    # Redundant equations disagree by rounding; only the part that x can change counts.
    gap = _times(A, _times(inverse, _times(A, x) - b))
    allowed = rounding(x) * jnp.sum(jnp.abs(A), axis=1) * jnp.max(jnp.abs(x))
    return jnp.any(jnp.abs(gap) > margin * allowed)


class AffineSet(Constraint):
    """`A @ x = b` for the raveled x. `A` is dense; its rows may be redundant but must agree.

    The prox takes a step for each coordinate, and a solve gives it those for up to 32 equations.
    Past that a solve factorises `A` once; a direct call of `prox` does so each time.
    `A`, b and x may be complex, and each equation then counts as two.

    >>> x = AffineSet([[1.0, 1.0], [2.0, 2.0]], [2.0, 4.0]).prox(jnp.array([3.0, 1.0]))
    >>> bool(jnp.allclose(x, jnp.array([2.0, 0.0]), atol=1e-5))
    True
    """

    A: Numbers = floats()
    b: Numbers = floats()
    _inverse: Array | None = dataclasses.field(default=None, init=False, repr=False)
    # The precision that the data came in, which a cast to a wider dtype does not improve.
    _eps: float = static(default=0.0, init=False, repr=False)

    _complex_fields = ("A", "b")

    def _prepare(self) -> None:
        if self.A.ndim != 2 or 0 in self.A.shape or self.b.shape not in ((), self.A.shape[:1]):
            raise ValueError(
                "AffineSet needs a matrix A, and a b that is a scalar or has an entry a row; "
                f"A has shape {self.A.shape} and b has shape {self.b.shape}"
            )
        self._set(_eps=self._precision(self.A.dtype, self.b.dtype))

    def _precision(self, *dtypes: DTypeLike) -> float:
        return max(self._eps, *(float(jnp.finfo(dtype).eps) for dtype in dtypes))

    @promoting()
    def _violations(self) -> Rules:
        if holds_complex(self):
            return self._on_reals(takes_pairs=True)._violations()
        xp: Any = np if isinstance(self.A, np.ndarray) and isinstance(self.b, np.ndarray) else jnp
        eps = self._precision(self.A.dtype, self.b.dtype)
        finite = xp.isfinite(self.A).all() & xp.isfinite(self.b).all()
        A, b = xp.where(finite, self.A, 0), xp.where(finite, self.b, 0)
        sizes = abs(A).max(axis=1)
        sizes = xp.where(sizes > 0, sizes, 1)
        left, values, _ = xp.linalg.svd(A / sizes[:, None], full_matrices=False)
        basis, b = left * (values > _rank_tolerance(A.shape, eps) * values[0]), b / sizes
        # Sums of products, since a GPU's default matrix product is too coarse for this test.
        reached = (basis * (basis * b[:, None]).sum(axis=0)).sum(axis=1)
        return {"A x = b has no solution": abs(reached - b) > math.sqrt(eps) * abs(b).max()}

    def _factors(self, dtype: DTypeLike) -> tuple[Array, Array, Array]:
        A, b = _equilibrate(self.A.astype(dtype), self.b.astype(dtype))
        if self._inverse is not None:
            return A, b, self._inverse.astype(dtype)
        with jax.default_matmul_precision("highest"):
            return A, b, _pseudoinverse(A, self._precision(dtype))

    def _on_reals(self, takes_pairs: bool) -> Self:
        """The real and imaginary parts of the equations, for the pairs of x or for a real x."""
        A, b = as_complex(self.A), as_complex(self.b)
        if not takes_pairs:
            # A row that is real but for rounding must not give an equation of that rounding alone.
            A, b = A * _GENERIC_PHASE, b * _GENERIC_PHASE
        b = namespace(b).broadcast_to(b, A.shape[:1])
        return self._replace(A=real_matrix(A, takes_pairs), b=to_pairs(b))

    def _bind(self, x: ArraySpec) -> Self:
        fresh = self._replace(_inverse=None)
        if is_complex(x):
            return self._replace(_inverse=_inverse_of(fresh._on_reals(True), real_dtype(x.dtype)))
        if holds_complex(fresh):
            fresh = fresh._on_reals(takes_pairs=False)
            fresh.__post_init__()  # A real x may be unable to meet what a complex one could.
        return fresh._replace(_inverse=_inverse_of(fresh, x.dtype))

    def contains(self, x: Array) -> Array:
        x = as_numbers(x, "x")
        if holds_complex((self, x)):
            flat = to_pairs(x.ravel()) if is_complex(x) else x
            return self._on_reals(is_complex(x)).contains(flat)
        return ~_missed(x.ravel(), *self._factors(x.dtype), margin=1)

    def prox(self, v: Array, step: Numbers = 1.0) -> Array:
        v, step = alike(v, step)
        if is_complex(v):
            steps = twice(step.ravel()) if step.ndim else step
            return from_pairs(self._on_reals(True).prox(to_pairs(v.ravel()), steps), v.shape)
        if holds_complex(self):
            return self._on_reals(False).prox(v, step)
        A, b, inverse = self._factors(v.dtype)
        start = v.ravel()
        if step.ndim:
            inverse = _weighted_inverse(A, step.ravel(), self._precision(v.dtype))
            # Coordinates with long steps start far away, and their rounding would swamp the rest.
            start = _correct(start, A, b, inverse)
        x = _refine(_correct, _missed, start, A, b, inverse)
        return nan_if_any(x.reshape(v.shape), v, step, A, b)

    def pool(self, metric: Array) -> Array:
        return metric if len(self.A) <= _MAX_UNEVEN_ROWS else super().pool(metric)

    def check_shape(self, shape: Shape) -> None:
        if self.A.shape[1] != math.prod(shape):
            raise ValueError(
                f"AffineSet's A has shape {self.A.shape}, which does not fit x of shape {shape}"
            )


def _unchecked_set(A: Array, b: Array) -> AffineSet:
    eps = max(float(jnp.finfo(each.dtype).eps) for each in (A, b))
    return object.__new__(AffineSet)._replace(A=A, b=b, _inverse=None, _eps=eps)


# One program, since `_bind` runs outside any other.
_inverse_of = jax.jit(lambda constraint, dtype: constraint._factors(dtype)[2], static_argnums=1)
