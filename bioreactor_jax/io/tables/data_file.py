"""Read one table of data for a model: for each run in it, the times and the columns of sensors and inputs."""

import os
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from bioreactor_jax.errors import InputError, checked_table, located, unknown
from bioreactor_jax.io.tables import units
from bioreactor_jax.io.tables.columns import WITHDRAWN, ColumnReader, Data
from bioreactor_jax.io.tables.signals import RUN, signals_of
from bioreactor_jax.io.tables.table import Table, matching, split_unit
from bioreactor_jax.io.tables.table_file import chosen_table, read_tables
from bioreactor_jax.io.tables.times import Times, read_times
from bioreactor_jax.model.model import Model

if TYPE_CHECKING:
    import pandas

# The keys of a [[data]] table, with the kinds of value that they take.
OPTIONS: dict[str, Any] = {
    "time": str,
    "date": str,
    "time_unit": str,
    "columns": dict,
    "withdraw": str | dict,
    "run_column": str | list | bool,
    "signal_column": str,
    "value_column": str,
    "sheet": str | int,
    "block": str | int,
    "encoding": str,
    "decimal": str,
    "day_first": bool,
    "missing": list,
}


def model_seconds(model: Model) -> float:
    seconds = units.seconds_in(model.time_unit)
    if seconds is None:
        raise InputError(
            f"to convert these times the model needs a time_unit of s, min, h or d, not '{model.time_unit}'."
        )
    return seconds


def checked_options(options: dict[str, Any]) -> dict[str, Any]:
    for key, value in checked_table(options, OPTIONS).items():
        wrong = not isinstance(value, OPTIONS[key]) or value == "" or (value is True and key != "day_first")
        wrong |= key == "decimal" and value not in (".", ",")
        wrong |= isinstance(value, list) and not all(isinstance(part, str) for part in value)
        if wrong:
            raise InputError(f"{key} cannot be {value!r}{': a list holds quoted text' * isinstance(value, list)}.")
    return options


def read_data(
    source: "str | os.PathLike | pandas.DataFrame", model: Model, options: dict[str, Any]
) -> dict[str | None, Data]:
    """By run, or under None if the table names no runs. `source` is a Path, a DataFrame, or a mapping of columns."""
    label = str(source) if isinstance(source, Path) else "the table"
    with located(label):
        entries = _entries(model, checked_options(options))
        wanted = [entry["column"] for entry in entries.values()]
        tables = read_tables(source, options, wanted)
        table = chosen_table(tables, options, lambda table: _has_any(table, wanted, options))
        if "time" not in options and split_unit(table.headings[table.time])[0] in (*model.sensors, *model.inputs):
            raise InputError(
                f"'{table.headings[table.time]}' is a name in the model, so the time column is missing. "
                "Name it with `time`."
            )
        times = read_times(table, options)
        signals = signals_of(table, options, times.used, wanted)
        notes = [f"{Path(label).name}: {note}" for note in table.notes]
        if len(tables) > 1 and not options.keys() & {"block", "sheet"}:
            place = f"in the sheet '{table.sheet}'" if table.sheet else f"at row {table.header_line}"
            notes.append(f"Of the {len(tables)} tables in {Path(label).name}, only that {place} has the columns.")
        if times.elapsed:
            heading = table.headings[table.time]
            notes.append(f"The column '{heading}' was read as time elapsed since zero, not as the time of day.")
        values = _in_model_time(times, table, model, options)[signals.rows]
        blank = Data(label, values, {}, notes=notes, unit=times.unit)
        runs = ColumnReader(signals, model, options, blank).runs(entries)
        if times.elapsed and "time_unit" not in options:
            _check_not_a_clock(runs, table, model)
        if len(runs) > 1 and signals.run_columns and "run_column" not in options:
            _check_not_phases(runs, table.headings[signals.run_columns[0]])
        return runs


def _check_not_a_clock(runs: dict[str | None, Data], table: Table, model: Model) -> None:
    for seconds in (data.times * model_seconds(model) for data in runs.values()):
        if len(seconds) and seconds.max() < 86400 and (np.diff(seconds) < -43200).any():
            raise InputError(
                f"the column '{table.headings[table.time]}' seems to be a clock that passes midnight. "
                'Add a column `date`, or set time_unit = "h" if it is elapsed time.'
            )


def _check_not_phases(runs: dict[str | None, Data], heading: str) -> None:
    spans = sorted((data.times.min(), data.times.max()) for data in runs.values() if isinstance(data.times, np.ndarray))
    if spans and all(earlier[1] < later[0] for earlier, later in pairwise(spans)):
        raise InputError(
            f"the labels under '{heading}' follow one another in time, so they could be runs or parts of one. "
            f'Set run_column = "{heading}" or run_column = false in an experiment file.'
        )


def _entries(model: Model, options: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """For each name that may be read, its `column` and any `scale` and `offset`."""
    known = list(dict.fromkeys([*model.sensors, *model.inputs]))
    given = options.get("columns", {name: name for name in known})
    for name in given.keys() - known:
        raise unknown("sensor or input", name, known)
    entries = {}
    for name, entry in (given | ({WITHDRAWN: options["withdraw"]} if "withdraw" in options else {})).items():
        entry = checked_table({"column": entry} if isinstance(entry, str) else entry, ("column", "scale", "offset"))
        scaling = [entry.get(key, 1) for key in ("scale", "offset")]
        if not all(
            type(value) is not bool and isinstance(value, int | float) and abs(value) < 1e300 for value in scaling
        ):
            raise InputError(f"the scale and offset of {name} must be numbers, got {entry}.")
        entries[name] = entry | {"column": str(entry.get("column", name))}
    return entries


def _has_any(table: Table, wanted: list[str], options: dict[str, Any]) -> bool:
    names = [*wanted, options.get("signal_column", "signal")]
    return any(RUN in name or set(matching(table.headings, name)) - {table.time} for name in names)


def _in_model_time(times: Times, table: Table, model: Model, options: dict[str, Any]) -> Any:
    unit = times.unit
    if not unit or units.conversion(unit, model.time_unit) == 1:
        return times.values
    size = units.seconds_in(unit)
    if not (model.time_unit or times.elapsed or "time_unit" in options) and (size or not units.is_unit(unit)):
        return times.values
    if size is None:
        raise InputError(
            f"row {table.header_line}, column '{table.headings[table.time]}': unknown unit of time '{unit}'. "
            "Set `time_unit` to s, min, h or d, or name another column with `time`."
        )
    return times.values * size / model_seconds(model)
