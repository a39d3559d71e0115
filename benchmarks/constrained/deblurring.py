"""Total-variation deblurring of a 256 x 256 photograph, beside SCICO and PyProximal.

    python -m benchmarks.constrained.deblurring [LAM]

Each solver starts from the blurred picture and is timed for the fewest iterations that bring the
objective, computed here from x alone, within each target of the least found. A peer gets the best
step of a grid for each target. Compiling is left out.
"""

import functools
import itertools
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import fft
from sklearn.datasets import load_sample_image

import jaxprox as jp
from benchmarks.timing import best_time

SHAPE, TARGETS = (256, 256), (1e-4, 1e-6)
# Peers are stopped to be measured every so many iterations, and given up on after so many.
_STRIDE, _MAX_ITERATIONS = 10, 3000


class Picture(NamedTuple):
    """Minimise `||kernel * x - seen||^2 / 2 + lam TV(x)`, with a periodic convolution."""

    kernel: np.ndarray
    transfer: np.ndarray
    seen: np.ndarray
    lam: float

    @classmethod
    def blurred(cls, lam: float) -> "Picture":
        photo = load_sample_image("china.jpg").mean(axis=2)[70:326, 100:356] / 255
        bell = np.exp(-0.5 * (np.arange(-4, 5) / 1.5) ** 2)
        kernel = np.outer(bell, bell) / bell.sum() ** 2
        transfer = fft.rfft2(np.roll(np.pad(kernel, (0, SHAPE[0] - 9)), (-4, -4), (0, 1)))
        noise = 0.01 * np.random.default_rng(0).normal(size=SHAPE)
        return cls(kernel, transfer, fft.irfft2(fft.rfft2(photo) * transfer) + noise, lam)

    def blur(self, x: Any) -> np.ndarray:
        """The kernel is symmetric, so this is its own transpose."""
        return fft.irfft2(fft.rfft2(np.reshape(x, SHAPE)) * self.transfer)

    def objective(self, x: Any) -> float:
        x = np.reshape(np.asarray(x), SHAPE)
        down, across = (np.diff(x, axis=k, append=x.take([-1], k)) for k in (0, 1))
        return np.sum((self.blur(x) - self.seen) ** 2) / 2 + self.lam * np.hypot(down, across).sum()


Solver = Callable[[Picture, float], Callable[[], Iterator[Any]]]
"""Given a step, a function that starts a run, which yields x after each `_STRIDE` iterations."""


def _compiled(solver: Any, fields: tuple[str, ...]) -> Callable[[], Iterator[Any]]:
    """SCICO's own `step` in a compiled loop, which is quicker than its `solve`."""
    start = [getattr(solver, name) for name in fields]

    def step(_: int, state: list) -> list:
        vars(solver).update(zip(fields, state, strict=True))
        solver.step()
        return [getattr(solver, name) for name in fields]

    stride = jax.jit(lambda state: jax.lax.fori_loop(0, _STRIDE, step, state))

    def run() -> Iterator[Any]:
        state = start
        while True:
            state = stride(state)
            yield state[0]

    return run


def scico_primal_dual(picture: Picture, step: float) -> Callable[[], Iterator[Any]]:
    """With the exact prox of the data term, which a periodic blur allows."""
    from scico import functional, linop, optimize

    pull, squares = np.conj(picture.transfer) * fft.rfft2(picture.seen), abs(picture.transfer) ** 2

    class Misfit(functional.Functional):
        has_eval, has_prox = False, True

        def prox(self, v: Any, lam: float = 1.0, **_: Any) -> Any:
            return jnp.fft.irfft2((jnp.fft.rfft2(v) + lam * pull) / (1 + lam * squares))

    C = linop.FiniteDifference(SHAPE, input_dtype=np.float64, append=0)
    g, x0 = picture.lam * functional.L21Norm(), jnp.asarray(picture.seen)
    solver = optimize.PDHG(Misfit(), g, C, tau=step, sigma=1 / (8 * step), x0=x0)
    return _compiled(solver, ("x", "z"))


def scico_admm(picture: Picture, step: float) -> Callable[[], Iterator[Any]]:
    """With exact solves by FFT: the differences are periodic, and those that wrap are free."""
    from scico import functional, linop, loss
    from scico.optimize import admm

    inside = np.ones((2, *SHAPE), bool)
    inside[0, -1], inside[1, :, -1] = False, False

    class InnerNorms(functional.L21Norm):
        def prox(self, v: Any, lam: float = 1.0, **_: Any) -> Any:
            return jnp.where(inside, super().prox(jnp.where(inside, v, 0), lam), v)

    A = linop.CircularConvolve(picture.kernel, SHAPE, input_dtype=np.float64, h_center=(4, 4))
    solver = admm.ADMM(
        f=loss.SquaredL2Loss(jnp.asarray(picture.seen), A),
        g_list=[picture.lam * InnerNorms()],
        C_list=[linop.FiniteDifference(SHAPE, input_dtype=np.float64, circular=True)],
        rho_list=[1 / step],
        alpha=1.8,
        x0=jnp.asarray(picture.seen),
        subproblem_solver=admm.CircularConvolveSolver(),
    )
    return _compiled(solver, ("x", "z_list", "u_list"))


def pyproximal_primal_dual(picture: Picture, step: float) -> Callable[[], Iterator[Any]]:
    """With the exact prox of the data term too."""
    import pylops
    import pyproximal

    pull, squares = np.conj(picture.transfer) * fft.rfft2(picture.seen), abs(picture.transfer) ** 2

    class Misfit(pyproximal.ProxOperator):
        def __call__(self, x: Any) -> float:
            return 0.0

        def prox(self, v: Any, tau: float) -> Any:
            spectrum = (fft.rfft2(v.reshape(SHAPE)) + tau * pull) / (1 + tau * squares)
            return fft.irfft2(spectrum).ravel()

    terms = Misfit(), pyproximal.L21(2, picture.lam), pylops.Gradient(SHAPE, kind="forward")
    solve = functools.partial(pyproximal.optimization.primaldual.PrimalDual, *terms)

    def run() -> Iterator[Any]:
        x, y = picture.seen.ravel(), None
        while True:
            x, y = solve(x, step, 1 / (8 * step), y0=y, niter=_STRIDE, returny=True)
            yield x

    return run


# Each with its steps, times lam.
PEERS: dict[Solver, tuple[float, ...]] = {
    scico_admm: (0.008, 0.012, 0.005, 0.02, 0.05),
    scico_primal_dual: (0.0025, 0.005, 0.01, 0.00125),
    pyproximal_primal_dual: (0.0025, 0.005, 0.01, 0.00125),
}


def by_jaxprox(picture: Picture, max_steps: int | None = None) -> jp.Result:
    blur = jp.operators.Convolution2D(picture.kernel, SHAPE)
    f = jp.Datafit(jp.losses.Squared(picture.seen.ravel()), blur)
    g = jp.penalties.ImageTV(picture.lam, SHAPE)
    return jp.minimize(f, g, picture.seen.ravel(), max_steps=max_steps)


def tune(peer: Solver, picture: Picture, least: float) -> dict[float, tuple[int, float]]:
    """For each target that the peer reaches, the fewest strides and the step that gives them."""
    best: dict[float, tuple[int, float]] = {}
    for step in (share / picture.lam for share in PEERS[peer]):
        most = best.get(TARGETS[-1], (_MAX_ITERATIONS // _STRIDE,))[0]
        for strides, x in zip(range(1, most + 1), peer(picture, step)(), strict=False):
            error = picture.objective(x) / least - 1
            for target in (target for target in TARGETS if error <= target):
                best[target] = min(best.get(target, (strides, step)), (strides, step))
            if error <= TARGETS[-1]:
                break
    return best


def fewest_rounds(picture: Picture, least: float) -> dict[float, int]:
    """For each target, the least `max_steps` that reaches it."""
    rounds, found = 1, {}
    for target in TARGETS:
        while picture.objective(by_jaxprox(picture, rounds).x) / least - 1 > target:
            rounds += 1
        found[target] = rounds
    return found


def report(picture: Picture, rounds: dict, tuned: dict[str, dict]) -> None:
    for target in TARGETS:
        ours = best_time(functools.partial(by_jaxprox, picture, rounds[target])).seconds
        print(f"{target:.0e} jaxprox: {ours:.2f} s, {rounds[target]} rounds")
        for peer in (peer for peer in PEERS if target in tuned[peer.__name__]):
            strides, step = tuned[peer.__name__][target]
            run = peer(picture, step)
            next(run())
            seconds = best_time(functools.partial(_last, run, strides)).seconds
            print(
                f"{target:.0e} {peer.__name__}: {seconds:.2f} s, {seconds / ours:.2f} times ours,"
                f" {strides * _STRIDE} iterations at step {step:.3g}"
            )


def _last(run: Callable[[], Iterator[Any]], strides: int) -> Any:
    return next(itertools.islice(run(), strides - 1, None))


def main(lam: float = 2e-3) -> None:
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    picture = Picture.blurred(lam)
    least = picture.objective(by_jaxprox(picture).x)
    tuned = {peer.__name__: tune(peer, picture, least) for peer in PEERS}
    report(picture, fewest_rounds(picture, least), tuned)


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))
