import jax
import pytest


@pytest.fixture(autouse=True)
def _strict_promotion():
    """Users may run JAX with implicit broadcasts of rank and mixed dtypes turned into errors."""
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield
