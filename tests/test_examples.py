"""The notebooks run in a real kernel, and each ends in a plot."""

from pathlib import Path

import pytest

NOTEBOOKS = sorted((Path(__file__).resolve().parents[1] / "examples").glob("*.ipynb"))
SHOWN = {
    "1_first_sum": ["<th>nmse</th>", "<progress"],
    "2_power_control": ["<th>precoding</th>", "<progress"],
    "3_pytorch_fedavg": ["<th>side_bits</th>"],
    "4_decode_a_recording": ["0 of 5,184 sums are wrong"],
}


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_it_runs_and_ends_in_a_plot(path, tmp_path):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    notebook = nbformat.read(path, 4)
    nbclient.execute(notebook, cwd=tmp_path, timeout=600)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert "image/png" in outputs[-1].get("data", {})
    text = "".join(output.get("text") or output.get("data", {}).get("text/html", "") for output in outputs)
    assert all(part in text for part in SHOWN[path.stem]) and "nan" not in text.split()


def test_there_are_four():
    assert [path.stem for path in NOTEBOOKS] == list(SHOWN)
