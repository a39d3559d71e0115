"""What `summarize` returns, and how it prints."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxprox.tracing.arrays import is_traced
from jaxprox.tracing.pytree import Pytree, static

# The whole covariance of so many coordinates takes 2 GB in float64.
_LARGEST_COVARIANCE = 2**14
_MOST_ROWS = 100

SELECTION_NOTE = """\
The standard errors are conditional on the zeros and active constraints at x.
After selection by a penalty they are too small for tests of significance."""
NO_LIKELIHOOD_NOTE = """\
This loss has no likelihood, so its Hessian alone does not give the scale of
the errors. Use robust=True."""


class Summary(Pytree):
    """The answer of `jaxprox.summarize`: a pytree that prints as a table."""

    x: Any
    """The solution that was summarised."""
    standard_errors: Any
    """Like x. Zero for a coordinate that g holds, and NaN for one that the data leave open."""
    df: Array
    """The effective degrees of freedom."""
    dispersion: Array
    """The estimated variance of the noise, or its analogue; 1 where the loss fixes it."""
    log_likelihood: Array
    """With the constants that the loss drops, and without g. NaN for a loss that has none."""
    aic: Array
    """`2 df - 2 log_likelihood`."""
    bic: Array
    """`log(samples) df - 2 log_likelihood`. NaN for a plain f, whose samples are not known."""
    _block: Array
    _places: Array | None
    """Each coordinate's row in the block, if that is not its own. Other rows are zero."""
    _notes: tuple[str, ...] = static()
    _names: tuple[str, ...] | None = static(default=None)

    @property
    def covariance(self) -> Array:
        """That of the raveled x, whose leaves lie end to end."""
        if self._places is None:
            return self._block
        if (size := len(self._places)) > _LARGEST_COVARIANCE:
            raise ValueError(
                f"the covariance of all {size:,} coordinates is too large for a dense matrix. Use "
                "covariance_of(indices): it is zero wherever the standard error is."
            )
        return self._block[self._places[:, None], self._places[None]]

    def covariance_of(self, indices: Any) -> Array:
        """These rows and columns of `covariance`, which need not fit in memory itself."""
        # NumPy refuses an index that is out of range, where JAX would take the nearest.
        places = np.arange(self._block.shape[-1]) if self._places is None else self._places
        rows = np.atleast_1d(np.asarray(places)[np.asarray(indices)])
        return self._block[..., rows[:, None], rows[None]]

    def __repr__(self) -> str:
        if is_traced(self) or not hasattr(self.df, "__array__"):
            return f"Summary({vars(self)})"
        figures = {
            name: np.asarray(getattr(self, name))
            for name in ("df", "dispersion", "log_likelihood", "aic", "bic")
        }
        if np.ndim(self.df):
            lines = [f"Summaries of a batch of shape {np.shape(self.df)}"]
            with np.printoptions(threshold=8, precision=4):
                figures = {"standard_errors": self.standard_errors, **figures}
                lines += [f"{name:>15}: {value}" for name, value in figures.items()]
        else:
            lines = [*self._table(), "", *(f"{name:<15}{a:.7g}" for name, a in figures.items())]
        return "\n\n".join(["\n".join(lines), *self._notes])

    def _table(self) -> Iterator[str]:
        x, errors = _raveled(self.x), _raveled(self.standard_errors)
        shown = np.arange(x.size) if x.size <= _MOST_ROWS else np.flatnonzero(errors != 0)
        shown = shown[:_MOST_ROWS]
        names = [self._names[at] if self._names else _name_of(self.x, at) for at in map(int, shown)]
        width = max(map(len, names), default=0)
        yield f"{'':<{width}}{'estimate':>15}{'std. error':>13}"
        for name, at in zip(names, shown, strict=True):
            yield f"{name:<{width}}{x[at]:>15.6g}{errors[at]:>13.4g}"
        if hidden := x.size - len(shown):
            yield f"and {hidden:,} more, of which {np.sum(errors == 0):,} are held by g"


def _raveled(tree: Any) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def _name_of(x: Any, position: int) -> str:
    """How to reach an entry of the raveled x."""
    for path, leaf in jax.tree.leaves_with_path(x):
        if position < leaf.size:
            index = ", ".join(map(str, np.unravel_index(position, leaf.shape)))
            return f"x{jax.tree_util.keystr(path)}{f'[{index}]' if index else ''}"
        position -= leaf.size
    raise IndexError(position)


def describe_gaps(summary: Summary) -> str:
    """Why some standard errors are NaN; empty if none is, or if that cannot be known yet."""
    if is_traced(summary) or not (gaps := np.isnan(_raveled(summary.standard_errors))).any():
        return ""
    if np.isnan(summary.df):
        return (
            "There are no standard errors. Either x is not a minimiser, as the Hessian on the face "
            "is not positive definite; or x, the data or the multipliers are not finite."
        )
    if np.isnan(summary.dispersion):
        return "There are no standard errors, as df leaves no samples to estimate the noise from."
    first = int(np.argmax(gaps))
    name = summary._names[first] if summary._names else _name_of(summary.x, first)
    return (
        f"The Hessian is singular, so the data cannot tell {gaps.sum():,} of the coefficients "
        f"apart, such as {name}. Their standard errors are NaN. Drop or merge columns, or add a "
        "ridge penalty. In float32, columns that are only nearly dependent do this too."
    )
