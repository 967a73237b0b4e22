"""Work out how a data file would be read, without a model."""

import contextlib
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from bioreactor_jax.errors import InputError
from bioreactor_jax.io.tables import cells, order
from bioreactor_jax.io.tables.data import Data, Runs
from bioreactor_jax.io.tables.data_file import check_time_unit, with_known_options
from bioreactor_jax.io.tables.plate import read_plate
from bioreactor_jax.io.tables.selection import kind_of, rows_where
from bioreactor_jax.io.tables.signals import Signals, signals_of
from bioreactor_jax.io.tables.table import WELL, Table, folded, matching
from bioreactor_jax.io.tables.table_file import NoTimeColumn, block_name, chosen_table, read_tables
from bioreactor_jax.io.tables.times import TIMELIKE, Times, is_timestamp, read_times, time_columns

_CHANNEL = re.compile(r"channel|filter|kanal|wavelength|kind|type|stage")
_MOST_LISTED = 8


@dataclass
class Signal:
    heading: str
    unit: str
    values: np.ndarray  # Without the missing values.
    index: int = 0
    other: str = ""  # A second heading, above or below.
    repeated: bool = False  # Whether its heading is empty or shared with another column.
    name: str = ""  # What to call it, if not by its heading.
    below: int = 0
    above: int = 0
    fault: str = ""


@dataclass
class Inspection:
    options: dict[str, Any]  # The options that read the file in this way.
    choices: dict[str, str]  # The other values that such an option could take.
    tables: list[Table]
    table: Table
    times: Times
    signals: Signals
    columns: list[Signal]
    runs: list[str]
    notes: list[str]
    plate: tuple[str, dict[str, str]] | None  # The sheet with a plate map, and the label that seems to mark blanks.


def inspected(path: Path, options: dict[str, Any], steady: bool = False) -> Inspection:
    """Inspect a data file. Unlike loading, this guesses the time column, table and channel, and notes its guesses."""
    options, choices, notes = dict(options), {}, list[str]()
    tables = _tables(path, options, notes, steady)
    most = max(table.cells.size for table in tables)
    main = next(table for table in tables if 2 * table.cells.size >= most)
    if len({table.sheet for table in tables}) > 1:
        options["sheet"] = main.sheet
    blocks = [table for table in tables if table.sheet == main.sheet]
    if len(blocks) > 1:
        options.setdefault("block", block_name(blocks, main))
    table = chosen_table(blocks, options, lambda _: True)
    if len(blocks) > 1:
        options["block"], choices["block"] = (
            block_name(blocks, table),
            "one of " + _listed([block_name(blocks, own) for own in blocks]),
        )
    options, known = with_known_options(table, options)
    table, times, signals = _read(table, options)
    if not times.unit and (unit := order.unit_by_timestamps(times)) and times.pace:
        options["time_unit"] = times.unit = unit
        notes.append(f"The timestamps under '{times.pace[0]}' show that the time is in {unit}.")
    if parallel := options.get("run_column") is not False and signals.parallel(times.values[signals.rows], set()):
        heading, labels = table.headings[parallel[0]], parallel[1]
        notes.append(f"The rows with {_listed(labels)} under '{heading}' cover the same times.")
        if signals.run_columns or _CHANNEL.search(folded(heading)):
            options["where"], choices["where"] = (
                options.get("where", {}) | {heading: labels[0]},
                "one of " + _listed(labels),
            )
            notes[-1] += f" Only those with {labels[0]} are read; choose with `where`."
        else:
            options["run_column"] = heading
            notes[-1] += " They are read as runs; to pool them, set run_column = false."
        table, times, signals = _read(table, options)
    if signals.runs is not None and (nameless := signals.runs == "").any():
        kind = kind_of(signals, nameless)
        fate = f"have {kind}, and are left out" if kind else "must hold no readings: fill them in, or use `where`"
        notes.append(f"{nameless.sum()} row(s) name no run. They {fate}.")
        if kind and not signals.long:
            table, times, signals = _read(
                table.only(~nameless), {key: own for key, own in options.items() if key != "where"}
            )
    runs = [] if signals.runs is None else list(filter(None, dict.fromkeys(signals.runs)))
    labelled = (
        index
        for index, heading in enumerate(signals.headings)
        if heading or (not signals.long and any(row[index] for row in table.labels))
    )
    columns = [
        _signal(signals, index, options.get("decimal"))
        for index in labelled
        if signals.long or index not in signals.used
    ]
    notes += _about_times(path, times, signals, runs, options)
    on_plate = len(runs) > 1 or sum(bool(WELL.fullmatch(column.heading)) for column in columns) > 5
    plate = _plate_map(path, table.sheet) if table.sheet and on_plate else None
    return Inspection(
        options, choices, tables, table, times, signals, columns, runs, [*known, *notes, *table.notes], plate
    )


def _tables(path: Path, options: dict[str, Any], notes: list[str], steady: bool) -> list[Table]:
    try:
        return read_tables(path, options)
    except NoTimeColumn as error:
        guess = next(filter(TIMELIKE.search, error.headings), None)
        if "time" in options or (guess is None and not steady):
            raise
        options["time"] = guess or False
        tried = f"'{guess}' was tried" if guess else "the rows were read as steady states"
        notes.append(f"No column is called time, so {tried}. Name another with --option time=NAME.")
        return read_tables(path, options)


def _read(table: Table, options: dict[str, Any]) -> tuple[Table, Times, Signals]:
    table = table.only(rows_where(table, options["where"])) if "where" in options else table
    clocks, times = time_columns(table, options), read_times(table, options)
    check_time_unit(times, table)
    signals = signals_of(table, options, times.used | clocks.keys(), [])
    signals.used |= set(map(table.require, options.get("where", ())))
    return table, replace(times, used=times.used | clocks.keys()), signals


def _listed(labels: list[str]) -> str:
    return ", ".join(labels[:_MOST_LISTED]) + ", ..." * (len(labels) > _MOST_LISTED)


def _about_times(path: Path, times: Times, signals: Signals, runs: list[str], options: dict[str, Any]) -> list[str]:
    """Return notes on the times, and check the times of each run as loading does."""
    import pandas

    table, notes, values = signals.table, [], times.values[signals.rows]
    for index in set(range(len(table.headings))) - times.used if isinstance(values, np.ndarray) else ():
        if ":" in table.cells[0, index] and is_timestamp(table.cells[0, index]):
            notes.append(f"To line this file up with others by the clock, use --option 'time={table.headings[index]}'.")
    data, placed = Data(str(path), values, table.lines[signals.rows]), ~pandas.isna(values)
    parts: Runs = {run: data.rows(placed & (signals.runs == run)) for run in runs[:100]}
    parts = parts or {None: data.rows(placed)}
    if times.elapsed and "time_unit" not in options:
        order.check_not_a_clock(parts, table.headings[table.time], 1)
    return [*notes, *dict.fromkeys(note for part in parts.values() for note in order.on_one_clock(part, options).notes)]


def _signal(signals: Signals, index: int, decimal: str | None) -> Signal:
    signal, column = Signal(signals.headings[index], "", np.zeros(0), index), None
    if not signals.long:
        table = signals.table
        signal.other = table.other_headings(index)
        signal.repeated = not signal.heading or len(matching(table.headings, signal.heading)) > 1
        signal.name = next((row[index] for row in table.labels if signal.repeated and row[index]), "")
    try:
        column = signals.column(index)[0]
        bare = cells.without_percent_signs(column)
        signal.unit = column.unit or "%" * (bare is not None)
        values, sides = cells.readings(column if bare is None else bare, decimal)
        signal.values, signal.below, signal.above = (
            values[~np.isnan(values)],
            int(np.sum(sides < 0)),
            int(np.sum(sides > 0)),
        )
    except InputError as error:
        signal.fault = str(error).partition(" Leave")[0]
        if column is not None and not any(map(cells.is_number, column.cells)):
            signal.fault = f"text, such as '{next(filter(None, column.cells))[:40]}'"
    return signal


def _plate_map(path: Path, used: str) -> tuple[str, dict[str, str]] | None:
    for sheet in dict.fromkeys(table.sheet for table in read_tables(path, {"time": False}, ["well"])):
        with contextlib.suppress(InputError):
            labels = read_plate(path, {"sheet": sheet}).labels if sheet != used else {}
            if labels and all(map(WELL.fullmatch, labels)):
                cells = ((heading, text) for own in labels.values() for heading, text in own.items())
                return sheet, dict(next(([pair] for pair in cells if folded(pair[1]) == "blank"), []))
    return None
