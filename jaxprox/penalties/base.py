"""What every penalty offers to the solvers."""

from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.penalties.guards import nan_if_any, promoting
from jaxprox.tracing.arrays import Numbers, Shape, as_floats
from jaxprox.tracing.control import linearize
from jaxprox.tracing.pytree import Pytree


class Penalty(Pytree):
    """The g in f + g. A subclass lists its fields and defines `__call__` and `prox`."""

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
        return linearize(lambda v: self.prox(v, step), as_floats(v, "v"))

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
        return jnp.zeros((), x.dtype)

    def scaled(self, factor: Numbers) -> Self:
        """This penalty with its strength `lam` multiplied by `factor`."""
        if not hasattr(self, "lam"):
            raise TypeError(f"{type(self).__name__} has no strength lam to scale")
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


class Constraint(Penalty):
    """The indicator of a closed convex set. A subclass defines `contains` and `prox`."""

    def contains(self, x: Array) -> Array:
        """Whether x lies in the set, to within the rounding of a projection."""
        raise NotImplementedError

    def __call__(self, x: Array) -> Array:
        x = as_floats(x, "x")
        value = jnp.where(self.contains(x), 0, jnp.inf).astype(x.dtype)
        return nan_if_any(value, x, *jax.tree.leaves(self))

    def finite_value(self, x: Array) -> Array:
        return jnp.zeros((), x.dtype)

    def penalized(self, shape: Shape) -> Array:
        return jnp.zeros(shape, bool)


class Zero(Penalty):
    """g = 0, which `g=None` stands for."""

    def __call__(self, x: Array) -> Array:
        return jnp.zeros((), as_floats(x, "x").dtype)

    def prox(self, v: Array, step: Numbers = 1.0) -> Array:
        return v

    @property
    def separable(self) -> bool:
        return True

    def scaled(self, factor: Numbers) -> Self:
        return self

    def penalized(self, shape: Shape) -> Array:
        return jnp.zeros(shape, bool)

    def lambda_max(self, gradient: Array) -> Array:
        return jnp.zeros((), gradient.dtype)
