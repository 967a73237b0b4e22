"""Read one table of data for a model: its times, and its columns of sensors and inputs."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from bioreactor_jax.errors import InputError, checked_table, located, unknown
from bioreactor_jax.io import cells, units
from bioreactor_jax.io.table import Table, from_frame, read_table, split_unit
from bioreactor_jax.model.model import Model

# The keys of a [[data]] table, with the kinds of value that they take.
OPTIONS: dict[str, Any] = {
    "time": str,
    "date": str,
    "time_unit": str,
    "columns": dict,
    "sheet": str,
    "encoding": str,
    "decimal": str,
    "day_first": bool,
}


@dataclass
class Data:
    label: str
    times: Any  # Numbers in the model's unit, or a pandas.DatetimeIndex.
    columns: dict[str, np.ndarray]
    unused: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    unit: str = ""  # Of the times, as the file gives it.
    limits: dict[str, float] = field(default_factory=dict)


def model_seconds(model: Model) -> float:
    seconds = units.seconds_in(model.time_unit)
    if seconds is None:
        raise InputError(
            f"to convert these times the model needs a time_unit of s, min, h or d, not '{model.time_unit}'."
        )
    return seconds


def read_data(source: Any, model: Model, options: dict[str, Any]) -> Data:
    """`source` is a Path, a DataFrame, or a mapping of columns."""
    label = str(source) if isinstance(source, Path) else "the table"
    with located(label):
        for key, value in checked_table(options, OPTIONS).items():
            if not isinstance(value, OPTIONS[key]) or (key == "decimal" and value not in (".", ",")):
                raise InputError(f"{key} cannot be {value!r}.")
        names = [options["time"]] if "time" in options else ["time", "t"]
        if isinstance(source, Path):
            table = read_table(source, names, options.get("sheet"), options.get("encoding"))
        else:
            table = from_frame(source, names)
        if not table.rows:
            raise InputError("there are no rows of data below the header.")
        time = next(index for name in names if (index := table.find(name)) is not None)
        if "time" not in options and split_unit(table.headings[time])[0] in (*model.sensors, *model.inputs):
            raise InputError(
                f"'{table.headings[time]}' is a name in the model, so the time column is missing. Name it with `time`."
            )
        date = table.require(options["date"]) if "date" in options else table.find("date")
        data = Data(label, None, {}, unit=options.get("time_unit", table.units[time]))
        data.times, used = _times(table, time, date, model, options, data)
        for name, (index, scaling) in _chosen_columns(table, time, model, options.get("columns")).items():
            used.add(index)
            data.columns[name] = _values(table, index, scaling, name, model, options, data.notes)
            if (below := cells.below_detection(table, index)).any():
                data.limits[name] = _detection_limit(table, index, data.columns[name], below)
        data.unused = [heading for index, heading in enumerate(table.headings) if heading and index not in used]
        _check_row_lengths(table)
        return _without_untimed_rows(table, time, data)


def _times(
    table: Table, index: int, date: int | None, model: Model, options: dict[str, Any], data: Data
) -> tuple[Any, set[int]]:
    """The times, and the columns that they came from."""
    text, heading = table.column(index), table.headings[index]
    kind = cells.time_kind(text)
    if kind != "number" and date not in (None, index) and re.match(r"\d?\d:", next(filter(None, text), "")):
        days = table.column(date)
        joined = ["" if cells.is_missing(clock) else f"{day} {clock}" for day, clock in zip(days, text, strict=True)]
        return cells.timestamps(table, index, joined, options.get("day_first")), {index, date}
    if kind == "timestamp":
        return cells.timestamps(table, index, text, options.get("day_first")), {index}
    if kind == "elapsed":
        seconds = cells.elapsed_seconds(table, index)
        if np.nanmax(seconds) < 86400 and (np.diff(seconds) < -43200).any():
            raise InputError(f"the column '{heading}' seems to be a clock that passes midnight. Add a column `date`.")
        data.notes.append(f"The column '{heading}' was read as time elapsed since zero, not as the time of day.")
        return seconds / model_seconds(model), {index}
    values, unit = cells.numbers(table, index, options.get("decimal")), data.unit
    if not unit or units.conversion(unit, model.time_unit) == 1 or not (model.time_unit or "time_unit" in options):
        return values, {index}
    if (size := units.seconds_in(unit)) is None:
        raise InputError(f"column '{heading}': unknown unit of time '{unit}'. Set `time_unit` to s, min, h or d.")
    return values * size / model_seconds(model), {index}


def _chosen_columns(table: Table, time: int, model: Model, mapping: dict | None) -> dict[str, tuple[int, dict]]:
    known = list(dict.fromkeys([*model.sensors, *model.inputs]))
    if mapping is not None:
        chosen = {}
        for name, entry in mapping.items():
            if name not in known:
                raise unknown("sensor or input", name, known)
            entry = checked_table({"column": entry} if isinstance(entry, str) else entry, ("column", "scale", "offset"))
            chosen[name] = (table.require(str(entry.pop("column", name))), entry)
        return chosen
    claims: dict[int, list[str]] = {}
    for name in known:
        if (index := table.find(name)) is not None and index != time:
            claims.setdefault(index, []).append(name)
    if not claims:
        raise InputError(
            f"no column is named after a sensor or an input. The model has {', '.join(known) or 'none'}; "
            f"the table has {', '.join(filter(None, table.headings))}. "
            "Rename them, or pair them with `columns` in an experiment file."
        )
    return {_claimant(table.headings[index], names): (index, {}) for index, names in claims.items()}


def _claimant(heading: str, names: list[str]) -> str:
    exact = [name for name in names if heading.startswith(name)] if len(names) > 1 else names
    if len(exact) != 1:
        raise InputError(f"the column '{heading}' could be {' or '.join(names)}. Spell it as the model does.")
    return exact[0]


def _values(
    table: Table, index: int, scaling: dict, name: str, model: Model, options: dict[str, Any], notes: list[str]
) -> np.ndarray:
    if not all(isinstance(value, int | float) and np.isfinite(value) for value in scaling.values()):
        raise InputError(f"the scale and offset of {name} must be numbers, got {scaling}.")
    found, wanted = table.units[index], model.sensor_unit(name) if name in model.sensors else model.unit(name)
    factor = units.conversion(found, wanted) if found and wanted and "scale" not in scaling else 1
    if factor != 1:
        message = f"the column '{table.headings[index]}' is in {found}, but the model has {name} in {wanted}"
        if factor is not None:
            scale = "..." if np.isnan(factor) else f"{factor:.12g}"
            setting = f'columns = {{ {name} = {{ column = "{table.headings[index]}", scale = {scale} }} }}'
            raise InputError(f"{message}. Convert it in an experiment file: {setting}")
        notes.append(f"{message[0].upper()}{message[1:]}; its numbers were taken as they are.")
    return cells.numbers(table, index, options.get("decimal"), name in model.sensors) * scaling.get(
        "scale", 1
    ) + scaling.get("offset", 0)


def _detection_limit(table: Table, index: int, values: np.ndarray, below: np.ndarray) -> float:
    limit = values[below][0]
    if (odd := np.where(below, values != limit, values < limit)).any():
        raise InputError(
            f"{table.place(int(odd.argmax()), index)}: this does not agree with the column's detection limit, "
            f"{limit:g}. A sensor has one limit: declare a second sensor for the other method."
        )
    return float(limit)


def _check_row_lengths(table: Table) -> None:
    """Where commas part the cells, surplus digits in a row are the sign of an unquoted decimal comma."""
    width = len(table.headings)
    for line, row in zip(table.lines, table.rows, strict=True) if table.delimiter == "," else ():
        if any(cell.strip().isdigit() for cell in row[width:]):
            raise InputError(
                f"row {line} has {len(row)} cells under {width} headings. Name every column; and if the numbers "
                "have decimal commas, quote them or save the file with semicolons."
            )


def _without_untimed_rows(table: Table, time: int, data: Data) -> Data:
    untimed = np.isnan(data.times) if isinstance(data.times, np.ndarray) else data.times.isna()
    for values in data.columns.values():
        if (lost := untimed & ~np.isnan(values)).any():
            raise InputError(f"{table.place(int(lost.argmax()), time)}: the row has readings but no time.")
    data.times, data.columns = data.times[~untimed], {name: y[~untimed] for name, y in data.columns.items()}
    return data
