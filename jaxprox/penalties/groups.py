"""Penalties on the norms of groups of coordinates."""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox.penalties import group_shrinkage
from jaxprox.penalties.guards import Rules, alike, check_scalar, divide, largest
from jaxprox.penalties.moduli import by_modulus
from jaxprox.penalties.partitions import Consecutive, Labelled, Partition, as_partition
from jaxprox.penalties.separable import soft_threshold
from jaxprox.penalties.weights import Weighted, finite_part, scale, weighted_sum
from jaxprox.tracing.arrays import Numbers, Shape, as_floats, is_traced
from jaxprox.tracing.control import fori_loop
from jaxprox.tracing.pytree import floats

# Halvings beyond the dtype's digits, since a dual norm can lie far below the 2-norm that bounds it.
_EXTRA_BISECTIONS = 16


def _spread(groups: Partition, values: Array) -> Array:
    return groups.spread(values) if values.ndim else values


def _thresholds(groups: Partition, lam: Array, step: Array) -> Array:
    """`lam * step` for each coordinate."""
    return scale(_spread(groups, lam), groups.arrange(step) if step.ndim else step)


def _shrink(groups: Partition, v: Array, lam: Array, step: Array) -> Array:
    if step.ndim:
        return group_shrinkage.shrink_unevenly(groups, v, _thresholds(groups, lam, step))
    return group_shrinkage.shrink_evenly(groups, v, scale(lam, step))


def _shrink_jacobian(
    groups: Partition, v: Array, lam: Array, step: Array
) -> Callable[[Array], Array]:
    if step.ndim:
        apply = group_shrinkage.uneven_jacobian(groups, v, _thresholds(groups, lam, step))
    else:
        apply = group_shrinkage.even_jacobian(groups, v, scale(lam, step))
    return lambda tangent: apply(groups.arrange(tangent)).reshape(tangent.shape)


@by_modulus
class _GroupNorms(Weighted):
    """A weighted sum of the 2-norms of the groups that `_partition` gives."""

    def _partition(self, shape: Shape) -> Partition:
        raise NotImplementedError

    def _arrange(self, x: Array) -> tuple[Partition, Array, Array]:
        """The groups, x arranged for them, and their weights in its dtype."""
        x = as_floats(x, "x")
        self.check_shape(x.shape)
        groups = self._partition(x.shape)
        return groups, groups.arrange(x), groups.align(self.lam.astype(x.dtype))

    def _check_count(self, count: int, source: str) -> None:
        if self.lam.shape not in ((), (count,)):
            raise ValueError(
                f"{type(self).__name__}'s lam has shape {self.lam.shape}, but must be a scalar or "
                f"hold a weight for each of the {count} groups in {source}"
            )

    def __call__(self, x: Array) -> Array:
        groups, arranged, lam = self._arrange(x)
        return weighted_sum(lam, self._norms(groups, arranged))

    def prox(self, v: Array, step: Numbers = 1.0) -> Array:
        v, step = alike(v, step)
        return _shrink(*self._arrange(v), step).reshape(v.shape)

    def prox_jacobian(self, v: Array, step: Numbers = 1.0) -> Callable[[Array], Array]:
        v, step = alike(v, step)
        return _shrink_jacobian(*self._arrange(v), step)

    def pool(self, metric: Array) -> Array:
        return metric

    def penalized(self, shape: Shape) -> Array:
        groups, arranged, lam = self._arrange(jnp.zeros(shape))
        return jnp.broadcast_to(_spread(groups, lam) > 0, arranged.shape).reshape(shape)

    def lambda_max(self, gradient: Array) -> Array:
        groups, arranged, lam = self._arrange(gradient)
        return largest(divide(self._dual_norms(groups, arranged), finite_part(lam)))

    def _norms(self, groups: Partition, x: Array) -> Array:
        return groups.norms(x)

    def _dual_norms(self, groups: Partition, gradient: Array) -> Array:
        return groups.norms(gradient)


class L21(_GroupNorms):
    """`sum(lam_i * ||x[i, :]||)` over the rows of a matrix; `lam` is a scalar or one a row.

    The prox takes a step for each coordinate.

    >>> L21(2.5).prox(jnp.array([[3.0, 4.0], [1.0, 1.0]])).tolist()
    [[1.5, 2.0], [0.0, 0.0]]
    """

    def _partition(self, shape: Shape) -> Partition:
        return Consecutive(shape[1])

    def check_shape(self, shape: Shape) -> None:
        if len(shape) != 2:
            raise ValueError(f"L21 needs a matrix x, not one of shape {shape}")
        self._check_count(shape[0], f"x of shape {shape}")


class GroupL2(_GroupNorms):
    """`sum(lam_k * ||x_k||)` over groups k of the raveled x: the group lasso.

    `groups` is a size, for consecutive groups, or any integer id for each coordinate. `lam` is a
    scalar or a weight for each group, in order of increasing id; zero leaves a group unpenalised,
    and infinity pins it at zero. The prox takes a step for each coordinate.

    >>> GroupL2(2.5, groups=2).prox(jnp.array([3.0, 4.0, 1.0, 1.0])).tolist()
    [1.5, 2.0, 0.0, 0.0]
    >>> GroupL2([0.0, 2.5], groups=[7, -1, 7]).prox(jnp.array([3.0, 1.0, 4.0])).tolist()
    [1.5, 1.0, 2.0]
    """

    groups: Numbers
    """Stored as a `Partition`."""

    def _prepare(self) -> None:
        self._set(groups=as_partition(self.groups, f"{type(self).__name__}'s groups"))
        if not isinstance(self.groups, Labelled):
            return
        index = self.groups.index
        if is_traced(index):  # Only a bound on the count is known; `_violations` has the rest.
            count = min(self.lam.size, index.size)
        else:
            count = int(np.asarray(index).max(initial=-1)) + 1
        self._check_count(count, f"ids of shape {index.shape}")

    def _violations(self) -> Rules:
        rules = super()._violations()
        if isinstance(self.groups, Labelled) and self.lam.ndim:
            count = self.groups.index.max() + 1
            rules["lam must hold a weight for each group"] = count != self.lam.size
        return rules

    def _partition(self, shape: Shape) -> Partition:
        return self.groups

    def check_shape(self, shape: Shape) -> None:
        name, size = type(self).__name__, math.prod(shape)
        if isinstance(self.groups, Labelled):
            if (own := self.groups.index.shape) not in (tuple(shape), (size,)):
                raise ValueError(
                    f"{name}'s groups has shape {own}, which does not fit x of shape {shape}"
                )
        elif size % self.groups.size:
            raise ValueError(
                f"{name}'s groups of size {self.groups.size} do not divide x of shape {shape}"
            )
        else:
            self._check_count(size // self.groups.size, f"x of shape {shape}")


@by_modulus
class SparseGroup(GroupL2):
    """`sum(lam_k * (l1_ratio * ||x_k||_1 + (1 - l1_ratio) * ||x_k||_2))` over groups k.

    `lam` and `groups` are as for `GroupL2`.
    """

    l1_ratio: Numbers = floats(default=0.5)

    def _prepare(self) -> None:
        super()._prepare()
        check_scalar(self, "l1_ratio")

    def _violations(self) -> Rules:
        outside = (self.l1_ratio < 0) | (self.l1_ratio > 1)
        return {**super()._violations(), "l1_ratio must lie in [0, 1]": outside}

    def _norms(self, groups: Partition, x: Array) -> Array:
        ratio = self.l1_ratio.astype(x.dtype)
        return ratio * groups.sum(jnp.abs(x)) + (1 - ratio) * groups.norms(x)

    def prox(self, v: Array, step: Numbers = 1.0) -> Array:
        v, step, ratio = alike(v, step, self.l1_ratio)
        groups, arranged, lam = self._arrange(v)
        sparse = soft_threshold(arranged, _thresholds(groups, scale(lam, ratio), step))
        return _shrink(groups, sparse, scale(lam, 1 - ratio), step).reshape(v.shape)

    def prox_jacobian(self, v: Array, step: Numbers = 1.0) -> Callable[[Array], Array]:
        v, step, ratio = alike(v, step, self.l1_ratio)
        groups, arranged, lam = self._arrange(v)
        levels = _thresholds(groups, scale(lam, ratio), step)
        sparse = soft_threshold(arranged, levels)
        kept = ((sparse != 0) | (levels == 0)).reshape(v.shape)
        shrink = _shrink_jacobian(groups, sparse, scale(lam, 1 - ratio), step)
        return lambda tangent: shrink(jnp.where(kept, tangent, 0))

    def _dual_norms(self, groups: Partition, gradient: Array) -> Array:
        """The root t of `||soft_threshold(gradient, l1_ratio t)|| = (1 - l1_ratio) t`."""
        fixed, ratio = lax.stop_gradient((gradient, self.l1_ratio.astype(gradient.dtype)))
        precision = jnp.finfo(gradient.dtype)

        def excess(level: Array) -> Array:
            return soft_threshold(fixed, groups.spread(ratio * level))

        def bisect(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = bracket
            middle = (low + high) / 2
            below = groups.norms(excess(middle)) > (1 - ratio) * middle
            return jnp.where(below, middle, low), jnp.where(below, high, middle)

        high = groups.norms(fixed)
        halvings = precision.nmant + _EXTRA_BISECTIONS
        low, _ = fori_loop(0, halvings, bisect, (jnp.zeros_like(high), high))
        # The excess attains the supremum that defines the dual norm, so it carries the derivative.
        # The margin keeps it from vanishing when l1_ratio is 1.
        best = excess(low * (1 - 4 * float(precision.eps)))
        best = groups.rescale(best)[1]
        return divide(groups.sum(gradient * best), self._norms(groups, best))
