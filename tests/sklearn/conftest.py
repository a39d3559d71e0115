import jax
import pytest


@pytest.fixture(autouse=True, scope="module")
def default_precision():
    """Most users leave x64 off, and must get float64 answers all the same."""
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", False)
    yield
    assert not jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", before)
