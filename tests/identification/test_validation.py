"""Held-out runs and fits of each run, on straight lines, for which least squares has a closed form."""

import json
from pathlib import Path

import numpy as np
import pandas
import pytest

import bioreactor_jax as bj
from bioreactor_jax.cli import main
from tests.models import assert_exports

SD, TIMES = 0.1, np.arange(1.0, 5)
MODEL = bj.Model(species={"y": 0}, parameters={"k": 1}, derivatives={"y": "k"}, sensors={"y": {"sd": SD}})
READINGS = 2 * TIMES + SD * np.random.default_rng(0).standard_normal((4, 4))
WELLS = ["A1", "A2", "B1", "B2"]
RUNS = [
    bj.Experiment(TIMES, {"y": readings}, name=name, labels={"strain": name[0]})
    for name, readings in zip(WELLS, READINGS, strict=True)
]
SLOPES = READINGS @ TIMES / (TIMES @ TIMES)
HELD_OUT = (SLOPES.sum() - SLOPES)[:, None] / 3 * TIMES


def errors(predicted):
    square = np.mean((READINGS - predicted) ** 2)
    return pytest.approx((np.sqrt(square), 1 - square / READINGS.var()), rel=1e-6)


def test_each_run_is_predicted_by_the_others():
    found = bj.identification.validate(MODEL, RUNS, "k")
    assert (found.rmse["y"], found.r2["y"]) == errors(HELD_OUT)
    np.testing.assert_allclose(found.to_dataframe()["rmse"], np.sqrt(np.mean((READINGS - HELD_OUT) ** 2, 1)), 1e-6)
    np.testing.assert_allclose(found.curves[0].sensors.sd["y"][:4], SD * np.sqrt(1 + TIMES**2 / 90), 1e-6)
    assert_exports(found, "rmse")


def test_a_poor_prediction_is_told():
    found = bj.identification.assess(MODEL.set(k=2), RUNS)
    assert (found.rmse["y"], found.r2["y"]) == errors(2 * TIMES)
    with pytest.warns(bj.BioreactorWarning, match="prediction of 'y' is poor: RMSE"):
        bj.identification.assess(MODEL, RUNS)
    stray = [*RUNS * 3, RUNS[0].replace(samples={"y": READINGS[0] + 0.4}, name="stray")]
    with pytest.warns(bj.BioreactorWarning, match="is poor for stray"):
        bj.identification.assess(MODEL.set(k=2), stray)


def test_a_held_out_run_takes_the_mean_of_what_is_fitted_for_each():
    found = bj.identification.validate(MODEL, RUNS, per_experiment="k")
    assert (found.rmse["y"], found.r2["y"]) == errors(HELD_OUT)


def test_a_run_that_cannot_be_fitted_does_not_stop_the_others():
    empty = bj.Experiment([1], {"y": [np.nan]}, name="C1")
    with pytest.warns(bj.BioreactorWarning, match="C1: It could not be fitted"):
        found = bj.identification.fit_each(MODEL, [*RUNS, empty], "k")
    table = found.to_dataframe()
    np.testing.assert_allclose(table[["k", "k_sd"]], [*([slope, SD / 30**0.5] for slope in SLOPES), [np.nan] * 2], 1e-6)
    pairs = SLOPES.reshape(2, 2)
    np.testing.assert_allclose(found.groups("strain"), np.c_[[2, 2], pairs.mean(1), pairs.std(1, ddof=1)], 1e-4)
    assert_exports(found, "k")


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    bj.save_model(MODEL, "line.toml")
    pandas.DataFrame({"time": TIMES, **dict(zip(WELLS, READINGS, strict=True))}).to_csv("plate.csv", index=False)
    Path("map.csv").write_text("well,strain\nA1,<i>\nA2,<i>\nB1,=b\nB2,=b\n")
    Path("plate.toml").write_text('[[data]]\nfile = "plate.csv"\ncolumns = { y = "{run}" }\n[plate]\nfile = "map.csv"')

    def run(name, *flags):
        assert main([name, "line.toml", "plate.toml", *flags, "--out", "."]) == 0
        return json.loads(Path("result.json").read_text()), Path("report.html").read_text("utf-8")

    return run


def test_the_command_validates(command):
    result, page = command("fit", "--free", "k", "--validate")
    assert (result["rmse"]["y"], result["r2"]["y"]) == errors(SLOPES.mean() * TIMES)
    assert (result["validation"]["rmse"]["y"], result["validation"]["r2"]["y"]) == errors(HELD_OUT)
    assert "Runs held out" in page


def test_the_command_evaluates(command):
    result, page = command("fit", "--evaluate")
    assert (result["rmse"]["y"], result["r2"]["y"]) == errors(TIMES)
    assert "is poor" in result["warnings"][0] and "Data and prediction" in page


def test_the_command_fits_each_well(command):
    _, page = command("fit", "--free", "k", "--each")
    table = pandas.read_csv("parameters.csv")
    assert list(table)[:4] == ["run", "k", "k_sd", "chi2"] and list(table["strain"]) == ["<i>", "<i>", "'=b", "'=b"]
    np.testing.assert_allclose(table["k"], SLOPES, 1e-6)
    assert "The plate: y" in page and "By strain" in page and "<i>" not in page


def test_the_command_for_rates(command):
    command("rates", "--biomass", "y")
    table = pandas.read_csv("rates.csv").query("quantity == 'mu'")
    np.testing.assert_allclose(table["value"], np.diff(np.log(READINGS)).ravel())


@pytest.mark.slow
def test_the_report_of_a_filter_shows_its_predictions(command):
    result, page = command("fit", "--free", "k", "--method", "ekf", "--set", "noise.diffusion.y=0.05")
    variance, mean, squares = 0, np.zeros(4), []
    for readings in READINGS.T:
        mean, variance = mean + result["parameters"]["k"]["value"], variance + 0.05**2
        squares.append((readings - mean) ** 2)
        gain = variance / (variance + SD**2)
        mean, variance = mean + gain * (readings - mean), (1 - gain) * variance
    assert result["rmse"]["y"] == pytest.approx(np.sqrt(np.mean(squares)), rel=1e-5)
    assert "The filter predicts each reading" in page
