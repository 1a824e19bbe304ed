import shutil
from pathlib import Path

import nbformat
import pytest
import ray
from nbclient import NotebookClient

ROOT = Path(__file__).parents[2]

pytestmark = pytest.mark.slow


def test_the_tutorial_runs_in_a_kernel(tmp_path, monkeypatch, ray_cluster):
    folder = ROOT / "examples" / "influenza"
    shutil.copy(folder / "data.csv", tmp_path)
    monkeypatch.setenv("RAY_ADDRESS", ray.get_runtime_context().gcs_address)
    notebook = nbformat.read(folder / "tutorial.ipynb", as_version=4)
    claims = """
assert result.verdict.grade == "sound" and "Neighbouring" in result.notes[0]
assert 3 < result.derived["R0"] @ result.weights < 3.5 and prediction.p_value > 0.1
assert narrow.warnings and narrow.n_reused
assert result.log_evidence - narrow.log_evidence > 5
"""
    notebook.cells.append(nbformat.v4.new_code_cell(claims))
    resources = {"metadata": {"path": str(tmp_path)}}
    NotebookClient(notebook, resources=resources, startup_timeout=600).execute()
    shown = [out.get("data", {}) for cell in notebook.cells for out in cell.get("outputs", [])]
    assert sum("image/png" in each for each in shown) == 2
    assert any("text/html" in each for each in shown)
    assert (tmp_path / "runs" / "tutorial" / "report.html").exists()
