"""Compiling takes time in proportion to the kernels, so their number must not creep up."""

import jax
import pytest

from benchmarks.first_call import measure

# The counts with JAX 0.10.2, as users compile, plus up to 1% for other processors.
MOST_FUSIONS = {"plain": 227, "logistic": 159, "paper": 162, "wide": 411, "path": 486, "layer": 422}


@pytest.mark.slow
@pytest.mark.parametrize("name", MOST_FUSIONS)
def test_the_number_of_fusions(name):
    # Other versions of XLA fuse a little differently.
    allowance = 1.0 if jax.__version__ == "0.10.2" else 1.25
    assert measure(name, "fusions")["fusions"] <= allowance * MOST_FUSIONS[name]
