"""The cross-entropy of a softmax."""

import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox.losses.base import Loss, check_vector, is_moderate
from jaxprox.tracing.arrays import Numbers, Shape, is_traced, real_view
from jaxprox.tracing.pytree import floats, static

# Loose enough for probabilities that were rounded to three digits for a file.
_SUM_TOLERANCE = 1e-2
# float32 holds every integer up to this one.
_FLOAT32_INTEGERS = 2**24


class Multinomial(Loss):
    """`log(sum_k e^u_k) - u_y` for each row of u, which has shape (m, classes).

    y holds labels in `0, ..., classes - 1`, or is an (m, classes) matrix whose rows are
    probabilities over which the loss is averaged. `classes` defaults to the largest label plus
    one, and must be given for traced labels. x has shape (n, classes).
    """

    y: Numbers = floats()
    classes: int = static()

    def __init__(
        self,
        y: Numbers,
        classes: int | None = None,
        *,
        weights: Numbers = None,
        offset: Numbers = None,
    ) -> None:
        y = real_view(y, "Multinomial's y")
        if y.ndim != 2 or y.shape[1] == 1:
            check_vector(y, "Multinomial's y, unless it has a column for each class,")
        classes = _count_classes(y) if classes is None else operator.index(classes)
        self._set(y=y, classes=classes, weights=weights, offset=offset)
        self.__post_init__()

    def _prepare(self) -> None:
        if self.classes < 2:
            raise ValueError(f"Multinomial: classes must be at least 2, not {self.classes}")
        if self.y.ndim == 2 and self.y.shape[1] != self.classes:
            raise ValueError(f"Multinomial: y has shape {self.y.shape}, but classes={self.classes}")
        self._check_labels_fit()
        super()._prepare()

    def _check_labels_fit(self) -> None:
        """Labels are held as floats, so that NaN can mark a missing one."""
        if self.y.ndim == 1 and self.y.dtype.itemsize < 8 and self.classes > _FLOAT32_INTEGERS:
            raise ValueError(
                f"Multinomial: {self.y.dtype} cannot tell labels up to {self.classes - 1} apart; "
                "number the classes from 0 with numpy.unique(y, return_inverse=True)[1]"
            )

    def _violations(self) -> dict[str, Any]:
        y = self.y
        if y.ndim == 2:
            rules = {
                "probabilities must not be negative": y < 0,
                "each row of probabilities must sum to 1": abs(y.sum(axis=1) - 1) > _SUM_TOLERANCE,
            }
        else:
            rule = (
                f"labels must be integers from 0 to {self.classes - 1}; "
                "convert others with numpy.unique(y, return_inverse=True)[1]"
            )
            rules = {rule: (y < 0) | (y >= self.classes) | (abs(y - y.round()) > 0)}
        return {**super()._violations(), **rules}

    @property
    def shape(self) -> Shape:
        return self.y.shape[0], self.classes

    def __call__(self, u: Array) -> Array:
        targets, surprise = self._targets_and_surprise(u)
        return jnp.sum(targets * surprise)

    def hessian(self, u: Array) -> Callable[[Array], Array]:
        targets, surprise = self._targets_and_surprise(u)
        p = jnp.exp(-surprise)
        weighted = targets.sum(axis=1, keepdims=True) * p
        return lambda v: weighted * (v - jnp.sum(p * v, axis=1, keepdims=True))

    def curvature(self, u: Array) -> Array:
        targets, surprise = self._targets_and_surprise(u)
        return targets.sum(axis=1, keepdims=True) * jnp.exp(-surprise) * -jnp.expm1(-surprise)

    def _targets_and_surprise(self, u: Array) -> tuple[Array, Array]:
        """The target probabilities times the weights, and `-log softmax(u)`."""
        loss, u = self._aligned(u)
        targets = loss.y
        if targets.ndim == 1:
            self._check_labels_fit()
            # The labels as stored: half-precision predictions would round them.
            one_hot = jax.nn.one_hot(self.y.astype(int), self.classes, dtype=u.dtype)
            targets = jnp.where(jnp.isnan(targets)[:, None], targets[:, None], one_hot)
        if loss.weights is not None:
            weights = loss.weights[:, None]
            moderate = jnp.all(is_moderate(u) & is_moderate(targets), axis=1, keepdims=True)
            dropped = (weights == 0) & ~moderate
            u, targets = jnp.where(dropped, 0, u), weights * jnp.where(dropped, 0, targets)
        return targets, _surprise(u)


def _surprise(u: Array) -> Array:
    """`-log softmax(u)` by rows, accurate in relative terms for a class that is nearly certain."""
    top = jnp.arange(u.shape[1])[None] == jnp.argmax(u, axis=1, keepdims=True)
    gap = jnp.where(top, 0, jnp.sum(jnp.where(top, u, 0), axis=1, keepdims=True) - u)
    return gap + jnp.log1p(jnp.sum(jnp.where(top, 0, jnp.exp(-gap)), axis=1, keepdims=True))


def _count_classes(y: Numbers) -> int:
    if y.ndim == 2:
        return y.shape[1]
    if is_traced(y):
        raise ValueError("Multinomial: the labels are traced, so give their number as classes=")
    labels = np.asarray(y)
    return int(labels[np.isfinite(labels)].max(initial=1)) + 1
