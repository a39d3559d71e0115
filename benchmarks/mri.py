"""Compressed-sensing MRI of a 256 x 256 phantom, beside SCICO and SigPy.

    python -m benchmarks.mri [both | wavelets | tv]

Minimise `||F x - seen||^2 / 2 + a ||Haar x||_1 + b TV(x)` for a complex x, from a quarter of
k-space, in complex64. Each solver starts from the zero-filled image, and is timed for the fewest
iterations that bring the objective, computed here in float64 from x alone, within 1e-4 of the least
found. A peer gets the best step of a grid. Compiling is left out.
"""

import functools
import itertools
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import fft

import jaxprox as jp
from benchmarks.constrained.deblurring import _STRIDE, _compiled, _last
from benchmarks.timing import best_time

SHAPE, LEVELS, TARGET = (256, 256), 4, 1e-4
STRENGTHS = {"both": (1e-3, 2e-3), "wavelets": (3e-3, 0.0), "tv": (0.0, 3e-3)}
_MAX_STRIDES = 60
# Shepp and Logan's ellipses, in high contrast: brightness, half axes, centre and tilt in degrees.
_ELLIPSES = [
    (1.0, 0.69, 0.92, 0.0, 0.0, 0),
    (-0.8, 0.6624, 0.874, 0.0, -0.0184, 0),
    (-0.2, 0.11, 0.31, 0.22, 0.0, -18),
    (-0.2, 0.16, 0.41, -0.22, 0.0, 18),
    (0.1, 0.21, 0.25, 0.0, 0.35, 0),
    (0.1, 0.046, 0.046, 0.0, 0.1, 0),
    (0.1, 0.046, 0.046, 0.0, -0.1, 0),
    (0.1, 0.046, 0.023, -0.08, -0.605, 0),
    (0.1, 0.023, 0.023, 0.0, -0.606, 0),
    (0.1, 0.023, 0.046, 0.06, -0.605, 0),
]


def phantom() -> np.ndarray:
    """With the smooth phase that a scanner's field gives."""
    up, right = np.mgrid[1 : -1 : SHAPE[0] * 1j, -1 : 1 : SHAPE[1] * 1j]
    image = np.zeros(SHAPE)
    for brightness, width, height, x, y, tilt in _ELLIPSES:
        point = (right - x + 1j * (up - y)) * np.exp(-1j * np.radians(tilt))
        image += brightness * (np.hypot(point.real / width, point.imag / height) <= 1)
    return image * np.exp(1j * (1.5 * right + up**2))


def haar_moduli(image: np.ndarray) -> float:
    total = 0.0
    for _ in range(LEVELS):
        a, b, c, d = image[::2, ::2], image[::2, 1::2], image[1::2, ::2], image[1::2, 1::2]
        image = (a + b + c + d) / 2
        total += np.sum(abs(a - b + c - d) + abs(a + b - c - d) + abs(a - b - c + d)) / 2
    return total + abs(image).sum()


class Scan(NamedTuple):
    mask: np.ndarray
    seen: np.ndarray
    """All of k-space, with zeros where it was not sampled."""
    wavelets: float
    tv: float

    @classmethod
    def simulated(cls, wavelets: float, tv: float) -> "Scan":
        rng = np.random.default_rng(0)
        radius = np.hypot(*np.meshgrid(*map(fft.fftfreq, SHAPE), indexing="ij"))
        mask = rng.random(SHAPE) < 1 / (1 + (radius / 0.17) ** 2) ** 1.1
        noise = 0.005 * rng.normal(size=(*SHAPE, 2)).view(complex)[..., 0]
        seen = mask * (fft.fft2(phantom(), norm="ortho") + noise)
        return cls(mask, seen.astype(np.complex64), wavelets, tv)

    @property
    def zero_filled(self) -> np.ndarray:
        return fft.ifft2(self.seen, norm="ortho")

    def objective(self, x: Any) -> float:
        x = np.asarray(x, complex).reshape(SHAPE)
        down, across = (abs(np.diff(x, axis=k, append=x.take([-1], k))) for k in (0, 1))
        misfit = np.linalg.norm(self.mask * fft.fft2(x, norm="ortho") - self.seen) ** 2 / 2
        return misfit + self.wavelets * haar_moduli(x) + self.tv * np.hypot(down, across).sum()

    def fit(self, v: Any, step: float, transforms: Any) -> Any:
        """The prox of the data term, by NumPy's or JAX's FFTs."""
        spectrum = transforms.fft2(v, norm="ortho") + step * self.seen
        return transforms.ifft2(spectrum * np.float32(1 / (1 + step * self.mask)), norm="ortho")


Run = Callable[[], Iterator[Any]]
HAAR = jp.operators.Haar(SHAPE, LEVELS)


def _scico_terms(scan: Scan) -> list[tuple[Any, Any]]:
    """Each penalty with its operator. Of the periodic differences, those that wrap are free."""
    from scico import functional, linop

    inside = np.ones((2, *SHAPE), bool)
    inside[0, -1], inside[1, :, -1] = False, False

    class InnerNorms(functional.L21Norm):
        def prox(self, v: Any, lam: float = 1.0, **_: Any) -> Any:
            return jnp.where(inside, super().prox(jnp.where(inside, v, 0), lam), v)

    # SCICO has no wavelets of its own.
    haar = linop.LinearOperator(
        SHAPE,
        SHAPE,
        eval_fn=lambda x: HAAR.matvec(x.ravel()).reshape(SHAPE),
        adj_fn=lambda x: HAAR.rmatvec(x.ravel()).reshape(SHAPE),
        input_dtype=np.complex64,
        output_dtype=np.complex64,
    )
    differences = linop.FiniteDifference(SHAPE, input_dtype=np.complex64, circular=True)
    terms = (scan.wavelets, functional.L1Norm(), haar), (scan.tv, InnerNorms(), differences)
    return [(lam * g, C) for lam, g, C in terms if lam]


def scico_admm(scan: Scan, step: float) -> Run:
    """Over-relaxed, with exact solves by FFT."""
    from scico import linop, loss
    from scico.optimize import admm

    x0, terms = jnp.asarray(scan.zero_filled), _scico_terms(scan)
    A = linop.CircularConvolve(
        jnp.asarray(scan.mask, np.complex64), SHAPE, input_dtype=np.complex64, h_is_dft=True
    )
    solver = admm.ADMM(
        f=loss.SquaredL2Loss(x0, A),
        g_list=[g for g, _ in terms],
        C_list=[C for _, C in terms],
        rho_list=[1 / step] * len(terms),
        alpha=1.8,
        x0=x0,
        subproblem_solver=admm.CircularConvolveSolver(),
    )
    return _compiled(solver, ("x", "z_list", "u_list"))


def sigpy_primal_dual(scan: Scan, step: float) -> Run:
    """With the exact prox of the data term. SigPy's own ADMM would solve for that by CG."""
    import sigpy

    haar = sigpy.linop.Wavelet(SHAPE, wave_name="haar", level=LEVELS)
    differences, flat = sigpy.linop.FiniteDifference(SHAPE), (1, *SHAPE)
    parts = [sigpy.linop.Reshape(flat, SHAPE) * haar] * bool(scan.wavelets)
    K = sigpy.linop.Vstack(parts + [differences] * bool(scan.tv), axis=0)

    def project(_: float, u: np.ndarray) -> np.ndarray:
        if scan.wavelets:
            u[0] /= np.maximum(abs(u[0]) / scan.wavelets, 1)
        if scan.tv:
            # Its differences look backwards, and wrap around.
            down, across = np.roll(u[-2], -1, 0), np.roll(u[-1], -1, 1)
            down[-1], across[:, -1] = 0, 0
            excess = np.maximum(np.hypot(abs(down), abs(across)) / scan.tv, 1)
            u[-2:] = np.roll(down / excess, 1, 0), np.roll(across / excess, 1, 1)
        return u

    def run() -> Iterator[Any]:
        x, u = scan.zero_filled, np.zeros(K.oshape, np.complex64)
        sigma = 1 / (step * (bool(scan.wavelets) + 8 * bool(scan.tv)))
        solver = sigpy.alg.PrimalDualHybridGradient(
            project, lambda tau, v: scan.fit(v, tau, fft), K, K.H, x, u, step, sigma
        )
        while True:
            for _ in range(_STRIDE):
                solver.update()
            yield x

    return run


# Each with its steps.
PEERS = {scico_admm: (7.0, 5.0, 10.0, 20.0), sigpy_primal_dual: (2.5, 1.2)}


def by_jaxprox(scan: Scan, max_steps: int | None = None) -> Any:
    A, loss = jp.operators.PartialFFT(scan.mask), jp.losses.Squared(scan.seen[scan.mask])
    x0, l1 = scan.zero_filled.ravel(), jp.penalties.L1(scan.wavelets)
    if not scan.tv:
        # The unknowns are the wavelet coefficients.
        found = jp.minimize(jp.Datafit(loss, A @ HAAR.T), l1, _analyse(x0), max_steps=max_steps)
        return _synthesise(found.x)
    g = jp.penalties.ImageTV(scan.tv, SHAPE) + (l1.of(HAAR) if scan.wavelets else None)
    return jp.minimize(jp.Datafit(loss, A), g, x0, max_steps=max_steps).x


_analyse, _synthesise = jax.jit(HAAR.matvec), jax.jit(HAAR.rmatvec)


def tune(peer: Callable, scan: Scan, least: float) -> tuple[int, float, Run] | None:
    """The fewest strides that reach the target, with the step and the run that give them."""
    best = None
    for step in PEERS[peer]:
        run = peer(scan, step)
        tried = itertools.islice(run(), best[0] - 1 if best else _MAX_STRIDES)
        for strides, x in enumerate(tried, start=1):
            if scan.objective(x) <= least * (1 + TARGET):
                best = strides, step, run
                break
    return best


def main(name: str = "both") -> None:
    warnings.simplefilter("ignore")
    scan = Scan.simulated(*STRENGTHS[name])
    with jax.enable_x64():
        least = scan.objective(by_jaxprox(scan._replace(seen=scan.seen.astype(complex)), 12))
    start = time.perf_counter()
    error = scan.objective(by_jaxprox(scan)) / least - 1
    first, whole = time.perf_counter() - start, best_time(functools.partial(by_jaxprox, scan))
    print(f"jaxprox by its own rule: {whole.seconds:.2f} s, {error:.0e}, first call {first:.0f} s")
    steps = next(
        steps
        for steps in range(1, _MAX_STRIDES)
        if scan.objective(by_jaxprox(scan, steps)) <= least * (1 + TARGET)
    )
    ours = best_time(functools.partial(by_jaxprox, scan, steps)).seconds
    print(f"jaxprox: {ours:.2f} s, max_steps={steps}")
    for peer in PEERS:
        if (tuned := tune(peer, scan, least)) is None:
            print(f"{peer.__name__}: not there after {_MAX_STRIDES * _STRIDE} iterations")
            continue
        strides, step, run = tuned
        seconds = best_time(functools.partial(_last, run, strides)).seconds
        print(
            f"{peer.__name__}: {seconds:.2f} s, {seconds / ours:.2f} times ours, "
            f"{strides * _STRIDE} iterations at step {step:g}"
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
