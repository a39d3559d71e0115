"""The programs that are compiled for GPUs. Compiling is slow, so each holds many parts.

Each builder takes a dtype and returns a function with its arguments. Only their shapes matter.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import jaxprox as jp
from jaxprox import curvature, inner, losses, methods, operators, penalties


class Program(NamedTuple):
    build: Callable
    memory: float
    """The most device memory that it may need, as a multiple of its arguments."""


PROGRAMS = {}


def program(memory):
    def register(build):
        PROGRAMS[build.__name__.replace("_", " ")] = Program(build, memory)
        return build

    return register


def solve(f, g, x0, method):
    return jp.minimize(f, g, x0, method=method)


def dense(loss, shape, dtype, **options):
    return jp.Datafit(loss(np.ones(shape[0], dtype), **options), np.zeros(shape, dtype))


def start(f, dtype):
    return np.zeros(f.x_shape, dtype)


@program(memory=12)
def the_papers_problem(dtype):
    """Splitting, then Newton's method, at the paper's size."""
    case = jp.problems.student_t(2**18, 60, dtype=dtype)
    return solve, (case.f, case.g, case.x0, methods.ProxNewton())


@program(memory=4)
def dense_path(dtype):
    """A working set of dense columns, with an intercept, on the default grid."""
    A = operators.WithIntercept(np.zeros((2000, 10_000), dtype))
    f = jp.Datafit(losses.Logistic(np.ones(2000, dtype)), A)
    return jp.path, (f, penalties.FreeIntercept(penalties.L1(1.0)))


@program(memory=4)
def sparse_groups(dtype):
    """A working set of sparse columns."""
    A = scipy.sparse.random(20_000, 50_000, 1e-3, dtype=dtype, rng=np.random.default_rng(0))
    y = np.ones(20_000, dtype)
    f = jp.Datafit(losses.Poisson(y, weights=y, offset=y), operators.Standardized(A))
    return solve, (f, penalties.GroupL2(1.0, np.arange(50_000) // 5), start(f, dtype), None)


@program(memory=4)
def cross_validation(dtype):
    """Tall least squares, by a Gram matrix."""
    f, held_out = dense(losses.Squared, (50_000, 400), dtype), np.zeros((5, 50_000), bool)

    def validate(f, g, lams, held_out):
        return jp.cross_validate(f, g, lams, folds=held_out)

    return validate, (f, penalties.ElasticNet(1.0), np.ones(50, dtype), held_out)


@program(memory=4)
def batch_of_gradients(dtype):
    """Small problems, each with its own data, factorised and differentiated in reverse mode."""
    f = dense(losses.Huber, (500, 50), dtype)
    one = f, penalties.BoundedL1(1.0, 0.0, None), start(f, dtype)
    batch = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (256, *leaf.shape)), one)
    return jax.vmap(jax.grad(lambda *problem: jp.minimize(*problem).x.sum(), (0, 1))), batch


@program(memory=4)
def batch_on_one_matrix(dtype):
    """Sixteen strengths share a wide matrix, which must not be copied for each."""
    f = jp.Datafit(losses.Multinomial(np.zeros(2000, dtype), 3), np.zeros((2000, 10_000), dtype))

    def solve_each(f, g, x0, lams):
        return jax.vmap(lambda lam: jp.minimize(f, g.scaled(lam), x0))(lams)

    return solve_each, (f, penalties.L21(1.0), start(f, dtype), np.ones(16, dtype))


@program(memory=12)
def every_operator(dtype):
    """Algorithm 1, with the paper's inner solver, on a product of operators."""
    side, size = 256, 256**2
    A = (
        operators.Function(jnp.cumsum, (size, size))
        @ (2.0 * operators.Identity(size))
        @ operators.Diagonal(np.ones(size, dtype))
        @ operators.Convolution2D(np.ones((5, 5), dtype), (side, side))
        @ operators.Haar((side, side)).T
    )
    f = jp.Datafit(losses.Tukey(np.ones(size, dtype)), A)
    method = methods.LineSearchNewton(curvature=curvature.DatafitHessian(), inner=inner.DualSSN())
    return solve, (f, penalties.NonNegative(), start(f, dtype), method)


@program(memory=4)
def survival(dtype):
    """Algorithm 2, with FISTA inside."""
    event, strata = np.ones(20_000, dtype), np.arange(20_000) % 10
    f = dense(losses.Cox, (20_000, 200), dtype, event=event, strata=strata, ties="efron")
    method = methods.LipschitzNewton(1.0, inner=inner.FISTA())
    return solve, (f, penalties.SCAD(1.0), start(f, dtype), method)


@program(memory=8)
def quantiles(dtype):
    """A loss with a kink, by interior steps."""
    f = dense(losses.Quantile, (20_000, 50), dtype, quantile=0.9)
    return solve, (f, penalties.L1(1.0), start(f, dtype), None)


@program(memory=4)
def plain_function(dtype):
    """Algorithm 3 with Lanczos, on a sum of the remaining losses."""
    y = np.ones(10_000, dtype)
    terms = [
        losses.Gamma(y),
        losses.NegativeBinomial(y, 1.0),
        losses.Tweedie(y, 1.5),
        losses.Custom(jnp.logaddexp, y),
    ]
    pair = losses.MultiSquared(np.ones((5000, 2), dtype))

    def fit(terms, pair, A, g, x0, method):
        def f(x):
            u = jax.jit(jnp.dot)(A, x)
            return sum(term(u) for term in terms) + pair(u.reshape(pair.shape))

        return jp.minimize(f, g, x0, method=method)

    method = methods.AdaptiveLipschitzNewton(
        curvature=curvature.ShiftedHessian(), inner=inner.ProxGradient()
    )
    A, x0 = np.zeros((10_000, 500), dtype), np.zeros(500, dtype)
    return fit, (terms, pair, A, penalties.Box(0.0, 1.0), x0, method)


@program(memory=4)
def quasi_newton(dtype):
    """The default's step rule, with limited-memory BFGS and the primal inner solver."""
    f = dense(losses.Squared, (5000, 1000), dtype)
    method = methods.ProxNewton(curvature=curvature.LimitedMemoryBFGS(), inner=inner.PrimalSSN())
    return solve, (f, penalties.Simplex(), start(f, dtype), method)


@program(memory=24)
def coupled_constraint(dtype):
    """A wide matrix on a ball, where the default alternates between primal and dual solvers.

    The Hessian is factorised, at nearly the largest order that is, and is larger than the data.
    """
    f = dense(losses.Squared, (400, 1000), dtype)
    return solve, (f, penalties.L1Ball(1.0), start(f, dtype), None)


@program(memory=4)
def plain_gradient(dtype):
    """The default on a large plain function with `has_aux`, differentiated by CG."""

    def f(x, A):
        u = jnp.tanh(A @ x)
        return jnp.sum((u - 1) ** 2), u

    def score(g, A):
        result = jp.minimize(f, g, jnp.zeros_like(A[0]), args=(A,), has_aux=True)
        return result.aux.sum() + result.fun

    return jax.grad(score), (penalties.L1(1.0), np.zeros((10_000, 500), dtype))


@program(memory=8)
def nonlinear_model(dtype):
    """Gauss-Newton, with a Jacobian that is formed and factorised."""

    def fit(loss, A, method):
        f = jp.Datafit(loss, lambda x: jnp.exp(A @ x))
        return jp.minimize(f, None, jnp.zeros_like(A[0]), method=method)

    method = methods.ProxNewton(curvature=curvature.GaussNewton())
    return fit, (losses.Squared(np.ones(20_000, dtype)), np.zeros((20_000, 40), dtype), method)


@program(memory=40)
def image_restoration(dtype):
    """A sum of penalties without a prox, by the augmented Lagrangian, which keeps many images."""
    shape = (512, 512)
    blur = operators.Convolution2D(np.ones((5, 5), dtype), shape)
    f = jp.Datafit(losses.Squared(np.ones(512**2, dtype)), blur)
    g = penalties.ImageTV(1.0, shape) + penalties.Box(0.0, 1.0)
    return solve, (f, g, start(f, dtype), None)


@program(memory=6)
def constrained_gradient(dtype):
    """An exact sum, with a linear and a nonlinear constraint, differentiated in reverse mode."""
    f = dense(losses.Squared, (20_000, 50), dtype)
    g = (
        penalties.L1(1.0)
        + penalties.GroupL2(1.0, 5)
        + penalties.Box(0.0, 1.0).of(np.zeros((10, 50), dtype))
        + penalties.NonNegative().of(jnp.cos)
    )

    def score(f, g, x0):
        result = jp.minimize(f, g, x0)
        return result.x.sum() + result.multipliers[0].sum()

    def in_the_targets(f, g, x0):
        return jax.grad(lambda loss: score(jp.Datafit(loss, f.A), g, x0))(f.loss)

    return in_the_targets, (f, g, start(f, dtype))


@program(memory=80)
def long_trend(dtype):
    """Interior steps on a band, which is held as blocks that are much wider than it."""
    y = np.ones(100_000, dtype)
    f = jp.Datafit(losses.Squared(y), operators.Identity(len(y)))
    return solve, (f, penalties.NonNegative() + penalties.L1(1.0).of(jnp.diff), y, None)


@program(memory=6)
def batch_of_programs(dtype):
    """Interior steps on dense systems, each from its own multipliers."""

    def fit(f, G, y):
        g = penalties.Box(None, 1.0).of(G)
        return jp.minimize(f, g, jnp.zeros_like(G[0]), multipliers=(y,))

    one = dense(losses.Squared, (100, 40), dtype), np.zeros((60, 40), dtype), np.ones(60, dtype)
    return jax.vmap(fit), jax.tree.map(lambda leaf: np.broadcast_to(leaf, (256, *leaf.shape)), one)


@program(memory=8)
def late_entry(dtype):
    """Cox's loss by windows, with the robust covariance of its fit."""
    event, entry = np.ones(20_000, dtype), np.zeros(20_000, dtype)
    f = dense(losses.Cox, (20_000, 200), dtype, event=event, entry=entry)

    def fit(f, g, x0):
        return jp.summarize(f, g, jp.minimize(f, g, x0).x, robust=True)

    return fit, (f, penalties.L1(1.0), start(f, dtype))


@program(memory=8)
def error_bars(dtype):
    """A batch of summaries of curve fits, on a face that couples the coordinates."""
    t = np.linspace(0, 4, 100, dtype=dtype)

    def summarize(y, x):
        f = jp.Datafit(losses.Squared(y), lambda p: p[0] * jnp.exp(-p[1] * t) + p[2])
        return jp.summarize(f, penalties.L2Ball(5.0), x)

    return jax.vmap(summarize), (np.ones((10_000, 100), dtype), np.ones((10_000, 3), dtype))


@program(memory=80)
def complex_image(dtype):
    """Pairs of reals: a robust loss of Fourier samples, with wavelets and total variation."""
    shape, zeros = (256, 256), np.zeros(256**2, np.promote_types(dtype, np.complex64))
    f = jp.Datafit(losses.Huber(zeros[::4]), operators.PartialFFT(np.indices(shape)[0] % 4 == 0))
    g = penalties.ImageTV(1.0, shape) + penalties.L1(1.0).of(operators.Haar(shape))
    return solve, (f, g, zeros, None)


@program(memory=120)
def nearest_correlation(dtype):
    """Eigendecompositions, whose workspace is large beside the one matrix that is given."""

    def fit(g, G):
        return jp.minimize(lambda X: jnp.sum((X - G) ** 2), g, G)

    return fit, (penalties.PSD() + penalties.Box(1.0, 1.0).of(jnp.diag), np.eye(200, dtype=dtype))


@program(memory=4)
def every_penalty(dtype):
    """FISTA on a pytree with a penalty for each leaf, differentiated in forward mode."""
    size = 64
    ones = np.ones(size, dtype)
    g = [
        penalties.NuclearNorm(1.0),
        penalties.AffineSet(np.eye(4, size, dtype=dtype), ones[:4]),
        penalties.Custom(lambda x: jnp.sum(x**2) / 2, lambda v, step: v / (1 + step)),
        penalties.HalfSpace(ones, 1.0),
        penalties.Hyperplane(ones, 1.0),
        penalties.L2Ball(1.0),
        penalties.LogSum(1.0, 0.1),
        penalties.MCP(1.0),
        penalties.Pinball(0.3),
        penalties.SLOPE(ones),
        penalties.SparseGroup(1.0, 4),
        penalties.TotalVariation(1.0),
        penalties.Zero(),
    ]
    x0 = [ones.reshape(8, 8)] + [ones] * (len(g) - 1)

    def f(x, A, y):
        return jnp.sum((A @ jnp.concatenate([leaf.ravel() for leaf in x]) - y) ** 2)

    def tangent(g, x0, A, y, method):
        def fit(y):
            return jp.minimize(f, g, x0, args=(A, y), method=method).x

        return jax.jvp(fit, (y,), (y,))

    A, y = np.zeros((5000, size * len(g)), dtype), np.ones(5000, dtype)
    return tangent, (g, x0, A, y, methods.ProxGradient())
