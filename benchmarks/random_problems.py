"""Random problems in awkward units, with a check of any answer that uses NumPy and SciPy alone."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import scipy.sparse
from scipy.special import expit

import jaxprox as jp

LOSSES = ("squared", "logistic", "poisson", "huber", "student_t")
PENALTIES = ("l1", "elastic_net", "group", "box", "non_negative", "ball", "none")
SHAPES = ((1, 8), (30, 4), (60, 24), (20, 60), (400, 100), (50, 300))
GROUP = 4
# Those that have a meaning for complex numbers.
COMPLEX_LOSSES = ("squared", "huber", "student_t")
COMPLEX_PENALTIES = ("l1", "elastic_net", "group", "ball", "none")


class Kind(NamedTuple):
    """What fixes the compiled program; problems of one kind differ in their numbers alone."""

    loss: str
    penalty: str
    shape: tuple[int, int]
    dtype: str
    sparse: bool
    empty_level: bool = False
    """Whether the last column marks a few samples whose labels or counts are all zero."""
    is_complex: bool = False
    """Whether A, y and x are."""


def kinds(count: int, seed: int, is_complex: bool = False) -> list[Kind]:
    """Kinds in which every loss, penalty, shape and dtype comes up about equally often."""
    rng = np.random.default_rng(seed)
    parts = (COMPLEX_LOSSES, COMPLEX_PENALTIES) if is_complex else (LOSSES, PENALTIES)
    menus: list[Any] = [*parts, SHAPES, ("float64", "float32"), (False, False, True)]
    columns = [[menu[i % len(menu)] for i in rng.permutation(count)] for menu in menus]
    return [Kind(*row)._replace(is_complex=is_complex) for row in zip(*columns, strict=True)]


@dataclasses.dataclass(frozen=True)
class RandomProblem:
    """`unit` is the size of y and of the loss's width; `strength` is lam, a bound or a radius."""

    kind: Kind
    A: np.ndarray
    y: np.ndarray
    unit: float
    strength: float
    ridge: float
    x0: np.ndarray

    @property
    def well_posed(self) -> bool:
        """False where there is no minimiser, or so few samples that it may be very far out."""
        m, n = self.kind.shape
        return not self._may_run_off or (m >= 4 * n and self.has_minimum)

    @property
    def _may_run_off(self) -> bool:
        free = self.kind.penalty in ("none", "non_negative")
        return free and self.kind.loss in ("logistic", "poisson")

    @property
    def has_minimum(self) -> bool:
        """False if a feasible direction lowers some samples' terms for ever, and raises none."""
        if not self._may_run_off:
            return True
        norms = np.linalg.norm(self.A, axis=0)
        A = self.A / np.where(norms > 0, norms, 1)
        # The term of a positive count rises both ways, so its prediction must stay.
        stays = (self.y > 0) & (self.kind.loss == "poisson")
        margins = ((2 * self.y - 1)[:, None] * A)[~stays]
        bounds = (0 if self.kind.penalty == "non_negative" else -1, 1)
        found = scipy.optimize.linprog(
            -margins.sum(axis=0), -margins, 0 * self.y[~stays], A[stays], 0 * self.y[stays], bounds
        )
        return bool(found.fun > -1e-6)

    def parts(self) -> tuple[Any, Any, np.ndarray]:
        """f, g and x0 for `minimize`."""
        y, unit, strength, ridge = self.y, self.unit, self.strength, self.ridge
        loss = {
            "squared": lambda: jp.losses.Squared(y),
            "logistic": lambda: jp.losses.Logistic(y),
            "poisson": lambda: jp.losses.Poisson(y),
            "huber": lambda: jp.losses.Huber(y, unit),
            "student_t": lambda: jp.losses.StudentT(y, unit**2),
        }[self.kind.loss]()
        penalty = {
            "l1": lambda: jp.penalties.L1(strength),
            "elastic_net": lambda: jp.penalties.ElasticNet(
                strength + ridge, strength / (strength + ridge)
            ),
            "group": lambda: jp.penalties.GroupL2(strength, GROUP),
            "box": lambda: jp.penalties.Box(-strength, strength),
            "non_negative": jp.penalties.NonNegative,
            "ball": lambda: jp.penalties.L2Ball(strength),
            "none": lambda: None,
        }[self.kind.penalty]()
        A = self.A
        if self.kind.sparse:
            rows, columns = np.nonzero(_pattern(self.kind))
            A = scipy.sparse.coo_array((A[rows, columns], (rows, columns)), shape=A.shape)
        return jp.Datafit(loss, A), penalty, _narrowed(self.x0, self.kind)

    def smooth(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """f and its gradient, whose parts are the slopes in those of a complex x."""
        u = self.A @ x
        r, y, unit = u - self.y, self.y, self.unit
        size = abs(r)
        clipped = np.minimum(size, unit)
        with np.errstate(over="ignore", invalid="ignore"):
            terms, slopes = {
                "squared": lambda: (size**2 / 2, r),
                "logistic": lambda: (np.logaddexp(0, (1 - 2 * y) * u), expit(u) - y),
                "poisson": lambda: (np.exp(u) - y * u, np.exp(u) - y),
                "huber": lambda: (clipped * (size - clipped / 2), np.sign(r) * clipped),
                "student_t": lambda: (np.log1p((size / unit) ** 2), 2 * r / (unit**2 + size**2)),
            }[self.kind.loss]()
            return terms.sum(), slopes @ self.A.conj()

    def objective(self, x: np.ndarray) -> float:
        """f + g at a feasible x."""
        sizes = _group_norms(x) if self.kind.penalty == "group" else np.abs(x)
        penalised = self.kind.penalty in ("l1", "elastic_net", "group")
        ridge = self.ridge * np.vdot(x, x).real / 2
        return self.smooth(x)[0] + penalised * self.strength * sizes.sum() + ridge

    def prox(self, v: np.ndarray, step: Any) -> np.ndarray:
        """`step` is constant on each group, and for the ball."""
        cut = step * self.strength
        if self.kind.penalty == "group":
            return v * (1 - cut / np.maximum(np.repeat(_group_norms(v), GROUP), cut))
        if self.kind.penalty == "ball":
            return v * self.strength / max(np.linalg.norm(v), self.strength)
        if self.kind.penalty in ("l1", "elastic_net"):
            return np.sign(v) * np.maximum(abs(v) - cut, 0) / (1 + step * self.ridge)
        return v if self.kind.is_complex else np.clip(v, *self._bounds())

    def residual(self, x: np.ndarray) -> float:
        """The paper's residual."""
        return float(np.linalg.norm(x - self.prox(x - self.smooth(x)[1], 1.0)))

    def shortfall(self, x: np.ndarray) -> float:
        """How far another optimiser, started at x, lowers the objective, relative to its size."""
        x = np.asarray(x, self.A.dtype)
        if self.kind.penalty not in ("l1", "elastic_net", "group"):
            nearest = self.prox(x, 1.0)
            if np.linalg.norm(x - nearest) > 1e-5 * np.linalg.norm(x):
                return np.inf
            x = nearest
        coupled = self.kind.penalty in ("group", "ball")
        if self.kind.is_complex:
            polished = min(self._polish_by_gradient(x), self._polish_on_the_support(x))
        else:
            polished = self._polish_by_gradient(x) if coupled else self._polish_by_lbfgsb(x)
        # An objective near zero is only known to within the rounding of its terms.
        floor = np.finfo(self.kind.dtype).eps * 100 * abs(self.objective(0 * x))
        return (self.objective(x) - polished) / max(abs(self.objective(x)), floor, 1e-300)

    def _bounds(self) -> tuple[float, float]:
        box = (-self.strength, self.strength)
        return {"box": box, "non_negative": (0, np.inf)}.get(self.kind.penalty, (-np.inf, np.inf))

    def _units(self) -> np.ndarray:
        norms = np.linalg.norm(self.A, axis=0)
        return self.unit / np.where(norms > 0, norms, norms.max() or 1)

    def _polish_by_lbfgsb(self, x: np.ndarray) -> float:
        """On the positive and negative parts of x, each in its column's units."""
        units, size = np.tile(self._units(), 2), abs(self.objective(x)) or 1
        lam = self.strength * (self.kind.penalty in ("l1", "elastic_net"))

        def split(z: np.ndarray) -> tuple[float, np.ndarray]:
            x = np.subtract(*np.split(z * units, 2))
            value, gradient = self.smooth(x)
            gradient = gradient + self.ridge * x
            value += lam * z @ units + self.ridge * x @ x / 2
            return value / size, (np.r_[gradient, -gradient] + lam) * units / size

        lower, upper = self._bounds()
        tops = np.repeat([upper, -lower], x.size) / units
        found = scipy.optimize.minimize(
            split,
            np.maximum(np.r_[x, -x], 0) / units,
            jac=True,
            method="L-BFGS-B",
            bounds=scipy.optimize.Bounds(0, tops),
            options={"ftol": 0, "gtol": 0, "maxiter": 200, "maxfun": 300},
        )
        return np.fmin(found.fun * size, self.objective(x))

    def _polish_on_the_support(self, x: np.ndarray) -> float:
        """By L-BFGS on the parts of a complex x, where the penalty is smooth. A ball has none."""
        penalty, size = self.kind.penalty, abs(self.objective(x)) or 1
        units = self._units() * (x != 0) * (penalty != "ball")
        lam = self.strength * (penalty != "none")

        def moved(z: np.ndarray) -> tuple[float, np.ndarray]:
            v = x + units * z.view(complex)
            sizes = np.repeat(_group_norms(v), GROUP) if penalty == "group" else abs(v)
            slope = self.smooth(v)[1] + self.ridge * v + lam * v / np.where(sizes > 0, sizes, 1)
            return self.objective(v) / size, (slope * units / size).view(float)

        options = {"ftol": 0, "gtol": 0, "maxiter": 200, "maxfun": 300}
        start = np.zeros(2 * x.size)
        found = scipy.optimize.minimize(moved, start, jac=True, method="L-BFGS-B", options=options)
        return np.fmin(found.fun * size, self.objective(x))

    def _polish_by_gradient(self, x: np.ndarray) -> float:
        """Proximal gradient with momentum, keeping only the steps that descend."""
        width = {"group": GROUP, "ball": x.size}.get(self.kind.penalty, 1)
        step = np.repeat((self._units() ** 2).reshape(-1, width).min(axis=1), width)
        best, ahead = self.objective(x), x
        step = step / (abs(best) or 1)
        for _ in range(300):
            trial = self.prox(ahead - step * self.smooth(ahead)[1], step)
            if (value := self.objective(trial)) < best:
                x, ahead, best, step = trial, trial + 0.8 * (trial - x), value, 1.2 * step
            else:
                ahead, step = x, step / 2
        return best


def _group_norms(x: np.ndarray) -> np.ndarray:
    return np.linalg.norm(x.reshape(-1, GROUP), axis=1)


def _narrowed(values: np.ndarray, kind: Kind) -> np.ndarray:
    return values.astype(
        np.promote_types(kind.dtype, "complex64") if kind.is_complex else kind.dtype
    )


def _pattern(kind: Kind) -> np.ndarray:
    return np.random.default_rng(0).random(kind.shape) < (0.4 if kind.sparse else 1)


def draw(kind: Kind, seed: int) -> RandomProblem:
    """Correlated columns up to 1e6 apart, some repeated or zero, in units from 1e-9 to 1e9."""
    rng = np.random.default_rng(seed)

    def normal(*shape: int) -> np.ndarray:
        values = rng.normal(size=shape)
        return values + 1j * rng.normal(size=shape) if kind.is_complex else values

    (m, n), correlation = kind.shape, rng.choice([0, 0.5, 0.9])
    shared, own = normal(m, 1), normal(m, n)
    A = correlation**0.5 * shared + (1 - correlation) ** 0.5 * own
    if repeated := rng.random() < 0.2:
        A[:, 1], A[:, 2] = A[:, 0], 0
    A *= _pattern(kind)
    signal = normal(n) * (rng.random(n) < 0.3) / n**0.5 * 2
    u, unit = A @ signal, 1.0
    if kind.loss == "logistic":
        y = 1.0 * (rng.random(m) < expit(u))
    elif kind.loss == "poisson":
        y = 1.0 * rng.poisson(np.exp(u.clip(max=8)) * rng.choice([1, 1000]))
    else:
        unit = rng.choice([1e-9, 1, 1, 1e9])
        y = unit * (u + 0.5 * rng.standard_t(3, m) * (np.sign(normal(m)) if kind.is_complex else 1))
    if kind.empty_level:
        # The sign lets a coefficient that may not be negative run off too.
        level = _pattern(kind)[:, -1] & (np.arange(m) % 5 == 0)
        A[:, -1], y = -1.0 * level, np.where(level, 0, y)
    scales = rng.choice([1e-9, 1, 1, 1e9]) * rng.choice([1, 1e3, 1e6]) ** (rng.random(n) - 0.5)
    if repeated:
        scales[1] = scales[0]  # Exactly so, or rounding would make the columns differ.
    if kind.dtype == "float32":
        # The squares of float32 numbers must not overflow or vanish.
        scales *= np.clip(np.median(scales) / unit, 1e-9, 1e9) * unit / np.median(scales)
    A, y = (_narrowed(values, kind).astype(A.dtype) for values in (A * scales, y))
    size = unit / np.median(scales) / n**0.5
    x0 = normal(n) * unit / scales / n**0.5 * (rng.random() < 0.3)
    problem = RandomProblem(kind, A, y, unit, size * 10 ** rng.uniform(-1, 1), 0.0, x0)
    if kind.penalty in ("l1", "elastic_net", "group"):
        pulls = np.abs(problem.smooth(np.zeros(n))[1])
        lam = (np.quantile(pulls, 0.75) or 1) * 10 ** rng.uniform(-2.5, 0.5)
        ridge = lam / size * (kind.penalty == "elastic_net" and 1e-3 < size < 1e3)
        problem = dataclasses.replace(problem, strength=lam, ridge=ridge)
    return problem
