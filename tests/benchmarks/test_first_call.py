"""Compiling takes time in proportion to the kernels, so their number must not creep up."""

import jax
import pytest

from benchmarks.first_call import SOLVES, fusions

# The counts with JAX 0.10.2, plus about 3%. The tests use its older code generator where they can.
OLDER_GENERATOR, NEWER_GENERATOR = [240, 199, 602, 257], [307, 279, 789, 338]
COUNTS = OLDER_GENERATOR if jax.__version_info__ < (0, 11) else NEWER_GENERATOR
MOST = dict(zip(SOLVES, COUNTS, strict=True))


@pytest.mark.slow
@pytest.mark.optimized
@pytest.mark.parametrize("name", SOLVES)
def test_the_number_of_fusions(name):
    # Other versions of XLA fuse a little differently.
    allowance = 1.0 if jax.__version__ == "0.10.2" else 1.25
    assert fusions(name) <= allowance * MOST[name]
