"""python -m benchmarks.reading [--rounds N] [--no-filter]

How the time and memory of reading grow from 1e5 to 1e6 rows, and the memory of a filter from a day to a month of
readings a minute. Each peak of memory is that of a process of its own.
"""

import argparse
import multiprocessing
import re
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas

import bioreactor_jax as bj

SIZES = (100_000, 1_000_000)
DAYS = (1, 30)
PARTICLES = 2000
MODEL = bj.Model(
    time_unit="h",
    reactor={"dilution": 0.2},
    species={"X": {"initial": 4.75, "sd": 0.1}, "S": {"initial": 0.5, "feed": 10}},
    reactions={"growth": {"equation": "2 S -> X", "rate": "monod(S, 0.4, 0.5) * X"}},
    noise={"diffusion": {"X": 0.05}},
    sensors={"X": {"sd": 0.1}, "S": {"sd": 0.1}},
)


def _readings(rows: int) -> pandas.DataFrame:
    values = np.random.default_rng(0).normal([4.75, 0.5], 0.1, (rows, 2)).round(4)
    return pandas.DataFrame({"time": np.arange(rows) / 60, "X": values[:, 0], "S": values[:, 1]})


def _plain(table: pandas.DataFrame, path: Path) -> None:
    table.to_csv(path, index=False)


def _stamped(table: pandas.DataFrame, path: Path) -> None:
    moments = pandas.date_range("2021-02-01", periods=len(table), freq="min").strftime("%d.%m.%Y %H:%M:%S")
    table.assign(time=moments).to_csv(path, index=False, sep=";", decimal=",")


def _long(table: pandas.DataFrame, path: Path) -> None:
    rows = np.arange(len(table))
    long = {"well": np.char.mod("W%d", rows % 48), "signal": np.where(rows // 48 % 2, "X", "S")}
    pandas.DataFrame(long | {"time": rows // 96 / 60, "value": table["X"]}).to_csv(path, index=False)


FORMS = {"numbers": _plain, "timestamps, decimal commas": _stamped, "long, 48 wells": _long}


def _read(path: Path) -> float:
    runs = bj.load_experiments(path, MODEL)
    return sum(np.nansum(values) for run in runs for values in run.samples.values())


def _filter(path: Path) -> None:
    bj.configure(cache=False)
    estimator = bj.filters.particle(PARTICLES, dt=1 / 60)
    float(bj.estimate(MODEL, bj.load_experiment(path, MODEL), estimator, key=0).log_likelihood)


def _peak_of(work: Callable[[Path], Any], path: Path) -> float:
    work(path)
    return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def peak(work: Callable[[Path], Any], path: Path) -> float:
    """In MiB, on Linux."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(_peak_of, (work, path))


def _seconds(work: Callable[[Path], Any], path: Path) -> float:
    start = time.perf_counter()
    work(path)
    return time.perf_counter() - start


def compare_sizes(form: str, folder: Path, rounds: int) -> None:
    paths = [folder / f"{rows}.csv" for rows in (100, *SIZES)]
    for path in paths:
        FORMS[form](table := _readings(int(path.stem)), path)
        if not np.isclose(_read(path), table[["X"] if FORMS[form] is _long else ["X", "S"]].sum(axis=None)):
            raise SystemExit(f"{form}: {path.stem} rows were misread.")
    seconds = np.array([[_seconds(_read, path) for path in paths[1:]] for _ in range(rounds)])
    idle, *peaks = (peak(_read, path) for path in paths)
    print(f"\n{form}")
    for rows, own, memory in zip(SIZES, np.median(seconds, axis=0), peaks, strict=True):
        print(f"  {rows:9,} rows {own:6.2f} s {memory - idle:6.0f} MiB more than for 100 rows")
    ratios = seconds[:, 1] / seconds[:, 0]
    print(f"  ten times the rows take {np.median(ratios):.1f} times as long ({ratios.min():.1f} to {ratios.max():.1f})")


def compare_lengths(folder: Path) -> None:
    print(f"\n{PARTICLES:,} particles, a reading a minute")
    for days in DAYS:
        _plain(_readings(days * 1440), folder / "run.csv")
        print(f"  {days:2} day(s) {peak(_filter, folder / 'run.csv'):6.0f} MiB at the peak")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Time and memory of reading long files.")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--no-filter", action="store_true")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        for name in FORMS:
            compare_sizes(name, Path(scratch), options.rounds)
        if not options.no_filter:
            compare_lengths(Path(scratch))
