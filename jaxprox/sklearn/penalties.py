"""The estimators' penalties: an elastic net of features or of groups, with optional signs.

Each grows with every `|w_i|`, so its prox under sign constraints is the free prox of the nearest
point with those signs.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox.penalties import L1, BoundedL1, ElasticNet, GroupL2, Penalty
from jaxprox.penalties.guards import Rules
from jaxprox.penalties.kinks import kinks_of
from jaxprox.penalties.pieces import Pieces, pieces_of, split_elastic_net
from jaxprox.penalties.restriction import Rows, gather
from jaxprox.penalties.weights import Weighted
from jaxprox.tracing.arrays import Numbers, Shape
from jaxprox.tracing.pytree import floats


class Structure(NamedTuple):
    """What the user asked of the coefficients, with an entry for each feature."""

    groups: np.ndarray | None
    """Ids from zero, without gaps."""
    signs: np.ndarray | None
    """1 for a coefficient that must not be negative, -1 for one that must not be positive."""
    factors: np.ndarray
    """On each feature's penalty. Infinity leaves it out, whatever alpha is."""
    empty_columns: np.ndarray | None = None
    """Those of the padded matrix, if the loss is piecewise linear. They slow a linear program."""

    def penalty(self, shape: Shape, alpha: float, l1_ratio: float) -> Penalty:
        """For an x whose rows are the features and then, if any, padding and the intercept."""
        lam = _by_row(_strengths(self.factors, alpha), shape, alpha)
        lam[max(len(self.factors), shape[0] - 1) :] = 0
        signs = _by_row([] if self.signs is None else self.signs, shape, 0)
        if self.groups is not None:
            ids, norms = _all_groups(self.groups, lam, l1_ratio)
            ridge = np.where(lam < np.inf, lam, 0) * (1 - l1_ratio)
            return GroupElasticNet(norms, ids, ridge=ridge, signs=signs)
        if self.empty_columns is not None and l1_ratio == 1:
            # The solver knows a linear program by the classes of its penalties.
            lam[self.empty_columns] = np.inf
            bounds = np.where(signs > 0, 0, -np.inf), np.where(signs < 0, 0, np.inf)
            return L1(lam) if self.signs is None else BoundedL1(lam, *bounds)
        if self.signs is not None:
            return SignedElasticNet(lam, l1_ratio, signs=signs)
        return ElasticNet(lam, l1_ratio)

    def untouched(self, alpha: float) -> np.ndarray:
        """The features that have neither a penalty nor a sign."""
        return (_strengths(self.factors, alpha) == 0) & (self.signs is None or self.signs == 0)


def _strengths(factors: np.ndarray, alpha: float) -> np.ndarray:
    return np.multiply(factors, alpha, out=factors.copy(), where=factors < np.inf)


def _by_row(values: Numbers, shape: Shape, rest: float) -> np.ndarray:
    """An array of this shape whose first rows hold these values."""
    array = np.full(shape, float(rest))
    array.T[..., : len(values)] = values
    return array


def _all_groups(groups: np.ndarray, lam: np.ndarray, share: float) -> tuple[np.ndarray, np.ndarray]:
    """An id for each entry of x, and each group's weight, which grows as the root of its size."""
    rows = np.r_[groups, groups.max() + 1 + np.arange(len(lam) - len(groups))]
    # As long as x, so that the number of groups does not shape the program.
    weights = np.zeros(lam.size)
    weights[rows] = (
        _strengths(lam.reshape(len(lam), -1)[:, 0], share) * np.bincount(rows)[rows] ** 0.5
    )
    return np.broadcast_to(rows, lam.shape[::-1]).T, weights


def _with_signs(v: Array, signs: Array) -> Array:
    return jnp.where(signs * v < 0, 0, v)


def _barrier(x: Array, signs: Array) -> Array:
    return jnp.where(jnp.any(signs * x < 0), jnp.inf, 0)


class SignedElasticNet(ElasticNet):
    """`ElasticNet` subject to `signs * x >= 0`."""

    signs: Numbers = floats(kw_only=True)

    def __call__(self, x: Array) -> Array:
        return self.finite_value(x) + _barrier(x, self.signs)

    def finite_value(self, x: Array) -> Array:
        return super().__call__(x)

    def prox(self, v: Array, step: Numbers = 1.0) -> Array:
        return super().prox(_with_signs(v, self.signs), step)

    def lambda_max(self, gradient: Array) -> Array:
        return super().lambda_max(_with_signs(-gradient, self.signs))


@pieces_of.register
def _(g: SignedElasticNet, x: Array) -> Pieces | None:
    l1, ridge = split_elastic_net(g, x)
    lower, upper = jnp.where(g.signs > 0, 0, -jnp.inf), jnp.where(g.signs < 0, 0, jnp.inf)
    return Pieces(kinks_of(BoundedL1(l1, lower, upper), x), ridge)


class GroupElasticNet(GroupL2):
    """`GroupL2` plus `sum(ridge * x^2) / 2`, subject to `signs * x >= 0`.

    `lam` may go on beyond the last group.
    """

    ridge: Numbers = floats(kw_only=True)
    signs: Numbers = floats(kw_only=True)

    def _check_count(self, count: int, source: str) -> None:
        pass

    def _violations(self) -> Rules:
        return Weighted._violations(self)

    def __call__(self, x: Array) -> Array:
        return self.finite_value(x) + _barrier(x, self.signs)

    def finite_value(self, x: Array) -> Array:
        return super().__call__(x) + jnp.sum(self.ridge * x * x) / 2

    def prox(self, v: Array, step: Numbers = 1.0) -> Array:
        shrink = 1 / (1 + step * self.ridge)
        return super().prox(shrink * _with_signs(v, self.signs), shrink * step)

    def prox_jacobian(self, v: Array, step: Numbers = 1.0) -> Callable[[Array], Array]:
        shrink = 1 / (1 + step * self.ridge)
        slope = jnp.where(self.signs * v < 0, 0, shrink)
        jacobian = super().prox_jacobian(slope * v, shrink * step)
        return lambda tangent: jacobian(slope * tangent)

    def scaled(self, factor: Numbers) -> Self:
        return super().scaled(factor)._replace(ridge=self.ridge * factor)

    def lambda_max(self, gradient: Array) -> Array:
        return super().lambda_max(_with_signs(-gradient, self.signs))


@gather.register
def _(penalty: GroupElasticNet, rows: Rows) -> Penalty:
    norms = gather.dispatch(GroupL2)(penalty, rows)
    return norms._replace(ridge=rows.take(penalty.ridge), signs=rows.take(penalty.signs))
