"""Information, criteria and optimal designs, against closed forms and reference values."""

import json

import jax
import numpy as np
import pytest

import bioreactor_jax as bj
from bioreactor_jax.cli import main
from bioreactor_jax.planning import criterion, information
from experiments.respirometry_pulse.__main__ import FREE, TIMES, best_pulse, refitted_sd
from tests.models import assert_exports, drain, monod


def decay(**sensors):
    return bj.Model(
        species={"y": 2}, parameters={"k": 0.5}, derivatives={"y": "-k * y"}, sensors=sensors or {"y": {"sd": 0.1}}
    )


def test_the_information_of_a_line():
    model = bj.Model(species={"y": 0}, parameters={"a": 3}, derivatives={"y": "a"}, sensors={"y": {"sd": 0.1}})
    found = information(model, bj.Experiment([1, 2]), "a")
    np.testing.assert_allclose([found[0, 0], criterion(found, "A")], [500, 0.002])
    np.testing.assert_allclose(information(model, bj.Experiment([1, 2], {"y": [7, np.nan]}), "a"), [[100]])


def test_criteria_of_a_singular_matrix():
    singular, names = np.array([[1.0, 2, 0], [2, 4, 0], [0, 0, 5]]), ["a", "b", "c"]
    labels = ("A", "modified A", "D", "E", "modified E", "variance:a", "variance:c")
    assert [criterion(singular, own, names) for own in labels] == pytest.approx([np.inf, 10, 0, 0, np.inf, np.inf, 0.2])


@pytest.mark.parametrize(
    ("first", "pulse", "expected", "ranks"),
    [
        (20, 0, [277903, -27655.6, 3635.41, 2.45458e8, 874.562, 320.919, 0.00384847, 0.0336479, 0.870082], 3),
        (20, 4, [255640, -29598.4, 4812.48, 3.54192e8, 1367.09, 189.516, 0.00368608, 0.0268655, 0.843860], 4),
        (24, 0, [389363, -34240.3, 3997.81, 3.84201e8, 979.152, 400.736, 0.00322576, 0.0318345, 0.867859], 3),
    ],
)
def test_respirometry_reference_values(first, pulse, expected, ranks):
    run = bj.Experiment(TIMES, events=[{"time": 14.6, "add": {"S": pulse}}], set={"S.initial": first})
    whole = information(bj.load_model("respirometry"), run, [*FREE, "Y", "X", "S.initial"], relative=True)
    found = whole[:2, :2]
    sd = np.sqrt([criterion(found, f"variance:{name}", FREE) for name in FREE])
    scores = [criterion(found, own) for own in ("D", "E", "modified E")]
    correlation = np.linalg.inv(found)[0, 1] / sd.prod()
    np.testing.assert_allclose([*found[0], found[1, 1], *scores, *sd, correlation], expected, 1e-4)
    assert np.linalg.matrix_rank(whole, rtol=1e-12) == ranks


@pytest.mark.slow
def test_information_is_differentiable_in_a_switching_time():
    model = bj.Model(
        species={"y": 1},
        parameters={"k": 1},
        inputs={"on": 1},
        derivatives={"y": "-k * on * y"},
        sensors={"y": {"sd": 1}},
    )

    def run(moment):
        return bj.Experiment([2.0], inputs={"on": [[moment, 0]]})

    slope = jax.grad(lambda moment: bj.simulate(model, experiment=run(moment)).mean["y"][0])(1.0)
    np.testing.assert_allclose(slope, -0.367879, 1e-5)
    # F = (T exp(-T))²
    slope = jax.grad(lambda moment: information(model, run(moment), "k")[0, 0])(0.5)
    np.testing.assert_allclose(slope, 0.5 * np.exp(-1), 1e-6)


@pytest.mark.long
def test_the_best_times_for_a_decay_from_the_command_line(tmp_path):
    bj.save_model(decay(y={"sd": 0.1}, poor={"measures": "y", "sd": 1}), tmp_path / "model.toml")
    (tmp_path / "plan.toml").write_text("times = { between = [0, 10], count = 2 }\nchoose = 1\n")
    words = ["design", tmp_path / "model.toml", tmp_path / "plan.toml", "--free", "k,y.initial", "--starts", 2]
    assert main([*map(str, words), "--out", str(tmp_path), "--no-report"]) == 0
    result = json.loads((tmp_path / "result.json").read_text())
    run = bj.load_experiment(tmp_path / "experiment.toml", bj.load_model(tmp_path / "model.toml"))
    np.testing.assert_allclose(run.times, [0, 2], atol=2e-3)
    assert result["sensors"] == list(run.samples) == ["y"]
    assert (
        result["parameters"]["y.initial"]["sd"] == pytest.approx(0.1) and result["parameters"]["k"]["sd_before"] is None
    )


@pytest.mark.slow
@pytest.mark.parametrize("label", ["A", "modified A", "E", "modified E", "variance:k"])
def test_each_criterion_finds_the_best_of_a_grid(label):
    names, grid = ["k", "y.initial"], np.linspace(0.5, 10, 9501)
    slopes = np.stack([-0.5 * grid, np.ones_like(grid)], 1) * 20 * np.exp(-0.5 * grid)[:, None]
    scores = np.array([criterion(np.diag([0, 400]) + np.outer(own, own), label, names) for own in slopes])
    found = bj.design(decay(), names, times=[{"between": (0.5, 10)}], earlier=bj.Experiment([0.0]), criterion=label)
    np.testing.assert_allclose(found.value, scores.max() if label in ("modified A", "E") else scores.min(), 1e-5)
    assert found.sd_before == {"k": np.inf, "y.initial": pytest.approx(0.1)}


@pytest.mark.slow
def test_the_pulse_plateau_is_found_and_refits_confirm_the_variances():
    best, gain = best_pulse()
    # The plateau is 1.869 between two samples, and a little higher just before one.
    moved = best.experiment.replace(events=[{"time": 20.6, "add": {"S": 4}}], samples={})
    plateau = criterion(information(bj.load_model("respirometry"), moved, FREE, relative=True), "D") / 2.45458e8
    assert plateau == pytest.approx(1.869, abs=1e-3) and plateau <= gain < 1.01 * plateau
    assert "just before" in repr(best)
    assert 18.5 < best.experiment.events[0].time < 22.5
    ratios = refitted_sd(best, 200) / list(best.sd_after.values())
    np.testing.assert_array_less(np.abs(ratios - 1), 3 / np.sqrt(2 * 199))


@pytest.mark.slow
def test_a_profile_and_a_start_within_a_constraint_for_an_uncertain_fit(tmp_path):
    model, names = monod(), ["mu_max", "Ks", "Y"]
    fitted = bj.fit(model, bj.measure(bj.simulate(model, np.arange(1.0, 15)), key=0), names)
    plan = {
        "times": {"every": 2, "until": 20},
        "inputs": {"D": {"between": (0, 0.5), "count": 3}},
        "set": {"X.initial": {"between": (0.1, 8)}},
    }
    found = bj.design(fitted, **plan, constraints=["X < 4"], draws=4, starts=3)
    np.testing.assert_allclose(list(found.sd_before.values()), list(fitted.sd.values()), 1e-6)
    assert 3.5 < found.prediction.mean["X"].max() < 4 and found.sd_after["Ks"] < found.sd_before["Ks"] / 2
    bj.save_experiment(found.experiment, tmp_path / "next.toml")
    again = information(fitted.model, bj.load_experiment(tmp_path / "next.toml", model), names)
    np.testing.assert_allclose(again, found.information, 1e-5)


@pytest.mark.slow
def test_spacing_and_infeasible_designs():
    with pytest.warns(bj.BioreactorWarning, match="only relative noise"):
        bj.design(decay(half={"measures": "y / 2", "relative_sd": 0.1}), "k", times=[20.0])
    found = bj.design(decay(), "k", times={"between": (0, 10), "count": 3}, spacing=1)
    np.testing.assert_allclose(np.diff(found.experiment.times), 1, 1e-5)
    with pytest.raises(bj.InputError, match=r"infeasible.*'y < 1' by 0.5"):
        bj.design(decay(), "k", times=[1, 2], set={"y.initial": {"between": (1.5, 3)}}, constraints="y < 1")
    with pytest.raises(bj.InputError, match=r"infeasible: k, y.initial cannot be determined"):
        bj.design(decay(), ["k", "y.initial"], times=[2.0])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"times": {"between": (3, 1)}}, "lower < upper"),
        ({"times": {"between": (-1, 1)}}, "times count from zero"),
        ({"criterion": "variance:kk"}, "Did you mean 'variance:k'"),
        ({"constraints": ["y"]}, "one comparison"),
        ({"set": {"k": {"between": (1, 2)}}}, "cannot also be free"),
        ({"draws": 4}, "needs a fit or earlier"),
        ({"choose": 2}, "cannot choose 2 of the 1"),
    ],
)
def test_a_bad_plan_is_named(settings, message):
    with pytest.raises(bj.InputError, match=message):
        bj.design(decay(), "k", **{"times": [1.0]} | settings)


def test_information_and_design_tell_of_clipping():
    with pytest.warns(bj.BioreactorWarning, match="below zero .* the experiment 'long'"):
        information(drain(), earlier := bj.Experiment([0.5, 2], name="long"), "r")
    with pytest.warns(bj.BioreactorWarning, match="below zero") as issued:
        best = bj.design(drain(), "r", times=[0.99], earlier=earlier, draws=8)
    assert [str(warning.message) for warning in issued] == best.warnings
    assert "the experiment 'long'" in best.warnings[0] and "the drawn values" in best.warnings[1]
    assert_exports(best, "sd_after")


@pytest.mark.long
def test_a_design_that_samples_on_an_edge_is_called_fragile():
    sensors = {"edge": {"measures": "tanh(200 * (y - 1)) + y", "sd": 0.1}}
    model = bj.Model(variables={"y": 0}, parameters={"k": 1.0}, derivatives={"y": "k"}, sensors=sensors)
    with pytest.warns(bj.BioreactorWarning, match="fragile: if the values are off by 1%, the standard error of k"):
        bj.design(model, "k", times=[1.0])


@pytest.mark.long
def test_earlier_runs_have_the_noise_of_a_rescaled_fit():
    model = bj.Model(species={"y": 0}, parameters={"a": 3}, derivatives={"y": "a"}, sensors={"y": {"sd": 0.1}})
    fitted = bj.fit(model, bj.Experiment([1, 1], {"y": [2, 4]}), "a", rescale=True)  # The variance is 2.
    found = bj.design(fitted, times=[1], earlier=bj.Experiment([2]))
    np.testing.assert_allclose([found.sd_before["a"], found.sd_after["a"]], np.sqrt([2 / (2 + 4), 2 / (2 + 4 + 1)]))


def line(**slope):
    return bj.Model(
        species={"y": 1}, parameters={"a": {"value": 3} | slope}, derivatives={"y": "a"}, sensors={"y": {"sd": 0.1}}
    )


@pytest.mark.long
def test_an_earlier_run_that_sets_a_free_name_says_nothing_of_the_new_runs():
    earlier = bj.Experiment([0, 1, 2], set={"y.initial": 5})
    found = bj.design(line(), ["a", "y.initial"], times=[1, 4], earlier=earlier, draws=4)
    slopes = np.array([[0, 0, 1], [1, 0, 1], [2, 0, 1], [1, 1, 0], [4, 1, 0]]) / 0.1  # a, the new start, the old one
    np.testing.assert_allclose(list(found.sd_after.values()), np.diag(np.linalg.inv(slopes.T @ slopes))[:2] ** 0.5)
    assert found.sd_before == {"a": pytest.approx(0.1 / 2**0.5), "y.initial": np.inf}


def test_a_spread_that_the_information_ignores_is_named():
    with pytest.warns(bj.BioreactorWarning, match="gives a a spread between runs") as issued:
        bj.design(line(spread=0.1), "a", times=[1, 4], earlier=bj.Experiment([1, 2]))
    assert len(issued) == 1
    with pytest.warns(bj.BioreactorWarning, match="gives a a spread between runs"):
        information(line(spread=0.1), bj.Experiment([1, 2]), "a")


@pytest.mark.filterwarnings("ignore:The data do not determine")
@pytest.mark.long
def test_the_command_carries_over_a_rescaled_fit_that_knows_only_a_sum(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    bj.save_model(line(), "model.toml")
    (tmp_path / "run.csv").write_text("time,y\n1,4\n1,5\n1,6\n")  # The variance is 2, with one degree of freedom.
    (tmp_path / "plan.toml").write_text("times = [3]\n")
    assert (
        main(["fit", "model.toml", "run.csv", "--free", "a,y.initial", "--rescale", "--out", "fit", "--no-report"]) == 0
    )
    words = ["design", "model.toml", "plan.toml", "--no-report", "--out", "next"]
    assert main([*words, "--fit", "fit"]) == 0
    assert "The fit's values replace the model's" in capsys.readouterr().err
    rows = json.loads((tmp_path / "next/result.json").read_text())["parameters"]
    slopes = np.array([[1, 1]] * 3 + [[3, 1]]) / 2**0.5
    np.testing.assert_allclose([row["sd"] for row in rows.values()], np.diag(np.linalg.inv(slopes.T @ slopes)) ** 0.5)
    assert rows["a"]["value"] + rows["y.initial"]["value"] == pytest.approx(5) and rows["a"]["sd_before"] is None

    assert main(words) == 2 and "with --free, or give a --fit" in capsys.readouterr().err
    content = json.loads((stored := tmp_path / "fit/result.json").read_text())
    del content["information"]
    stored.write_text(json.dumps(content))
    assert main([*words, "--fit", "fit"]) == 2 and "give its data as --earlier" in capsys.readouterr().err


@pytest.mark.long
@pytest.mark.parametrize("route", ["python", "command"])
def test_a_fitted_run_that_sets_a_free_name_says_nothing_of_the_new_runs(route, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    bj.save_model(line(), "model.toml")
    bj.save_experiment(run := bj.Experiment([0, 1, 2], {"y": [5, 8, 11]}, set={"y.initial": 4}), "run.toml")
    if route == "python":
        found = list(bj.design(bj.fit(line(), run, ["a", "y.initial"]), times=[1, 4]).sd_after.values())
    else:
        (tmp_path / "plan.toml").write_text("times = [1, 4]\n")
        assert main(["fit", "model.toml", "run.toml", "--free=a,y.initial", "--out=fit", "--no-report"]) == 0
        assert main(["design", "model.toml", "plan.toml", "--fit=fit", "--out=next", "--no-report"]) == 0
        found = [row["sd"] for row in json.loads((tmp_path / "next/result.json").read_text())["parameters"].values()]
    slopes = np.array([[0, 0, 1], [1, 0, 1], [2, 0, 1], [1, 1, 0], [4, 1, 0]]) / 0.1
    np.testing.assert_allclose(found, np.diag(np.linalg.inv(slopes.T @ slopes))[:2] ** 0.5)


@pytest.mark.slow
def test_a_design_tells_where_its_free_names_are_not_the_fits():
    run = bj.Experiment([0, 1, 2], {"y": [1, 4, 7]})
    both = bj.fit(line(), run, ["a", "y.initial"])
    with pytest.warns(bj.BioreactorWarning, match=r"estimated y\.initial, which this design takes as exact"):
        bj.design(both, "a", times=[1, 4])
    with pytest.warns(bj.BioreactorWarning, match=r"took y\.initial as exact"):
        bj.design(bj.fit(line(), run, "a"), ["a", "y.initial"], times=[1, 4])
    assert list(bj.design(both, times=[1, 4], set={"y.initial": 2}).values) == ["a"]
