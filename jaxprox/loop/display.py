"""The live line of `progress=True`."""

import sys
import time

import jax
from jax import Array

from jaxprox.result import Status

_SECONDS_BETWEEN_LINES = 0.1
_last_shown = 0.0


def show(step: Array, fun: Array, residual: Array, running: Array, status: Array) -> None:
    """Rewrite the line from inside a compiled loop."""
    jax.debug.callback(_write, step, fun, residual, running, status)


def _write(step: Array, fun: Array, residual: Array, running: Array, status: Array) -> None:
    global _last_shown
    ended, now = int(status) != Status.RUNNING, time.monotonic()
    if not running or not (ended or step == 0 or now - _last_shown > _SECONDS_BETWEEN_LINES):
        return
    _last_shown = now
    # Terminals and notebooks both rewind at a carriage return.
    line = f"\rstep {int(step):6d}  objective {float(fun):<17.10g}  residual {float(residual):.2e}"
    print(line, end="\n" if ended else "", file=sys.stderr, flush=True)
