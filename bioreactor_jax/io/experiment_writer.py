"""Write an experiment file, with its samples in a table beside it."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from bioreactor_jax.io.model_file import toml_value
from bioreactor_jax.io.result_files import csv_text
from bioreactor_jax.model.declaration import VOLUME
from bioreactor_jax.model.experiment import FEED, Event, Experiment
from bioreactor_jax.model.schedules import Ramp
from bioreactor_jax.storage import files

_AFTER = "after the events"


def save_experiment(experiment: Experiment, path: str | os.PathLike) -> None:
    """Write a file that `load_experiment` reads back to the same run. Its samples go to NAME_samples.csv beside it."""
    path = Path(path).with_suffix(".toml")
    for name, text in experiment_texts(experiment, path.stem).items():
        files.write_text(path.with_name(name), text)


def experiment_texts(run: Experiment, stem: str) -> dict[str, str]:
    lines, texts = [f"format = {files.FORMAT}", f"name = {toml_value(run.name)}"], {}
    lines += [f"set = {toml_value(run.formulas | run.numbers)}"] * bool(run.formulas or run.numbers)
    lines += [f"labels = {toml_value(run.labels)}"] * bool(run.labels)
    lines += [f"times = {toml_value(np.asarray(run.times).tolist())}"] * bool(len(run.times) and not run.samples)
    lines += ["", "[inputs]"] * bool(run.schedules)
    for title, schedule in run.schedules.items():
        rows = np.column_stack(schedule).tolist()
        entry = {"values": rows, "between": "linear"} if isinstance(schedule, Ramp) else rows
        lines.append(f"{toml_value(title)} = {toml_value(entry)}")
    if run.samples:
        columns, marked = {"time": run.times, **run.samples, **run.per_sample}, np.any(run.after)
        texts[f"{stem}_samples.csv"] = csv_text(columns | ({_AFTER: np.asarray(run.after, int)} if marked else {}))
        lines += ["", "[[data]]", f"file = {toml_value(next(iter(texts)))}"]
        lines += ["sort = true"] * bool((np.diff(run.times) < 0).any())
        lines += [f"after = {toml_value({_AFTER: 1})}"] * bool(marked)
        if run.per_sample:
            lines.append(f"columns = {toml_value({title: title for title in run.samples})}")
            lines.append(f"per_sample = {toml_value({title: title for title in run.per_sample})}")
    for event in run.events:
        lines += ["", "[[events]]", *(f"{key} = {toml_value(value)}" for key, value in event_table(event).items())]
    return texts | {f"{stem}.toml": "\n".join(lines) + "\n"}


def event_table(event: Event) -> dict[str, Any]:
    """Return an event as the table that an experiment file has for it."""
    dose = dict(event.dose)
    if feed := next((key for key, share in dose.items() if key.startswith(FEED) and share == 1), None):
        del dose[feed]
        dose["feed"] = feed.removeprefix(FEED)
    entries = {**event._asdict(), "withdraw": event.withdraw.get(VOLUME, {}), "dose": dose}
    return {key: value for key, value in entries.items() if not isinstance(value, dict) or value}
