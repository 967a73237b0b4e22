"""Make an experiment from a data file, an experiment file or a table in memory."""

import contextlib
import os
import re
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bioreactor_jax.errors import InputError, checked_table, located
from bioreactor_jax.io.tables import blanks, joining, plate
from bioreactor_jax.io.tables.assembly import assemble
from bioreactor_jax.io.tables.data import Runs
from bioreactor_jax.io.tables.data_file import read_data
from bioreactor_jax.model.experiment import Experiment
from bioreactor_jax.model.model import Model
from bioreactor_jax.storage import files

if TYPE_CHECKING:
    import pandas

KEYS = ("name", "run", "start", "until", "set", "inputs", "data", "events", "labels", "plate", "times")
LINKS = {"opcua", "mqtt"}  # In a [[data]] table, either key replaces `file`.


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
        path, named = split_run(Path(source))
        options = options | ({"run": named} if named else {})
    if path is not None and path.suffix.lower() == ".toml":
        with located(path):
            tables = checked_table(files.parse_toml(files.read_description(path)) | options, KEYS)
            sources = [data_source(path, entry) for entry in listed(tables, "data")]
            data = joining.read_together(sources, model)
    else:
        tables = {key: options.pop(key) for key in KEYS if key in options and key != "data"}
        tables["set"] = flattened(checked_table(tables.get("set", {})), whole="column")
        columns = {name: tables["set"].pop(name) for name, own in list(tables["set"].items()) if isinstance(own, dict)}
        data = read_data(source if path is None else path, model, options | ({"set": columns} if columns else {}))
    with located(path) if path else contextlib.nullcontext():
        joining.check_run_names(data)
        runs, wells = joining.chosen_runs(data, tables.get("run")), {}
        if "plate" in tables:
            with located("[plate]"):
                described = path if path and path.suffix.lower() == ".toml" else Path("experiment.toml")
                layout, data = _on_plate(*data_source(described, tables["plate"]), data, model)
            runs = [run for run in runs if "run" in tables or plate.well_name(str(run)) not in layout.blank_wells]
            wells = layout.labels
        if single and len(runs) > 1:
            raise InputError(
                f"there are {len(runs)} runs: {', '.join(map(str, runs[:12]))}{', ...' * (len(runs) > 12)}. Choose one "
                f"with `run`, or as FILE#{runs[0]}. To read them as replicates of one run, set run_column = false. "
                "`bioreactor fit` and load_experiments() take them all."
            )
        tables |= {"events": listed(tables, "events"), "set": flattened(checked_table(tables.get("set", {})))}
        several = any(len(by_run) > 1 for by_run in data)
        name = str(tables.get("name", "run" if path is None else path.stem))
        keeps_name = not several or ("name" in tables and len(runs) == 1)

        experiments = []
        for run in runs:
            labels = checked_table(tables.get("labels", {})) | wells.get(plate.well_name(str(run)), {})
            own = tables | {"name": name if keeps_name else run, "labels": labels}
            experiments.append(assemble(own, *joining.parts_of(run, data, len(runs)), model))
        return experiments


def _on_plate(file: Path, options: dict[str, Any], data: list[Runs], model: Model) -> tuple[plate.Plate, list[Runs]]:
    """Return the plate map, and the data with blanks subtracted and the map's settings added."""
    wells = plate.read_plate(file, checked_table(options, plate.KEYS))
    if wells.labels.keys().isdisjoint(plate.well_name(str(run)) for by_run in data for run in by_run):
        example = next(iter(wells.labels), "")
        raise InputError(f"{file.name} has wells such as '{example}', and the data have none of them.")
    data = blanks.less_blanks(data, wells, options.get("sensors", model.sensors), model)
    if "set" not in options:
        return wells, data
    if wells.run_column is None:
        raise InputError("`set` needs a map with a row for each well.")
    settings = {key: options[key] for key in (*plate.READING_KEYS, "set") if key in options}
    layers = read_data(file, model, settings | {"time": False, "columns": {}, "run_column": wells.run_column})
    of_map = [{run: replace(part, unused=[]) for run, part in layer.items()} for layer in layers]
    return wells, joining.with_one_spelling([*data, *of_map])


def split_run(path: Path) -> tuple[Path, str]:
    """Split `wells.csv#C01` into the file and the run, unless a file has that whole name."""
    text = str(path)
    for mark in re.finditer("#", "" if os.path.exists(path) else text):
        if os.path.isfile(text[: mark.start()]):
            return Path(text[: mark.start()]), text[mark.end() :]
    return path, ""


def files_read_by(path: Path) -> list[Path]:
    """Return the path itself and, for an experiment file, the data files and plate map that it names."""
    path = split_run(path)[0]
    if path.suffix.lower() != ".toml":
        return [path]
    return [path, *(file for key in ("data", "plate") for file, _ in data_sources(path, key))]


def data_sources(path: Path, key: str = "data") -> list[tuple[Path, dict[str, Any]]]:
    """Return each data file of an experiment file, with its options."""
    with located(path):
        return [data_source(path, entry) for entry in listed(files.parse_toml(files.read_description(path)), key)]


def listed(tables: dict[str, Any], key: str) -> list:
    entries = tables.get(key, [])
    if not isinstance(entries, list | tuple | dict):
        raise InputError(f"write each entry of '{key}' under a heading [[{key}]].")
    return [entries] if isinstance(entries, dict) else list(entries)


def data_source(path: Path, entry: object) -> tuple[Path, dict[str, Any]]:
    options = checked_table(entry)
    if options.keys() & LINKS:
        raise InputError(
            "only `bioreactor watch` reads from a device. For what it has received, use its received.toml."
        )
    if not isinstance(options.get("file"), str):
        raise InputError("each [[data]], and a [plate], needs a `file`.")
    options.pop("stale_after", None)  # Only `watch` uses it.
    for key in options.keys() & {"set", "per_sample"}:
        options[key] = flattened(checked_table(options[key]), whole="column")
    return files.beside(path, options.pop("file")), options


def flattened(table: dict[str, Any], prefix: str = "", *, whole: str | None = None) -> dict[str, Any]:
    """Flatten nested tables to dotted keys, because TOML reads an unquoted `X.initial = 1` as a nested table.

    A table that has the key named by `whole` is kept as one value.
    """
    flat: dict[str, Any] = {}
    for key, value in table.items():
        nested = isinstance(value, dict) and (whole is None or whole not in value)
        flat |= flattened(value, f"{prefix}{key}.", whole=whole) if nested else {f"{prefix}{key}": value}
    return flat
