"""The example notebook, run by a real Jupyter kernel."""

import re
from pathlib import Path

import nbformat
from nbclient import NotebookClient


def test_it_runs_and_shows_each_summary_and_picture_once(tmp_path, monkeypatch):
    notebook = nbformat.read(Path(__file__).parents[1] / "examples" / "first_look.ipynb", 4)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert not any(cell.outputs for cell in cells)
    monkeypatch.delenv("MPLBACKEND", raising=False)
    # These hide a user's own kernels and settings, so the kernel is this Python.
    for name in ("JUPYTER_DATA_DIR", "JUPYTER_RUNTIME_DIR", "IPYTHONDIR"):
        monkeypatch.setenv(name, str(tmp_path))
    NotebookClient(notebook, timeout=250, startup_timeout=120).execute()

    shown = [[output.data for output in cell.outputs if "data" in output] for cell in cells]
    assert [[("image/png" in data) for data in own] for own in shown] == [
        [".plot(" in cell.source] for cell in cells
    ]
    assert shown[0][0]["text/plain"].startswith("Estimate: 32 antennas × 3 users\n")
    printed = "".join(output.get("text", "") for output in cells[2].outputs)
    ls, gridless = map(float, re.findall(r"NMSE (\S+) dB", printed))
    assert gridless < ls - 5
