"""Which parts the default method uses, by shape and declared properties."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.curvature import DatafitHessian, GaussNewton, ShiftedHessian
from jaxprox.curvature.base import Curvature
from jaxprox.curvature.gram import FixedGram, has_fixed_hessian
from jaxprox.curvature.hessian import ExactHessian
from jaxprox.inner import PrimalSSN
from jaxprox.inner.alternating import Alternating
from jaxprox.inner.base import InnerSolver
from jaxprox.inner.dual_cg import DualCG
from jaxprox.methods.gram_newton import GramNewton
from jaxprox.methods.matrix_newton import MatrixNewton
from jaxprox.objective.metric import DENSE_HESSIAN_SIZE, start_metric
from jaxprox.objective.problem import Problem
from jaxprox.operators import Operator
from jaxprox.penalties import Constraint, Zero
from jaxprox.working_set.columns import root_mean_squares
from jaxprox.working_set.dense import DenseColumns
from jaxprox.working_set.restriction import separates
from jaxprox.working_set.solver import EXACT
from jaxprox.working_set.sparse import SparseColumns
from jaxprox.working_set.sparse_form import sparse_form
from jaxprox.working_set.whole import AllColumns

# Up to this many unknowns, factorising is as quick as iterating, even from products alone.
_SMALL_SIZE = 64
# The most unknowns for which a dense matrix's Hessian is factorised whole.
_FACTORISED_SIZE = 1024
# Up to this many columns, a working set would save less than it costs to keep.
_FEW_COLUMNS = 256

# After a few faces, a fresh model is worth more than further steps on the old one. CG's cap is high
# because each restart loses its Krylov space.
_PRIMAL_CG = PrimalSSN(max_steps=8, max_cg_steps=1000)
# A plain f has no other solver to fall back on, and CG may need a step for each unknown.
_UNCAPPED_CG = PrimalSSN(max_steps=8, max_cg_steps=100_000)


def choose_curvature(problem: Problem, x: Array, own_inner: bool) -> Curvature:
    """The model that uses f's structure. An inner solver of the user's needs a convex one."""
    if problem.is_datafit:
        return DatafitHessian(clip=True)
    if problem.is_model_fit:
        return GaussNewton()
    by_cg = own_inner and x.size > DENSE_HESSIAN_SIZE
    return ExactHessian() if by_cg else ShiftedHessian(on_face=True)


def choose_inner(problem: Problem, curvature: Curvature, x: Array) -> InnerSolver:
    """The fastest inner solver that is safe for the problem."""
    if isinstance(curvature, DatafitHessian) and problem.has_columns:
        most = _FACTORISED_SIZE
    else:
        # Coordinates that share a step leave CG without its diagonal scaling.
        suits_cg = problem.is_datafit and problem.penalty.separable
        most = _SMALL_SIZE if suits_cg else DENSE_HESSIAN_SIZE
    if x.size > most:
        return _matrix_free(problem, curvature, x)
    couples = isinstance(problem.penalty, Constraint) and not problem.penalty.separable
    return Alternating(EXACT, DualCG()) if couples and _suits_dual(problem, curvature) else EXACT


def _suits_dual(problem: Problem, curvature: Curvature) -> bool:
    """Whether the subproblem has a dual, with no more unknowns than itself."""
    return curvature.is_weighted(problem) and problem.A.shape[0] <= problem.A.shape[1]


def _matrix_free(problem: Problem, curvature: Curvature, x: Array) -> InnerSolver:
    if not problem.is_datafit:
        return _UNCAPPED_CG
    # After splitting the face is known, and on a fixed face primal CG is the quicker.
    dual = _suits_dual(problem, curvature) and not suits_splitting(problem, x)
    return DualCG() if dual else _PRIMAL_CG


def suits_splitting(problem: Problem, x: Array) -> bool:
    """Whether the prox of a quadratic bound on f costs just two products."""
    if not problem.is_datafit or x.size <= _SMALL_SIZE:
        return False
    return problem.A.orthonormal_rows and problem.loss.majorant_is_bound and problem.g.convex


def suits_matrix_newton(problem: Problem, x: Array) -> bool:
    """Whether the problem has a data matrix, and is large enough to gain by `MatrixNewton`."""
    if not problem.is_datafit or x.size <= _SMALL_SIZE or not separates(problem.penalty):
        return False
    return problem.A.explicit or suits_working_set(problem)


def suits_working_set(problem: Problem) -> bool:
    """Whether such a matrix has enough columns that it pays to leave most of them out."""
    A = problem.A
    if problem.products_only or A.shape[1] <= _FEW_COLUMNS or isinstance(problem.penalty, Zero):
        return False
    return not _is_tall(A) if A.explicit else jax.eval_shape(sparse_form, A) is not None


def _is_tall(A: Operator) -> bool:
    """Whether A's Gram matrix is the smaller of the two, and small enough to factorise."""
    return A.shape[1] <= min(A.shape[0], _FACTORISED_SIZE)


def make_matrix_newton(problem: Problem, curvature: Curvature, x: Array) -> MatrixNewton:
    """The method for a problem that `suits_matrix_newton`."""
    A, matrix_free = problem.A, _matrix_free(problem, curvature, x)
    if (form := sparse_form(A)) is not None:
        return MatrixNewton(problem, curvature, SparseColumns.of(form), matrix_free)
    squares = start_metric(problem, x)[0].column_squares
    assert squares is not None
    column_rms = root_mean_squares(squares)
    if suits_working_set(problem):
        grouped = not problem.penalty.separable
        columns = DenseColumns(A, column_rms, outputs=x.size // len(x), grouped=grouped)
        return MatrixNewton(problem, curvature, columns, matrix_free)

    # A batch that shares A can share its Gram matrix too, unless each has its own weights.
    shares_gram = not problem.products_only or problem.loss.weights is None
    factorise = x.size <= _FACTORISED_SIZE and not problem.products_only
    if _is_tall(A) and shares_gram and has_fixed_hessian(problem):
        gram = FixedGram.of(problem)
        whole = AllColumns.of(A, column_rms, narrow=False, factorise=factorise)
        return GramNewton(problem, gram, whole, None if factorise else _PRIMAL_CG)
    whole = AllColumns.of(A, column_rms, narrow=x.dtype != jnp.float32, factorise=factorise)
    return MatrixNewton(problem, curvature, whole, None if factorise else matrix_free)
