"""The options of a run."""

from typing import Any

from jax import Array

from jaxprox.loop.bar import PathCount
from jaxprox.tracing.pytree import Pytree, static


class Settings(Pytree):
    """`tol` may be None; a `history_length` of None keeps no history."""

    tol: Array | None
    max_steps: Array
    history_length: int | None = static(default=None)
    progress: bool = static(default=False)
    paths: PathCount | None = None
    """For the progress bar, if a path is one of several."""

    def _violations(self) -> dict[str, Any]:
        rules = {"max_steps must not be negative": self.max_steps < 0}
        if self.tol is not None:
            rules["tol must be None or a number that is not negative"] = ~(self.tol >= 0)
        return rules
