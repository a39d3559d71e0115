"""The problem as the methods see it: one array x, a smooth term and a convex penalty."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.linalg.vectors import LinearMap, epsilon
from jaxprox.objective.datafit import Datafit
from jaxprox.penalties import Penalty
from jaxprox.tracing.closures import Closure
from jaxprox.tracing.pytree import Pytree, static


class Point(NamedTuple):
    """x with its smooth value, objective and gradient, and for a datafit `A x`."""

    x: Array
    smooth: Array
    fun: Array
    gradient: Array
    image: Any


class BlackBox(Pytree):
    """Any function of x, with its arguments."""

    function: Closure
    args: Any
    column_batch: int | None = static(default=None)
    """How many columns of the Hessian to form at once; by default all."""

    def __call__(self, x: Array) -> Array:
        return self.function(x, self.args)


class Problem(Pytree):
    """f + g. The concave part of a nonconvex g counts as smooth."""

    f: Any  # A Datafit or a BlackBox.
    g: Penalty

    @property
    def is_datafit(self) -> bool:
        return isinstance(self.f, Datafit)

    @property
    def penalty(self) -> Penalty:
        """The convex term."""
        return self.g.convex_part()

    @property
    def cost(self) -> int:
        """The products in a gradient, or in a Hessian product."""
        return 2 if self.is_datafit else 1

    def image(self, x: Array) -> Any:
        """`A x`, or None if f has no A."""
        return self.f.A.matvec(x) if self.is_datafit else None

    def smooth(self, x: Array, image: Any) -> Array:
        """The smooth term at x, at no cost in products."""
        value = self.f.loss(image) if self.is_datafit else self.f(x)
        return (value if self.g.convex else value + self.g.concave_part(x)).astype(x.dtype)

    def value(self, x: Array, image: Any) -> Array:
        """f + g at an x in the domain of g."""
        return self.smooth(x, image) + self.penalty.finite_value(x)

    def evaluate(self, x: Array, image: Any = None) -> Point:
        """The `Point` at x. Passing its image saves a product."""
        if self.is_datafit:
            image = self.image(x) if image is None else image
            smooth, gradient = self.smooth(x, image), self.f.A.rmatvec(self.f.loss.gradient(image))
            if not self.g.convex:
                gradient += jax.grad(self.g.concave_part)(x)
        else:
            smooth, gradient = jax.value_and_grad(self.smooth)(x, None)
        return Point(x, smooth, smooth + self.penalty.finite_value(x), gradient, image)

    def hessian(self, point: Point) -> LinearMap:
        """The smooth term's Hessian, linearised once for any number of products."""
        if not self.is_datafit:
            return jax.linearize(lambda x: self.evaluate(x).gradient, point.x)[1]
        A, loss_hessian = self.f.A, self.f.loss.hessian(point.image)
        return lambda v: A.rmatvec(loss_hessian(A.matvec(v))) + self.concave_curvature(point.x) * v

    def concave_curvature(self, x: Array) -> Any:
        """The diagonal Hessian of g's concave part."""
        if self.g.convex:
            return 0.0
        return jax.jvp(jax.grad(self.g.concave_part), (x,), (jnp.ones_like(x),))[1]

    def along(self, point: Point, direction: Array, image: Any) -> Callable[[Array], Array]:
        """f + g as a function of the step size along `direction`, whose image is `image`."""

        def value(size: Array) -> Array:
            moved = None if image is None else point.image + size * image
            return self.value(point.x + size * direction, moved)

        return value

    def project(self, x: Array) -> Array:
        """x if it is in the domain of g, else the nearest point that is."""
        # As its step vanishes, the prox tends to the projection on the domain.
        nearest = self.penalty.prox(x, jnp.asarray(epsilon(x) ** 2, x.dtype))
        return jnp.where(jnp.isfinite(self.penalty(x)), x, nearest)
