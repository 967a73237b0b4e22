"""Play a simulated yeast fed-batch quickly into two files that grow, and watch them."""

import argparse
import sys
import threading
import time
from pathlib import Path

import jax
import numpy as np

from bioreactor_jax.cli import options as shared
from bioreactor_jax.cli import watch
from bioreactor_jax.errors import InputError
from bioreactor_jax.io.result_files import csv_text
from bioreactor_jax.live.watcher import JOURNAL, REPLAY, UNUSED
from bioreactor_jax.model.experiment import Experiment
from bioreactor_jax.simulation.ensemble import simulate
from bioreactor_jax.simulation.measurement import measure
from bioreactor_jax.storage import files
from bioreactor_jax.storage.lock import locked

HOURS, SECONDS = 10, 90.0
LAB_DELAY = 0.75  # Hours.
NAME = "Simulated demo"
EXPERIMENT = f"""format = 1
name = "{NAME}"

[[data]]
file = "online.csv"
columns = {{ CO2 = "CO2", F = "F" }}

[[data]]
file = "lab.csv"
columns = {{ X = "X", S = "S", E = "E" }}
stale_after = 60
"""
PLAN = f"""format = 1
until = {HOURS + 2}
final_constraints = ["V <= 0.65", "E <= 0.5"]

[inputs]
F = {{ between = [0, 0.03], count = 4 }}
"""


def _lines(options: argparse.Namespace) -> list[tuple[float, str, str]]:
    """Return each line of data as (hour it appears, file, text). Off-gas comes every minute, and samples hourly."""
    plant = shared.chosen_model(argparse.Namespace(model="yeast_overflow", set=options.set))
    times, keys = np.arange(60 * HOURS + 1) / 60, jax.random.split(jax.random.key(options.seed))
    feed = np.round(0.005 * np.exp(0.15 * np.floor(times)), 5)
    run = Experiment(times, inputs={"F": np.c_[times, feed]})
    read = measure(
        simulate(plant, experiment=run, method="sde", paths=1, key=keys[0], quantiles=()), key=keys[1]
    ).samples
    tables = {
        "online.csv": (0, {"time": times, "CO2": np.round(read["CO2"], 3), "F": feed}),
        "lab.csv": (LAB_DELAY, {"time": times[::60], **{name: np.round(read[name][::60], 2) for name in "XSE"}}),
    }
    lines: list[tuple[float, str, str]] = []
    for name, (delay, columns) in tables.items():
        moments = np.append(-1, columns["time"] + delay)
        lines += zip(moments, [name] * len(moments), csv_text(columns).splitlines(keepends=True), strict=True)
    return sorted((line for line in lines if line[0] <= HOURS), key=lambda line: line[0])


def _play(lines: list[tuple[float, str, str]], folder: Path, seconds: float, stop: threading.Event) -> None:
    start = time.monotonic()
    for hour, name, line in lines:
        if stop.wait(max(start + seconds * hour / HOURS - time.monotonic(), 0)):
            return
        with (folder / name).open("a") as file:
            file.write(line)


def run(options: argparse.Namespace) -> None:
    folder, seconds = options.out or Path("results", "live"), options.duration or SECONDS
    with locked(folder):
        if (folder / JOURNAL).exists() and NAME not in files.read_description(folder / REPLAY):
            raise InputError(f"{folder} holds what a watch has received. Choose another folder with --out.")
        for name in (JOURNAL, UNUSED):
            (folder / name).unlink(missing_ok=True)
    plant = folder / "simulated_plant"
    for name, text in {"run.toml": EXPERIMENT, "plan.toml": PLAN, "online.csv": "", "lab.csv": ""}.items():
        files.write_text(plant / name, text)
    words = ["yeast_overflow", str(plant / "run.toml"), "--watch=ethanol=E > 2", "--watch=starving=S < 0.03"]
    words += [f"--plan={plant / 'plan.toml'}", "--maximise=X * V", "--advise-every=15", "--horizon=3", "--refresh=2"]
    words += ["--show=X,S,E,V,mu,CO2_lagged"]
    words += [f"--out={folder}", f"--duration={1.05 * seconds}", *["--no-report"] * options.no_report]
    watch.add_arguments(parser := argparse.ArgumentParser())
    own = parser.parse_args(words, argparse.Namespace(command="watch", typed=shared.typed_flags(words)))
    print(f"Playing {HOURS} simulated hours of a yeast fed-batch in {seconds:g} s.", file=sys.stderr, flush=True)
    stop = threading.Event()
    player = threading.Thread(target=_play, args=(_lines(options), plant, seconds, stop))
    player.start()
    try:
        watch.run(own)
    finally:
        stop.set()
        player.join()
