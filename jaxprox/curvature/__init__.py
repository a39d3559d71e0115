"""Models of the Hessian, for the `curvature=` argument of a Newton method."""

from jaxprox.curvature.datafit import DatafitHessian
from jaxprox.curvature.gauss_newton import GaussNewton
from jaxprox.curvature.hessian import ShiftedHessian
from jaxprox.curvature.lbfgs import LimitedMemoryBFGS

__all__ = ["DatafitHessian", "GaussNewton", "LimitedMemoryBFGS", "ShiftedHessian"]
