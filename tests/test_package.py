"""The package as a user gets it, outside the checkout."""

import os
import shutil
import subprocess
import sys

import pytest

from tests.test_docs import ROOT, python_blocks


def python(*arguments, cwd, **environment):
    command = [sys.executable, *map(str, arguments)]
    options = {"cwd": cwd, "env": os.environ | environment, "text": True, "timeout": 600}
    return subprocess.check_output(command, **options)


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_readme_example_runs_once_installed(source, tmp_path):
    if source == "git":
        if not (ROOT / ".git").exists():
            pytest.skip("not a git checkout")
        requirement = f"git+{ROOT.as_uri()}"
    else:
        copy = shutil.copytree(
            ROOT, tmp_path / "copy", ignore=shutil.ignore_patterns(".*", "build")
        )
        python("-m", "pip", "wheel", "-q", "--no-deps", "-w", tmp_path, copy, cwd=tmp_path)
        (requirement,) = tmp_path.glob("*.whl")
    site = tmp_path / "site"
    python("-m", "pip", "install", "-q", "--no-deps", "--target", site, requirement, cwd=tmp_path)
    example = python_blocks(ROOT / "README.md")[0] + "print(jp.__file__)"
    printed = python("-c", example, cwd=tmp_path, PYTHONPATH=str(site))
    assert "CONVERGED" in printed and str(site) in printed
    assert (site / "jaxprox" / "py.typed").exists() and not (site / "benchmarks").exists()


@pytest.mark.slow
def test_the_demo_reports_a_solve():
    assert "CONVERGED" in python("-m", "jaxprox", "--size", 4096, "--case", "60,64", cwd=ROOT)


@pytest.mark.slow
def test_the_api_reference_builds(tmp_path):
    python("docs/build_api.py", tmp_path, cwd=ROOT)
    assert "GroupL2" in (tmp_path / "jaxprox" / "penalties.html").read_text()
