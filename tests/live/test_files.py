"""Whatever happens to the files, the watch gives the estimates of one pass."""

import json
import os

import numpy as np
import pandas
import pytest

import bioreactor_jax as bj
from bioreactor_jax.cli import main
from bioreactor_jax.live import assessment, growing_file, health
from tests.invariance.agreement import slow
from tests.live import plant
from tests.live.plant import MODEL, append, assert_one_pass, lines_of, readings, step, unused, watching

TABLE = readings()
LINES = lines_of(TABLE)
TWO_FILES = """
[[events]]
time = 2.1
add = { S = 0.3 }

[[data]]
file = "online.csv"
columns = { X = "X", F = { column = "F", between = "%s" } }

[[data]]
file = "lab.csv"
columns = { S = "S" }
withdraw = "taken"
doses = [{ column = "bolus", feed = "bolus" }]
"""


@pytest.mark.long
def test_a_file_that_grows_is_corrected_and_is_replaced(tmp_path):
    path = tmp_path / "log.csv"
    with watching(tmp_path, "log.csv") as session:
        step(session)
        assert session.watcher.staleness
        append(path, *LINES[:6], LINES[6][:8])  # A half-written line.
        step(session)
        assert_one_pass(tmp_path, TABLE[:5])
        append(path, LINES[6][8:], "ERR,1,3,0\n", *LINES[7:14])
        step(session)
        assert_one_pass(tmp_path, TABLE[:13])

        corrected = TABLE.assign(X=np.where(TABLE.index == 2, 0.7, TABLE.X))
        path.write_text("".join(lines_of(corrected[:11])))  # A row is mended, and the last two are deleted.
        step(session)
        assert_one_pass(tmp_path, corrected[:11])
        path.write_text("")
        step(session)
        path.unlink()
        step(session)
        path.write_text("".join([LINES[0], *LINES[10:20]]))  # A new log, which overlaps the old.
        step(session)
        assert_one_pass(tmp_path, corrected[:19])
    append(tmp_path / "out" / "received.csv", "9.0,file lo")  # As after a kill.
    append(path, *LINES[20:])
    with watching(tmp_path, "log.csv") as session:
        step(session)
        right = assert_one_pass(tmp_path, corrected)
        assert session.watcher.tracker.log_likelihood == pytest.approx(float(right.log_likelihood))
    assert_one_pass(tmp_path, tmp_path / "out" / "received.csv")
    assert list(unused(tmp_path).content.str.extract(r"(ERR|time = [\d.]+)")[0].unique()) == [
        "ERR", "time = 0.75", "time = 3.0", "time = 3.25"
    ]  # fmt: skip


OTHERS = ("ekf", "pf", "mhe", "asymptotic", "luenberger", "interval", "rates")


@pytest.mark.parametrize(
    "method, between", [("ukf", "held"), slow("ukf", "linear"), *(slow(own, "held") for own in OTHERS)]
)
@pytest.mark.long
def test_late_results_doses_and_restarts(tmp_path, method, between):
    (tmp_path / "run.toml").write_text(TWO_FILES % between)
    online, lab = lines_of(TABLE[["time", "X", "F"]]), TABLE[["time", "S"]][2::4].assign(taken=0.01, bolus=np.nan)
    lab.iloc[3, 3], lab.iloc[1, 0] = 0.002, 1.6
    late = dict(zip((0, 5, 15, 9, 20, 22, 24), lines_of(lab), strict=True))  # Two come in the wrong order.
    flags = {"pf": ["--particles=200"], "mhe": ["--window=3"]}.get(method, [])
    for part in (range(13), range(13, 25)):
        with watching(tmp_path, "run.toml", "--no-report", f"--method={method}", *flags) as session:
            for number in part:
                append(tmp_path / "online.csv", online[number])
                append(tmp_path / "lab.csv", late.get(number, ""))
                step(session)
            assert not session.watcher.problems
    found = assert_one_pass(tmp_path, tmp_path / "run.toml", plant.estimator_of(session))
    assert float(found.mean["X"][-1]) == pytest.approx(TABLE.X.iloc[-1], abs=0.2)


@pytest.mark.parametrize(
    "versions, right",
    [
        (["0.4,,,0.002\n5,,9,\n", "4,,,0.002\n5,,9,\n"], "4,,,0.002\n5,,9,\n"),
        (["1,,9,\n3,,,0.002\n", "3,0.9,,\n4,1,,\n", None], "1,,9,\n3,,,0.002\n3,0.9,,\n4,1,,\n"),
        (["1,,9,\n3,pending,8,0.002\n4,pending,7,\n"], "1,,9,\n3,,8,0.002\n4,,7,\n"),
    ],
    ids=["a first time is corrected", "a rotation between rows of one time", "text beside a dose"],
)
def test_no_dose_is_lost_or_doubled(tmp_path, versions, right):
    (tmp_path / "run.toml").write_text('[[data]]\nfile = "lab.csv"\ndoses = { column = "bolus", feed = "bolus" }')
    for text in versions:
        if text:
            (tmp_path / "lab.csv").write_text("time,X,S,bolus\n" + text)
        with watching(tmp_path, "run.toml") as session:
            session.watcher.sources[0].collect(session.watcher.description, session.watcher.journal)
    found = pandas.read_csv(tmp_path / "out" / "received.csv").reindex(columns=["time", "X", "S", "dose bolus"])
    np.testing.assert_array_equal(
        found.sort_values("time", kind="stable"), np.genfromtxt(right.splitlines(), delimiter=",")
    )


@pytest.mark.slow
def test_a_total_goes_on_in_the_forecast_and_its_silence_is_an_alarm(tmp_path):
    append(tmp_path / "log.csv", *lines_of(TABLE[["time", "X"]]))
    append(tmp_path / "pump.csv", "time,fed\n", *(f"{hour},{0.02 * hour}\n" for hour in range(7)))
    os.utime(tmp_path / "pump.csv", (0, 0))
    (tmp_path / "run.toml").write_text(
        '[[data]]\nfile = "log.csv"\ncolumns.X = "X"\n'
        '[[data]]\nfile = "pump.csv"\ncolumns.F = { column = "fed", cumulative = true }\nstale_after = 60'
    )
    with watching(tmp_path, "run.toml", "--no-report", "--watch=full=V > 1.2", "--horizon=5") as session:
        session.round()
    assert plant.status(tmp_path)["watch"]["full"]["times"][1] == pytest.approx(10, abs=0.01)
    assert "counts as zero" in session.watcher.alarms.active["stale", "file pump.csv"]


def test_a_long_file_is_read_only_at_its_end(tmp_path, monkeypatch):
    monkeypatch.setattr(growing_file, "BLOCK", 1024)
    table, path, sizes = readings(700), tmp_path / "log.csv", []
    lines, read = lines_of(table), growing_file.read_data
    monkeypatch.setattr(
        growing_file, "read_data", lambda own, *rest: sizes.append(len(own.content)) or read(own, *rest)
    )
    append(path, *lines[:690])
    with watching(tmp_path, "log.csv") as session:
        for line in lines[690:695]:
            step(session)
            append(path, line)
        assert max(sizes[-4:]) < 2200
        with path.open("r+") as file:  # One digit far back changes, as the file goes on growing.
            file.seek(len("".join(lines[:301])) - 2)
            file.write("1")
        for line in lines[695:]:
            append(path, line)
            step(session)
    assert_one_pass(tmp_path, path)


@pytest.mark.slow
def test_timestamps_totals_limits_and_first_values(tmp_path):
    stamps = pandas.Timestamp("2026-03-01 09:00") + pandas.to_timedelta(TABLE.time, "h")
    table = TABLE.assign(
        time=stamps.dt.strftime("%d.%m.%Y %H:%M"), S=TABLE.S.astype(str), F=np.cumsum(TABLE.F) / 4, sd=0.05
    )
    table.loc[20, "S"] = "<8"
    (tmp_path / "run.toml").write_text("""
        [[events]]
        time = 2026-03-01T12:00:00
        add = { S = 0.1 }
        [[data]]
        file = "log.csv"
        columns = { X = { column = "X", sd = "sd" }, S = "S", F = { column = "F", cumulative = "rising" } }
        set = { "X.initial" = "X" }
    """)
    lines = lines_of(table)
    for part in (lines[:12], lines[12:]):
        with watching(tmp_path, "run.toml") as session:
            for line in part:
                append(tmp_path / "log.csv", line)
                step(session)
    assert_one_pass(tmp_path, tmp_path / "run.toml")
    (tmp_path / "run.toml").write_text("start = 2026-03-01T08:00:00\n" + (tmp_path / "run.toml").read_text())
    with pytest.raises(bj.InputError, match="counts its times from 2026-03-01T09:15"), watching(tmp_path, "run.toml"):
        pass


@pytest.mark.long
def test_an_edit_of_the_experiment_is_taken_up(tmp_path):
    append(tmp_path / "log.csv", *LINES)
    (path := tmp_path / "run.toml").write_text('[[data]]\nfile = "log.csv"\n')
    with watching(tmp_path, "run.toml") as session:
        step(session)
        session.watcher.look_ahead = lambda: None
        for number, text in enumerate(
            ["[[events]\n", "[[events]]\ntime = 2\nadd = { Z = 1 }\n", "[[events]]\ntime = 2\nadd = { S = 0.1 }\n"]
        ):
            path.write_text(f'[[data]]\nfile = "log.csv"\n{text}')
            os.utime(path, (number, number))
            session.round()
            assert bool(session.watcher.problems) == (number < 2)
    assert_one_pass(tmp_path, path)


def test_silence_and_an_unfinished_line_raise_alarms(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(assessment, "PATIENCE", -1)
    append(path := tmp_path / "log.csv", *LINES[:9], "2.25,0.9")
    old = path.stat().st_mtime - 3 * 15 * 60 - health.SOONEST  # Three times the interval.
    os.utime(path, (old, old))
    with watching(tmp_path, "log.csv") as session:
        step(session)
        assert session.watcher.staleness == "No sensor has given a fresh reading."
        append(path, ",9.1,-1\n")
        step(session)
        assert session.watcher.staleness is None
    told = [
        (own["alarm"], own["subject"], own["state"]) for own in map(json.loads, capsys.readouterr().out.splitlines())
    ]
    assert {("stale", "X", "raised"), ("stale", "X", "cleared"), ("unfinished", "file log.csv", "cleared")} <= set(told)
    assert list(unused(tmp_path).reason) == ["the model cannot take this F"]


@pytest.mark.long
def test_the_command_writes_a_forecast_and_a_page(tmp_path, capsys):
    append(tmp_path / "log.csv", *LINES)
    flags = ["--duration=0.01", "--watch=low=S < 1", "--watch=never=X > 50", "--horizon=5"]
    assert main(plant.words_for(tmp_path, "log.csv", *flags)) == 0
    right, found = assert_one_pass(tmp_path, TABLE), plant.status(tmp_path)
    assert found["final"]["X"]["mean"] == pytest.approx(float(right.mean["X"][-1])) and not found["running"]
    # With no more feed than F, the cells double within 2.6 h and so use up the 6 g/L that are left.
    assert found["watch"]["low"]["probability"] == 1 and 8.2 < found["watch"]["low"]["times"][1] < 9.5
    assert found["watch"]["never"] == {"condition": "X > 50", "probability": 0, "times": [None] * 3, "now": 0}
    assert [own["subject"] for own in map(json.loads, capsys.readouterr().out.splitlines())] == ["low"]
    assert "STALE. The watch has been stopped." in (tmp_path / "out" / "report.html").read_text()


@pytest.mark.slow
def test_the_advice_is_the_plan_for_the_time_left(tmp_path):
    tables = MODEL.declaration()
    tables["reactions"]["growth"]["rate"] += " * where(t < 8, 1, 0.5)"
    model, later = bj.Model(**tables), "[[events]]\ntime = 7\nwithdraw = 0.2\n"
    append(tmp_path / "log.csv", *LINES)
    (tmp_path / "run.toml").write_text(f'[[data]]\nfile = "log.csv"\n{later}')
    (tmp_path / "plan.toml").write_text(
        'until = 10\nconstraints = ["S <= 8"]\ninputs.F = { between = [0, 0.1], count = 2 }'
    )
    with watching(tmp_path, "run.toml", f"--plan={tmp_path / 'plan.toml'}", "--maximise=X * V", model=model) as session:
        plant.until(lambda: session.round() or session.adviser.latest, seconds=200)
        session.round(running=False)
    advice, estimate = plant.status(tmp_path)["advice"], session.watcher.tracker.latest
    assert advice["failure"] is None and [moment for moment, _ in advice["inputs"]["F"]] == [6, 8]
    state = {title: estimate.mean[title][-1] for title in model.states}
    run = bj.Experiment(np.linspace(6, 10, 81), inputs=advice["inputs"], events=[{"time": 7, "withdraw": 0.2}])
    found = bj.simulate(model, experiment=run, origin=(6, state)).mean
    assert found["X"][-1] * found["V"][-1] == pytest.approx(advice["objective"], rel=1e-5)
    assert found["S"].max() == pytest.approx(8, rel=1e-3)


@pytest.mark.parametrize(
    "text, flags, message",
    [
        ('[[data]]\nfile = "log.csv"\ncolumns = { X = "OD" }', [], "unknown column 'OD'"),
        ('[[data]]\nfile = "log.csv"', ["--watch=low=Z < 1"], "'Z'"),
        ('[[data]]\nfile = "log.csv"', ["--maximise=X"], "takes no --maximise"),
        ('[[data]]\nfile = "out/states.csv"', [], "is an input"),
        ('[[data]]\nmqtt = "mqtt://127.0.0.1:1"\ncolumns = { X = "od" }', [], "time zero with its zone"),
        ('[[data]]\nmqtt = "mqtt://me:hunter2@127.0.0.1:1"\ncolumns = { X = "od" }', [], "no user or password"),
        ('[[data]]\nmqtt = "mqtt://127.0.0.1:1"\npassword = "hunter2"', [], "must not stand in this file"),
        ('[[data]]\nmqtt = "mqtt://127.0.0.1:1"\ncolumns = { X = "+/od" }', [], "wildcard"),
        ('[[data]]\nopcua = "http://127.0.0.1:1"', [], "opc.tcp://HOST:4840"),
        ('[[data]]\nopcua = "opc.tcp://127.0.0.1:1"\ncertificate = "a"\ncolumns = { X = "i=1" }', [], "needs all of"),
    ],
)
def test_what_is_wrong_from_the_start_is_refused(tmp_path, capsys, text, flags, message):
    append(tmp_path / "log.csv", *LINES)
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "states.csv").touch()
    (tmp_path / "run.toml").write_text(text)
    assert main(plant.words_for(tmp_path, "run.toml", "--duration=0.01", "--no-report", *flags)) == 2
    assert message in (printed := capsys.readouterr().err) and "hunter2" not in printed


def test_one_folder_takes_one_watch(tmp_path):
    with (
        watching(tmp_path, "log.csv"),
        pytest.raises(bj.InputError, match="another process"),
        watching(tmp_path, "log.csv"),
    ):
        pass


def test_the_demo(tmp_path):
    assert main(["demo", "--live", "--duration=1", "--no-report", f"--out={tmp_path / 'out'}"]) == 0
    assert plant.status(tmp_path)["final_time"] == 10
    assert_one_pass(
        tmp_path,
        tmp_path / "out" / "simulated_plant" / "run.toml",
        model=bj.load_model("yeast_overflow"),
        tolerance=1e-5,
    )
