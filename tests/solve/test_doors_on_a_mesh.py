"""Each front door, method and penalty gives on a mesh the answer that it gives on one device."""

import json
import os
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

import jaxprox as jp

SCRIPT = Path(__file__).with_name("doors_on_a_mesh.py")
WORKER = runpy.run_path(str(SCRIPT))
DOORS, OF_ANY_F, OF_DATA = WORKER["DOORS"], WORKER["OF_ANY_F"], WORKER["OF_DATA"]


def check(cases):
    environment = os.environ | {"PYTHONPATH": str(Path(jp.__file__).parents[1])}
    output = subprocess.check_output([sys.executable, SCRIPT, *cases], env=environment, text=True)
    outcomes = json.loads(output.splitlines()[-1])
    failures = [f"{case}: {outcomes[case]}" for case in cases if outcomes[case] != "ok"]
    assert not failures, "\n".join(failures)


def test_a_case_of_each_kind():
    check(["Explicit eager/lambda_max", "batch/step", "both/minimize/derivatives"])


@pytest.mark.slow
@pytest.mark.parametrize("way", [*WORKER["ON_MESH"], *WORKER["MAPPED"]])
def test_every_door(way):
    check(
        [f"{way}/{door}" for door in DOORS] + [f"{way}/cross_validate"] * ("psum" != way != "both")
    )


@pytest.mark.exhaustive
@pytest.mark.parametrize("way", ["batch", "both"])
def test_every_method_and_penalty_with_derivatives(way):
    names = [*OF_ANY_F, *OF_DATA] if way == "batch" else OF_ANY_F
    check([f"{way}/{name}/derivatives" for name in names if name not in ("step", "optax")])
