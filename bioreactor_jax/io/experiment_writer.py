"""Write an experiment file, with its samples in a table beside it."""

import os
from pathlib import Path

import numpy as np

from bioreactor_jax.io.model_file import toml_value
from bioreactor_jax.io.result_files import csv_text
from bioreactor_jax.model.declaration import VOLUME
from bioreactor_jax.model.experiment import Experiment
from bioreactor_jax.storage import files


def save_experiment(experiment: Experiment, path: str | os.PathLike) -> None:
    """Write a file that `load_experiment` reads back to the same run. Its samples go to NAME_samples.csv beside it."""
    path = Path(path).with_suffix(".toml")
    for name, text in experiment_texts(experiment, path.stem).items():
        files.write_text(path.with_name(name), text)


def experiment_texts(run: Experiment, stem: str) -> dict[str, str]:
    lines, texts = [f"format = {files.FORMAT}", f"name = {toml_value(run.name)}"], {}
    lines += [f"set = {toml_value(run.formulas | run.numbers)}"] * bool(run.formulas or run.numbers)
    lines += ["", "[inputs]"] * bool(run.schedules)
    lines += [
        f"{toml_value(title)} = {toml_value(np.column_stack(schedule).tolist())}"
        for title, schedule in run.schedules.items()
    ]
    if run.samples:
        texts[f"{stem}_samples.csv"] = csv_text({"time": run.times, **run.samples})
        lines += ["", "[[data]]", f"file = {toml_value(next(iter(texts)))}"]
    for event in run.events:
        entries = {**event._asdict(), "withdraw": event.withdraw.get(VOLUME, {})}
        lines += ["", "[[events]]"]
        lines += [
            f"{key} = {toml_value(value)}" for key, value in entries.items() if not isinstance(value, dict) or value
        ]
    return texts | {f"{stem}.toml": "\n".join(lines) + "\n"}
