"""Compiling takes time in proportion to the kernels, so their number must not creep up."""

import jax
import pytest

from benchmarks.first_call import measure

# The counts with JAX 0.10.2, as users compile, plus up to 1% for other processors.
MOST_FUSIONS = {"plain": 280, "logistic": 201, "paper": 199, "wide": 458, "path": 552, "layer": 517}


@pytest.mark.slow
@pytest.mark.parametrize("name", MOST_FUSIONS)
def test_the_number_of_fusions(name):
    # Other versions of XLA fuse a little differently.
    allowance = 1.0 if jax.__version__ == "0.10.2" else 1.25
    assert measure(name, "fusions")["fusions"] <= allowance * MOST_FUSIONS[name]
