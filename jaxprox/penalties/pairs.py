"""A penalty of a complex array as a real one, on pairs of reals."""

from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.penalties.base import Constraint, Penalty
from jaxprox.penalties.custom import checked_prox, checked_value
from jaxprox.tracing.arrays import ArraySpec, Numbers, Shape
from jaxprox.tracing.pairs import complex_dtype, from_pairs, pair_means, to_pairs, twice
from jaxprox.tracing.pytree import bind, static


class PairPenalty(Penalty):
    """g of the complex array of this `shape` whose pairs are x. The two parts share one step."""

    g: Penalty
    shape: Shape = static()

    def __call__(self, x: Array) -> Array:
        return checked_value(self.g, self.g(self._complex(x)))

    def finite_value(self, x: Array) -> Array:
        return checked_value(self.g, self.g.finite_value(self._complex(x)))

    def prox(self, v: Array, step: Numbers = 1.0) -> Array:
        z = self._complex(v)
        return to_pairs(checked_prox(self.g, z, self.g.prox(z, self._for_each_number(step))))

    def prox_jacobian(self, v: Array, step: Numbers = 1.0) -> Callable[[Array], Array]:
        jacobian = self.g.prox_jacobian(self._complex(v), self._for_each_number(step))
        return lambda tangent: to_pairs(jacobian(self._complex(tangent)))

    def pool(self, metric: Array) -> Array:
        pooled = self.g.pool(self._for_each_number(metric))
        return twice(pooled) if pooled.ndim else pooled

    def check_shape(self, shape: Shape) -> None:
        self.g.check_shape(self.shape)

    @property
    def convex(self) -> bool:
        return self.g.convex

    def convex_part(self) -> Penalty:
        return self._replace(g=self.g.convex_part())

    def concave_part(self, x: Array) -> Array:
        return self.g.concave_part(self._complex(x))

    @property
    def is_indicator(self) -> bool:
        return self.g.is_indicator

    def scaled(self, factor: Numbers) -> Self:
        return self._replace(g=self.g.scaled(factor))

    def penalized(self, shape: Shape) -> Array:
        return twice(self.g.penalized(self.shape))

    def lambda_max(self, gradient: Array) -> Array:
        return self.g.lambda_max(self._complex(gradient))

    def spec(self, x: ArraySpec) -> jax.ShapeDtypeStruct:
        """That of the complex array, given that of its pairs."""
        return jax.ShapeDtypeStruct(self.shape, complex_dtype(x.dtype))

    def _bind(self, x: ArraySpec) -> Self:
        return self._replace(g=bind(self.g, self.spec(x)))

    def _complex(self, x: Array) -> Array:
        return from_pairs(x, self.shape)

    def _for_each_number(self, steps: Numbers) -> Numbers:
        return pair_means(steps).reshape(self.shape) if jnp.ndim(steps) else steps


class PairConstraint(PairPenalty, Constraint):
    """The same for a g that is a `Constraint`, so that the solvers know it for one."""
