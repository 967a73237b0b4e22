"""Make an experiment from a data file, an experiment file or a table in memory."""

import contextlib
import os
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bioreactor_jax.errors import InputError, checked_table, located, unknown
from bioreactor_jax.io.tables.assembly import assemble
from bioreactor_jax.io.tables.columns import Data
from bioreactor_jax.io.tables.data_file import read_data
from bioreactor_jax.model.experiment import Experiment
from bioreactor_jax.model.model import Model
from bioreactor_jax.storage import files

if TYPE_CHECKING:
    import pandas

KEYS = ("name", "run", "start", "until", "set", "inputs", "data", "events")

Runs = dict[str | None, Data]


def load_experiment(source: "str | os.PathLike | pandas.DataFrame", model: Model, **options: Any) -> Experiment:
    """An experiment for `model`, with what was left out listed in its `notes`.

    Parameters
    ----------
    source
        A data file (CSV, TSV or a workbook), an experiment file (.toml), a DataFrame, or {column: array}.
        `FILE#RUN` is one run of a file that holds several.
    options
        For a single table, the keys of an experiment file and of its [[data]], such as `time="ts"`, `run="C01"`,
        `columns={"X": "cX"}`, `until=8` or `set={"X.initial": 1.3}`. They replace an experiment file's own.
    """
    return _load(source, model, options, single=True)[0]


def load_experiments(source: "str | os.PathLike | pandas.DataFrame", model: Model, **options: Any) -> list[Experiment]:
    """An experiment for each run or well of a source, named after it. Takes what `load_experiment` takes."""
    return _load(source, model, options, single=False)


def _load(
    source: "str | os.PathLike | pandas.DataFrame", model: Model, options: dict[str, Any], single: bool
) -> list[Experiment]:
    path = None
    if isinstance(source, str | os.PathLike):
        path, run = split_run(Path(source))
        options = options | ({"run": run} if run else {})
    if path is not None and path.suffix.lower() == ".toml":
        with located(path):
            tables = checked_table(files.parse_toml(files.read_description(path)) | options, KEYS)
            sources = [_data_source(path, entry) for entry in _listed(tables, "data")]
            data = [read_data(file, model, settings) for file, settings in sources]
    else:
        tables = {key: options.pop(key) for key in KEYS if key in options and key != "data"}
        data = [read_data(source if path is None else path, model, options)]
    with located(path) if path else contextlib.nullcontext():
        _check_run_names(data)
        runs = _chosen_runs(data, tables.get("run"), model)
        if single and len(runs) > 1:
            raise InputError(
                f"there are {len(runs)} runs: {', '.join(map(str, runs[:12]))}{', ...' * (len(runs) > 12)}. Choose one "
                f"with `run`, or as FILE#{runs[0]}. To read them as replicates of one run, set run_column = false. "
                "`bioreactor fit` and load_experiments() take them all."
            )
        tables |= {"events": _listed(tables, "events"), "set": flattened(checked_table(tables.get("set", {})))}
        several = any(len(by_run) > 1 for by_run in data)
        name = str(tables.get("name", "run" if path is None else path.stem))
        keeps_name = not several or ("name" in tables and len(runs) == 1)
        return [
            assemble(tables | {"name": name if keeps_name else run}, *_parts(run, data, len(runs), model), model)
            for run in runs
        ]


def split_run(path: Path) -> tuple[Path, str]:
    """`wells.csv#C01` is a run of wells.csv, unless a file has that whole name."""
    text = str(path)
    for mark in re.finditer("#", "" if os.path.exists(path) else text):
        if os.path.isfile(text[: mark.start()]):
            return Path(text[: mark.start()]), text[mark.end() :]
    return path, ""


def _check_run_names(data: list[Runs]) -> None:
    """Files with different columns and no run in common most likely call the same runs by different names."""
    labelled = [(by_run, next(iter(by_run.values()))) for by_run in data if by_run and None not in by_run]
    for by_run, first in labelled:
        others = [other for other, part in labelled if part.columns.keys() != first.columns.keys()]
        if others and all(by_run.keys().isdisjoint(other) for other in others):
            raise InputError(
                f"{Path(first.label).name} has runs such as '{next(iter(by_run))}', and shares none with another file, "
                f"which has '{next(iter(others[0]))}'. Name them alike, or set `run_column` for that file."
            )


def _chosen_runs(data: list[Runs], wanted: Any, model: Model) -> list[str | None]:
    """The runs that have readings."""
    measured = [by_run for by_run in data if any(part.columns.keys() & model.sensors for part in by_run.values())]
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


def _parts(run: str | None, data: list[Runs], count: int, model: Model) -> tuple[list[Data], list[str]]:
    """What each file holds of a run. One that names no runs counts for all."""
    parts, notes = [], []
    for by_run in data:
        name = Path(next(iter(by_run.values())).label).name if by_run else "A file"
        if (part := by_run.get(run) or by_run.get(None)) is None:
            notes.append(f"{name} has no rows of the run {run}.")
            continue
        if None in by_run and count > 1 and part.columns.keys() & model.sensors:
            notes.append(f"{name} names no runs, so its readings count once in each of the {count}.")
        parts.append(part)
    return parts, notes


def files_read_by(path: Path) -> list[Path]:
    """The file itself, and the data files that it names."""
    path = split_run(path)[0]
    if path.suffix.lower() != ".toml":
        return [path]
    return [path, *(file for file, _ in data_sources(path))]


def data_sources(path: Path) -> list[tuple[Path, dict[str, Any]]]:
    """Each data file of an experiment file, with its settings."""
    with located(path):
        return [_data_source(path, entry) for entry in _listed(files.parse_toml(files.read_description(path)), "data")]


def _listed(tables: dict[str, Any], key: str) -> list:
    entries = tables.get(key, [])
    if not isinstance(entries, list | tuple | dict):
        raise InputError(f"write each entry of '{key}' under a heading [[{key}]].")
    return [entries] if isinstance(entries, dict) else list(entries)


def _data_source(path: Path, entry: object) -> tuple[Path, dict[str, Any]]:
    options = checked_table(entry)
    if not isinstance(options.get("file"), str):
        raise InputError("each [[data]] needs a `file`.")
    return files.beside(path, options.pop("file")), options


def flattened(table: dict[str, Any], prefix: str = "", *, whole: str | None = None) -> dict[str, Any]:
    """TOML reads an unquoted `X.initial = 1` as a table within a table. One with the key `whole` is a value."""
    flat: dict[str, Any] = {}
    for key, value in table.items():
        nested = isinstance(value, dict) and (whole is None or whole not in value)
        flat |= flattened(value, f"{prefix}{key}.", whole=whole) if nested else {f"{prefix}{key}": value}
    return flat
