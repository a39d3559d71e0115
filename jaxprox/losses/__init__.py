"""Losses: functions of the predictions `u = A x`."""

from jaxprox.losses.base import Elementwise, Loss
from jaxprox.losses.cox import Cox
from jaxprox.losses.custom import Custom
from jaxprox.losses.glm import Gamma, Logistic, NegativeBinomial, Poisson, Tweedie
from jaxprox.losses.multinomial import Multinomial
from jaxprox.losses.quantile import Quantile
from jaxprox.losses.regression import Huber, MultiSquared, Squared, StudentT, Tukey

__all__ = [
    "Cox",
    "Custom",
    "Elementwise",
    "Gamma",
    "Huber",
    "Logistic",
    "Loss",
    "MultiSquared",
    "Multinomial",
    "NegativeBinomial",
    "Poisson",
    "Quantile",
    "Squared",
    "StudentT",
    "Tukey",
    "Tweedie",
]
