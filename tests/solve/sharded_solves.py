"""Sharded solves, run by test_sharding.py in processes of their own. Prints a line of JSON.

Arguments: the cases' names, joined by commas; for two processes, also a port and this one's rank.
"""

import json
import math
import re
import sys

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxprox as jp

SHAPES = {"tall": (4000, 8), "closure": (4000, 8), "working set": (4000, 300), "batch": (4000, 8)}
SHAPES["complex"] = (4000, 8)
LAMS = np.array([0.1, 0.3, 1.0, 3.0])
COLLECTIVE = r"= (.*?) (all-gather|all-reduce|all-to-all|collective-permute|reduce-scatter)\S*\("


def data(case):
    rng, (m, n) = np.random.default_rng(0), SHAPES[case]
    A = rng.normal(size=(m, n)) / np.sqrt(m)
    A = A * np.exp(1j * rng.normal(size=(m, n))) if case == "complex" else A
    return A, A[:, :3] @ [3.0, -4.0, 5.0] + 0.1 * rng.normal(size=m)


def lasso(A, y, lam, method=None):
    f = jp.Datafit(jp.losses.Squared(y), A)
    return jp.minimize(f, jp.penalties.L1(lam), np.zeros(A.shape[1], A.dtype), method=method).x


def closure(A, y, lam):
    return jp.minimize(lambda x: ((A @ x - y) ** 2).sum() / 2, jp.penalties.L1(lam), np.zeros(8)).x


def run(case, axis_type):
    mesh = jax.make_mesh((jax.device_count(),), ("i",), axis_types=(AxisType[axis_type],))

    def place(array, *axes):
        sharding = NamedSharding(mesh, PartitionSpec(*axes))
        return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)

    A, y = data(case)
    if case == "batch":
        solve, inputs = jax.vmap(lasso, (None, None, 0)), (place(A), place(y), place(LAMS, "i"))
    else:
        solve = closure if case == "closure" else lasso
        inputs = place(A, "i"), place(y, "i"), LAMS[1]
    compiled = jax.jit(solve).lower(*inputs).compile()
    x = compiled(*inputs)
    # Each of these shapes is sent by one collective operation.
    sent = [
        [math.prod(map(int, filter(None, sizes.split(",")))), operation]
        for shapes, operation in re.findall(COLLECTIVE, compiled.as_text())
        for sizes in re.findall(r"\[([\d,]*)\]", shapes)
    ]
    local = x.addressable_data(0) if x.is_fully_replicated else x
    return {
        "x": np.asarray(local).view(float).tolist(),
        "sent": sent,
        "split": not x.is_fully_replicated,
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", True)
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", 1 if sys.argv[2:] else 4)
    if sys.argv[2:]:
        address = f"127.0.0.1:{sys.argv[2]}"
        jax.distributed.initialize(
            address,
            num_processes=2,
            process_id=int(sys.argv[3]),
            cluster_detection_method="deactivate",
            coordinator_bind_address=address,
        )
    print(json.dumps({name: run(*name.split("/")) for name in sys.argv[1].split(",")}))
