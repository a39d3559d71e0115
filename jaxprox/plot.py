"""Pictures of convergence, paths and cross-validation. Each function returns its axes."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

try:
    from matplotlib.axes import Axes
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError("jaxprox.plot needs matplotlib: pip install matplotlib") from error

from jaxprox.result import Result
from jaxprox.selection.cross_validation import CrossValidation
from jaxprox.selection.paths import Path

__all__ = ["convergence", "cross_validation", "path"]


def convergence(
    results: Result | Sequence[Result] | Mapping[str, Result],
    ax: Axes | None = None,
    *,
    x: str = "steps",
    y: str = "residual",
) -> Axes:
    """Draw solves that were run with `history=True`.

    Args:
        results: One result, perhaps a batch, or several. A mapping's keys make the legend.
        ax: Where to draw; by default a new figure.
        x: "steps" or "products".
        y: "residual" or "fun".

    Example:
        >>> import jaxprox as jp
        >>> result = jp.minimize(lambda x: ((x - 3) ** 2).sum(), None, [0.0], history=True)
        >>> jp.plot.convergence({"default": result}).get_ylabel()
        'residual'
    """
    if x not in ("steps", "products") or y not in ("residual", "fun"):
        raise ValueError(f"x must be 'steps' or 'products' and y 'residual' or 'fun', not {x, y}")
    results = [results] if isinstance(results, Result) else results
    named = results.items() if isinstance(results, Mapping) else [(None, r) for r in results]
    curves = [(name, curve) for name, result in named for curve in _curves(result, x, y)]
    ax = _axes(ax)
    for name, curve in curves:
        ax.plot(*curve, marker="." if len(curve[0]) <= 100 else "", label=name)
    ax.set(xlabel=x, ylabel="objective" if y == "fun" else y)
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    if y == "residual":
        ax.set_yscale("log")
    if isinstance(results, Mapping):
        ax.legend()
    return ax


def path(
    result: Path | CrossValidation, ax: Axes | None = None, *, labels: Sequence[str] | None = None
) -> Axes:
    """Draw each coordinate against lam, or a complex one's modulus, with gaps where a solve failed.

    Args:
        result: A path, or a cross-validation, whose `lam` and `lam_1se` are then marked.
        ax: Where to draw; by default a new figure.
        labels: Names for the first coordinates of the raveled x. Only these are drawn, which
            leaves out an intercept that comes last.
    """
    fits = result.path if isinstance(result, CrossValidation) else result
    lams = _lams(fits)
    leaves = [abs(leaf) if np.iscomplexobj(leaf) else leaf for leaf in jax.tree.leaves(fits.x)]
    values = np.hstack([np.reshape(leaf, (len(lams), -1)) for leaf in leaves])
    values = np.where(np.asarray(fits.success)[:, None], values, np.nan)
    if labels is not None and len(labels) > values.shape[1]:
        raise ValueError(f"there are {len(labels)} labels for {values.shape[1]} coordinates")
    ax = _axes(ax)
    ax.axhline(0, color="0.8", linewidth=0.8)
    for name, column in zip(
        [None] * values.shape[1] if labels is None else labels, values.T, strict=False
    ):
        # A sparse path may have millions of coordinates that never leave zero.
        if np.any(abs(column) > 0):
            ax.plot(lams, column, label=name)
    if labels is not None:
        ax.legend(fontsize="small")
    return _against_lam(ax, result, "coefficient")


def cross_validation(result: CrossValidation, ax: Axes | None = None) -> Axes:
    """Draw the held-out loss against lam, with a band of one standard error over the folds.

    A dashed line marks `lam`, and a dotted one `lam_1se`.
    """
    lams = _lams(result.path)
    mean, error = np.asarray(result.mean_loss), np.asarray(result.standard_error)
    ax = _axes(ax)
    (line,) = ax.plot(lams, mean, marker=".")
    ax.fill_between(lams, mean - error, mean + error, color=line.get_color(), alpha=0.2, lw=0)
    return _against_lam(ax, result, "held-out loss")


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    # Importing pyplot picks a backend, which people who bring their own axes may not want.
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def _curves(result: Result, x: str, y: str) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each solve in `result`, the points from its start to its last step."""
    if result.history is None:
        raise ValueError("this result has no history: solve with history=True")
    history = {name: np.asarray(rows) for name, rows in result.history._asdict().items()}
    curves = []
    for index, steps in np.ndenumerate(np.asarray(result.stats.steps)):
        start = history[f"start_{y}"][index][0] if steps else getattr(result, y)[index]
        cost = history["products"][index][:steps] if x == "products" else np.arange(steps) + 1
        curves.append((np.append(0, cost), np.append(start, history[y][index][:steps])))
    return curves


def _lams(fits: Any) -> np.ndarray:
    if not isinstance(fits, Path) or fits.lams.ndim != 1:
        raise TypeError("expected the result of one call of jaxprox.path or cross_validate")
    return np.asarray(fits.lams)


def _against_lam(ax: Axes, result: Path | CrossValidation, ylabel: str) -> Axes:
    if isinstance(result, CrossValidation):
        for lam, style in ((result.lam_1se, ":"), (result.lam, "--")):
            ax.axvline(float(lam), color="0.4", linestyle=style, linewidth=1)
    lams = np.asarray(result.lams)
    if np.all(lams > 0):
        ax.set_xscale("log")
    elif np.any(lams > 0):
        ax.set_xscale("symlog", linthresh=lams[lams > 0].min())
    ax.set(xlabel="lam", ylabel=ylabel)
    return ax
