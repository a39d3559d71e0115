"""Sharded problems give the single-device answer, and never gather their matrix."""

import json
import runpy
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

SCRIPT = Path(__file__).with_name("sharded_solves.py")
WORKER = runpy.run_path(str(SCRIPT))
DEVICES = 4
CASES = ["tall/Auto", "closure/Explicit", "working set/Explicit", "batch/Auto", "batch/Explicit"]
CASES += ["complex/Explicit"]


def launch(environment, *argument_lists):
    """Run a process for each list of arguments, all at once, and return their reports."""
    options = {"env": environment, "stdout": subprocess.PIPE, "text": True}
    processes = [subprocess.Popen([sys.executable, SCRIPT, *a], **options) for a in argument_lists]
    try:
        outputs = [process.communicate(timeout=240)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert not any(process.returncode for process in processes)
    return [json.loads(output.splitlines()[-1]) for output in outputs]


def check(name, report):
    case = name.split("/")[0]
    (A, y), lams = WORKER["data"](case), WORKER["LAMS"]
    alone = [WORKER["lasso"](A, y, lam) for lam in (lams if case == "batch" else lams[1:2])]
    np.testing.assert_allclose(report["x"], np.squeeze(alone).view(float), atol=1e-7)
    sizes = [size for size, _ in report["sent"]]
    if case == "batch":
        # Devices only agree on whether a loop goes on.
        assert report["split"] and max(sizes) <= len(lams)
    else:
        # Devices add up their products, and gather nothing but one partial sum from each.
        for size, operation in report["sent"]:
            assert size <= {"all-reduce": len(report["x"]) ** 2, "all-gather": DEVICES}[operation]
        assert sizes


@pytest.fixture(scope="module")
def reports(worker_environment):
    return launch(worker_environment, [",".join(CASES)])[0]


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_four_devices(reports, name):
    check(name, reports[name])


@pytest.mark.slow
def test_two_processes(worker_environment):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    name = "tall/Explicit"
    for reports in launch(worker_environment, [name, port, "0"], [name, port, "1"]):
        check(name, reports[name])
