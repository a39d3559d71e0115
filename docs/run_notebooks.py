"""Run the notebooks and store them with their outputs: `python docs/run_notebooks.py [FILE ...]`.

The README's picture is the first one of the quick start.
"""

import base64
import os
import sys
import tempfile
from pathlib import Path

import nbclient
import nbformat

ROOT = Path(__file__).resolve().parents[1]
QUICK_START = ROOT / "notebooks" / "1_quick_start.ipynb"
README_PICTURE = ROOT / "docs" / "images" / "path.png"
# A low resolution keeps the repository small.
PLOT_SETTINGS = "figure.dpi: 80\n"


def run(path: Path) -> nbformat.NotebookNode:
    notebook = nbformat.read(path, 4)
    client = nbclient.NotebookClient(
        notebook, timeout=900, record_timing=False, coalesce_streams=True
    )
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "matplotlibrc").write_text(PLOT_SETTINGS)
        return client.execute(cwd=folder, env=os.environ | {"MATPLOTLIBRC": folder})


def first_picture(notebook: nbformat.NotebookNode) -> bytes:
    outputs = (output for cell in notebook.cells for output in cell.get("outputs", []))
    shown = (output.get("data", {}) for output in outputs)
    return base64.b64decode(next(data["image/png"] for data in shown if "image/png" in data))


def main(names: list[str]) -> None:
    paths = [Path(name).resolve() for name in names] or sorted(QUICK_START.parent.glob("*.ipynb"))
    for path in paths:
        notebook = run(path)
        nbformat.write(notebook, path)
        if path == QUICK_START:
            README_PICTURE.write_bytes(first_picture(notebook))
        print(f"{path.name}: {path.stat().st_size // 1000} kB", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
