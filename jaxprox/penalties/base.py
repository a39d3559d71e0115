"""What every penalty offers to the solvers."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.penalties.guards import check_real, nan_if_any, promoting
from jaxprox.tracing.arrays import Numbers, Shape, as_numbers, real_dtype
from jaxprox.tracing.control import linearize
from jaxprox.tracing.pytree import Pytree


class Penalty(Pytree):
    """The g in f + g. A subclass lists its fields and defines `__call__` and `prox`.

    `g1 + g2` and `h.of(c)` are penalties too. x may be complex; g(x) and the steps are real.
    """

    _needs_order: ClassVar[bool] = False
    """Whether it refuses a complex x (`moduli.py`)."""

    def __call__(self, x: Array) -> Array:
        """g(x), infinite outside the domain."""
        raise NotImplementedError

    def prox(self, v: Array, step: Numbers = 1.0) -> Array:
        """The minimiser of `g(x) + ||x - v||^2 / (2 step)`.

        `step` is a positive scalar, or an array like `v` of a form that `pool` returns.
        """
        raise NotImplementedError

    def prox_jacobian(self, v: Array, step: Numbers = 1.0) -> Callable[[Array], Array]:
        """A generalised Jacobian of `prox` in `v`, as a symmetric linear map."""
        return linearize(lambda v: self.prox(v, step), as_numbers(v, "v"))

    @property
    def separable(self) -> bool:
        """Whether g is a sum over coordinates whose `prox` takes a step for each."""
        return False

    def pool(self, metric: Array) -> Array:
        """Average `metric`, an array like x, over coordinates that must share one step."""
        return metric if self.separable else jnp.mean(metric)

    def finite_value(self, x: Array) -> Array:
        """g(x) at a point known to be in the domain, where rounding must not make it infinite."""
        return self(x)

    def check_shape(self, shape: Shape) -> None:
        """Raise a `ValueError`, naming both shapes, unless g applies to an x of this shape."""

    @property
    def convex(self) -> bool:
        """If false, g is `convex_part()` plus the smooth `concave_part`, which joins f."""
        return True

    def convex_part(self) -> "Penalty":
        """The convex penalty whose prox the solvers use."""
        return self

    def concave_part(self, x: Array) -> Array:
        """`g(x) - convex_part()(x)`: concave and continuously differentiable."""
        return jnp.zeros((), real_dtype(x.dtype))

    @property
    def is_indicator(self) -> bool:
        """Whether g is zero wherever it is finite."""
        return False

    def scaled(self, factor: Numbers) -> Self:
        """This penalty with its strength `lam` multiplied by `factor`."""
        if not hasattr(self, "lam"):
            raise TypeError(f"{type(self).__name__} has no strength lam to scale")
        check_real(factor, "the factor on lam")
        with promoting():
            return self._replace(lam=self.lam * factor)

    def penalized(self, shape: Shape) -> Array:
        """A mask of the coordinates that a large enough strength sets to zero."""
        return jnp.ones(shape, bool)

    def lambda_max(self, gradient: Array) -> Array:
        """The least factor at which `scaled(factor)` holds the penalised coordinates at zero.

        `gradient` is that of f where they are zero and the others are optimal.
        """
        raise TypeError(f"{type(self).__name__} has no strength that makes x zero")

    def of(self, c: Any) -> "Penalty":
        """This penalty of `c(x)`, for a function c, or of `c @ x`, for a matrix or an operator.

        A function may be nonlinear. It takes x as f does, and returns one array.
        """
        return composed(self, c)

    def __add__(self, other: Any) -> "Penalty":
        return added(self, other, on_left=False)

    def __radd__(self, other: Any) -> "Penalty":
        return added(self, other, on_left=True)


class Constraint(Penalty):
    """The indicator of a closed convex set. A subclass defines `contains` and `prox`."""

    def contains(self, x: Array) -> Array:
        """Whether x lies in the set, to within the rounding of a projection."""
        raise NotImplementedError

    def __call__(self, x: Array) -> Array:
        x = as_numbers(x, "x")
        value = jnp.where(self.contains(x), 0, jnp.inf).astype(real_dtype(x.dtype))
        return nan_if_any(value, x, *jax.tree.leaves(self))

    def finite_value(self, x: Array) -> Array:
        return jnp.zeros((), real_dtype(x.dtype))

    @property
    def is_indicator(self) -> bool:
        return True

    def penalized(self, shape: Shape) -> Array:
        return jnp.zeros(shape, bool)


class Zero(Penalty):
    """g = 0, which `g=None` stands for."""

    def __call__(self, x: Array) -> Array:
        return jnp.zeros((), real_dtype(as_numbers(x, "x").dtype))

    def prox(self, v: Array, step: Numbers = 1.0) -> Array:
        return v

    @property
    def separable(self) -> bool:
        return True

    @property
    def is_indicator(self) -> bool:
        return True

    def scaled(self, factor: Numbers) -> Self:
        return self

    def penalized(self, shape: Shape) -> Array:
        return jnp.zeros(shape, bool)

    def lambda_max(self, gradient: Array) -> Array:
        return jnp.zeros((), real_dtype(gradient.dtype))


def is_fixed(part: Penalty, parts: Sequence[Penalty]) -> bool:
    """Whether `part` is a constraint to leave alone while other `parts` supply the strength."""
    return part.is_indicator and not all(other.is_indicator for other in parts)


def scale_parts(parts: Sequence[Penalty], factor: Numbers) -> tuple[Penalty, ...]:
    """The parts of a sum, scaled. Constraints stay as they are."""
    return tuple(part if is_fixed(part, parts) else part.scaled(factor) for part in parts)


# The results of these two are subclasses of `Penalty`, so `algebra.py` registers their bodies.


@functools.singledispatch
def composed(h: Penalty, c: Any) -> Penalty:
    """`h.of(c)`."""
    raise NotImplementedError


@functools.singledispatch
def added(g: Penalty, other: Any, on_left: bool) -> Penalty:
    """`g + other`, or `other + g`."""
    raise NotImplementedError
