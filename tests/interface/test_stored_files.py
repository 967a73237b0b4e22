"""Files that users have stored open in every later version. Add to `stored`, and never rewrite what is there."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import bioreactor_jax as bj
from bioreactor_jax.cli import main
from bioreactor_jax.io.fit_file import load_fit_summary
from bioreactor_jax.io.plan_file import load_plan
from bioreactor_jax.live.description import Description
from bioreactor_jax.live.journal import Journal

LATER = Path(__file__).with_name("stored") / "networks_and_watches"


@pytest.fixture(autouse=True)
def stored(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(Path(__file__).with_name("stored") / "format_1", tmp_path / "copy"))


def test_a_model_with_every_table(tmp_path):
    model = bj.load_model("model.toml")
    assert model.states == ("X", "S", "C", "V", "harvests", "OD_lagged", "OD_bias")
    assert (model["Ks"], model["S.feed"], model["transfers.aeration.size"], model["OD.detection_limit"]) == (
        0.5,
        "S_in",
        1e6,
        0.01,
    )
    bj.save_model(model, tmp_path / "again.toml")
    assert bj.load_model(tmp_path / "again.toml").declaration() == model.declaration()


def test_an_experiment_and_a_plan(tmp_path):
    model = bj.load_model("model.toml")
    run = bj.load_experiment("experiment.toml", model)
    bj.save_experiment(run, tmp_path / "again.toml")
    for own in (run, bj.load_experiment(tmp_path / "again.toml", model)):
        np.testing.assert_array_equal([own.times, own.samples["S"]], [[0.5, 2], [9.5, np.nan]])
        np.testing.assert_array_equal(own.schedules["F"], [[0, 1.5], [0, 0.01]])
        assert own.applied_to(model)["X.initial"] == 0.2
        assert own.events == ((1, {"V": 0.1}, {"volume": 0.05, "S": 200}, {"X": 0.01}, {"C": 0.007}),)
    assert load_plan(Path("plan.toml"))["set"] == {"X.initial": {"between": [0.1, 1]}}


def fields(tree, prefix=""):
    return {prefix + key for key in tree} | {
        own for key, inner in tree.items() if isinstance(inner, dict) for own in fields(inner, f"{prefix}{key}.")
    }


def test_a_filter_goes_on_from_its_checkpoint_and_writes_what_it_did():
    assert (
        main(
            [
                "estimate",
                "small.toml",
                "small.csv",
                "--method",
                "ekf",
                "--checkpoint",
                "estimate.npz",
                "--out",
                "new",
                "--no-report",
            ]
        )
        == 0
    )
    old, new = (json.loads(Path(path).read_text()) for path in ("result.json", "new/result.json"))
    assert new["notes"] == ["Worked through 0 of 3 steps; the rest came from the checkpoint."]
    assert old["format"] == 1 and fields(old) <= fields(new)
    assert new["log_likelihood"] == old["log_likelihood"]
    assert Path("new/states.csv").read_text() == Path("states.csv").read_text()


@pytest.mark.slow
def test_an_ensemble_comes_back_from_its_checkpoint():
    settings = {"method": "sde", "dt": 0.1, "paths": 8, "key": 0}
    saved, fresh = (
        bj.simulate(bj.load_model("small.toml"), [1, 2], **settings, checkpoint=own) for own in ("ensemble.npz", None)
    )
    np.testing.assert_allclose(saved.final["y"], fresh.final["y"], 1e-5)


def test_a_trained_network():
    model = bj.load_model(LATER / "hybrid.toml")
    assert len(model["net"].weights) == 33 and model.set({"net.member": 1})["k"] == model["net"].values["k"][1]
    rates = bj.core.rates(model, np.array([[1.0, 2], [1, 8]]), 0.0)[:, 0]
    np.testing.assert_allclose(rates, [0.252830686778, 0.400631586424], 1e-9)


def test_what_a_watch_has_received(tmp_path):
    model, folder = bj.load_model(LATER / "watch" / "model.toml"), shutil.copytree(LATER / "watch", tmp_path / "watch")
    run = bj.load_experiment(folder / "received.toml", model)
    np.testing.assert_array_equal([run.times, run.samples["X"]], [[0.5, 1, 0.75], [0.56, 0.66, np.nan]])
    assert run.samples["S"][2] == 9.8 and [event.time for event in run.events] == [0.75]
    before, journal = (folder / "received.csv").read_text(), Journal(folder / "received.csv")
    again = Description.read(str(folder / "run.toml"), model).experiment(journal.since(0), journal.filled)
    assert again.events == run.events and (folder / "received.csv").read_text() == before


@pytest.mark.long
@pytest.mark.parametrize("suffix", ["toml", "xml"])
def test_an_algebraic_variable_and_a_delay(suffix):
    model = bj.load_model(LATER.with_name("algebraic_and_delays") / f"model.{suffix}")
    assert model.structure.algebraic == ("root",)
    found = bj.simulate(model, [5.0]).mean
    np.testing.assert_allclose([found["root"], found["count"]], [[10**0.5 * np.exp(-2.5)], [np.log(10) + 2]], 1e-6)


def test_a_sheet_with_a_plate_map_and_a_plan_with_its_fit():
    folder = LATER.with_name("sheets_and_plans")
    model = bj.load_model(folder / "model.toml")
    [run] = bj.load_experiments(folder / "runs.toml", model)
    assert (run.labels["strain"], run.numbers) == ("wild", {"V.initial": 1.5, "Biomass.initial": 0.6})
    np.testing.assert_allclose([run.samples["Biomass"], run.samples["Glucose"]], [[0.5, 0.8, np.nan], [10, 9, 13]])
    assert run.after.tolist() == [False, False, True] and run.schedules["Feed"].values[0] == 0.02
    assert bj.simulate(model, [3], experiment=run).mean["V"] == pytest.approx(1.5 + 0.04 - 0.01 + 0.02)
    assert load_plan(folder / "plan.toml", "until")["final_constraints"] == ["V <= 1.3"]
    fitted = load_fit_summary(folder)
    assert fitted.values["Ki"] == model["Ki"] and fitted.covariance.shape == (4, 4)


def test_a_design_goes_on_from_a_stored_fit():
    """The fit had three readings of a line at t = 1, and rescaled their variance to 2."""
    folder = LATER.with_name("fit_for_a_design")
    inputs = [str(folder / "model.toml"), str(folder / "plan.toml"), f"--fit={folder}"]
    assert main(["design", *inputs, "--out=next", "--no-report"]) == 0
    rows = json.loads(Path("next/result.json").read_text())["parameters"]
    np.testing.assert_allclose([rows["a"]["sd"], rows["y.initial"]["sd"]], np.sqrt([2 / 3, 2]))
