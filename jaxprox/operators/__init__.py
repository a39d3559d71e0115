"""Linear operators: the A in `loss(A x)`."""

from jaxprox.operators import algebra as algebra  # Registers `A.T`, `A.H`, `c * A` and `A @ B`.
from jaxprox.operators.base import Operator
from jaxprox.operators.convert import as_operator
from jaxprox.operators.convolution import Convolution2D
from jaxprox.operators.dct import PartialDCT
from jaxprox.operators.dense import Dense
from jaxprox.operators.diagonal import Diagonal, Identity
from jaxprox.operators.fft import PartialFFT
from jaxprox.operators.function import Function
from jaxprox.operators.haar import Haar
from jaxprox.operators.intercept import WithIntercept
from jaxprox.operators.sparse import Sparse
from jaxprox.operators.standardized import Standardized

__all__ = [
    "Convolution2D",
    "Dense",
    "Diagonal",
    "Function",
    "Haar",
    "Identity",
    "Operator",
    "PartialDCT",
    "PartialFFT",
    "Sparse",
    "Standardized",
    "WithIntercept",
    "as_operator",
]
