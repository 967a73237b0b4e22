"""A plate map: what each well holds, and which wells are blanks."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bioreactor_jax.errors import InputError, checked_table, located
from bioreactor_jax.io.tables.entries import checked_options
from bioreactor_jax.io.tables.reshaping import NO_TIME
from bioreactor_jax.io.tables.selection import rows_where
from bioreactor_jax.io.tables.table import RUN_HEADING, WELL, Table, folded
from bioreactor_jax.io.tables.table_file import chosen_table, read_tables

READING_KEYS = ("sheet", "encoding", "decimal", "missing")
KEYS = ("run_column", "labels", "blank", "sensors", "set", *READING_KEYS)


def well_name(run: str) -> str:
    """Return the standard spelling of a well, such as A1 for A01. Other names are unchanged."""
    return f"{run[0].upper()}{int(run[1:])}" if WELL.fullmatch(run.upper()) else run


@dataclass
class Plate:
    file: str
    labels: dict[str, dict[str, str]]  # By well and heading.
    blanks: dict[str, list[str]]  # For each well, the blank wells whose mean is subtracted from it.
    run_column: str | None  # None if the map is drawn as a grid, like the plate.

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
    found = [index for index, own in enumerate(table.headings) if RUN_HEADING.fullmatch(folded(own))]
    return next((index for index in found if "well" in folded(table.headings[index])), found[0] if found else None)


def _is_drawn(table: Table) -> bool:
    numbers = [heading for heading in table.headings[1:] if heading not in ("", NO_TIME)]
    letters = table.cells[:, 0].tolist()
    return all(WELL.fullmatch(letter + number) for letter in letters for number in numbers) and bool(numbers)


def _listed(table: Table) -> Table:
    """Convert a map drawn as a grid to a table with a row per well. The corner cell becomes the labels' heading."""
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
