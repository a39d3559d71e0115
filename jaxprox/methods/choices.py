"""Which parts the default method uses, by shape and declared properties."""

from jax import Array

from jaxprox.curvature import DatafitHessian
from jaxprox.curvature.base import Curvature
from jaxprox.inner import PrimalSSN
from jaxprox.inner.base import InnerSolver
from jaxprox.inner.dual_cg import DualCG, DualCholesky
from jaxprox.inner.working_set import WorkingSet
from jaxprox.objective.metric import DENSE_HESSIAN_SIZE
from jaxprox.objective.problem import Problem

# The most unknowns whose model Hessian is factorised whole, by how it is obtained.
_FROM_PRODUCTS_SIZE = 64
_FROM_COLUMNS_SIZE = 1024
# Above this many columns, a working set is cheaper than all of them.
_WORKING_SET_FROM = 256
_WORKING_SET_SIZES = (128, 320, 640, 1024)
# The most rows for which the dual's Hessian is formed and factorised at each iteration.
_DUAL_ROWS = 256

_PRIMAL_DENSE = PrimalSSN(dense=True, max_steps=12)
_PRIMAL_CG = PrimalSSN(max_steps=8, max_cg_steps=1000)


def choose_inner(problem: Problem, curvature: Curvature, x: Array) -> InnerSolver:
    """The fastest inner solver that is safe for the problem."""
    if isinstance(curvature, DatafitHessian) and problem.has_columns:
        if problem.penalty.separable and curvature.is_weighted(problem) and x.ndim == 1:
            return _by_columns(problem, curvature, x)
        dense_size = _FROM_COLUMNS_SIZE
    else:
        # Coordinates that share a step leave CG without its diagonal scaling.
        suits_cg = problem.is_datafit and problem.penalty.separable
        dense_size = _FROM_PRODUCTS_SIZE if suits_cg else DENSE_HESSIAN_SIZE
    return _PRIMAL_DENSE if x.size <= dense_size else _matrix_free(problem, curvature, x)


def _matrix_free(problem: Problem, curvature: Curvature, x: Array) -> InnerSolver:
    wide = curvature.is_weighted(problem) and problem.A.shape[0] <= problem.A.shape[1]
    # After splitting the face is known, and on a fixed face primal CG is the quicker.
    return DualCG() if wide and not suits_splitting(problem, x) else _PRIMAL_CG


def _by_columns(problem: Problem, curvature: Curvature, x: Array) -> InnerSolver:
    """Factorise on the smaller side: with more columns than rows the primal system is singular."""
    m, n = problem.A.shape
    if n <= _WORKING_SET_FROM:
        return _PRIMAL_DENSE if n <= m else DualCholesky()
    tiers: dict[int, InnerSolver] = {}
    for size in _WORKING_SET_SIZES:
        if min(size, n) <= m or m > _DUAL_ROWS:
            tiers[min(size, m, n)] = _PRIMAL_DENSE
    if m <= _DUAL_ROWS:
        tiers[min(max(2 * m, _WORKING_SET_SIZES[0]), n)] = DualCholesky()
    tiers.setdefault(n, _matrix_free(problem, curvature, x))
    return WorkingSet(tuple(tiers.values()), tuple(tiers))


def suits_splitting(problem: Problem, x: Array) -> bool:
    """Whether the prox of a quadratic bound on f costs just two products."""
    if not problem.is_datafit or x.size <= _FROM_PRODUCTS_SIZE:
        return False
    return problem.A.orthonormal_rows and problem.loss.majorant_is_bound and problem.g.convex
