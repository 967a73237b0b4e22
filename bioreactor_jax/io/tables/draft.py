"""Say how a data file reads, without a model, and draft an experiment file for it."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bioreactor_jax.errors import InputError
from bioreactor_jax.io.model_file import toml_value
from bioreactor_jax.io.tables import cells, units
from bioreactor_jax.io.tables.signals import RUN, WELL, Signals, signals_of
from bioreactor_jax.io.tables.table import Table, folded, split_unit
from bioreactor_jax.io.tables.table_file import NoTimeColumn, chosen_table, read_tables
from bioreactor_jax.io.tables.times import TIMELIKE, Times, is_timestamp, read_times
from bioreactor_jax.model.model import Model
from bioreactor_jax.storage import files


@dataclass
class Signal:
    heading: str
    unit: str
    values: np.ndarray  # Those that are not missing.
    below: int = 0
    fault: str = ""


@dataclass
class Inspection:
    options: dict[str, Any]  # That read the file in this way.
    tables: list[Table]
    table: Table
    times: Times
    signals: Signals
    columns: list[Signal]
    runs: list[str]
    notes: list[str]


def inspected(path: Path, options: dict[str, Any]) -> Inspection:
    """Unlike a reader for a model, this guesses the time column and takes the first table, and says so."""
    options, notes = dict(options), []
    try:
        tables = read_tables(path, options)
    except NoTimeColumn as error:
        guess = next(filter(TIMELIKE.search, error.headings), None)
        if "time" in options or guess is None:
            raise
        options["time"] = guess
        tables = read_tables(path, options)
        notes.append(f"No column is called time, so '{guess}' was tried. Name another with --option time=NAME.")
    if len({table.sheet for table in tables}) > 1:
        options["sheet"] = tables[0].sheet
    if sum(table.sheet == tables[0].sheet for table in tables) > 1:
        options.setdefault("block", 1)
    table = chosen_table([other for other in tables if other.sheet == tables[0].sheet], options, lambda _: True)
    times = read_times(table, options)
    signals = signals_of(table, options, times.used, [])
    indices = [i for i, heading in enumerate(signals.headings) if heading and (signals.long or i not in signals.used)]
    runs = [] if signals.runs is None else list(filter(None, dict.fromkeys(signals.runs)))
    columns = [_signal(signals, index, options.get("decimal")) for index in indices]
    for index in set(range(len(table.headings))) - times.used if isinstance(times.values, np.ndarray) else ():
        if ":" in table.cells[0, index] and is_timestamp(table.cells[0, index]):
            notes.append(f"To line this file up with others by the clock, use --option 'time={table.headings[index]}'.")
    return Inspection(options, tables, table, times, signals, columns, runs, [*notes, *table.notes])


def _signal(signals: Signals, index: int, decimal: str | None) -> Signal:
    signal, column = Signal(signals.headings[index], "", np.zeros(0)), None
    try:
        column = signals.column(index)[0]
        signal.unit = column.unit
        values, below = cells.readings(column, decimal)
        signal.values, signal.below = values[~np.isnan(values)], int(below.sum())
    except InputError as error:
        signal.fault = str(error).partition(" Leave")[0]
        if column is not None and not any(map(cells.is_number, column.cells)):
            signal.fault = f"text, such as '{next(filter(None, column.cells))[:40]}'"
    return signal


def experiment_text(found: Inspection, file: str, model: Model | None) -> str:
    """Columns that the model has no name for are commented out."""
    table, signals = found.table, found.signals
    lines = [f"format = {files.FORMAT}"]
    if found.runs:
        lines.append(f"# run = {toml_value(found.runs[0])}  # one run; without it, fit takes all {len(found.runs)}")
    if not isinstance(found.times.values, np.ndarray):
        lines.append(f"start = {found.times.values.min().isoformat()}  # time zero; this is the first timestamp")
    settings = {"file": file, "time": table.headings[table.time]} | found.options
    if signals.run_columns:
        names = [table.headings[index] for index in signals.run_columns]
        settings["run_column"] = names if len(names) > 1 else names[0]
    lines += ["", "[[data]]"]
    lines += [f"{key} = {value if type(value) is int else toml_value(value)}" for key, value in settings.items()]
    lines += ["", "[data.columns]  # sensor or input = column"]
    columns = [column for column in found.columns if len(column.values)]
    wells = [column for column in columns if WELL.fullmatch(column.heading)]
    if len(wells) > 5:
        columns = [
            Signal(RUN, wells[0].unit, wells[0].values),
            *(signal for signal in columns if not WELL.fullmatch(signal.heading)),
        ]
    taken: set[str] = set()
    for column in columns:
        lines.append(_pairing(column, model, taken))
    return "\n".join(lines) + "\n"


def _pairing(column: Signal, model: Model | None, taken: set[str]) -> str:
    stem = "wells" if column.heading == RUN else split_unit(column.heading)[0]
    known = [] if model is None else [*model.sensors, *model.inputs]
    matched = stem if stem in known else next((name for name in known if folded(name) == folded(stem)), None)
    name = matched or re.sub(r"\W+", "_", stem).strip("_") or "column"
    entry: str | dict[str, object] = column.heading
    usable, remark = name not in taken and (model is None or matched is not None), ""
    if model is not None and matched is not None:
        wanted = model.sensor_unit(matched) if matched in model.sensors else model.unit(matched)
        factor = units.conversion(column.unit, wanted) if column.unit and wanted else 1
        if factor not in (1, None):
            usable &= factor == factor
            entry, remark = {"column": entry, "scale": factor}, f"  # from {column.unit} to {wanted}"
    taken.add(name)
    key = name if re.fullmatch(r"[A-Za-z0-9_]+", name) else toml_value(name)
    return f"{'# ' * (not usable)}{key} = {toml_value(entry)}{''.join(filter(str.isprintable, remark))}"
