"""Random convex problems with constraints and sums, whose outcome is planted.

Each is drawn in *centred* variables u of size one, and posed in `x = shift + spread * u`, with rows
in uneven units. Its numbers are then rounded to the dtype, so that every solver gets one problem.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxprox as jp
from jaxprox import penalties as P

FAMILIES = {
    "linear": "an LP, a QP or a logistic loss, with bounds and linear rows",
    "curved": "the same, in two ellipsoids as well",
    "sum": "the same as `linear`, plus an l1 norm of further rows",
    "entropy": "an entropy and a linear cost, with a fixed total and linear rows",
    "signal": "least squares on a signal, with bounds on its steps and an l1 norm of its bends",
    "quadratic": "an LP or a QP whose trace shows it to be one; half have the l1 norm of `sum`",
}
PLANTS = ("feasible", "barely feasible", "infeasible", "unbounded")
_MOST_ROWS = 40


class Kind(NamedTuple):
    """Problems that share a compiled program."""

    family: str
    size: int
    dtype: str
    batched: bool = False


class Data(NamedTuple):
    """A problem's numbers. With `v = x - origin` and `w = x - shift`, f is

    `diagonal . v^2 / 2 + |factor v|^2 / 2 + cost . v + smooth * sum(softplus(features w))`,

    or for `entropy`, `cost . v + smooth * sum(x log x)`.
    """

    x0: np.ndarray
    shift: np.ndarray
    spread: np.ndarray
    origin: np.ndarray
    diagonal: np.ndarray
    factor: np.ndarray
    cost: np.ndarray
    smooth: np.ndarray
    features: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    rows: np.ndarray
    """For `signal`, the unit of each step."""
    low: np.ndarray
    high: np.ndarray
    axes: np.ndarray
    """Each ellipsoid is `|axes * (x - centre)|^2 <= limit`."""
    centres: np.ndarray
    limits: np.ndarray
    lam: np.ndarray
    """The weight of `|features x - targets|_1`, or of the bends."""
    targets: np.ndarray


def solve(family: str, data: Data) -> jp.Result:
    """Pose the problem to jaxprox, with nothing tuned."""

    def f(x: jax.Array) -> jax.Array:
        v = x - data.origin
        if family == "entropy":
            return data.cost @ v + data.smooth * jnp.sum(jax.scipy.special.xlogy(x, x))
        value = data.diagonal @ v**2 / 2 + data.cost @ v
        if family == "signal":
            return value
        value += jnp.sum((data.factor @ v) ** 2) / 2
        if family == "quadratic":
            return value
        return value + data.smooth * jnp.sum(jax.nn.softplus(data.features @ (x - data.shift)))

    def ellipsoids(x: jax.Array) -> jax.Array:
        return jnp.sum((data.axes * (x - data.centres)) ** 2, axis=1)

    g: P.Penalty = P.Box(data.lower, data.upper)
    if family == "signal":
        g += P.Box(data.low, data.high).of(lambda x: data.rows * jnp.diff(x))
        g += P.L1(data.lam).of(lambda x: jnp.diff(x, 2))
    else:
        g += P.Box(data.low, data.high).of(data.rows)
    if family == "curved":
        g += P.Box(None, data.limits).of(ellipsoids)
    if family in ("sum", "quadratic"):
        g += P.L1(data.lam).of(lambda x: data.features @ x - data.targets)
    return jp.minimize(f, g, data.x0)


def draw(kind: Kind, seed: int) -> tuple[Data, str]:
    """A problem, and which of `PLANTS` it is."""
    rng = np.random.default_rng([seed, kind.size, list(FAMILIES).index(kind.family)])
    plant = str(rng.choice(PLANTS, p=[0.45, 0.2, 0.2, 0.15]))
    if plant == "unbounded" and kind.family not in ("linear", "sum", "quadratic"):
        plant = "feasible"
    # What is left of the feasible set, or missing from it, over the spread.
    least = -2 if kind.dtype == "float32" else -4
    margin = {
        "barely feasible": 10 ** rng.uniform(least - 2, -2),
        "infeasible": -(10 ** rng.uniform(least, 0)),
    }.get(plant, 1.0)
    centred = _general(rng, kind, margin, plant)
    if kind.family in _SPECIAL:
        centred = _SPECIAL[kind.family](rng, centred, margin)
    return _posed(rng, kind, centred, plant), plant


def _general(rng: np.random.Generator, kind: Kind, margin: float, plant: str) -> Data:
    """A problem in u. Zero is feasible unless `margin` is negative."""
    n, m = kind.size, min(kind.size + 4, _MOST_ROWS)
    k, zeros = min(2 * n, _MOST_ROWS), np.zeros(n)
    # Some problems that are infeasible have a ray of descent too.
    has_ray = plant == "unbounded" or (plant == "infeasible" and rng.random() < 0.25)
    # It moves pairs of coordinates, whose columns cancel even when they are rounded.
    pairs = has_ray * rng.integers(1, n // 4 + 1)
    signs = rng.choice([-1, 1], pairs)
    ray = np.concatenate([signs, -2 * signs, np.zeros(n - 2 * pairs)])

    def across(count: int) -> np.ndarray:
        """Unit rows that do not change along the ray."""
        matrix = rng.normal(size=(count, n))
        matrix[:, :pairs] = 2 * matrix[:, pairs : 2 * pairs]
        return matrix / np.linalg.norm(matrix, axis=1, keepdims=True)

    shape = rng.choice(["lp", "qp", "singular", "logistic"])
    cost = rng.normal(size=n) * 10 ** rng.uniform(-1, 1)
    cost = np.where(ray == 0, cost, -np.abs(cost) * np.sign(ray))
    boxed = (shape != "qp") | (rng.random(n) < 0.3)
    rows, low, high = _rows(rng, across(m), ray, margin)
    centres, axes = rng.normal(size=(2, n)), 10 ** rng.uniform(-0.5, 0.5, (2, n)) / n**0.5
    radii = np.linalg.norm(axes * centres, axis=1) + abs(margin) * rng.uniform(0.1, 1, 2)
    if kind.family == "curved" and margin < 0 and rng.random() < 0.5:
        # The rows can be met, and two like ellipsoids miss each other.
        rows, low, high = _rows(rng, across(m), ray, 1.0)
        centres[1], axes[1] = -centres[0], axes[0]
        radii = np.full(2, np.linalg.norm(axes[0] * centres[0]) * (1 + margin / 2))
    return Data(
        x0=zeros,
        shift=zeros,
        spread=np.ones(()),
        origin=zeros,
        diagonal=(shape == "qp") * (ray == 0) * 10 ** rng.uniform(-1, 1, n),
        factor=(shape in ("qp", "singular")) * 3 * across(min(n // 2, 8)),
        cost=cost,
        smooth=np.asarray((shape == "logistic") * rng.uniform(1, 10)),
        features=2 * across(k),
        lower=np.where(boxed & (ray >= 0), -rng.uniform(0.1, 2, n), -np.inf),
        upper=np.where(boxed & (ray <= 0), rng.uniform(0.1, 2, n), np.inf),
        rows=rows,
        low=low,
        high=high,
        axes=axes,
        centres=centres,
        limits=radii**2,
        lam=np.asarray(10 ** rng.uniform(-1, 1.5)),
        targets=rng.standard_t(3, k),
    )


def _rows(
    rng: np.random.Generator, rows: np.ndarray, ray: np.ndarray, margin: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rows with their bounds. The first three together leave a slab of width `margin`."""
    m, n = rows.shape
    low, high = rng.uniform(0.1, 1, (2, m)) * [[-1], [1]]
    low[rng.random(m) < 0.6] = -np.inf
    # With few digits they cancel in any dtype. Rounded, they would meet again very far away.
    rows[:2] = np.round(rows[:2] * 2**12) / 2**12
    rows[:2, : np.count_nonzero(ray) // 2] = 2 * rows[:2, np.abs(ray) == 2]
    rows[2] = -(rows[0] + rows[1])
    low[:3], high[:3] = -np.inf, [0, 0, 3 * margin]
    equations = slice(3, 3 + rng.integers(min(n, m) // 4 + 1))
    low[equations] = high[equations] = 0
    # The last rows slacken along the ray.
    loose = slice(m - m // 4, m)
    rows[loose] -= rng.random((m // 4, 1)) * ray
    low[loose] = np.where(ray.any(), -np.inf, low[loose])
    if not ray.any() and rng.random() < 0.3:
        # A big-M row: one coordinate may be positive only if another leaves zero.
        i, j = rng.choice(n, 2, replace=False)
        rows[-1] = (np.arange(n) == i) - 10 ** rng.uniform(2, 4) * (np.arange(n) == j)
        low[-1], high[-1] = -np.inf, 0
    return rows, low, high


def _entropy(rng: np.random.Generator, data: Data, margin: float) -> Data:
    """Here the shift is one, so that x is positive."""
    n = data.x0.size
    rows, low, high = data.rows.copy(), data.low.copy(), data.high.copy()
    if margin == 1 and rng.random() < 0.5:
        low[:], high[:] = -np.inf, np.inf
    rows[-1], low[-1], high[-1] = n**-0.5, 0, 0
    return data._replace(
        shift=np.ones(n),
        diagonal=np.zeros(n),
        factor=0 * data.factor,
        cost=-rng.random(n),
        smooth=np.asarray(10 ** rng.uniform(-2.3, 0)),
        lower=-np.ones(n),
        upper=np.full(n, np.inf),
        rows=rows,
        low=low,
        high=high,
    )


def _signal(rng: np.random.Generator, data: Data, margin: float) -> Data:
    """An isotonic fit, a trend filter or both. Bounds at two places may fix the rise between."""
    n = data.x0.size
    curve = np.interp(np.arange(n), np.linspace(0, n, 5), np.cumsum(rng.normal(0.5, 1, 5)))
    rising = margin != 1 or rng.random() < 0.5
    lower, upper = np.full(n, -np.inf), np.full(n, np.inf)
    if margin != 1:
        first = rng.integers(n - 3)
        lower[first], upper[first + 3] = 0, 3 * margin
    bends = not rising or rng.random() < 0.3
    return data._replace(
        origin=curve + rng.normal(size=n) * 10 ** rng.uniform(-1, 0),
        diagonal=np.ones(n),
        factor=0 * data.factor,
        cost=np.zeros(n),
        lower=lower,
        upper=upper,
        rows=np.ones(n - 1),
        low=np.full(n - 1, 0 if rising else -np.inf),
        high=np.full(n - 1, np.inf),
        lam=np.asarray(bends * n * 10 ** rng.uniform(-2.5, 0)),
    )


def _quadratic(rng: np.random.Generator, data: Data, margin: float) -> Data:
    return data._replace(smooth=np.zeros(()), lam=data.lam * rng.integers(2))


_SPECIAL = {"entropy": _entropy, "signal": _signal, "quadratic": _quadratic}


def _posed(rng: np.random.Generator, kind: Kind, data: Data, plant: str) -> Data:
    """`data` in x, rounded to the dtype."""

    def rounded(a: np.ndarray) -> np.ndarray:
        return np.asarray(a, kind.dtype).astype(float)

    n, signal = kind.size, kind.family == "signal"
    spread, energy = 10 ** rng.uniform(-2, 5), 10 ** rng.uniform(-2, 2)
    level = rng.choice([0, 10 ** rng.uniform(0, 3), 1e3])
    shift = level * (np.ones(n) if signal or rng.random() < 0.5 else rng.uniform(-1, 1, n))
    away = rng.choice([1, 10 ** rng.uniform(1, 4)]) * rng.normal(size=n)
    start = -shift if rng.random() < 0.4 else away
    smooth = data.smooth * energy
    if kind.family == "entropy":
        shift, start, smooth = data.shift, np.abs(away) * rng.integers(2), smooth / spread
    shift = rounded(spread * shift)

    units = 10 ** (rng.integers(2) * rng.uniform(-3, 3, len(data.low)))
    units[:3] = spread * 2 ** np.round(np.log2(units[:3] / spread))
    rows = rounded((data.rows.T * (units / spread)).T)
    at_shift = 0 * units if signal else rows @ shift
    low, high = at_shift + units * data.low, at_shift + units * data.high
    if plant == "barely feasible" and not signal:
        # Rounding must not close what is left.
        slack = np.finfo(kind.dtype).eps * np.abs(at_shift)
        low, high = low - slack, high + slack

    diagonal, factor = data.diagonal * energy / spread**2, data.factor * energy**0.5 / spread
    cost, origin = data.cost * energy / spread, shift + spread * data.origin
    if rng.random() < 0.3:
        # As `x.P x / 2 + q.x`, which adds a large constant to the objective.
        cost, origin = cost - diagonal * origin - (factor @ origin) @ factor, 0 * origin
    features, size = rounded(data.features / spread), 10 ** rng.uniform(-2, 2, 2)
    axes, centres = rounded(data.axes * size[:, None] / spread), shift + spread * data.centres
    moved = np.linalg.norm(axes * (rounded(centres) - centres), axis=1) * (plant != "infeasible")
    posed = Data(
        x0=shift + spread * start,
        shift=shift,
        spread=np.asarray(spread),
        origin=origin,
        diagonal=diagonal,
        factor=factor,
        cost=cost,
        smooth=smooth,
        features=features,
        lower=0 * shift if kind.family == "entropy" else shift + spread * data.lower,
        upper=shift + spread * data.upper,
        rows=rows,
        low=low,
        high=high,
        axes=axes,
        centres=centres,
        limits=(size * data.limits**0.5 + moved) ** 2,
        lam=data.lam * energy / (spread if signal else 1),
        targets=features @ shift + data.targets,
    )
    return Data(*(np.asarray(field, kind.dtype) for field in posed))
