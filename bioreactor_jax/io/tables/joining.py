"""Join the tables of several files by run."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bioreactor_jax.errors import InputError, unknown
from bioreactor_jax.io.tables.data import Data, Runs
from bioreactor_jax.io.tables.data_file import read_data
from bioreactor_jax.io.tables.plate import well_name
from bioreactor_jax.model.model import Model


def read_together(sources: list[tuple[Path, dict[str, Any]]], model: Model) -> list[Runs]:
    """Read several data files. One that seems to name no runs is searched for the run names of the others."""
    read = [read_data(file, model, settings) for file, settings in sources]
    known = {run for layers in read for by_run in layers for run in by_run if run is not None}
    for number, (file, settings) in enumerate(sources):
        shared = read[number][0].get(None) if read[number] else None
        if known and shared and shared.unused and "run_column" not in settings:
            read[number] = read_data(file, model, settings, known)
    data = with_one_spelling([by_run for layers in read for by_run in layers])
    return _with_own_starts(data)


def with_one_spelling(data: list[Runs]) -> list[Runs]:
    """Give each well one spelling across files, such as A1 for A01. Do nothing if one file has both spellings."""
    spellings: dict[str | None, str | None] = {}
    for run in (run for by_run in data for run in by_run):
        spellings.setdefault(run and well_name(run), run)
    renamed = [{spellings[run and well_name(run)]: part for run, part in by_run.items()} for by_run in data]
    return renamed if list(map(len, renamed)) == list(map(len, data)) else data


def _with_own_starts(data: list[Runs]) -> list[Runs]:
    """If one run ends before another begins, keep a log that they share from setting their time zero."""
    spans: dict[str, list] = {}
    for run, part in (pair for by_run in data for pair in by_run.items()):
        if run is not None and not isinstance(part.times, np.ndarray) and len(part.times):
            spans.setdefault(run, []).extend([part.times.min().value, part.times.max().value])
    if not spans or max(map(min, spans.values())) <= min(map(max, spans.values())):
        return data
    return [{run: replace(part, sets_zero=run is not None) for run, part in by_run.items()} for by_run in data]


def check_run_names(data: list[Runs]) -> None:
    """Refuse files with different columns and no run in common. They most likely name the same runs differently."""
    labelled = [(by_run, next(iter(by_run.values()))) for by_run in data if by_run and None not in by_run]

    def read(part: Data) -> set[tuple[str, str]]:
        return {(entry.role, entry.name) for entry in part.columns}

    for by_run, first in labelled:
        others = [other for other, part in labelled if part.label != first.label and read(part) != read(first)]
        if others and all(by_run.keys().isdisjoint(other) for other in others):
            raise InputError(
                f"{Path(first.label).name} has runs such as '{next(iter(by_run))}', and shares none with another file, "
                f"which has '{next(iter(others[0]))}'. Name them alike, or set `run_column` for that file."
            )


def chosen_runs(data: list[Runs], wanted: Any) -> list[str | None]:
    """Return the names of the `wanted` runs. By default these are all the runs that have readings."""
    measured = [by_run for by_run in data if any(part.readings for part in by_run.values())]
    found = list(dict.fromkeys(run for by_run in measured or data for run in by_run if run is not None))
    found = found or list(dict.fromkeys(run for by_run in data for run in by_run if run is not None))
    if wanted is None:
        return list(found) or [None]
    chosen = [str(run) for run in (wanted if isinstance(wanted, list | tuple) else [wanted])]
    for run in chosen or [""]:
        if not found:
            raise InputError(f"no column names the runs, so there is no run '{run}'. Name it with `run_column`.")
        if run not in found:
            raise unknown("run", run, found)
    return list(dict.fromkeys(chosen))


def parts_of(run: str | None, data: list[Runs], count: int) -> tuple[list[Data], list[str]]:
    """Return the data of a run from each file, and notes. A file that names no runs applies to all of them."""
    parts, notes = [], []
    for by_run in data:
        name = Path(next(iter(by_run.values())).label).name if by_run else "A file"
        if (part := by_run.get(run) or by_run.get(None)) is None:
            others = (other[run] for other in data if run in other)
            notes += [f"{name} has no rows of the run {run}."] * all(other.file != name for other in others)
            continue
        if None in by_run and count > 1 and part.readings:
            notes.append(f"{name} names no runs, so its readings count once in each of the {count}.")
        parts.append(part)
    return parts, notes
