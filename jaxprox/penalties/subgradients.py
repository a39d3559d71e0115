"""Subgradients that keep their digits beside a large x."""

from jax import Array

from jaxprox.numerics.vectors import epsilon
from jaxprox.penalties.base import Penalty


def sharpen(penalty: Penalty, y: Array, subgradient: Array, step: Array) -> Array:
    """A `subgradient` at y that was found as `(v - y) / step`, without the rounding of y.

    The same y is the prox of a much longer step, whose difference rounds much less.
    """
    longer = step / sharpening(y)
    far = y + longer * subgradient
    return (far - penalty.prox(far, longer)) / longer


def sharpening(y: Array) -> float:
    """The factor by which `sharpen` cuts the rounding. A longer step could leave y's face."""
    return epsilon(y) ** 0.5
