"""The notebooks run."""

import pytest

from experiments.__main__ import NOTEBOOKS, run_notebook


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_and_shows_a_figure(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    outputs = [own for cell in run_notebook(path, tmp_path).cells for own in cell.get("outputs", ())]
    assert any("image/png" in own.get("data", ()) for own in outputs)
    assert not [own["text"] for own in outputs if own.get("name") == "stderr" and "held at zero" not in own["text"]]
