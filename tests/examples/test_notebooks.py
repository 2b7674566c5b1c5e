import json
import sys
from pathlib import Path

import pytest

NOTEBOOKS = sorted((Path(__file__).parents[2] / "examples" / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def code_cells(path):
    cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
    return [cell for cell in cells if cell["cell_type"] == "code"]


@each_notebook
def test_it_is_stored_without_outputs(path):
    assert not any(cell["outputs"] or cell["execution_count"] for cell in code_cells(path))


@each_notebook
def test_without_the_library_the_first_cell_asks_for_its_source(path, monkeypatch):
    monkeypatch.setitem(sys.modules, "torch_transverse", None)
    with pytest.raises(RuntimeError, match="set SOURCE"):
        exec("".join(code_cells(path)[0]["source"]), {})


@pytest.mark.slow
@each_notebook
def test_it_runs_without_a_warning(path, tmp_path):
    """Each notebook asserts its own physics."""
    nbclient = pytest.importorskip("nbclient", reason="it comes with the 'docs' extra")
    notebook = pytest.importorskip("nbformat").read(path, as_version=4)
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not any("AccuracyWarning" in output.get("text", "") for output in outputs)
