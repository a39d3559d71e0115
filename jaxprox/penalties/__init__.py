"""Penalties and constraints: the g in f + g."""

from jaxprox.penalties import algebra as algebra  # Registers `g1 + g2` and `h.of(c)`.
from jaxprox.penalties.affine import AffineSet, HalfSpace, Hyperplane
from jaxprox.penalties.balls import L1Ball, L2Ball, Simplex
from jaxprox.penalties.base import Constraint, Penalty, Zero
from jaxprox.penalties.custom import Custom
from jaxprox.penalties.custom import as_penalty as as_penalty
from jaxprox.penalties.groups import L21, GroupL2, SparseGroup
from jaxprox.penalties.image_tv import ImageTV
from jaxprox.penalties.intercept import FreeIntercept
from jaxprox.penalties.nonconvex import MCP, SCAD, LogSum
from jaxprox.penalties.nuclear import NuclearNorm
from jaxprox.penalties.pinball import Pinball
from jaxprox.penalties.semidefinite import PSD
from jaxprox.penalties.separable import L1, BoundedL1, Box, ElasticNet, NonNegative
from jaxprox.penalties.slope import SLOPE
from jaxprox.penalties.total_variation import TotalVariation
from jaxprox.penalties.tree import PerLeaf as PerLeaf

__all__ = [
    "L1",
    "L21",
    "MCP",
    "PSD",
    "SCAD",
    "SLOPE",
    "AffineSet",
    "BoundedL1",
    "Box",
    "Constraint",
    "Custom",
    "ElasticNet",
    "FreeIntercept",
    "GroupL2",
    "HalfSpace",
    "Hyperplane",
    "ImageTV",
    "L1Ball",
    "L2Ball",
    "LogSum",
    "NonNegative",
    "NuclearNorm",
    "Penalty",
    "Pinball",
    "Simplex",
    "SparseGroup",
    "TotalVariation",
    "Zero",
]
