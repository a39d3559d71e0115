"""A cast to float32 or int32 must not lose order or identity."""

import jax
import jax.experimental
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.duration.hazard_regression import PHReg

from jaxprox import losses
from jaxprox.tracing.arrays import cast_floats

enable_x64 = jax.enable_x64 if hasattr(jax, "enable_x64") else jax.experimental.enable_x64

rng = np.random.default_rng(0)
RANKS, EVENT, U = rng.integers(0, 20, 40), rng.random(40) < 0.7, np.float32(rng.normal(size=40))
COX = -PHReg(RANKS + 1, np.float64(U)[:, None], status=EVENT).loglike(np.ones(1))
SECONDS = RANKS + 1_800_000_000

in_float32 = jax.jit(lambda loss: cast_floats(loss, "float32")(U))


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize(
    "time",
    [
        SECONDS,
        SECONDS.tolist(),
        1.8e9 + RANKS / 1000,
        RANKS + 1_800_000_000_000_000_000,
        RANKS.astype("uint8"),
        pd.Series(SECONDS, dtype="Int64"),
    ],
)
def test_cox_ranks_times_before_the_cast(time, x64):
    with enable_x64(x64):
        assert_allclose(in_float32(losses.Cox(time, EVENT)), COX, rtol=1e-5)


@pytest.mark.parametrize("time", [SECONDS.astype("int32"), RANKS.astype("uint32")])
def test_cox_ranks_traced_integers(time):
    with enable_x64(False):
        value = jax.jit(lambda time: in_float32(losses.Cox(time, EVENT)))(time)
    assert_allclose(value, COX, rtol=1e-5)


def test_labels_are_not_rounded_with_the_predictions():
    u = jnp.zeros((1, 300), jnp.bfloat16)
    assert jax.jit(losses.Multinomial([257], 300).gradient)(u).argmin() == 257


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: losses.Multinomial([0, 2**24 + 1]), "labels up to 16777217"),
        (lambda: losses.Custom(jnp.where, [1.0], ([2**31],)), "args: 2147483648"),
        (lambda: losses.Custom(jnp.where, [1.0], (-(2**40),)), "args: -1099511627776"),
    ],
)
def test_what_cannot_be_kept_is_refused(build, message):
    with enable_x64(False), pytest.raises(ValueError, match=message):
        build()
