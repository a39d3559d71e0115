"""Penalties on the norms of groups of coordinates."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox.penalties.base import Penalty
from jaxprox.penalties.guards import check_scalar, divide, largest
from jaxprox.penalties.partitions import Consecutive, Labelled, Partition, as_partition
from jaxprox.penalties.separable import soft_threshold
from jaxprox.tracing.arrays import Numbers, Shape, as_floats, is_traced
from jaxprox.tracing.control import fori_loop
from jaxprox.tracing.pytree import floats


def _shrinkage(groups: Partition, v: Array, threshold: Array) -> tuple[Array, Array, Array]:
    """For each group, whether it is set to zero and else the share it loses; and v's direction."""
    units, scaled, norms = groups.rescale(v)
    dropped = (units * norms <= threshold) & (threshold > 0)
    norms = jnp.where(norms == 0, 1, norms)
    loss = jnp.where(dropped, 0, threshold) / units / norms
    return dropped, loss, scaled / groups.spread(norms)


def _shrink(groups: Partition, v: Array, threshold: Array) -> Array:
    dropped, loss, _ = _shrinkage(groups, v, threshold)
    return jnp.where(groups.spread(dropped), 0, v * groups.spread(1 - loss))


def _shrink_jacobian(groups: Partition, v: Array, threshold: Array) -> Callable[[Array], Array]:
    """On a group that is kept, `(1 - loss) I + loss u u^T`, where u is the direction of v."""
    dropped, loss, direction = _shrinkage(groups, v, threshold)
    diagonal = groups.spread(jnp.where(dropped, 0, 1 - loss))

    def apply(tangent: Array) -> Array:
        arranged = groups.arrange(tangent)
        along = groups.spread(loss * groups.sum(direction * arranged))
        return (diagonal * arranged + along * direction).reshape(tangent.shape)

    return apply


class _GroupNorms(Penalty):
    """A weighted sum of the 2-norms of the groups that `_partition` gives."""

    lam: Numbers = floats()

    def _partition(self, shape: Shape) -> Partition:
        raise NotImplementedError

    def _violations(self) -> dict[str, Any]:
        return {"lam must not be negative": self.lam < 0}

    def _arrange(self, x: Array) -> tuple[Partition, Array]:
        x = as_floats(x, "x")
        self.check_shape(x.shape)
        groups = self._partition(x.shape)
        return groups, groups.arrange(x)

    def _threshold(self, groups: Partition, step: Numbers) -> Array:
        step = groups.shared(groups.arrange(step)) if jnp.ndim(step) else step
        return step * groups.align(self.lam)

    def _check_count(self, count: int, source: str) -> None:
        if self.lam.shape not in ((), (count,)):
            raise ValueError(
                f"{type(self).__name__}'s lam has shape {self.lam.shape}, but must be a scalar or "
                f"hold a weight for each of the {count} groups in {source}"
            )

    def __call__(self, x: Array) -> Array:
        groups, arranged = self._arrange(x)
        return jnp.sum(groups.align(self.lam) * groups.norms(arranged))

    def prox(self, v: Array, step: Numbers = 1.0) -> Array:
        groups, arranged = self._arrange(v)
        return _shrink(groups, arranged, self._threshold(groups, step)).reshape(v.shape)

    def prox_jacobian(self, v: Array, step: Numbers = 1.0) -> Callable[[Array], Array]:
        groups, arranged = self._arrange(v)
        return _shrink_jacobian(groups, arranged, self._threshold(groups, step))

    def pool(self, metric: Array) -> Array:
        groups, arranged = self._arrange(metric)
        means = groups.spread(groups.mean(arranged))
        return jnp.broadcast_to(means, arranged.shape).reshape(metric.shape)

    def penalized(self, shape: Shape) -> Array:
        groups, arranged = self._arrange(jnp.zeros(shape))
        mask = _spread(groups, groups.align(self.lam)) > 0
        return jnp.broadcast_to(mask, arranged.shape).reshape(shape)

    def lambda_max(self, gradient: Array) -> Array:
        groups, arranged = self._arrange(gradient)
        return largest(divide(self._dual_norms(groups, arranged), groups.align(self.lam)))

    def _dual_norms(self, groups: Partition, gradient: Array) -> Array:
        return groups.norms(gradient)


def _spread(groups: Partition, values: Array) -> Array:
    return groups.spread(values) if values.ndim else values


class L21(_GroupNorms):
    """`sum(lam_i * ||x[i, :]||)` over the rows of a matrix; `lam` is a scalar or one a row.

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
    scalar or a weight for each group, in order of increasing id; zero leaves a group unpenalised.

    >>> GroupL2(2.5, groups=2).prox(jnp.array([3.0, 4.0, 1.0, 1.0])).tolist()
    [1.5, 2.0, 0.0, 0.0]
    >>> GroupL2([0.0, 2.5], groups=[7, -1, 7]).prox(jnp.array([3.0, 1.0, 4.0])).tolist()
    [1.5, 1.0, 2.0]
    """

    groups: Any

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

    def _violations(self) -> dict[str, Any]:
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


class SparseGroup(GroupL2):
    """`sum(lam_k * (l1_ratio * ||x_k||_1 + (1 - l1_ratio) * ||x_k||_2))` over groups k.

    `lam` and `groups` are as for `GroupL2`.
    """

    l1_ratio: Numbers = floats(default=0.5)

    def _prepare(self) -> None:
        super()._prepare()
        check_scalar(self, "l1_ratio")

    def _violations(self) -> dict[str, Any]:
        outside = (self.l1_ratio < 0) | (self.l1_ratio > 1)
        return {**super()._violations(), "l1_ratio must lie in [0, 1]": outside}

    def _mixed_norms(self, groups: Partition, x: Array) -> Array:
        return self.l1_ratio * groups.sum(jnp.abs(x)) + (1 - self.l1_ratio) * groups.norms(x)

    def __call__(self, x: Array) -> Array:
        groups, arranged = self._arrange(x)
        return jnp.sum(groups.align(self.lam) * self._mixed_norms(groups, arranged))

    def prox(self, v: Array, step: Numbers = 1.0) -> Array:
        groups, arranged = self._arrange(v)
        threshold = self._threshold(groups, step)
        sparse = soft_threshold(arranged, _spread(groups, threshold * self.l1_ratio))
        return _shrink(groups, sparse, threshold * (1 - self.l1_ratio)).reshape(v.shape)

    def prox_jacobian(self, v: Array, step: Numbers = 1.0) -> Callable[[Array], Array]:
        groups, arranged = self._arrange(v)
        threshold = self._threshold(groups, step)
        level = _spread(groups, threshold * self.l1_ratio)
        sparse = soft_threshold(arranged, level)
        kept = ((sparse != 0) | (level == 0)).reshape(v.shape)
        shrink = _shrink_jacobian(groups, sparse, threshold * (1 - self.l1_ratio))
        return lambda tangent: shrink(jnp.where(kept, tangent, 0))

    def _dual_norms(self, groups: Partition, gradient: Array) -> Array:
        """The root t of `||soft_threshold(gradient, l1_ratio t)|| = (1 - l1_ratio) t`."""
        fixed, ratio = lax.stop_gradient((gradient, self.l1_ratio))
        precision = jnp.finfo(gradient.dtype)

        def excess(level: Array) -> Array:
            return soft_threshold(fixed, groups.spread(ratio * level))

        def bisect(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = bracket
            middle = (low + high) / 2
            below = groups.norms(excess(middle)) > (1 - ratio) * middle
            return jnp.where(below, middle, low), jnp.where(below, high, middle)

        high = groups.norms(fixed)
        low, _ = fori_loop(0, precision.nmant + 16, bisect, (jnp.zeros_like(high), high))
        # The excess attains the supremum that defines the dual norm, so it carries the derivative.
        # The margin keeps it from vanishing when l1_ratio is 1.
        best = excess(low * (1 - 4 * float(precision.eps)))
        best = groups.rescale(best)[1]
        return divide(groups.sum(gradient * best), self._mixed_norms(groups, best))
