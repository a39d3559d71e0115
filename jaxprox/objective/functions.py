"""The smooth terms that come from a user's function: a plain f, and the loss of a model."""

from typing import Any

from jax import Array

from jaxprox.losses import Loss
from jaxprox.numerics.derivative_offers import Offers, offers_of
from jaxprox.numerics.differentiable import once_differentiable, twice_differentiable
from jaxprox.tracing.closures import Closure
from jaxprox.tracing.pytree import Pytree


class BlackBox(Pytree):
    """Any function of x, with its arguments."""

    function: Closure
    """It returns the value and the aux, which may be None."""
    args: list[Array]

    def __call__(self, x: Array) -> Array:
        return twice_differentiable(_value, self.offers(x), x, self)

    def aux(self, x: Array) -> Any:
        _, aux = self.function.outputs.children()
        return self.function(x, self.args)[1] if aux.num_leaves else aux.unflatten([])

    def offers(self, x: Array, name: str = "f") -> Offers:
        return offers_of(self.function, name, x, self.args)


class ModelFit(Pytree):
    """`loss(model(x))`. To all but its metric and its curvature, it is a plain f."""

    loss: Loss
    model: BlackBox

    def __call__(self, x: Array) -> Array:
        return twice_differentiable(_misfit, self.offers(x), x, self)

    def predict(self, x: Array) -> Array:
        return once_differentiable(_value, self.offers(x), x, self.model)

    def aux(self, x: Array) -> Any:
        return self.model.aux(x)

    def offers(self, x: Array) -> Offers:
        return self.model.offers(x, "the model")


def _value(x: Array, box: BlackBox) -> Array:
    return box.function(x, box.args)[0]


def _misfit(x: Array, fit: ModelFit) -> Array:
    return fit.loss(_value(x, fit.model))
