"""The bar of `progress=True` on a path or a cross-validation, which counts finished solves."""

import importlib.util
import sys
import threading
from typing import Any, NamedTuple

import jax
from jax import Array


class PathCount(NamedTuple):
    """How many paths of one call have ended, and how many it has."""

    ended: Array | int = 0
    total: Array | int = 1


class _PlainBar:
    """The part of tqdm's interface that is used here, for those who lack it."""

    def __init__(self, total: int) -> None:
        self.n, self.total = 0, total

    def update(self, more: int) -> None:
        self.n += more
        print(f"\r{self.n}/{self.total} solves", end="", file=sys.stderr, flush=True)

    def close(self) -> None:
        print(file=sys.stderr, flush=True)


_lock = threading.Lock()
_bar: Any = None


def report_solve(paths: PathCount, index: Array, length: int, status: Array) -> None:
    """From inside a compiled loop: of a path of `length` solves, that at `index` has ended."""
    # Reading the status keeps the report from running before the solve.
    jax.debug.callback(_advance, paths.ended * length + index + 1, paths.total * length, status)


def _advance(done: Array, total: Array, status: Array) -> None:
    """Move to `done`. Under `vmap` each problem reports it, so a repeat changes nothing."""
    global _bar
    with _lock:
        if done == 1 and (_bar is None or _bar.n > 1):
            _close()
            _bar = _open(int(total))
        if _bar is not None and done > _bar.n:
            _bar.update(int(done) - _bar.n)
        if done == total:
            _close()


def _close() -> None:
    global _bar
    if _bar is not None:
        _bar.close()
    _bar = None


def _open(total: int) -> Any:
    if importlib.util.find_spec("tqdm") is None:
        return _PlainBar(total)
    # Without widgets, `tqdm.auto` would warn in a notebook before it drew the same text.
    home = "tqdm.auto" if importlib.util.find_spec("ipywidgets") else "tqdm"
    return importlib.import_module(home).tqdm(total=total, unit="solve")
