"""The smooth term `f(x) = loss(A x)`."""

from typing import Any

from jax import Array

from jaxprox.losses import Loss
from jaxprox.operators import as_operator
from jaxprox.tracing.arrays import Shape
from jaxprox.tracing.pytree import Pytree


class Datafit(Pytree):
    """`f(x) = loss(A x)`, with `A` an operator or a dense or sparse matrix.

    Knowing this structure lets the solvers use far fewer products than a plain function needs.
    """

    loss: Loss
    A: Any

    def _prepare(self) -> None:
        if not isinstance(self.loss, Loss):
            raise TypeError(
                f"Datafit(loss, A) needs a loss from jaxprox.losses, not {type(self.loss).__name__}"
            )
        self._set(A=as_operator(self.A))
        if self.loss.shape[:1] != self.A.shape[:1]:
            raise ValueError(
                f"A has shape {self.A.shape}, but the loss's target has shape {self.loss.shape}: "
                "they need the same number of rows"
            )

    @property
    def x_shape(self) -> Shape:
        """The shape of x: (columns,), or (columns, outputs) for a loss with several outputs."""
        return (self.A.shape[1], *self.loss.shape[1:])

    def __call__(self, x: Array) -> Array:
        return self.loss(self.A.matvec(x))
