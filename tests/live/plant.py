"""A simulated fed-batch, and a watch that a test drives round by round."""

import contextlib
import json
import time
from pathlib import Path

import numpy as np
import pandas

import bioreactor_jax as bj
from bioreactor_jax.cli import build_parser, estimators, watch
from bioreactor_jax.cli.options import typed_flags

MODEL = bj.Model(
    name="culture",
    time_unit="h",
    reactor={"volume": 1},
    feeds={"pump": {"rate": "F", "contains": {"S": 100}}, "bolus": {"contains": {"S": 200}}},
    species={"X": {"initial": 0.5, "sd": 0.05, "unit": "g/L"}, "S": {"initial": 10, "sd": 0.3, "unit": "g/L"}},
    parameters={"mu_max": 0.3},
    inputs={"F": 0},
    reactions={"growth": {"equation": "2 S -> X", "rate": "monod(S, mu_max, 1) * X"}},
    noise={"diffusion": {"X": "0.02 * X"}},
    sensors={"X": {"sd": 0.03}, "S": {"sd": 0.2}},
)


def readings(count=24, until=6.0):
    """Near the truth, which is all that a comparison of two estimates needs."""
    times, random = np.arange(1, count + 1) * until / count, np.random.default_rng(0)
    cells = 0.5 * np.exp(0.27 * times)
    columns = {"X": random.normal(cells, 0.03), "S": random.normal(11 - 2 * cells, 0.2)}
    return pandas.DataFrame({"time": times, **columns, "F": 0.0005 * (np.arange(count) // 5 % 3)}).round(6)


def lines_of(table):
    return table.to_csv(index=False).splitlines(keepends=True)


def append(path, *lines):
    with Path(path).open("a") as file:
        file.write("".join(lines))


def words_for(folder, data, *flags, model=MODEL):
    bj.save_model(model, folder / "model.toml")
    return ["watch", str(folder / "model.toml"), str(folder / data), f"--out={folder / 'out'}", *flags]


@contextlib.contextmanager
def watching(folder, data, *flags, model=MODEL):
    words = words_for(folder, data, *(flags or ["--no-report"]), model=model)
    options = build_parser().parse_args(words)
    options.typed = typed_flags(words)
    with watch.opened(options) as session:
        yield session


def step(session):
    """A round without its forecast."""
    session.watcher.take_in()
    session.watcher.assess()
    assert "unexpected" not in str(session.watcher.problems)


def until(condition, session=None, seconds=40):
    end = time.monotonic() + seconds
    while True:
        if session:
            step(session)
        if condition():
            return
        assert time.monotonic() < end, session and (session.watcher.alarms.active, session.watcher.alarms.notices)
        time.sleep(0.05)


def assert_one_pass(folder, source, estimator=None, model=MODEL, tolerance=1e-7):
    """states.csv is what `estimate` gives for the source, and for the table of what was received."""
    found = pandas.read_csv(folder / "out" / "states.csv")
    for own in (source, folder / "out" / "received.toml"):
        with bj.errors.collected_warnings():
            right = bj.estimate(model, bj.load_experiment(own, model), estimator or bj.filters.ukf(), key=0)
        pandas.testing.assert_frame_equal(
            found, right.to_dataframe(), rtol=tolerance, atol=tolerance, check_dtype=False
        )
    return right


def estimator_of(session):
    return estimators.chosen(session.options)


def status(folder):
    return json.loads((folder / "out" / "result.json").read_text())


def unused(folder):
    return pandas.read_csv(folder / "out" / "unused.csv", dtype=str)
