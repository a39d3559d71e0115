"""How the system of a semismooth step is solved: in a band, by CG, or as a dense matrix.

The choice goes by counted cost. Unless dense factorisations are cheap, CG comes first. It gives way
once it has cost as much as a whole solve by them would.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.curvature.base import Model
from jaxprox.inner import PrimalSSN
from jaxprox.inner.base import Accuracy, Solution, Subproblem
from jaxprox.inner.primal_ssn import MAX_DENSE_SIZE
from jaxprox.lagrangian.banded import BandedOrCG
from jaxprox.lagrangian.budget import effort_of
from jaxprox.lagrangian.function import Evaluated, Lagrangian
from jaxprox.lagrangian.scales import Scales
from jaxprox.lagrangian.terms import Split
from jaxprox.methods.accuracy import LOOSEST_FORCING
from jaxprox.numerics import cholesky
from jaxprox.numerics.vectors import LinearMap, as_matrix, finite_or_zero, probe
from jaxprox.objective.problem import Problem
from jaxprox.objective.work import Work
from jaxprox.tracing.control import count, fori_loop, only_when

FACTORISED_SIZE = 1024
"""Up to this many unknowns, factorising takes less time than compiling a way around it."""

# A solve takes about this many factorisations. CG hardly ever takes fewer products than this.
_FACTORISATIONS, _FEW_PRODUCTS = 40, 2800
# CG also gives way after this many rounds without progress.
_PATIENCE = 3
# So many products in one batch take as long as one alone.
_BATCH_GAIN = 4
# The most faces that one model is solved on: by factorising, and otherwise.
_MAX_DENSE_FACES, _MAX_FACES = 8, 4
_MAX_CG_STEPS = 1000
# The most entries in the intermediate results of one batch of Hessian products.
_BATCH_ENTRIES = 2**22
# Random probes for the diagonal of `J^T W J`, which preconditions CG.
_DIAGONAL_PROBES = 8


class Solvers(NamedTuple):
    """Those that are compiled. There is at least one."""

    iterative: PrimalSSN | None
    dense: PrimalSSN | None
    dense_cost: int
    """That of a whole solve, in products."""

    @classmethod
    def of(cls, problem: Problem, terms: Split, size: int) -> "Solvers":
        each = size / _BATCH_GAIN + cholesky.cost(size, None) / cholesky.PRODUCT_COST
        cost, in_lock_step = int(_FACTORISATIONS * each), problem.products_only
        dense = PrimalSSN(dense=True, max_steps=_MAX_DENSE_FACES)
        cg = PrimalSSN(max_steps=_MAX_FACES, max_cg_steps=_MAX_CG_STEPS)
        width = terms.structure.width_to_try
        banded = BandedOrCG(max_steps=_MAX_FACES, max_cg_steps=_MAX_CG_STEPS, width=width)
        if terms.structure.width is not None:
            return cls(banded, None, cost)
        if size <= FACTORISED_SIZE:
            return cls(None if cost <= _FEW_PRODUCTS or in_lock_step else cg, dense, cost)
        # An image's system is known not to be banded, and to look would take memory.
        if terms.image_shape:
            return cls(cg, None, cost)
        return cls(banded, dense if size <= MAX_DENSE_SIZE and not in_lock_step else None, cost)

    def is_dense_due(self, spent: Array, idle_rounds: Array) -> Array | bool:
        if self.dense is None or self.iterative is None:
            return False
        return (spent >= self.dense_cost) | (idle_rounds >= _PATIENCE)

    def effort_of(self, work: Work, size: int, densely: Array) -> Array:
        """That of one solve, as `budget.py` counts it."""
        if self.iterative is None:
            return effort_of(work, size, None)
        width = self.iterative.width if isinstance(self.iterative, BandedOrCG) else 0
        iterative = effort_of(work, size, width)
        return jnp.where(densely & (self.dense is not None), effort_of(work, size, None), iterative)


def solve_model(
    lagrangian: Lagrangian,
    at: Evaluated,
    scales: Scales,
    damping: Array,
    imbalance: Array,
    densely: Array,
    active: Array,
) -> Solution:
    """The minimiser of g plus the damped quadratic model of the rest; `densely` if it may be."""
    x, cost, unit = at.x, lagrangian.problem.gradient_cost, scales.metric
    hessian = lagrangian.hessian(at, scales.offset)

    def solve(solver: PrimalSSN, active: Array, one: Array | float = 1.0) -> Solution:
        def product(v: Array) -> Array:
            return hessian(one * v) + damping * unit * v

        def matrix() -> Array:
            return formed(product, x, at.shifted.size + at.point.image.size)

        metric = unit if solver.dense else unit + envelope_diagonal(lagrangian, at)
        softest = jnp.mean(scales.columns / metric) ** 0.5
        subproblem = Subproblem(
            x=x,
            gradient=at.gradient,
            penalty=lagrangian.problem.penalty,
            model=Model(product, cost, matrix, cost * x.size),
            metric=metric,
            regularization=jnp.zeros_like(damping),
            accuracy=Accuracy(absolute=LOOSEST_FORCING * softest * imbalance),
        )
        found = solver.solve(subproblem, None, active)[0]
        return found._replace(work=Work.none().plus(found.work))

    iterative, dense, _ = Solvers.of(lagrangian.problem, lagrangian.terms, x.size)
    if dense is None or iterative is None:
        (only,) = filter(None, (dense, iterative))
        return solve(only, active)
    by_cg, due = solve(iterative, active & ~densely), active & densely
    # A factor that depends on the loop keeps XLA from forming the matrix before it is due.
    return only_when(due, lambda one: solve(dense, due, one), jnp.ones_like(damping), by_cg)


def formed(hessian: LinearMap, x: Array, entries: int) -> Array:
    """The matrix of a map whose intermediate results have this many `entries`."""
    batch = max(1, _BATCH_ENTRIES // (entries + x.size))
    return finite_or_zero(as_matrix(hessian, x, None if batch >= x.size else batch))


def envelope_diagonal(lagrangian: Lagrangian, at: Evaluated) -> Array:
    """An estimate of the diagonal of `J^T W J`. W over r is about its own square."""
    c, weigh = lagrangian.terms.linearize(at.x), lagrangian.envelope_hessian(at)

    def add(seed: Array, total: Array) -> Array:
        rows = probe(seed, at.shifted) / jnp.sqrt(lagrangian.weights)
        return total + c.pull(weigh(rows)) ** 2 / _DIAGONAL_PROBES

    return fori_loop(count(), count(_DIAGONAL_PROBES), add, jnp.zeros_like(at.x))
