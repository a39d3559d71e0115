"""Which coordinates the penalty leaves free to move."""

from jax import Array

from jaxprox.linalg.vectors import probe
from jaxprox.objective.problem import Point
from jaxprox.penalties import Penalty


def free_coordinates(penalty: Penalty, point: Point, diagonal: Array) -> Array:
    """Those that a proximal gradient step in the metric `diagonal` does not hold at a kink."""
    step = 1 / penalty.pool(diagonal)
    jacobian = penalty.prox_jacobian(point.x - step * point.gradient, step)
    # Entries that the Jacobian maps to zero for a generic input are fixed.
    return jacobian(probe(0, point.x)) != 0
