"""The README's two lines let a second process load its programs instead of compiling them."""

import json
import os
import re
import subprocess
import sys

import pytest

from tests.test_docs import ROOT

# The data differ between the processes, and so must not be part of any program.
SCRIPT = """
import json, sys
import jax, jax.numpy as jnp, numpy as np
import jaxprox as jp

rng = np.random.default_rng(int(sys.argv[1]))
A, y = rng.normal(size=(30 + int(sys.argv[1]), 4)), rng.normal(size=30 + int(sys.argv[1]))
g, x0 = jp.penalties.L1(rng.uniform()), np.zeros(4)
calls = {
    "datafit": lambda: jp.minimize(jp.Datafit(jp.losses.Squared(y[:30]), A[:30]), g, x0),
    "plain": lambda: jp.minimize(lambda x: jnp.sum((A[:30] @ x - y[:30]) ** 2), g, x0),
    "estimator": lambda: jp.sklearn.GLMRegressor().fit(A, y),
}
events = []
jax.monitoring.register_event_listener(lambda name, **_: events.append(name.split("/")[-1]))
calls[sys.argv[2]]()
print(json.dumps(events))
"""


def readme_settings():
    return "".join(re.findall(r"^export JAX_.*\n", (ROOT / "README.md").read_text(), re.MULTILINE))


@pytest.mark.slow
@pytest.mark.parametrize("call", ["datafit", "plain", "estimator"])
def test_a_second_process_compiles_nothing(call, tmp_path):
    def events(seed):
        shell = ["sh", "-c", f'{readme_settings()}exec "$@"', "sh"]
        command = [*shell, sys.executable, "-c", SCRIPT, str(seed), call]
        environment = os.environ | {"HOME": str(tmp_path), "PYTHONHASHSEED": str(seed)}
        return json.loads(subprocess.check_output(command, cwd=ROOT, env=environment))

    first, second = events(1), events(2)
    assert "cache_misses" in first and any(tmp_path.rglob("jit_*"))
    assert second.count("cache_hits") == second.count("compile_requests_use_cache") > 0
