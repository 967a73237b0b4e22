import json
from pathlib import Path

import numpy as np
import pytest

import bioreactor_jax as bj
from bioreactor_jax.cli import main
from tests.models import monod

LOG = "Export\nPDatTime;X;Temp;remark\n;(mg/L);(°C);\n01.02.2021 22:00;100,5;30;\x1b[2J\n02.02.2021;<50;31;\n"
WELLS = "well,time,X\nA1,2,0.22\nB1,2,0.23\nA1,4,0.45\nB1,4,0.47\n"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    bj.save_model(monod(), "model.toml")
    Path("log.csv").write_text(LOG, "cp1252")
    Path("wells.csv").write_text(WELLS)


def test_it_shows_how_a_file_was_read(capsys):
    assert main(["inspect", "log.csv"]) == 0
    shown = " ".join(capsys.readouterr().out.split())
    for fact in (
        "cp1252 text, parted by semicolons",
        "2, from row 4 to 5; header in row 2",
        "'PDatTime': 2021-02-01 22:00:00 to 2021-02-02 00:00:00",
        "X mg/L 2 100.5 50 100.5 1 below detection",
        "remark text, such as '\\u001b[2J'",
        'Temp = "Temp"',
    ):
        assert fact in shown


def test_its_draft_loads_and_replaces_nothing(capsys):
    command = ["inspect", "log.csv", "--model", "model.toml", "--draft", "runs/log.toml"]
    assert main(command) == 0
    run = bj.load_experiment("runs/log.toml", monod())
    np.testing.assert_allclose([run.times, run.samples["X"]], [[0, 2], [0.1005, 0.05]])
    assert main(command) == 2
    assert main(["inspect", "runs/log.toml", "--model", "model.toml"]) == 0
    assert "Experiment 'log': 2 rows of X" in capsys.readouterr().out


def test_options_reach_the_draft(capsys):
    Path("two.csv").write_text("One\ntime,X\n01/02/2021,1\n\nTwo\ntime,X\n01/02/2021,2\n02/02/2021,-999\n")
    assert main(["inspect", "two.csv"]) == 2
    assert "day_first" in capsys.readouterr().err
    options = [f"--option={pair}" for pair in ("day_first=true", "block=2", "missing=-999")]
    assert main(["inspect", "two.csv", *options, "--draft", "two.toml"]) == 0
    run = bj.load_experiment("two.toml", monod())
    np.testing.assert_array_equal([run.times, run.samples["X"]], [[0, 24], [2, np.nan]])


def test_a_file_is_not_overwritten_when_one_of_its_runs_is_read(capsys):
    Path("states.csv").write_text(WELLS)
    assert main(["fit", "model.toml", "states.csv#A1", "--evaluate", "--out", "."]) == 2
    assert "is an input" in capsys.readouterr().err


@pytest.mark.slow
def test_fit_takes_all_runs_of_a_file_or_one():
    def result(*arguments):
        assert main(["fit", "model.toml", *arguments, "--no-report", "--out", "out"]) == 0
        return json.loads(Path("out/result.json").read_text())

    joint = result("wells.csv", "--per-experiment", "mu_max", "--set", "Ks=0.6")["parameters"]
    alone = result("wells.csv#B1", "--free", "mu_max", "--set", "Ks=0.6")["parameters"]
    assert list(joint) == ["mu_max[A1]", "mu_max[B1]"]
    assert joint["mu_max[B1]"]["value"] == pytest.approx(alone["mu_max"]["value"], rel=1e-5)
