"""Every Python block of the manual runs, page by page, and every link leads somewhere."""

import re
from pathlib import Path

import jax
import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def python_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.sampled
@pytest.mark.filterwarnings("error::jaxprox.ConvergenceWarning")
@pytest.mark.parametrize("page", list(filter(python_blocks, PAGES)), ids=lambda page: page.name)
def test_blocks_run(page):
    # A reader starts with JAX's default precision.
    jax.config.update("jax_enable_x64", False)
    scope = {"__name__": "manual"}
    try:
        for block in python_blocks(page):
            exec(compile(block, page.name, "exec"), scope)
    finally:
        jax.config.update("jax_enable_x64", True)
    assert "jp" in scope


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
