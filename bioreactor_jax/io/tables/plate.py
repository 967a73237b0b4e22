"""A plate map: what each well holds, and which wells are blanks."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bioreactor_jax.errors import InputError, checked_table, located, unknown
from bioreactor_jax.io.tables.entries import checked_options
from bioreactor_jax.io.tables.reshaping import NO_TIME
from bioreactor_jax.io.tables.selection import rows_where
from bioreactor_jax.io.tables.table import RUN_HEADING, WELL, Table, folded
from bioreactor_jax.io.tables.table_file import chosen_table, read_tables
from bioreactor_jax.model.experiment import Experiment

READING_KEYS = ("sheet", "encoding", "decimal", "missing")
KEYS = ("run_column", "labels", "blank", "set", *READING_KEYS)


def well_name(run: str) -> str:
    """A01 and A1 are one well."""
    return f"{run[0]}{int(run[1:])}" if WELL.fullmatch(run) else run


@dataclass
class Plate:
    file: str
    labels: dict[str, dict[str, str]]  # By well and heading.
    blanks: dict[str, list[str]]  # For each well, those whose mean is taken from it.
    run_column: str | None  # None if the map is drawn as the plate is.

    @property
    def blank_wells(self) -> set[str]:
        return {well for wells in self.blanks.values() for well in wells}


def read_plate(path: Path, options: dict[str, Any]) -> Plate:
    with located(path):
        settings = checked_options({key: options[key] for key in READING_KEYS if key in options}) | {"time": False}
        named = [options["run_column"]] if "run_column" in options else ["well", "run"]
        tables = read_tables(path, settings, named)
        table = chosen_table(tables, settings, lambda own: _well_column(own, options) is not None or _is_drawn(own))
        if (index := _well_column(table, options)) is None:
            if not _is_drawn(table):
                raise InputError("no column names the wells. Name it with `run_column`.")
            table, index = _listed(table), 0
        wells = [well_name(cell) for cell in table.cells[:, index]]
        for well in (well for number, well in enumerate(wells) if well and well in wells[:number]):
            raise InputError(f"the well {well} is listed twice.")
        every = [own for number, own in enumerate(table.headings) if own not in ("", NO_TIME) and number != index]
        headings = options.get("labels", [own for own in every if own != options.get("blank")])
        columns = {
            own: table.cells[:, table.require(own)].tolist()
            for own in ([headings] if isinstance(headings, str) else headings)
        }
        labels = {well: {own: cells[row] for own, cells in columns.items()} for row, well in enumerate(wells) if well}
        column = None if table.header_line < 0 else table.headings[index]
        return Plate(path.name, labels, _blanks(table, wells, options.get("blank")), column)


def _well_column(table: Table, options: dict[str, Any]) -> int | None:
    if "run_column" in options:
        return table.find(options["run_column"])
    return next((index for index, own in enumerate(table.headings) if RUN_HEADING.fullmatch(folded(own))), None)


def _is_drawn(table: Table) -> bool:
    numbers = [heading for heading in table.headings[1:] if heading not in ("", NO_TIME)]
    letters = table.cells[:, 0].tolist()
    return all(WELL.fullmatch(letter + number) for letter in letters for number in numbers) and bool(numbers)


def _listed(table: Table) -> Table:
    """The cell in the corner names what the wells hold."""
    import pandas

    cells = {
        row[0] + number: cell
        for row in table.cells.tolist()
        for number, cell in zip(table.headings[1:], row[1:], strict=True)
        if number.isdigit() and cell
    }
    frame = pandas.DataFrame({"well": list(cells), table.headings[0] or "content": list(cells.values())})
    [listed] = read_tables(frame, {"time": False}, ["well"])
    listed.header_line = -1
    return listed


def _blanks(table: Table, wells: list[str], blank: object) -> dict[str, list[str]]:
    if blank is None:
        return {}
    if not isinstance(blank, str):
        chosen = [well for well, kept in zip(wells, rows_where(table, checked_table(blank)), strict=True) if kept]
        return dict.fromkeys(wells, chosen)
    cells = table.cells[:, table.require(blank)]
    named = {
        well: list(map(well_name, re.findall(r"[^\s,;+]+", cell))) for well, cell in zip(wells, cells, strict=True)
    }
    return {well: own for well, own in named.items() if own}


def less_blanks(run: Experiment, wanted: list[str], blanks: dict[str, Experiment]) -> Experiment:
    """Each reading less the mean of the blanks, which go straight between their own readings."""
    for well in set(wanted) - blanks.keys():
        raise unknown("blank well", well, blanks)
    samples, per_sample, numbers = dict(run.samples), dict(run.per_sample), dict(run.numbers)
    for sensor in run.measured:
        curves = []
        for blank in (blanks[well] for well in wanted if sensor in blanks[well].measured):
            rows = np.flatnonzero(~np.isnan(blank.samples[sensor]))
            rows = rows[np.argsort(blank.times[rows])]
            curves.append(np.interp(run.times, blank.times[rows], blank.samples[sensor][rows]))
        if not curves:
            raise InputError(f"the blanks of {run.name} have no readings of '{sensor}'.")
        level = np.mean(curves, 0)
        for title in (f"sensors.{sensor}.{key}" for key in ("detection_limit", "upper_limit")):
            if title in numbers or title in per_sample:
                per_sample[title] = per_sample.get(title, numbers.pop(title, np.nan)) - level
        samples[sensor] = samples[sensor] - level
    note = f"The mean of the blank well(s) {', '.join(wanted)} was taken from the readings."
    return run.replace(samples=samples, per_sample=per_sample, set=run.formulas | numbers, notes=[note, *run.notes])
