"""The parts of the default step. They follow from shapes and declared properties, never values.

The first row that fits is taken. n is the number of unknowns.

| Problem                                     | Evaluator  | Curvature      | Inner solver    |
| ------------------------------------------- | ---------- | -------------- | --------------- |
| a data matrix, n > 64, g by entry or group: |            |                |                 |
|   over 256 columns, unless dense and tall   | WorkingSet | DatafitHessian | Escalating      |
|   dense and tall, least squares             | GramSeries | FixedGram      | Escalating      |
|   any other dense one                       | AllColumns | DatafitHessian | Escalating      |
| any other loss of `A x`:                    |            |                |                 |
|   small enough to factorise                 | f itself   | DatafitHessian | PrimalSSN dense |
|   orthonormal rows, after splitting         | f itself   | DatafitHessian | ProximalCG      |
|   wide, with an elementwise loss            | f itself   | DatafitHessian | DualCG          |
|   the rest                                  | f itself   | DatafitHessian | PrimalSSN       |
| a model, n <= 128; larger                   | f itself   | GaussNewton    | dense; by CG    |
| a plain f, n <= 128                         | f itself   | ShiftedHessian | PrimalSSN dense |
| a larger plain f                            | f itself   | ExactHessian   | PrimalSSN       |

`Escalating` iterates, and factorises once that would be cheaper: see `working_set/direct.py`.
Tall means at most 1,024 columns, and no more than there are rows.
There is no working set without a penalty, or in a batch that shares A and is solved all at once.
On a small wide problem, a constraint that couples coordinates is solved by `Alternating`.
"""

from typing import NamedTuple

import jax
from jax import Array

from jaxprox.curvature import DatafitHessian, GaussNewton, ShiftedHessian
from jaxprox.curvature.base import Curvature
from jaxprox.curvature.gram import FixedGram, has_fixed_hessian
from jaxprox.curvature.hessian import ExactHessian
from jaxprox.inner import PrimalSSN
from jaxprox.inner.alternating import Alternating
from jaxprox.inner.base import InnerSolver
from jaxprox.inner.dual_cg import DualCG
from jaxprox.inner.proximal_cg import ProximalCG
from jaxprox.objective.evaluator import Evaluator
from jaxprox.objective.linearization import has_room_for_jacobian
from jaxprox.objective.metric import DENSE_HESSIAN_SIZE
from jaxprox.objective.problem import Problem
from jaxprox.operators import Operator
from jaxprox.penalties import Constraint, Zero
from jaxprox.penalties.restriction import is_transparent, separates
from jaxprox.working_set.dense import DenseColumns
from jaxprox.working_set.evaluation import WorkingSet
from jaxprox.working_set.gram_series import GramSeries
from jaxprox.working_set.solver import DENSE_SSN, Escalating
from jaxprox.working_set.sparse import SparseColumns
from jaxprox.working_set.sparse_form import sparse_form
from jaxprox.working_set.whole import AllColumns

# Up to this many unknowns, factorising is as quick as iterating, even from products alone.
_SMALL_SIZE = 64
# The most unknowns for which a dense matrix's Hessian is factorised whole.
_FACTORISED_SIZE = 1024
# Up to this many columns, a working set would save less than it costs to keep.
_FEW_COLUMNS = 256
# `Parts.forcing_factor` in general; and for squares, where only mu and the choice of columns err.
_NEWTON_ERROR, _QUADRATIC_ERROR = 3.0, 0.01

# After a few faces, a fresh model is worth more than further steps on the old one. CG's cap is high
# because each restart loses its Krylov space.
_PRIMAL_CG = PrimalSSN(max_steps=8, max_cg_steps=1000)
# Without a matrix to factorise, CG may need a step for each unknown.
_UNCAPPED_CG = PrimalSSN(max_steps=8, max_cg_steps=100_000)


class Parts(NamedTuple):
    curvature: Curvature
    inner: InnerSolver
    evaluator: Evaluator = Evaluator()
    forcing_factor: float | None = None
    """An exact step cuts the residual by this times the relative residual: 0 if it ends the run.

    It is known only for the table's first three rows, and is otherwise None.
    """
    is_quadratic: bool = False
    """In those rows, whether f is least squares and g is convex."""

    # Guards for a plain f or a model, whose curvature may vanish or turn negative.
    lengthens: bool = False
    """Whether the search may go beyond the subproblem's solution."""
    remembers_metric: bool = False
    secant_steps: bool = False
    watches_cg: bool = False
    """Whether a long run of CG on one face may lead to a subproblem solved in one go."""

    @property
    def on_a_matrix(self) -> bool:
        """Whether these are the parts of the table's first three rows."""
        return self.forcing_factor is not None

    def describe(self) -> str:
        return f"{type(self.curvature).__name__}, {self.inner.name}, on {self.evaluator.name}"


def choose_parts(
    problem: Problem, x: Array, curvature: Curvature | None, inner: InnerSolver | None
) -> Parts:
    """The parts for a problem, given any that the user has chosen."""
    all_defaults = curvature is None and inner is None
    curvature = curvature or _curvature(problem, x, needs_convex_model=inner is not None)
    curvature.check(problem)
    if all_defaults and _is_on_a_matrix(problem, x):
        return _on_a_matrix(problem, curvature, x)
    inner = inner or _inner(problem, curvature, x)
    inner.check(problem, curvature, x)
    if problem.is_datafit:
        return Parts(curvature, inner)

    is_small = x.size <= DENSE_HESSIAN_SIZE
    # A Gauss-Newton step that went further would often land on a plateau.
    has_jacobian = problem.is_model_fit and is_small and has_room_for_jacobian(problem, x)
    return Parts(
        curvature,
        inner,
        lengthens=not has_jacobian,
        remembers_metric=all_defaults and is_small,
        secant_steps=all_defaults and not has_jacobian,
        watches_cg=not is_small,
    )


def _curvature(problem: Problem, x: Array, needs_convex_model: bool) -> Curvature:
    """The model that uses f's structure. An inner solver of the user's needs a convex one."""
    if problem.is_datafit:
        return DatafitHessian(clip=True)
    if problem.is_model_fit:
        return GaussNewton()
    if needs_convex_model or x.size <= DENSE_HESSIAN_SIZE:
        return ShiftedHessian(on_face=True)
    return ExactHessian()


def _inner(problem: Problem, curvature: Curvature, x: Array) -> InnerSolver:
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
    return (
        Alternating(DENSE_SSN, DualCG())
        if couples and _suits_dual(problem, curvature)
        else DENSE_SSN
    )


def _matrix_free(problem: Problem, curvature: Curvature, x: Array) -> InnerSolver:
    if not problem.is_datafit:
        return _UNCAPPED_CG
    if suits_splitting(problem, x):
        # Splitting finds the face, and on a fixed face primal CG is the quickest.
        is_plain_cg = separates(problem.penalty) and is_transparent(problem.penalty)
        return ProximalCG(max_steps=_PRIMAL_CG.max_cg_steps) if is_plain_cg else _PRIMAL_CG
    return DualCG() if _suits_dual(problem, curvature) else _PRIMAL_CG


def _on_a_matrix(problem: Problem, curvature: Curvature, x: Array) -> Parts:
    A, matrix_free = problem.A, _matrix_free(problem, curvature, x)
    is_quadratic = has_fixed_hessian(problem) and problem.g.convex
    error = _QUADRATIC_ERROR if is_quadratic else _NEWTON_ERROR
    if suits_working_set(problem, x):
        columns = (DenseColumns if A.explicit else SparseColumns).of(problem, x)
        inner = Escalating(matrix_free, first_stage=problem.first_stage and A.explicit)
        return Parts(curvature, inner, WorkingSet(columns), error, is_quadratic)

    factorise = x.size <= _FACTORISED_SIZE and not problem.products_only
    if suits_gram_matrix(problem, x):
        gram, inner = FixedGram.of(problem), Escalating(None if factorise else _PRIMAL_CG)
        error = 0.0 if is_quadratic else error
        return Parts(gram, inner, GramSeries(gram, factorise), error, is_quadratic)
    inner = Escalating(None if factorise else matrix_free)
    return Parts(curvature, inner, AllColumns.of(problem, x, factorise), error, is_quadratic)


def _is_on_a_matrix(problem: Problem, x: Array) -> bool:
    return suits_working_set(problem, x) or (_has_a_support(problem, x) and problem.A.explicit)


def suits_working_set(problem: Problem, x: Array) -> bool:
    """Whether f has a matrix with enough columns that it pays to leave most of them out."""
    if not _has_a_support(problem, x) or problem.products_only:
        return False
    A = problem.A
    if A.shape[1] <= _FEW_COLUMNS or isinstance(problem.penalty, Zero):
        return False
    return not _is_tall(A) if A.explicit else jax.eval_shape(sparse_form, A) is not None


def suits_gram_matrix(problem: Problem, x: Array) -> bool:
    """Whether f is least squares on a tall dense matrix."""
    if not (_has_a_support(problem, x) and problem.A.explicit and _is_tall(problem.A)):
        return False
    # A batch that shares A can share its Gram matrix too, unless each has its own weights.
    return has_fixed_hessian(problem) and (
        not problem.products_only or problem.loss.weights is None
    )


def suits_splitting(problem: Problem, x: Array) -> bool:
    """Whether the prox of a quadratic bound on f costs just two products."""
    if not problem.is_datafit or x.size <= _SMALL_SIZE:
        return False
    return problem.A.orthonormal_rows and problem.loss.majorant_is_bound and problem.g.convex


def _has_a_support(problem: Problem, x: Array) -> bool:
    """Whether x is not small, and g keeps or drops A's columns singly or in groups."""
    return problem.is_datafit and x.size > _SMALL_SIZE and separates(problem.penalty)


def _suits_dual(problem: Problem, curvature: Curvature) -> bool:
    """Whether the subproblem has a dual, with no more unknowns than itself."""
    return curvature.is_weighted(problem) and problem.A.shape[0] <= problem.A.shape[1]


def _is_tall(A: Operator) -> bool:
    """Whether A's Gram matrix is the smaller of the two, and small enough to factorise."""
    return A.shape[1] <= min(A.shape[0], _FACTORISED_SIZE)
