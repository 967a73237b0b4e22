"""The three yeast fed-batches as experiment files that point at the raw data.

Data: published by Paul Senck with the biomoni package. Only the first day of each run is used.
"""

import datetime
from pathlib import Path

import numpy as np
import pandas

import bioreactor_jax as bj
from experiments.common import data_set, experiment_file

# Time zero, initial biomass and glucose (g/L), when the feed starts, and the end of the first day (h).
RUNS = {
    "F4": (datetime.datetime(2020, 11, 24, 10, 6), 1.34437, 10, 23 / 60, 5.8),
    "F7": (datetime.datetime(2020, 12, 9, 9, 39), 1.82834, 2, 0.3, 8.5),
    "F8": (datetime.datetime(2020, 12, 14, 9, 43), 1.82834, 2, 0.0, 8.65),
}
SOURCES = {
    "offline.csv": {"time": "ts", "columns": {"X": "cX", "S": "cS", "E": "cE"}},
    "CO2.dat": {"time": "Date", "columns": {"CO2": "Concentration"}},
}


def describe(run: str, source: str, folder: Path) -> Path:
    start, biomass, glucose, feed_on, until = RUNS[run]
    return experiment_file(
        folder / f"{run}_{Path(source).stem}.toml",
        name=run,
        start=start,
        until=until,
        set={"X.initial": biomass, "S.initial": glucose},
        inputs={"F": [[0, 0], [feed_on, 0.0069]]},
        data=[{"file": str(data_set("yeast_fedbatch") / run / source), **SOURCES[source]}],
    )


def at_samples(states: Path, run: str, folder: Path) -> tuple[pandas.DataFrame, pandas.DataFrame]:
    """A states.csv interpolated to the times of the off-line samples, and those samples."""
    samples = bj.load_experiment(describe(run, "offline.csv", folder), bj.load_model("yeast_overflow"))
    table = pandas.read_csv(states)
    interpolated = {name: np.interp(samples.times, table["time"], table[name]) for name in table}
    measured = pandas.DataFrame(samples.samples).dropna(how="all")
    return pandas.DataFrame(interpolated).loc[measured.index], measured


def rmse(states: Path, run: str, folder: Path, name: str = "X") -> float:
    estimated, measured = at_samples(states, run, folder)
    return float(((estimated[name] - measured[name]) ** 2).mean() ** 0.5)
