"""The smooth term `f(x) = loss(A x)`, or `loss(model(x))`."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxprox.losses import Loss
from jaxprox.operators import as_operator
from jaxprox.tracing.arrays import Shape
from jaxprox.tracing.pytree import Pytree, static


class Model(Pytree):
    """A user's function of x. If it is a pytree itself, its arrays are this one's leaves."""

    arrays: list
    structure: Any = static()
    others: tuple = static()
    """Its leaves, with None for each array."""

    @classmethod
    def of(cls, function: Callable) -> "Model":
        leaves, structure = jax.tree.flatten(function)
        others = tuple(None if _is_array(leaf) else leaf for leaf in leaves)
        return cls(list(filter(_is_array, leaves)), structure, others)

    def __call__(self, x: Any, *args: Any) -> Any:
        arrays = iter(self.arrays)
        leaves = [next(arrays) if leaf is None else leaf for leaf in self.others]
        return jax.tree.unflatten(self.structure, leaves)(x, *args)


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray)


class Datafit(Pytree):
    """`f(x) = loss(A x)`, with `A` an operator or a dense or sparse matrix.

    In place of `A` it takes a nonlinear model: any function `model(x, *args)` of an array or a
    pytree that returns predictions of the loss's shape. Then `f(x) = loss(model(x))`, and the
    default method takes Gauss-Newton steps.

    The data, `A`, the predictions and x may be complex, if the loss is one of residuals.

    Knowing this structure lets the solvers use far fewer products than a plain function needs.

    Example:
        >>> import jax.numpy as jnp, jaxprox as jp
        >>> t = jnp.arange(4.0)
        >>> f = jp.Datafit(jp.losses.Squared(8 / 2**t), lambda p: p[0] * p[1] ** t)
        >>> print(jp.minimize(f, None, [1.0, 1.0]).x.round(3))
        [8.  0.5]
    """

    loss: Loss
    A: Any

    def _prepare(self) -> None:
        if not isinstance(self.loss, Loss):
            raise TypeError(
                f"Datafit(loss, A) needs a loss from jaxprox.losses, not {type(self.loss).__name__}"
            )
        if callable(self.A) and not hasattr(self.A, "matvec"):
            self._set(A=self.A if isinstance(self.A, Model) else Model.of(self.A))
            return
        self._set(A=as_operator(self.A))
        if self.loss.shape[:1] != self.A.shape[:1]:
            raise ValueError(
                f"A has shape {self.A.shape}, but the loss's target has shape {self.loss.shape}: "
                "they need the same number of rows"
            )

    @property
    def x_shape(self) -> Shape:
        """The shape of x: (columns,), or (columns, outputs) for a loss with several outputs."""
        if isinstance(self.A, Model):
            raise TypeError("x0 is needed, since a model does not tell the shape of x")
        return (self.A.shape[1], *self.loss.shape[1:])

    def __call__(self, x: Any) -> Array:
        return self.loss(self.A(x) if isinstance(self.A, Model) else self.A.matvec(x))
