import argparse
import json
import os
import re
import subprocess
import sys

import numpy as np
import pandas
import pytest

import bioreactor_jax as bj
from bioreactor_jax.cli import demo, main
from bioreactor_jax.cli.output import Output, notes_of
from tests.models import drain, monod

HOSTILE = '<script src="http://example.invalid/x"></script> $\\frac{$'


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    bj.save_model(monod(name=HOSTILE, noise={"size": 1e4}).set({"X.sd": 0.01}), "model.toml")
    (tmp_path / "run.csv").write_text("time,X,S,pH\n2,0.22,9.8,7\n4,0.45,9.3,7\n6,1.0,8.2,7\n6,0.95,,7\n8,2.05,6.1,7\n")


def run(command):
    assert main([*command.split(), "--out", "out"]) == 0
    with open("out/result.json") as file:
        return json.load(file, parse_constant=pytest.fail), pandas.read_csv("out/states.csv")


def assert_report():
    with open("out/report.html", encoding="utf-8") as file:
        page = file.read()
    assert "<script" not in page
    assert "&lt;script" in page
    assert set(re.findall(r'<[^>]*(?:src|href)="(\w+):', page)) == {"data"}


def test_simulate():
    result, states = run("simulate model.toml --until 1 --every 0.3 --set mu_max=0.5 --set X.initial=2 --seed 7")
    assert list(states) == ["time", "X", "S"]
    assert list(states["time"]) == [0, 0.3, 0.6, 0.9, 1]
    expected = bj.simulate(monod().set({"mu_max": 0.5, "X.initial": 2}), states["time"]).mean["X"]
    np.testing.assert_allclose(states["X"], expected, rtol=1e-13)
    assert (result["seed"], result["settings"]["until"], result["versions"]["bioreactor_jax"]) == (7, 1, bj.__version__)
    assert_report()


def test_estimate(capsys):
    result, states = run("estimate model.toml run.csv --method pf --particles 1e3 --dt 0.05")
    assert list(states["time"]) == [2, 4, 6, 8]
    assert (states["X_q05"] < states["X"]).all()
    assert (states["X"] < states["X_q95"]).all()
    assert np.isfinite(result["log_likelihood"])
    assert capsys.readouterr().err.count("pH") == 1
    assert_report()


def test_fit_writes_a_model_that_runs_and_is_never_overwritten(capsys):
    result, states = run("fit model.toml run.csv --free mu_max,X.initial --starts 3 --set mu_max=0.2")
    row = result["parameters"]["mu_max"]
    assert row["interval"][0] < 0.4 < row["interval"][1]
    assert bj.load_model("out/model.toml")["mu_max"] == row["value"]
    assert states["X"].iloc[-1] == pytest.approx(2.05, abs=0.05)
    assert_report()
    assert main(["fit", "out/model.toml", "run.csv", "--free", "mu_max", "--out", "out"]) == 2
    assert "is an input" in capsys.readouterr().err


def test_models_prints_a_file_to_edit(capsys, tmp_path):
    assert main(["models"]) == 0
    assert "yeast_overflow" in capsys.readouterr().out
    assert main(["models", "am2"]) == 0
    (tmp_path / "mine.toml").write_text(capsys.readouterr().out, "utf-8")
    assert bj.load_model("mine.toml").states == ("X1", "S1", "X2", "S2")


@pytest.mark.parametrize(
    ("command", "status", "message"),
    [
        ("simulate am3 --until 1", 2, "Did you mean 'am2'"),
        ("simulate absent.toml --until 1", 2, "absent.toml: cannot read"),
        ("simulate run.csv --until 1", 2, "not valid TOML"),
        ("simulate am2", 2, "--until"),
        ("simulate am2 --until 1 --set Dd=1", 2, "'Dd'"),
        ("simulate am2 --until 1 --set D=fast", 2, "'fast'"),
        ("simulate am2 --until 1 --set X1.initial=-1", 2, "X1.initial"),
        ("simulate am2 --until 1 --set Ks1=Ks2 --set Ks2=Ks1", 2, "circular"),
        ("simulate am2 --until 1 --out run.csv", 2, "is a file"),
        ("estimate am2 run.csv", 2, "no column is named after a sensor"),
        ("fit model.toml run.csv --free mu", 2, "'mu'"),
        (
            "simulate model.toml --until 1 --every 0.3 --set mu_max=1/(0.5-t)^2 --set Y=1e308",
            1,
            "failed before t = 0.6",
        ),
    ],
)
def test_faults_get_a_message_and_a_status(command, status, message, capsys):
    assert main(command.split()) == status
    assert message in capsys.readouterr().err
    assert not os.path.exists("results")


@pytest.mark.slow
def test_demo_in_a_process_of_its_own(tmp_path):
    done = subprocess.run([sys.executable, "-m", "bioreactor_jax", "demo"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert str(tmp_path / "results/demo/report.html") in done.stdout
    result = json.loads((tmp_path / "results/demo/result.json").read_text())
    assert result["simulated"]
    assert max(result["biomass_rmse"].values()) < 0.05  # The sd of the prior.
    for name, row in result["parameters"].items():
        assert abs(row["value"] - bj.load_model("am2")[name]) < 4.5 * row["sd"]


@pytest.mark.long
def test_analyze_and_an_observer(capsys):
    assert main(["analyze", "model.toml", "--set", "D=0.1", "--free", "Ks,Y", "--out", "out", "--no-report"]) == 0
    with open("out/result.json") as file:
        result = json.load(file, parse_constant=pytest.fail)
    assert [(own["state"]["S"], own["stable"]) for own in result["equilibria"]] == [
        (pytest.approx(1 / 6), True),
        (10, False),
    ]
    assert result["identifiability"]["rank"] == 2 and result["invariants"] == {"S": {"S": 1, "X": 2}}
    assert main(["estimate", "model.toml", "run.csv", "--method", "asymptotic", "--speed", "1"]) == 2
    assert "takes no --speed, which belongs to kalman, luenberger, rates" in capsys.readouterr().err
    with open("sugar.csv", "w") as file:
        file.write("time,S\n2,9.8\n4,9.3\n4,9.1\n")
    result, states = run("estimate model.toml sugar.csv --method asymptotic --no-report")
    np.testing.assert_allclose(states["X"], [0.2, 0.5])
    assert result["log_likelihood"] is None and "no dilution" in result["warnings"][0]


def test_a_score_tells_of_clipping(capsys, tmp_path):
    bj.save_model(drain(), "drain.toml")
    (tmp_path / "late.csv").write_text("time,S\n5,0\n")
    assert main(["fit", "drain.toml", "late.csv", "--evaluate", "--out", "out", "--no-report"]) == 0
    [warning] = json.loads((tmp_path / "out/result.json").read_text())["warnings"]
    assert "below zero" in warning and warning in capsys.readouterr().err


CONTROL = "control model.toml --output S --input D --setpoint 1 --until 1"


@pytest.mark.parametrize(
    ("command", "flags"),
    [
        ("simulate model.toml --until 1", ["--dt 0.1"]),
        ("simulate model.toml --until 1 --method sde --dt 0.1", ["--max-steps 10", "--solver stiff"]),
        ("simulate model.toml --until 1 --method lna", ["--paths 10", "--checkpoint saved.npz"]),
        ("estimate model.toml run.csv --method ukf", ["--particles 10", "--stepper sde", "--tempered", "--lag 2"]),
        ("estimate model.toml run.csv --method algebraic", ["--particles=2000", "--dt 0.1", "--log"]),
        ("estimate model.toml run.csv --stepper ssa", ["--dt 0.1", "--log", "--window 3"]),
        ("fit model.toml run.csv --free Ks", ["--particles 1000", "--stepper sde", "--dt 0.1"]),
        ("fit model.toml run.csv --free Ks --method ekf", ["--particles 9", "--max-steps 9", "--likelihood"]),
        ("fit model.toml run.csv --free Ks --method pf", ["--loss huber", "--rescale", "--profile", "--bootstrap 9"]),
        ("fit model.toml run.csv --evaluate", ["--free Ks", "--starts 1", "--method ukf", "--profile", "--dt 1"]),
        ("analyze model.toml", ["--window 2"]),
        ("design model.toml fixed.toml --free Ks", ["--starts 2"]),
        (CONTROL, ["--integral-time 1", "--dt 0.1"]),
        (f"{CONTROL} --controller pi --gain 1 --integral-time 1", ["--speed 1", "--law none"]),
    ],
)
def test_a_flag_without_a_use_is_refused_by_name(command, flags, capsys, tmp_path):
    (tmp_path / "fixed.toml").write_text("format = 1\ntimes = [1, 2]\n")
    for flag in flags:
        assert main([*command.split(), "--seed", "1", *flag.split()]) == 2
        assert f"takes no {re.split('[ =]', flag)[0]}, which belongs to " in capsys.readouterr().err
    assert not os.path.exists("results")


def test_flags_that_are_needed_or_used(capsys):
    assert main([*CONTROL.split(), "--controller", "pi", "--gain", "0"]) == 2
    assert "the pi controller needs --integral-time" in capsys.readouterr().err
    bj.save_model(monod(derivatives={"X": "-1e5 * X"}), "stiff.toml")
    assert main(["fit", "stiff.toml", "run.csv", "--evaluate", "--max-steps", "5"]) == 1
    assert "ran out of steps" in capsys.readouterr().err


def test_tolerances_reach_the_solver(capsys):
    fine, rough = (
        run(f"simulate model.toml --until 8 --every 8 --no-report {flags}")[1]
        for flags in ("--rtol 1e-9", "--rtol 0.01")
    )
    assert 1e-7 < abs(rough["X"].iloc[-1] / fine["X"].iloc[-1] - 1) < 0.05
    for command in (
        "simulate model.toml --until 1",
        "estimate model.toml run.csv --method ekf",
        "fit model.toml run.csv --free Ks",
        f"{CONTROL} --controller linearising",
    ):
        assert main([*command.split(), "--atol", "X=1e-9,Z=1"]) == 2
        assert "unknown state in atol 'Z'" in capsys.readouterr().err
    assert main(["simulate", "model.toml", "--until", "1", "--method", "sde", "--rtol", "0.1"]) == 2
    assert "takes no --rtol" in capsys.readouterr().err


@pytest.mark.long
def test_a_small_demo(monkeypatch):
    for name, value in {"DAYS": 10, "FORECAST_DAYS": 1, "PATHS": 8, "PARTICLES": 200}.items():
        monkeypatch.setattr(demo, name, value)
    result, states = run("demo --no-report")
    assert result["simulated"] and len(states) == 20 and 0 <= result["probability_of_souring"] <= 1
    assert list(result["parameters"]) == list(demo.FREE)


PREDICTIVE = "control model.toml --controller predictive --input D --until 20 --every 1 --exact-sensors --horizon 5"


@pytest.mark.slow
def test_a_predictive_loop_on_a_moving_horizon():
    result, states = run(f"{PREDICTIVE} --set X.initial=4 --set S.initial=2 --output S --setpoint 1 --estimator mhe")
    assert result["final"]["S"]["mean"] == pytest.approx(1, 0.01) and not states["failed"].any()


@pytest.mark.long
def test_a_predictive_loop_and_a_moving_horizon():
    result, states = run(f"{PREDICTIVE} --maximise X --bounds 0:0.3 --constraints X>=0.1 --scenarios Y=0.45,0.55")
    assert result["breach"]["value"] < 1e-3 and states["D"].between(0, 0.3).all() and "objective" in states
    result, states = run("estimate model.toml run.csv --method mhe --window 2 --bounds S=0:9.9 --drifting mu_max")
    assert states["S"].max() <= 9.9 and result["final"]["X"]["mean"] == pytest.approx(2.05, abs=0.1)


@pytest.mark.slow
def test_commands_and_their_reports_take_a_spread(tmp_path):
    (tmp_path / "run.toml").write_text("[inputs]\nD = [[1, 0.1]]\n[[events]]\ntime = 1\nadd = { S = 1 }\n")
    spread = "model.toml --set mu_max.spread=0.1 --set X.spread=0.1"
    assert run(f"simulate {spread} --until 8 --paths 200 --experiment run.toml")[0]["final"]["X"]["sd"] > 0.1
    assert run(f"estimate {spread} run.csv --method ukf")[0]["final"]["mu_max"]["sd"] < 0.04
    loop = "--controller pi --gain 0.01 --integral-time 5 --output S --input D --setpoint 10 --until 4 --paths 20"
    assert run(f"control {spread} {loop}")[0]["final"]["X"]["sd"] > 0.03


@pytest.mark.slow
def test_a_reader_that_stops_early_loses_no_file(tmp_path):
    words = [sys.executable, "-m", "bioreactor_jax", "simulate", "chemostat", "--until", "1", "--out", tmp_path]
    with subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        assert not process.stderr.read()
    assert process.returncode == 0 and (tmp_path / "report.html").exists()


def test_routine_notes_give_way_to_others_and_stay_in_the_result(tmp_path, capsys):
    for number in range(6):
        (tmp_path / f"run{number}.csv").write_text("time,X,pH\n2,0.22,7\n")
    (tmp_path / "run5.csv").write_text("time,X,pH,D\n2,0.22,7,0.1\n")
    notes = notes_of([bj.load_experiment(f"run{number}.csv", monod()) for number in range(6)])
    output = Output(argparse.Namespace(out=tmp_path, command="fit", seed=0, no_report=True), [])
    output.write("Fit", {}, summary="", content={}, texts={}, sections=None, warnings=["Look."], notes=notes)
    shown = capsys.readouterr().err.splitlines()
    assert shown[0].startswith("note: run5: The column of D has no value at time zero")
    assert all("Left out of" in line for line in shown[1:4])
    assert shown[4:] == ["note: and 3 more, in result.json.", "warning: Look."]
    assert json.loads((tmp_path / "result.json").read_text())["notes"] == notes and len(notes) == 7
