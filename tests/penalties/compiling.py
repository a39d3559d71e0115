"""A `jit` for programs that run for microseconds, where optimising is most of the time.

The fixture in `conftest.py` leaves XLA's fusion emitters on, which triples the time of these tests.
"""

import functools

import jax


def _is_known(option, value):
    try:
        jax.jit(lambda x: x, compiler_options={option: value})(0)
    except jax.errors.JaxRuntimeError:  # XLA's options come and go between releases.
        return False
    return True


_WANTED = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}
quick_jit = functools.partial(
    jax.jit, compiler_options=dict(item for item in _WANTED.items() if _is_known(*item))
)
