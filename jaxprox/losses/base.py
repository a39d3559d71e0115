"""What every loss offers to the solvers."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.losses.offsets import defines_offset, offset_not_inherited, shift_methods
from jaxprox.tracing.arrays import (
    Numbers,
    Shape,
    as_floats,
    as_numbers,
    cast_floats,
    check_broadcasts,
    holds_complex,
    is_complex,
    is_floating,
    per_row,
    promoted,
)
from jaxprox.tracing.control import linearize
from jaxprox.tracing.pairs import as_complex, in_width_of
from jaxprox.tracing.pytree import Pytree, floats


class Loss(Pytree):
    """A smooth function of the predictions `u = A x`, with optional sample `weights`.

    A sample of weight zero is absent, even if its data are NaN, its offset is infinite or its
    term overflows. The built-in losses compute in the dtype of `u`.

    With `offset` it is the loss of `u + offset`: for counts, give the logarithm of each exposure.
    The offset is a number, a vector with an entry for each sample, or a matrix like `u`.
    """

    weights: Numbers = floats(default=None, kw_only=True)
    offset: Numbers = floats(default=None, kw_only=True)

    majorant_is_bound: ClassVar[bool] = False
    """Whether the quadratic with curvature `majorant(u)`, tangent at u, lies above the loss."""

    _adds_offset: ClassVar[bool] = True

    def __init_subclass__(cls) -> None:
        if defines_offset(cls):
            cls._adds_offset = False
        if cls._adds_offset:
            shift_methods(cls)
            super().__init_subclass__()
        else:
            with offset_not_inherited(cls):
                super().__init_subclass__()

    @property
    def shape(self) -> Shape:
        """The shape of `u`: (samples,) or (samples, outputs)."""
        raise NotImplementedError

    def __call__(self, u: Array) -> Array:
        """The loss, a scalar."""
        raise NotImplementedError

    def gradient(self, u: Array) -> Array:
        """The gradient in `u`. For a complex `u` it follows `jax.grad`."""
        return jax.grad(self.__call__)(as_numbers(u, "u"))

    def hessian(self, u: Array) -> Callable[[Array], Array]:
        """The Hessian in `u`, as a linear map. It must be positive semidefinite unless diagonal."""
        return linearize(self.gradient, u)

    def curvature(self, u: Array) -> Array:
        """The Hessian's diagonal, like `u`. Where the Hessian is not diagonal, a bound will do."""
        raise NotImplementedError

    def majorant(self, u: Array) -> Array:
        """A cautious, non-negative stand-in for `curvature`, used far from the solution."""
        return jnp.maximum(self.curvature(u), 0)

    def _prepare(self) -> None:
        owner = type(self).__name__
        if 0 in self.shape:
            raise ValueError(f"{owner}: the target is empty: it has shape {self.shape}")
        if self.weights is not None and self.weights.shape != self.shape[:1]:
            raise ValueError(
                f"{owner}: weights has shape {self.weights.shape}, but the target has shape "
                f"{self.shape}: give one weight for each sample"
            )
        offset = self._added_offset()
        if offset is not None and offset.shape not in ((), self.shape[:1], self.shape):
            raise ValueError(
                f"{owner}: offset has shape {offset.shape}, but the target has shape "
                f"{self.shape}: give one offset for each sample"
            )

    def _violations(self) -> dict[str, Any]:
        rules = {} if self.weights is None else {"weights must not be negative": self.weights < 0}
        if (offset := self._added_offset()) is not None:
            infinite = abs(offset) == jnp.inf
            if self.weights is not None and offset.ndim:
                infinite = infinite & per_row(self.weights > 0, offset)
            rules["offset must be finite; give a sample of zero exposure a weight of 0"] = infinite
        return rules

    def _added_offset(self) -> Array | None:
        """What the library adds to u. A subclass with its own `offset` applies that itself."""
        return self.offset if self._adds_offset else None

    @property
    def _has_complex_data(self) -> bool:
        return any(is_complex(getattr(self, name, None)) for name in self._complex_fields)

    def _check_takes_complex(self) -> None:
        if not self._complex_fields:
            raise TypeError(
                f"{type(self).__name__} needs real predictions, but these are complex. Squared, "
                "Huber, StudentT, Tukey and Custom take those"
            )

    def _aligned(self, u: Numbers) -> tuple[Self, Array]:
        """This loss in the dtype of `u`, and `u` as an array that is known to fit it."""
        u = as_numbers(u, "u")
        if u.shape != self.shape:
            raise ValueError(f"{type(self).__name__} needs u of shape {self.shape}, not {u.shape}")
        return self._in_dtype_of(u)

    def _in_dtype_of(self, u: Array) -> tuple[Self, Array]:
        """This loss in the precision of `u`; and `u`, made complex if the data are."""
        if not (is_complex(u) or self._has_complex_data):
            return cast_floats(self, u.dtype), u
        self._check_takes_complex()
        return in_width_of(u.dtype, self), as_complex(u)


class Elementwise(Loss):
    """A sum of terms, one for each entry of `u`. A subclass defines `terms`.

    y is a vector, or a matrix with a column for each of several outputs; x then has such columns.
    `terms` may be given a complex `u` or y, and must be real.
    """

    y: Numbers = floats()

    _complex_fields: ClassVar[tuple[str, ...]] = ("y", "offset")
    _takes_one_column: ClassVar[bool] = False

    @property
    def shape(self) -> Shape:
        return self.y.shape

    def terms(self, u: Array) -> Array:
        """The unweighted loss of each entry. Any offset is already in `u`."""
        raise NotImplementedError

    def __call__(self, u: Array) -> Array:
        return jnp.sum(self._weighted(_real_terms, u))

    def hessian(self, u: Array) -> Callable[[Array], Array]:
        diagonal = self.curvature(u)
        return lambda v: diagonal * v

    def curvature(self, u: Array) -> Array:
        u = as_floats(u, "u")
        return jax.jvp(self.gradient, (u,), (jnp.ones_like(u),))[1]

    def _prepare(self) -> None:
        is_matrix = self.y.ndim == 2 and (self.y.shape[1] != 1 or self._takes_one_column)
        if not is_matrix:
            check_vector(self.y, f"{type(self).__name__}'s y, unless it has several columns,")
        super()._prepare()

    def _fit_to_y(self, name: str) -> None:
        """Check that a parameter broadcasts to y, and give it the axes for that."""
        value = getattr(self, name)
        check_broadcasts(value, f"{type(self).__name__}'s {name}", self.shape, "y")
        if 0 < value.ndim < self.y.ndim:
            self._set(**{name: value[None]})

    def _weighted(self, function: Callable[[Self, Array], Array], u: Array) -> Array:
        """`weights * function(self, u)`, with `0 * inf` zero in every derivative too."""
        loss, u = self._aligned(u)
        if loss.weights is None:
            return function(loss, u)
        weights = per_row(loss.weights, u)
        # Other samples of weight zero stay in, so that the derivative in their weight is right.
        dropped = (weights == 0) & ~_has_moderate_terms(*jax.lax.stop_gradient((loss, u)))
        # Masking the output guards forward derivatives, and masking the inputs reverse ones.
        harmless = loss._replace(y=jnp.where(dropped, 1, loss.y))
        return weights * jnp.where(dropped, 0, function(harmless, jnp.where(dropped, 1, u)))


class RealElementwise(Elementwise):
    """One whose terms mean nothing for complex numbers."""

    _complex_fields = ()


def _real_terms(loss: Elementwise, u: Array) -> Array:
    if holds_complex(terms := loss.terms(u)):
        raise TypeError(f"{type(loss).__name__}'s terms are complex, but a loss must be real")
    return terms


E = TypeVar("E", bound=Elementwise)


def promoting(terms: Callable[[E, Array], Array]) -> Callable[[E, Array], Array]:
    """Let `terms` be called directly on a `u` of another width, also under strict promotion."""

    @functools.wraps(terms)
    def in_one_dtype(self: E, u: Array) -> Array:
        unweighted = self._replace(weights=None, **({"offset": None} if self._adds_offset else {}))
        u, *_ = promoted(u, *filter(is_floating, jax.tree.leaves(unweighted)))
        return terms(*self._in_dtype_of(u))

    return in_one_dtype


def _has_moderate_terms(loss: Elementwise, u: Array) -> Array:
    """Where u, its term and that term's first two derivatives are all far from overflow.

    At an infinite u a term may have a finite limit, and still NaN for a reverse derivative.
    """

    def with_slope(u: Array) -> tuple[Array, Array]:
        return jax.jvp(loss.terms, (u,), (jnp.ones_like(u),))

    (value, slope), (_, curvature) = jax.jvp(with_slope, (u,), (jnp.ones_like(u),))
    return is_moderate(abs(u) + abs(value) + abs(slope) + abs(curvature))


def is_moderate(values: Array) -> Array:
    """Where `values` can be multiplied by a number of their own size without overflow."""
    return abs(values) < float(jnp.finfo(values.dtype).max) ** 0.5


def check_vector(array: Array, name: str) -> None:
    """Raise unless `array` is a vector: a column would broadcast against `u` to a square."""
    if array.ndim != 1:
        hint = "; flatten it with ravel()" if array.shape[1:] == (1,) else ""
        raise ValueError(
            f"{name} must be a vector with one entry for each sample, "
            f"but has shape {array.shape}{hint}"
        )
