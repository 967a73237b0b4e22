"""Filters, settings, doses, clocks and plate maps."""

import jax
import numpy as np
import openpyxl
import pandas
import pytest

import bioreactor_jax as bj
from bioreactor_jax.io.tables.units import conversion
from tests.models import monod

FED = monod(reactor={"volume": {"initial": 1, "unit": "L"}, "inflow": "D"}, feeds={"bolus": {"contains": {"S": 400}}})


def loaded(tmp_path, described, model=FED, **files):
    for name, text in files.items():
        (tmp_path / f"{name}.csv").write_text(text)
    (tmp_path / "run.toml").write_text(described)
    return bj.load_experiments(tmp_path / "run.toml", model)


SHEET = """ID,Kind,time,V0 (mL),VCD,taken,fed,water,stage
a,M,0,900,0.2,0.01,,,pre
a,QC,0,,9,,,,pre
a,M,24,,0.5,0.01,0.1,0.02,pre
a,M,24,,0.4,0.02,,,post
b,M,0,800,,0.01,,,pre
b,M,24,,0.6,0.01,0.2,,pre
"""
DESCRIBED = """[[data]]
file = "sheet.csv"
run_column = "ID"
where = { Kind = ["M"] }
after = { stage = "post" }
withdraw = "taken"
doses = [{ column = "fed", feed = "bolus" }, { column = "water", contains = {} }]
set = { V.initial = { column = "V0", scale = 0.001 }, "X.initial" = "VCD" }
columns = { X = "VCD" }
"""


def test_a_sheet_gives_each_run_its_start_its_samples_and_its_doses(tmp_path):
    first, second = loaded(tmp_path, DESCRIBED, sheet=SHEET)
    assert first.numbers == pytest.approx({"V.initial": 0.9, "X.initial": 0.2}) and first.notes == ()
    assert second.notes == ("X.initial is the first value under 'VCD', which is of t = 24.",)
    found = bj.simulate(FED.set(mu_max=0), experiment=first)
    np.testing.assert_allclose(found.mean["V"], [0.9, 0.89, 0.98])
    np.testing.assert_allclose(found.mean["S"], [10, 10, 0.88 * 10 + 40])


@pytest.mark.parametrize(
    "old, new, message",
    [
        ('["M"]', '"m "', None),
        ('["M"]', '"N"', "unknown value under 'Kind' 'N'"),
        ('"bolus"', '"bolsu"', "unknown feed 'bolsu'. Did you mean 'bolus'"),
        (", contains = {}", "", "either the name of a `feed`, or what it `contains`"),
        (", scale = 0.001", "", r'set = { "V.initial" = { column = "V0", scale = 0.001 } }'),
        ('{ X = "VCD" }', "{ X = 12 }", "no column 12"),
        ('{ X = "VCD" }', '{ X = { column = "VCD", cumulative = true } }', "unknown key 'cumulative'"),
        ('{ X = "VCD" }', '{ X = { column = "VCD", under = "Before" } }', "unknown heading 'Before'"),
        ("[[data]]", "set = { X.initial = 1 }\n[[data]]", "X.initial is set twice"),
    ],
)
def test_mistakes_are_named(tmp_path, old, new, message):
    if message is None:
        assert len(loaded(tmp_path, DESCRIBED.replace(old, new), sheet=SHEET)[0].times) == 3
        return
    with pytest.raises(bj.InputError, match=message):
        loaded(tmp_path, DESCRIBED.replace(old, new), sheet=SHEET)


def test_all_that_a_run_holds_is_saved(tmp_path):
    run = bj.Experiment(
        [1, 1, 2],
        {"X": [0.1, 0.2, 0.3]},
        inputs={"D": {"values": [[0, 0], [2, 0.1]], "between": "linear"}},
        events=[{"time": 1, "dose": {"volume": 0.1, "feed": "bolus", "X": 1}}],
        after=[False, True, False],
        per_sample={"sensors.X.sd": [0.1, np.nan, 0.2], "sensors.X.upper_limit": [np.nan, np.nan, 0.3]},
        labels={"strain": "=wild type"},
    )
    bj.save_experiment(run, tmp_path / "saved")
    again = bj.load_experiment(tmp_path / "saved.toml", FED)
    assert jax.tree.structure(again) == jax.tree.structure(run)
    jax.tree.map(np.testing.assert_array_equal, again, run)


def test_limits_that_differ_between_files(tmp_path):
    described = 'data = [{ file = "a.csv" }, { file = "b.csv" }]'
    [run] = loaded(tmp_path, described, a="time,X\n1,<0.5\n", b="time,X\n2,0.2\n3,≥ 4\n")
    assert run.numbers == {"sensors.X.upper_limit": 4}
    np.testing.assert_array_equal(run.per_sample["sensors.X.detection_limit"], [0.5, np.nan, np.nan])


def test_an_sd_is_scaled_with_its_reading_and_replaces_all_the_noise():
    table, model = {"time": [1, 2], "OD": [5, 9], "sd": [1, np.nan]}, monod(sensors={"X": {"relative_sd": 0.1}})
    run = bj.load_experiment(table, model, columns={"X": {"column": "OD", "sd": "sd", "scale": 0.02}})
    score = bj.identification.evaluate(model.set(mu_max=0), run)
    np.testing.assert_allclose(score.residuals[0]["X"], [0, 0.08 / 0.01], atol=1e-12)
    np.testing.assert_array_equal(run.per_sample["sensors.X.sd"], [0.02, np.nan])
    with pytest.raises(bj.InputError, match="some readings of 'X' have no sd"):
        bj.load_experiment(table, monod(sensors={"X": {}}), columns={"X": {"column": "OD", "sd": "sd"}})


@pytest.mark.parametrize(
    "found, wanted, factor",
    [
        ("10^6 cells/mL", "cells/L", 1e9),
        ("10E6 cells/mL", "1e6 cells/mL", None),
        ("10E5 cells/mL", "1e6 cells/mL", np.nan),
        ("g/100 mL", "g/L", np.nan),
        ("mg N/L", "g/L", np.nan),
        ("mg N/L", "g N/L", 1e-3),
        ("l/j", "mL/h", 1000 / 24),
        ("cm3", "L", 1e-3),
        ("cc/min", "mL/h", 60),
        ("g/dm³", "g/L", 1),
        ("mol dm-3", "mmol/m^3", 1e6),
        ("mm3", "mL", 1e-3),
        ("mL", "ML", np.nan),
        ("ML/d", "m3/d", np.nan),
        ("ML", "mL", None),
        ("ML/d", "ML/h", 1 / 24),
        ("ml", "mL", 1),
    ],
)
def test_a_scale_needs_both_units_whole(found, wanted, factor):
    assert conversion(found, wanted) == pytest.approx(factor, nan_ok=True)


def test_a_heading_that_is_a_unit_of_time():
    np.testing.assert_array_equal(bj.load_experiment({"Day": [1, 2], "X": [1, 2]}, FED, time="Day").times, [24, 48])


@pytest.mark.parametrize("day, skipped", [("2021-10-31", False), ("2021-03-28", True)])
def test_summer_time(day, skipped):
    moments = pandas.date_range(day, periods=12, freq="30min", tz="Europe/Berlin")
    table = {"time": moments.strftime("%d.%m.%Y %H:%M"), "X": np.arange(12.0)}
    if skipped:
        assert "skips an hour" in bj.load_experiment(table, FED).notes[0]
    else:
        with pytest.raises(bj.InputError, match=r"row 7 the clock steps back.*time_zone"):
            bj.load_experiment(table, FED)
    run = bj.load_experiment(table, FED, time_zone="Europe/Berlin", start=day)
    np.testing.assert_array_equal(run.times, np.arange(12) / 2)


def test_a_counter_that_starts_again():
    times = np.append(np.arange(15), np.arange(10) + 0.5)
    assert "row 16 the time steps back" in bj.load_experiment({"time": times, "X": times}, FED).notes[0]
    with pytest.raises(bj.InputError, match=r"steps back.*sort = true"):
        bj.load_experiment({"time": times, "D": times}, FED)
    assert not bj.load_experiment({"time": times, "D": times}, FED, sort=True).notes
    assert not bj.load_experiment({"time": times[::-1], "D": times}, FED).notes


def test_a_column_that_looks_like_runs():
    table = {"pH": 7, "Kessel": list("aaabbb"), "time": [0, 1, 2] * 2, "X": range(6)}
    notes = bj.load_experiment(table, FED).notes
    assert any("'Kessel' cover the same times" in note for note in notes[:-1]) and notes[-1].startswith("Left out")
    assert len(bj.load_experiments(table | {"ID": table["Kessel"]}, FED)) == 2


@pytest.mark.parametrize(
    "text, columns",
    [
        ("time [min],0,60\nA1,1,2\nA2,3,4\n", {"X": "{run}"}),
        ("Cycle,1,2\nTime [s],0,3600\nTemp,30,30\nA1,1,2\nA2,3,4\n\nEnd,today\n", {"X": "{run}"}),
        ("well,strain,0 h,1 h\nA1,wt,1,2\nA2,wt,3,4\n", {"X": "value"}),
        ("well,0:00,1:00\nA1,1,2\nA2,3,4\n", {"X": "value"}),
    ],
)
def test_times_across_the_columns(tmp_path, text, columns):
    (tmp_path / "plate.csv").write_text(text)
    runs = bj.load_experiments(tmp_path / "plate.csv", FED, columns=columns)
    assert [(run.name, *run.times, *run.samples["X"]) for run in runs] == [("A1", 0, 1, 1, 2), ("A2", 0, 1, 3, 4)]


def test_headings_in_two_rows_of_merged_cells(tmp_path):
    book = openpyxl.Workbook()
    rows = [["Trial 7"], ["time", "Before", None, "After"], [None, "X", "S (g/L)", "S (g/L)"], [1, 0.5, 4, 9]]
    for row in rows:
        book.active.append(row)
    for cells in ("A1:D1", "A2:A3", "B2:C2"):
        book.active.merge_cells(cells)
    book.save(tmp_path / "run.xlsx")
    columns = {"X": "X", "S": [{"under": "Before"}, {"under": "After", "after": True}]}
    run = bj.load_experiment(tmp_path / "run.xlsx", FED, columns=columns)
    np.testing.assert_array_equal([run.samples["X"], run.samples["S"], run.after], [[0.5, np.nan], [4, 9], [0, 1]])
    assert run.notes == ()


PLATE = "time,A01,A02,B01,B02\n0,0.3,0.5,0.1,0.2\n2,0.9,1.5,0.1,0.4\n"
ON_PLATE = '[[data]]\nfile = "plate.csv"\ncolumns = { X = "{run}" }\n[plate]\nfile = "map.csv"\n'


@pytest.mark.parametrize(
    "layout, keys, blanks",
    [
        ("well,strain\nA1,wt\nA2,ko\nB1,none\nB2,none\n", 'blank = { strain = "none" }', [[0.15, 0.25]] * 2),
        ("strain,1,2,3\nA,wt,ko\nB,none,none\n", 'blank = { strain = "none" }', [[0.15, 0.25]] * 2),
        ("well,strain,less\nA1,wt,B1\nA2,ko,B02\n", 'blank = "less"', [[0.1, 0.1], [0.2, 0.4]]),
    ],
)
def test_a_plate_map_gives_labels_and_blanks(tmp_path, layout, keys, blanks):
    runs = loaded(tmp_path, ON_PLATE + keys, plate=PLATE, map=layout)
    assert [(run.name, run.labels) for run in runs] == [("A01", {"strain": "wt"}), ("A02", {"strain": "ko"})]
    np.testing.assert_allclose([run.samples["X"] for run in runs], np.subtract([[0.3, 0.9], [0.5, 1.5]], blanks))


def test_a_plate_map_sets_values(tmp_path):
    runs = loaded(tmp_path, ON_PLATE + 'set = { S.initial = "sugar" }', plate=PLATE, map="well,sugar\nA1,5\nA2,20\n")
    assert [run.numbers for run in runs] == [{"S.initial": 5}, {"S.initial": 20}, {}, {}]
    assert "does not list this well" in runs[2].notes[0]


def test_a_readings_own_sd_is_relative_to_what_the_blank_leaves(tmp_path):
    described = """
        plate = { file = "map.csv", blank = { strain = "none" } }
        [[data]]
        file = "plate.csv"
        columns = { X = { column = "OD", sd = "sd" } }
    """
    model = monod(sensors={"X": {"relative_sd": 0.1, "noise": "log-normal"}})
    plate = "well,time,OD,sd\nB1,0,0.1,0.01\nB1,1,0.1,0.01\nA1,0,0.12,0.01\nA1,1,0.6,0.01\n"
    [run] = loaded(tmp_path, described, model, plate=plate, map="well,strain\nA1,wt\nB1,none\n")
    np.testing.assert_allclose(run.per_sample["sensors.X.relative_sd"], [0.01 / 0.02, 0.01 / 0.5])


def test_blanks_go_by_the_clock_and_before_the_dilution(tmp_path):
    plate = "well,time,OD,dil\nB1,2021-02-01 08:00,0.05,\nB1,2021-02-01 12:00,0.15,\n"
    plate += "A1,2021-02-01 10:00,0.2,\nA1,2021-02-01 12:00,0.45,10\n"
    described = """
        start = 2021-02-01T10:00:00
        plate = { file = "map.csv", blank = { strain = "none" } }
        [[data]]
        file = "plate.csv"
        columns = { X = { column = "OD", dilution = "dil" } }
        set = { X.initial = "OD" }
        [[data]]
        file = "sugar.csv"
    """
    layout = "experiment,well,strain\n1,a1,wt\n1,B1,none\n1,B2,none\n"
    [run] = loaded(tmp_path, described, plate=plate, map=layout, sugar="well,time,S\nA01,1,7\n")
    np.testing.assert_allclose([run.samples["X"], run.samples["S"]], [[0.1, 3, np.nan], [np.nan, np.nan, 7]])
    assert run.numbers == {"X.initial": pytest.approx(0.1)} and "sugar.csv has no blank for S." in run.notes


@pytest.mark.parametrize("heading", ["run", "Kessel"])
def test_a_file_with_one_row_for_each_run(tmp_path, heading):
    described = """data = [
        { file = "a.csv", where = { kind = "M" } },
        { file = "b.csv", columns = {}, doses = [{ column = "fed", feed = "bolus" }] },
    ]"""
    readings = "time,run,kind,X\n40,R1,M,1\n40,R1,C,9\n48,R2,M,2\n20,R2,C,9\n"
    runs = loaded(tmp_path, described, a=readings, b=f"time,{heading},fed\n24,R1,0.1\n30,R2,0.2\n")
    assert [(*run.samples["X"], *(event.time for event in run.events)) for run in runs] == [(1, 24), (2, 30)]


def test_a_log_that_goes_on_from_one_run_to_the_next(tmp_path):
    readings = "run,time,X\n" + "".join(f"R{n},2021-0{n}-01 {hour}:00,1\n" for n in (1, 2) for hour in (10, 12))
    log = "time,D\n2021-01-01 09:00,0.1\n2021-02-01 11:00,0.2\n"
    runs = loaded(tmp_path, 'data = [{ file = "a.csv" }, { file = "b.csv" }]', a=readings, b=log)
    assert [list(run.times) for run in runs] == [[0, 2]] * 2 and runs[1].schedules["D"].times[1] == 1


def test_a_unit_in_the_upper_row_of_headings(tmp_path):
    (tmp_path / "run.csv").write_text(",Glucose [mg/L],\ntime,before,after\n0,1000,3000\n")
    for column in ({"column": "Glucose", "under": "after"}, 2):
        with pytest.raises(bj.InputError, match=r"scale = 0\.001"):
            bj.load_experiment(tmp_path / "run.csv", FED, columns={"S": column})


@pytest.mark.parametrize("heading, cell, sd", [("sd", "50", 0.05), ("sd [g/L]", "0.05", 0.05), ("sd", "5%", 0.1)])
def test_the_unit_of_an_sd(heading, cell, sd):
    table = {"time": [0], "S [mg/L]": [2000], heading: [cell]}
    run = bj.load_experiment(table, FED, columns={"S": {"scale": 0.001, "sd": "sd"}})
    assert run.per_sample["sensors.S.sd"] == pytest.approx(sd)


def test_a_long_table_with_columns_of_its_own():
    table = {"time": [1, 1, 2], "signal": list("XSX"), "value": [1, 9, 2], "sd": [0.1, 0.5, 0.2], "taken": 0.01}
    run = bj.load_experiment(table, FED, columns={"X": {"sd": "sd"}, "S": {"sd": "sd"}}, withdraw="taken")
    np.testing.assert_array_equal(list(run.per_sample.values()), [[0.1, 0.2], [0.5, np.nan]])
    assert len(run.events) == 2 and run.notes == ()


def test_steady_states_in_one_reactor_and_in_a_long_table():
    model, table = monod(start={"steady": True}), {"Reactor": "R1", "D": [0.1, 0.2], "X": [4, 3]}
    with pytest.raises(bj.InputError, match="run_column = false"):
        bj.load_experiments(table, model)
    long = {"run": list("aabb"), "signal": list("DXDX"), "value": [0.1, 4, 0.2, 3]}
    for runs in (bj.load_experiments(table, model, run_column=False), bj.load_experiments(long, model)):
        assert [(*run.schedules["D"].values, *run.samples["X"]) for run in runs] == [(0.1, 4), (0.2, 3)]


@pytest.mark.parametrize(
    "rows, merged, readings",
    [
        ([["time", "X"], [0, 1, 0.1], [1, 2, 0.1]], ["B1:C1"], [1, 2]),
        ([["time", "X"], [0, 1, "±", 0.9], [1, 2, "±", 1.1]], ["B1:D1"], [1, 2]),
        ([["time", "X"], [0, 1], [1]], ["B2:B3"], [1, np.nan]),
        ([["time", None, "X"], [0, None, 1], [1, None, 2]], ["A1:B1", "A2:B2", "A3:B3", "C1:D1", "C2:D2"], [1, 2]),
    ],
)
def test_a_merged_cell_invents_no_reading(tmp_path, rows, merged, readings):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cells in merged:
        book.active.merge_cells(cells)
    book.save(tmp_path / "run.xlsx")
    np.testing.assert_array_equal(bj.load_experiment(tmp_path / "run.xlsx", FED).samples["X"], readings)


def test_a_row_of_totals_is_no_run(tmp_path):
    (tmp_path / "runs.csv").write_text("run,time,X\na,0,1\na,2,2\nb,0,1\nb,2,3\nTotal,4,7\n")
    runs = bj.load_experiments(tmp_path / "runs.csv", FED)
    assert [run.name for run in runs] == ["a", "b"] and "from 'Total' on" in runs[0].notes[0]


def test_a_row_with_a_time_of_day_and_no_date_is_named(tmp_path):
    (sheet := tmp_path / "run.csv").write_text("date,time,y\n2026-03-02,08:30,1\n,10:30,2\n")
    with pytest.raises(bj.InputError, match=r"row 3, column 'date'.*has a time but no date"):
        bj.load_experiment(sheet, bj.Model(variables={"y": 0}, sensors={"y": {"sd": 1}}, time_unit="h"))


def test_a_column_that_is_empty_in_the_chosen_rows_is_not_called_left_out(tmp_path):
    (sheet := tmp_path / "run.csv").write_text("time,kind,y,other,remark\n1,a,1,,x\n2,b,,5,\n")
    model = bj.Model(variables={"y": 0}, sensors={"y": {"sd": 1}})
    [note] = bj.load_experiment(sheet, model, where={"kind": "a"}).notes
    assert "remark" in note and "other" not in note
