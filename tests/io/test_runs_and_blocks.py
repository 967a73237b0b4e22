import numpy as np
import pytest

import bioreactor_jax as bj
from tests.models import monod

LAYOUTS = {
    "long": ("run,signal,time,value\nA1,X,0,1\nB1,X,0,3\nA1,S,0,9\nA1,X,2,2\nB1,X,2,4\nB1,S,2,8\n", {}),
    "named long": (
        "pot,what,time,y\nA1,OD,0,1\nB1,OD,0,3\nA1,S,0,9\nA1,OD,2,2\nB1,OD,2,4\nB1,S,2,8\n",
        {"run_column": "pot", "signal_column": "what", "value_column": "y", "columns": {"X": "OD", "S": "S"}},
    ),
    "interleaved": ("Plate well,time,X,S\nA1,0,1,9\nB1,0,3,\nA1,2,2,\nB1,2,4,8\n", {}),
    "strains": ("strain,time,X,S\nA1,0,1,9\nA1,2,2,\nB1,0,3,\nB1,2,4,8\n", {}),
    "across": (
        "time,A1,B1,Glc A1,Glc B1,Temp\n0,1,3,9,,30\n2,2,4,,8,30\n",
        {"columns": {"X": "{run}", "S": "Glc {run}"}},
    ),
    "on different days": (
        "batch,time,X,S\nA1,2021-02-01 10:00,1,9\nA1,2021-02-01 12:00,2,\n"
        "B1,2021-03-01 08:00,3,\nB1,2021-03-01 10:00,4,8\n",
        {},
    ),
}
EXPECTED = {"A1": [[0, 2], [1, 2], [9, np.nan]], "B1": [[0, 2], [3, 4], [np.nan, 8]]}
EXPORT = """[Info]
Name;Started
trial;01.02.2021

[Unit 1]
Time [h];X
0;1
1;2

[Unit 2]
Time [h];X
0;3
1;4

[Setpoints]
Index;Value
5;30

[Events]
Number;Time;Message
1;0,5;Feed on
"""


def written(tmp_path, text, name="runs.csv"):
    (tmp_path / name).write_text(text)
    return tmp_path / name


def numbers(run):
    return [run.times, *run.samples.values()]


@pytest.mark.parametrize("layout", LAYOUTS)
def test_all_runs_or_one(tmp_path, layout):
    text, options = LAYOUTS[layout]
    path, model = written(tmp_path, text), monod()
    runs = bj.load_experiments(path, model, **options)
    np.testing.assert_equal({run.name: np.array(numbers(run)) for run in runs}, EXPECTED)
    for one in (
        bj.load_experiment(path, model, run="B1", **options),
        bj.load_experiment(f"{path}#B1", model, **options),
    ):
        np.testing.assert_array_equal(numbers(one), EXPECTED["B1"])
    with pytest.raises(bj.InputError, match=r"there are 2 runs: A1, B1. Choose one with `run`"):
        bj.load_experiment(path, model, **options)
    with pytest.raises(bj.InputError, match=r"unknown run 'B01'. Did you mean 'B1'"):
        bj.load_experiment(path, model, run="B01", **options)


def test_replicates_stay_apart_and_runs_can_be_pooled(tmp_path):
    path = written(tmp_path, "well,signal,time,value\nA,X,1,1\nA,X,1,2\nB,X,1,3\n")
    np.testing.assert_array_equal(numbers(bj.load_experiment(path, monod(), run="A")), [[1, 1], [1, 2]])
    np.testing.assert_array_equal(bj.load_experiment(path, monod(), run_column=False).samples["X"], [1, 2, 3])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("well,time,X\nA,0,1\n,1,2\nB,0,1\n", "row 3, column 'well'.*no run"),
        ("batch,time,X\n1,0,1\n1,1,2\n2,2,3\n", "runs or parts of one"),
        ("time,X\n0,1\n5,2\ntime,X\n0.1,1\n", "several tables: 1 at row 1, 2 at row 4"),
    ],
)
def test_runs_that_are_in_doubt(tmp_path, text, message):
    with pytest.raises(bj.InputError, match=message):
        bj.load_experiments(written(tmp_path, text), monod())


def test_files_are_joined_by_run_and_a_log_gives_withdrawals(tmp_path):
    written(tmp_path, LAYOUTS["long"][0])
    written(tmp_path, "time,D\n0,0.01\n", "feed.csv")
    written(tmp_path, 'well,time,taken [mL]\nB1,"0,5",100\nB1,"1,5",0\n', "log.csv")
    text = """data = [
        { file = "runs.csv" },
        { file = "feed.csv" },
        { file = "log.csv", columns = {}, withdraw = { column = "taken", scale = 0.001 } },
    ]"""
    model = monod(reactor={"volume": {"initial": 1, "unit": "L"}, "inflow": "D"})
    first, second = bj.load_experiments(written(tmp_path, text, "runs.toml"), model)
    assert (first.events, first.notes) == ((), ("log.csv has no rows of the run A1.",))
    assert [(event.time, event.withdraw) for event in second.events] == [(0.5, {"V": 0.1})]
    assert first.schedules["D"].values == second.schedules["D"].values == 0.01
    with pytest.raises(bj.InputError, match=r"withdraw = .*scale = 0\.001"):
        bj.load_experiments(written(tmp_path, text.replace(", scale = 0.001", ""), "runs.toml"), model)
    written(tmp_path, "well,time,taken\nB-1,1,100\nB-1,2,100\n", "log.csv")
    with pytest.raises(bj.InputError, match=r"'A1', and shares none .* 'B-1'"):
        bj.load_experiments(written(tmp_path, text, "runs.toml"), model)


def test_one_block_of_an_export(tmp_path):
    path = written(tmp_path, EXPORT)
    for block in (2, "unit 2", "[Unit 2]"):
        np.testing.assert_array_equal(numbers(bj.load_experiment(path, monod(), block=block)), [[0, 1], [3, 4]])
    with pytest.raises(bj.InputError, match=r"1 'Unit 1' at row 6, 2 'Unit 2' at row 11, 3 'Events'.*`block`"):
        bj.load_experiment(path, monod())
    only = bj.load_experiment(written(tmp_path, EXPORT.replace("X\n0;1", "pH\n0;1")), monod())
    np.testing.assert_array_equal(numbers(only), [[0, 1], [3, 4]])
