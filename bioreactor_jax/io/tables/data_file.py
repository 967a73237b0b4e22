"""Read one table of data for a model: for each run in it, the times and the columns of sensors and inputs."""

import contextlib
import functools
import tomllib
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from bioreactor_jax.errors import InputError, located
from bioreactor_jax.io.tables import order, units
from bioreactor_jax.io.tables.columns import ColumnReader
from bioreactor_jax.io.tables.data import Data, Runs
from bioreactor_jax.io.tables.entries import checked_options, entries_of
from bioreactor_jax.io.tables.reshaping import NO_TIME
from bioreactor_jax.io.tables.selection import rows_where
from bioreactor_jax.io.tables.signals import RUN, signals_of
from bioreactor_jax.io.tables.table import Routine, Table, matching, split_unit
from bioreactor_jax.io.tables.table_file import NoTimeColumn, block_name, chosen_table, read_tables
from bioreactor_jax.io.tables.times import TIMELIKE, Times, read_times, time_columns
from bioreactor_jax.model.model import Model
from bioreactor_jax.storage.files import Content

if TYPE_CHECKING:
    from bioreactor_jax.io.tables.table_file import Source


def model_seconds(model: Model) -> float:
    seconds = units.seconds_in(model.time_unit)
    if seconds is None:
        raise InputError(
            f"to convert these times the model needs a time_unit of s, min, h or d, not '{model.time_unit}'."
        )
    return seconds


def read_data(source: "Source", model: Model, options: dict[str, Any], known: Collection[str] = ()) -> list[Runs]:
    """Read one table and return its layers, each a set of runs. There is usually one layer.

    `source` is a Path, a DataFrame, or a mapping of columns. `known` are the runs that other files name.
    """
    label = str(source.path if isinstance(source, Content) else source if isinstance(source, Path) else "the table")
    with located(label):
        entries = entries_of(model, checked_options(options))
        wanted = [entry.column for entry in entries if isinstance(entry.column, str)]
        table, options, notes = _opened(source, Path(label).name, model, options, wanted)
        spans, layers = time_columns(table, options), list[Runs]()
        for index, span in spans.items():
            own, heading = replace(table, time=index), table.headings[index]
            times = read_times(own, options)
            signals = signals_of(own, options, times.used | spans.keys(), wanted, known)
            remarks = [
                f"{Path(label).name}: {note}" for note in order.checked_pace(times, heading, model.time_unit, options)
            ]
            if times.elapsed:
                remarks.append(
                    f"The column '{heading}' was read as time elapsed since zero, not as the time of day. If it is "
                    "the time of day, add a column `date`; `start` alone does not shift it."
                )
            values, lines = _in_model_time(times, own, model, options)[signals.rows], table.lines[signals.rows]
            blank = Data(label, values, lines, notes=[*notes, *remarks], unit=times.unit, timed=heading != NO_TIME)
            for runs in ColumnReader(signals, model, options, blank, span).layers(entries):
                if times.elapsed and "time_unit" not in options:
                    order.check_not_a_clock(runs, heading, model_seconds(model))
                if signals.run_columns and "run_column" not in options and not (layers or known or table.whole):
                    order.check_not_phases(runs, table.headings[signals.run_columns[0]])
                if (
                    heading == NO_TIME
                    and not model.structure.declaration["start"]
                    and any(d.readings for d in runs.values())
                ):
                    raise InputError("readings with no time are steady states. Give the model [start] steady = true.")
                layers.append({run: order.on_one_clock(data, options) for run, data in runs.items()})
        return layers


def _opened(
    source: "Source", name: str, model: Model, options: dict[str, Any], wanted: list[str]
) -> tuple[Table, dict[str, Any], list[str]]:
    """Return the selected rows of the chosen table, the options with inferred ones added, and notes."""
    notes = []
    try:
        tables = read_tables(source, options, wanted)
    except NoTimeColumn as error:
        if "time" in options or not model.structure.declaration["start"] or any(map(TIMELIKE.search, error.headings)):
            raise
        tables = read_tables(source, options := options | {"time": False}, wanted)
        notes.append(f"{name} has no time, so its rows were read as steady states.")
    table = chosen_table(tables, options, lambda table: _has_any(table, wanted, options))
    if "time" not in options and split_unit(table.headings[table.time])[0] in (*model.sensors, *model.inputs):
        raise InputError(
            f"'{table.headings[table.time]}' is a name in the model, so the time column is missing. "
            "Name it with `time`."
        )
    notes += [type(note)(f"{name}: {note}") for note in table.notes]
    if isinstance(options.get("block"), int):
        _check_block_number(source, options, table)
        notes += [Routine(f"{name}: block {options['block']} is '{block_name(tables, table)}'.")] * (len(tables) > 1)
    elif len(tables) > 1 and not options.keys() & {"block", "sheet"}:
        place = f"in the sheet '{table.sheet}'" if table.sheet else f"at row {table.header_line}"
        notes.append(f"Of the {len(tables)} tables in {name}, only that {place} has the columns.")
    options, known = with_known_options(table, options)
    table = table.only(rows_where(table, options["where"])) if "where" in options else table
    return table, options, [*notes, *(f"{name}: {note}" for note in known)]


@functools.cache
def _instruments() -> list[dict[str, Any]]:
    return tomllib.loads(Path(__file__).with_name("instruments.toml").read_text("utf-8"))["instrument"]


def with_known_options(table: Table, options: dict[str, Any]) -> tuple[dict[str, Any], list[str]]:
    for instrument in _instruments():
        lacking = {key: value for key, value in instrument["options"].items() if key not in options}
        if lacking and set(instrument["headings"]) <= set(table.headings):
            listed = ", ".join(f'{key} = "{value}"' for key, value in lacking.items())
            return options | lacking, [f"The headings are those of a {instrument['name']}, so {listed} was assumed."]
    return options, []


def _check_block_number(source: "Source", options: dict[str, Any], table: Table) -> None:
    """Refuse a block number that means another table with the given `time` than with the default time headings.

    The two can differ because only tables that have the time column are numbered.
    """
    usual: list[Table] = []
    if isinstance(options.get("time"), str):
        with contextlib.suppress(InputError):
            usual = read_tables(source, {key: value for key, value in options.items() if key != "time"})
    lines = [other.header_line for other in usual if other.sheet == table.sheet]
    if table.header_line in lines and lines.index(table.header_line) + 1 != options["block"]:
        raise InputError(
            f"block {options['block']} is ambiguous, because setting `time` changes how the tables are numbered. "
            f'Name it: the one at row {table.header_line} is block = "{block_name(usual, table)}".'
        )


def _has_any(table: Table, wanted: list[str], options: dict[str, Any]) -> bool:
    names, rows = [*wanted, options.get("signal_column", "signal")], [table.headings, *table.labels]
    return any(RUN in name or set(matching(row, name)) - {table.time} for name in names for row in rows)


def check_time_unit(times: Times, table: Table) -> None:
    if isinstance(times.values, np.ndarray) and times.unit and units.seconds_in(times.unit) is None:
        raise InputError(
            f"row {table.header_line}, column '{table.headings[table.time]}': unknown unit of time '{times.unit}'. "
            "Set `time_unit` to s, min, h or d, or name another column with `time`."
        )


def _in_model_time(times: Times, table: Table, model: Model, options: dict[str, Any]) -> Any:
    unit = times.unit
    if not unit or units.conversion(unit, model.time_unit) == 1:
        return times.values
    size = units.seconds_in(unit)
    if not (model.time_unit or times.elapsed or "time_unit" in options) and (size or not units.is_unit(unit)):
        return times.values
    check_time_unit(times, table)
    return times.values * size / model_seconds(model)
