"""Small sheets of the kinds that labs keep, each with the values that a right reading gives. All are made up."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import bioreactor_jax as bj
from bioreactor_jax.cli import main

CASES = Path(__file__).with_name("cases")


def model_of(case):
    own = CASES / case / "m.toml"
    return bj.load_model(own if own.exists() else CASES / "culture.toml")


def runs_of(case, file, model=None, **options):
    return bj.load_experiments(CASES / case / file, model or model_of(case), **options)


def fitted(case, file, free, **options):
    return bj.fit(model_of(case), runs_of(case, file, **options), free)


def noted(run, *words):
    return any(all(word in note for word in words) for note in run.notes)


def drafted(folder, case, file, *flags):
    shutil.copytree(CASES / case, folder, dirs_exist_ok=True)
    assert main(["inspect", str(folder / file), *flags, "--draft", str(folder / "draft.toml")]) == 0
    return folder / "draft.toml"


def test_a_unit_that_is_partly_understood_gets_no_scale(tmp_path):
    draft = drafted(tmp_path, "cell_units", "d.csv", "--model", str(CASES / "cell_units" / "m.toml"))
    run = bj.load_experiment(draft, model_of("cell_units"))
    assert noted(run, "10E6 cells/mL", "as they are")
    np.testing.assert_array_equal(run.samples["X"][:2], [0.5, 1.027217])


def test_timestamps_give_away_the_unit_of_a_duration(tmp_path):
    with pytest.raises(bj.InputError, match=r"'Duration' is in d.*time_unit = \"d\""):
        runs_of("unitless_duration", "run.toml")
    draft = drafted(tmp_path, "unitless_duration", "data.csv", "--option", "time=Duration")
    np.testing.assert_allclose(bj.load_experiment(draft, model_of("unitless_duration")).times, range(6), atol=1e-4)


def test_a_block_number_means_one_table(tmp_path):
    [run] = runs_of("block_number", "stamp.toml")
    assert run.samples["X"][1] == 1.105 and noted(run, "block 2 is 'Vessel1'")
    with pytest.raises(bj.InputError, match='block = "Vessel2"'):
        runs_of("block_number", "duration.toml")
    assert 'block = "Vessel1"' in drafted(tmp_path, "block_number", "data.csv", "--option", "block=2").read_text()


@pytest.mark.parametrize("file", ["days.toml", "hours.toml"])
def test_times_that_differ_by_rounding_are_one_time(file):
    [run] = runs_of("sample_at_bolus", file)
    found = bj.simulate(model_of("sample_at_bolus").set(q=0.02), experiment=run)
    np.testing.assert_allclose(found.mean["G"], run.samples["G"], rtol=1e-6)
    assert not noted(run, "just before")


def test_an_event_just_before_a_sample_gets_a_note():
    assert noted(*runs_of("rounded_bolus", "rounded.toml"), "t = 24.16 comes just before")
    [exact] = runs_of("rounded_bolus", "exact.toml")
    assert not noted(exact, "just before")
    # The sample takes its volume before the dose of the same time comes in.
    assert bj.simulate(model_of("rounded_bolus"), [30], experiment=exact).mean["S"] == pytest.approx(17.8)


def test_readings_after_a_feed():
    [unmarked] = runs_of("before_and_after", "e.toml")
    assert noted(unmarked, 'after = "last"')
    events = [{"time": time, "add": {"G": 3}} for time in (24, 48, 72)]
    found = fitted("before_and_after", "d.csv", "q", after="last", events=events)
    assert found.values["q"] == pytest.approx(0.02, rel=1e-5)


@pytest.mark.parametrize("file", ["runs.csv", "rows.csv"])
def test_steady_states_are_runs_of_their_own(file):
    runs = runs_of("steady_rows", file)
    assert [(*run.times, *run.schedules["D"].values) for run in runs] == [(0, D) for D in (0.05, 0.1, 0.2, 0.3, 0.4)]


@pytest.mark.slow
@pytest.mark.parametrize("file", ["runs.csv", "rows.csv"])
def test_steady_states_are_fitted(file, tmp_path):
    folder = CASES / "steady_rows"
    assert (
        main(["fit", str(folder / "m.toml"), str(folder / file), "--free", "mu_max,Ks,Y", "--out", str(tmp_path)]) == 0
    )
    found = json.loads((tmp_path / "result.json").read_text())["parameters"]
    assert [row["value"] for row in found.values()] == pytest.approx([0.5, 0.2, 0.5], rel=1e-5)


def test_each_reading_has_its_own_dilution():
    [run] = runs_of("dilutions", "d.csv")
    assert noted(run, "its own row")
    assert bj.identification.evaluate(model_of("dilutions").set(mu=0.3), run).chi2 < 1e-8
    [undiluted] = runs_of("dilutions", "d.csv", columns={"OD": {"dilution": "dil"}})
    np.testing.assert_allclose(undiluted.samples["OD"], 0.5 * np.exp(0.3 * undiluted.times), rtol=1e-6)


def test_a_temperature_goes_straight_between_its_values():
    [run] = runs_of("ramp", "d.csv", columns={"X": "X", "Temp": {"between": "linear"}})
    found = bj.simulate(model_of("ramp").set(b=0.025), experiment=run)
    np.testing.assert_allclose(found.mean["X"], run.samples["X"], rtol=1e-6)


def test_a_totaliser_is_a_feed():
    found = bj.simulate(model_of("cumulative_feed"), [8], experiment=runs_of("cumulative_feed", "e.toml")[0])
    assert (*found.mean["V"], *found.mean["S"]) == pytest.approx((1.12, 53.571429))


def test_a_volume_on_the_rows_of_replicates():
    [each] = runs_of("cumulative_feed", "rep.toml")
    assert len(each.events) == 6 and noted(each, "once = true")
    for once, count in ((True, 2), (False, 6)):
        [run] = runs_of("cumulative_feed", "rep.csv", withdraw={"column": "sample [L]", "once": once})
        assert len(run.events) == count and not run.notes


def test_doses_follow_their_samples():
    [run] = runs_of("bolus_column", "run.toml")
    np.testing.assert_allclose([event.time for event in run.events if event.dose], [24 + 1 / 6, 48 + 5 / 12])
    found = bj.simulate(model_of("bolus_column"), experiment=run)
    np.testing.assert_allclose([found.mean["V"], found.mean["S"]], [[100, 99, 100], [10, 10, 17.8]])


@pytest.mark.parametrize(
    "file, until, name, right, mended",
    [
        ("ev1.toml", 100, "P", 12.5, {'[derivatives]\nV = "-evap"': "", "inflow = 0": 'evaporation = "evap"'}),
        ("perf.toml", 10, "X", 10 / 1.5, {"washout = 0": "retained = 1"}),
    ],
)
def test_matter_that_comes_and_goes_with_the_volume(file, until, name, right, mended, tmp_path):
    text = (CASES / "evaporation" / file).read_text()
    with pytest.warns(bj.BioreactorWarning, match="matter is made or lost"):
        bj.simulate(bj.load_model(CASES / "evaporation" / file), [until])
    for old, new in mended.items():
        text = text.replace(old, new)
    (tmp_path / file).write_text(text)
    assert bj.simulate(bj.load_model(tmp_path / file), [until]).mean[name] == pytest.approx(right)


@pytest.mark.parametrize("file, sides", [("d.csv", [0, 0, 0, 0, 1]), ("two.csv", [-1, -1, 0, 0])])
def test_each_censored_reading_has_its_own_limit(file, sides):
    from scipy.stats import norm

    [run], model = runs_of("above_range", file), model_of("above_range").set(mu=0.37)
    scores = (0.1 * np.exp(0.37 * run.times) - run.samples["X"]) / 0.02
    right = np.where(sides, norm.logcdf(sides * scores), norm.logpdf(scores) - np.log(0.02)).sum()
    assert bj.identification.evaluate(model, run).log_likelihood == pytest.approx(right, rel=1e-6)


def test_each_reading_has_its_own_sd():
    assert noted(*runs_of("point_errors", "d.csv"), 'sd = "X_sd"')
    found = fitted("point_errors", "d.csv", "mu", columns={"X": {"sd": "X_sd"}})
    assert (found.values["mu"], found.sd["mu"]) == pytest.approx((0.400997, 0.00403), abs=5e-6)


@pytest.mark.parametrize("column", [3, {"column": "Sugar (mM)", "under": "Pre-feed"}])
def test_one_of_two_columns_with_the_same_heading(column):
    with pytest.raises(bj.InputError, match=r'column = 3.*under = "Pre-feed"'):
        runs_of("repeated_headings", "run.toml")
    [run] = runs_of("repeated_headings", "data.csv", columns={"S": [column, {"column": 4, "after": True}]})
    np.testing.assert_array_equal([run.samples["S"], run.after], [[10, 6, 5, 10, 12, 14], [0, 0, 0, 1, 1, 1]])


@pytest.mark.parametrize(
    "case, column, times, readings",
    [
        ("header_below_settings", "LEVEL", [0.01, 0.51, 1.01, 1.51], [11, 12, 13, 14]),
        ("times_across", "value", [0, 0.5, 1], [10.1, 11.2, 12.5]),
    ],
)
def test_wells_below_settings(case, column, times, readings, tmp_path):
    model = bj.Model(species={"X": 1}, sensors={column: {"measures": "X"}}, time_unit="h")
    bj.save_model(model, tmp_path / "m.toml")
    draft = drafted(tmp_path, case, "data.csv", "--model", str(tmp_path / "m.toml"))
    first, second = bj.load_experiments(draft, model)
    assert (first.name, second.name) == ("A01", "A02")
    np.testing.assert_array_equal([first.times, first.samples[column]], [times, readings])


def test_rows_of_another_kind_name_no_well():
    runs = runs_of("reference_rows", "run.toml")
    np.testing.assert_array_equal([run.samples["X"] for run in runs], [[4, 5, 6, 7], [5, 6, 7, 8]])
    assert noted(runs[0], "4 row(s) with R under 'Kind'")


def test_days_in_french():
    [run] = runs_of("french_units", "data.csv")
    np.testing.assert_array_equal(run.schedules["Q"], [[0, 24, 48], [0.5, 0.5, 0.8]])


@pytest.mark.parametrize("file", ["dot.csv", "hms.xlsx"])
def test_durations_of_more_than_a_day(file):
    assert runs_of("long_durations", file)[0].times[2] == 26.5


WORKBOOK_MODEL = bj.Model(
    species={"X": 1, "O2": {"initial": 1, "unit": "%"}}, sensors={"X": {}, "O2": {}}, time_unit="h"
)


@pytest.mark.parametrize(
    "file, times, readings, note",
    [
        ("percent.xlsx", [[0, 1]], [[21, 18.5]], ""),
        ("percent.xls", [[0, 1]], [[21, 18.5]], ""),
        ("merged_date.xlsx", [[0, 4, 24]], [[1, 2, 3]], ""),
        ("merged_run.xlsx", [[0, 1, 2]] * 2, [[1, 2, 3], [4, 5, 6]], ""),
        ("merged_heading.xlsx", [[0, 1] * 3], [[1, 2, 1.1, 2.1, 1.2, 2.2]], ""),
        ("hidden_row.xlsx", [[0, 1, 2]], [[1, 999, 3]], "Hidden rows"),
        ("hidden_only.xlsx", [[0, 1]], [[100, 200]], "'old' is hidden"),
        ("clock_late.xlsx", [[24, 48, 72]], [[0, 1, 2]], ""),
    ],
)
def test_a_workbook_reads_as_it_shows(file, times, readings, note):
    runs = runs_of("workbooks", file, WORKBOOK_MODEL)
    np.testing.assert_allclose([run.times for run in runs], times)
    np.testing.assert_allclose([next(iter(run.samples.values())) for run in runs], readings)
    assert not note or noted(runs[0], note)


def test_false_is_no_number():
    with pytest.raises(bj.InputError, match="'False' is not a number"):
        runs_of("workbooks", "boolean.xls", WORKBOOK_MODEL)
