"""Find the tables in a grid: their headers, their rows of units, and where each ends."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from itertools import accumulate, takewhile

import numpy as np

from bioreactor_jax.io.tables.grid import NUMERIC, Grid
from bioreactor_jax.io.tables.spans import Cells
from bioreactor_jax.io.tables.table import (
    MISSING,
    Routine,
    Table,
    flagged,
    folded,
    is_comment,
    matching,
    missing,
    split_unit,
)
from bioreactor_jax.io.tables.units import is_unit

_TIMED = re.compile(
    r"[-+−]?[.,]?\d|(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec|mon|tue|wed|thu|fri|sat|sun)\D+\d"
)
_SUMMARY = re.compile(r"(?i)(total|sum|mean|average|avg|median|sd|std|stdev|min|max|count)\b")
_TOTAL = re.compile(r"(?i)(totals?|sum|mean|average):?")
_NO_UNIT = MISSING | {"value", "unit", "units"}


def tables_in(grid: Grid, time_names: Sequence[str]) -> list[Table]:
    """Return the tables in a grid. Each starts at a row with the time heading among others, and times below it."""
    tables: list[list[Table]] = []
    for table in _Layout(grid, time_names).tables():
        if tables and _continues(tables[-1][-1], table):
            tables[-1].append(table)
        else:
            tables.append([table])
    return list(map(_joined, tables))


class _Layout:
    def __init__(self, grid: Grid, time_names: Sequence[str]) -> None:
        self.grid, self.names, self.count = grid, time_names, len(grid.lines)
        self.timed = cache(lambda index: flagged(_TIMED.match, grid.cells[:, index], True))
        self.untimed = cache(lambda index: np.flatnonzero(~self.timed(index)))
        words = (re.escape(word) for name in time_names for word in folded(name).split()[:1])
        self.mentions = re.compile("|".join(words))

    def headings(self, row: int) -> list[str]:
        headings = self.grid.cells[row, : self.grid.lengths[row]].tolist()
        if self.grid.delimiter == " ":
            labelled = headings[0] == "#" or headings[0].endswith(":")
            return re.sub(r"\n(?=[(\[])", " ", "\n".join(headings[labelled:])).split("\n")
        return [re.sub(r"^#\s*(?=.)", "", headings[0]), *headings[1:]]

    def time_column(self, row: int) -> int | None:
        filled = self.grid.filled(row)
        if len(filled) < 2 or not self.mentions.search(folded(" ".join(filled))):
            return None
        headings = self.headings(row)
        return next((found[0] for name in self.names if (found := matching(headings, name))), None)

    def tables(self) -> Iterator[Table]:
        row, previous_end = 0, 0
        while row < self.count:
            if self.grid.lengths[row] < 2 or (time := self.time_column(row)) is None:
                row += 1
                continue
            if self.holds_settings(row, time):
                row += 1
                continue
            end, skipped = self.extent(row, time)
            if self.timed(time)[row + 1 : end].any():
                yield self.table(row, end, time, skipped, previous_end)
                previous_end = end
            row = end

    def holds_settings(self, row: int, time: int) -> bool:
        """Whether a row is a setting such as `Timestamp;12345`, and not a header.

        It is if a value follows the name, and a row with numbers but no time comes before the first time.
        """
        if not _TIMED.match("".join(self.grid.cells[row, time + 1 : time + 2])):
            return False
        below = takewhile(lambda later: not self.timed(time)[later], range(row + 1, min(row + 50, self.count)))
        return any(_has_numbers(self.grid.filled(later)) for later in below)

    def extent(self, header: int, time: int) -> tuple[int, list[int]]:
        """Return the row after a table's last, and the rows within the table that hold no time."""
        untimed = self.untimed(time)
        skipped: list[int] = []
        trailing = 0  # The number of skipped rows since the last time.
        for row in map(int, untimed[np.searchsorted(untimed, header + 1) :]):
            trailing = trailing if skipped and skipped[-1] == row - 1 else 0
            started = row - header - 1 > len(skipped)
            if self.time_column(row) is not None or (started and self.opens_a_section(row, time, header)):
                break
            skipped.append(row)
            trailing += 1
        else:
            row = self.count
        trailing = trailing if skipped and skipped[-1] == row - 1 else 0
        if trailing == row - header - 1:
            return row, []
        footer = next((line for line in range(row - trailing, row) if self.opens_a_footer(line, time)), row)
        while footer > header + 2 and self.sums_up(header, footer - 1):
            footer -= 1
        return footer, [line for line in skipped if line < footer]

    def sums_up(self, header: int, row: int) -> bool:
        """Whether a row holds totals. It may have a total of the times too, and would then be mistaken for a run."""
        label = self.grid.cells[row, 0]
        return bool(_TOTAL.fullmatch(label)) and not self.grid.cells[header:row, 0].equal(label).any()

    def opens_a_section(self, row: int, time: int, header: int) -> bool:
        """Whether a row starts a new section: a title in square brackets, or another header.

        A header follows an empty row or a title, or repeats the first heading. A remark among the times is no section.
        """
        filled, below = self.grid.filled(row), min(row + 1, self.count - 1)
        if len(filled) == 1:
            return filled[0].startswith("[") and filled[0].endswith("]") and not self.timed(time)[below]
        if len(filled) > 2 and filled[0] == self.grid.filled(header)[0] and not _has_numbers(filled):
            return True
        above = self.grid.filled(row - 1)
        words = sum(cell.casefold() not in MISSING for cell in filled)
        heads = words >= max(2, len(self.grid.filled(below))) and not _has_numbers(filled)
        return heads and len(above) < 2 and not _has_numbers(above) and not is_comment(filled[0])

    def opens_a_footer(self, row: int, time: int) -> bool:
        """Whether a row starts a footer. Readings with a mistyped or missing time do not, and are refused later."""
        filled = self.grid.filled(row)
        if not filled or filled[0].casefold() in MISSING or _TIMED.match(filled[0]):
            return False
        apart = not self.grid.filled(row - 1) and (time == 0 or self.grid.cells[row, time] != "")
        return apart or not _has_numbers(filled) or bool(_SUMMARY.match(filled[0]))

    def title(self, start: int, header: int) -> str:
        above = (self.grid.filled(row) for row in range(header - 1, start - 1, -1))
        lines = list(filter(None, above))
        return " ".join(next((line for line in lines if len(line) == 1), lines[0] if lines else [])).strip("[]# ")

    def table(self, header: int, end: int, time: int, untimed: list[int], start: int) -> Table:
        grid, headings = self.grid, self.headings(header)
        units = [split_unit(heading)[1] for heading in headings]
        kept, labelling, label_rows = np.ones(end - header - 1, bool), True, []
        for position, row in enumerate(untimed):
            filled = grid.filled(row)
            labelling &= row == header + 1 + position and not _has_numbers(filled)
            if labelling and len(filled) > (not is_unit("".join(filled)) and bool(grid.cells[row, 0])):
                labels = [cell.lstrip("# ") for cell in grid.cells[row]]
                labels = [cell * is_unit(cell) for cell in labels] if is_comment(filled[0]) else labels
                units = list(map(_unit, units, labels))
                label_rows.append(labels)
            kept[row - header - 1] = bool(filled) and not labelling and not is_comment(grid.cells[row, 0])
        rows = header + 1 + np.flatnonzero(kept)
        width = max(len(headings), grid.lengths[rows].max())
        padding = [""] * (width - len(headings))
        above = takewhile(self.grid.filled, range(header - 1, max(header - 3, start - 1), -1))
        groups = [grid.cells[row].tolist() for row in above] + [headings + padding] * bool(label_rows)
        table = Table(
            headings + padding,
            units + padding,
            grid.cells[slice(header + 1, end) if kept.all() else rows, :width],
            grid.lines[rows],
            int(grid.lines[header]),
            time,
            grid.delimiter,
            grid.sheet,
            self.title(start, header),
            notes=[*grid.notes, *_hidden(grid, headings, grid.lines[rows])],
            groups=[list(accumulate((row + padding)[:width], lambda left, cell: cell or left)) for row in groups],
            labels=[(row + padding)[:width] for row in label_rows],
            merged=grid.formatting.merged,
        )
        for columns in (own for lines, own in table.merged if lines.start == table.header_line):
            for index in (own for own in columns[1 : width - columns.start] if not table.cells[:, own].filled.any()):
                table.headings[index] = ""  # The heading is merged over an empty column.
        if end < self.count and (rest := next(filter(None, map(grid.filled, range(end, self.count))), None)):
            ending = f"The table ends at row {table.lines[-1]}. What follows, from '{rest[0][:40]}' on, was left out."
            table.notes.append(Routine(ending))
        lengths = grid.lengths[rows]
        if grid.ends_abruptly and rows[-1] == self.count - 1 and len(rows) > 1 and lengths[-1] < lengths[:-1].min():
            _drop_cut_cell(table, lengths[-1] - 1)
            lengths = lengths[:-1]
        _align(table, lengths, len(headings))
        return table


def _hidden(grid: Grid, headings: list[str], lines: np.ndarray) -> Iterator[str]:
    formatting = grid.formatting
    if formatting.hidden:
        yield f"The sheet '{grid.sheet}' is hidden, and was read."
    if rows := formatting.hidden_rows and np.intersect1d(formatting.hidden_rows, lines).tolist():
        yield f"Hidden rows were read like the others: {', '.join(map(str, rows[:10]))}{', ...' * (len(rows) > 10)}."
    if names := [name for span in formatting.hidden_columns for name in headings[span.start : span.stop] if name]:
        yield f"Hidden columns count like the others: {', '.join(names[:10])}{', ...' * (len(names) > 10)}."


def _has_numbers(cells: list[str]) -> bool:
    return any(NUMERIC.fullmatch(cell.lstrip("<≤>≥= ").rstrip(" %")) for cell in cells)


def _unit(known: str, label: str) -> str:
    """Return whichever looks more like a unit: the unit known so far, or this label from a row below the header."""
    bracketed = split_unit(f"x {label}")[1] if label[:1] in ("(", "[") else ""
    if not bracketed and (named := split_unit(label))[1] and not is_unit(named[0]) and label[-1] in ")]":
        bracketed = named[1]
    if folded(bracketed or label) in _NO_UNIT or is_unit(known):
        return known
    return bracketed or (label if is_unit(label) or not known else known)


def _drop_cut_cell(table: Table, index: int) -> None:
    """Drop the cell in which a truncated file ends, because 0.083 may have been cut to 0.0."""
    if cell := table.cells[-1, index]:
        table.notes.append(
            f"The file ends within row {table.lines[-1]}, so its last cell, '{cell[:40]}', was left out."
        )
    table.cells.clear((-1, index))
    if index <= table.time:
        table.cells, table.lines = table.cells[:-1], table.lines[:-1]


def _align(table: Table, lengths: np.ndarray, named: int) -> None:
    """Handle rows that are longer than the header. They are harmless unless cells have shifted to other columns."""
    beyond = table.cells[: len(lengths), named:]
    numeric = np.array([_has_numbers(row) for row in beyond.tolist()] if beyond.filled.any() else [False])
    slipped, remedy = None, "Name every column"
    if table.delimiter == " " and (lengths != named).any():
        slipped, remedy = lengths != named, "Spaces cannot mark an empty cell: write NA, or save the file with commas"
    elif not numeric.any():
        return
    elif table.delimiter == "," and (np.ptp(lengths) or not any("." in cell for cell in table.cells[:100].reshape(-1))):
        slipped = numeric
        remedy += "; and if the numbers have decimal commas, quote them or save the file with semicolons"
    elif len(lengths) > 1 and all(cell == str(row) for row, cell in enumerate(table.cells[:, 0], 1)):
        slipped, remedy = numeric, remedy + ", since the first may only number the rows"
    elif beyond.shape[1] == 1 and numeric.all() and not table.cells[:, named - 1].filled.any():
        for labels in (table.headings, table.units):
            labels[named - 1 :] = "", labels[named - 1]
        table.notes.append(f"'{table.headings[named]}' stands over empty cells, so it was read from the next column.")
    if slipped is not None:
        row = slipped.argmax()
        table.fault = f"row {table.lines[row]} has {lengths[row]} cells under {named} headings. {remedy}."


def _continues(first: Table, second: Table) -> bool:
    """Whether `second` continues `first`, as when a logger repeats its header. A title or a reset clock means not."""
    if second.title or (first.headings, first.units) != (second.headings, second.units):
        return False
    before, after = (cells[~missing(cells)] for cells in (first.cells[:, first.time], second.cells[:, second.time]))
    try:
        return float(after[0].replace(",", ".")) > float(before[-1].replace(",", "."))
    except (ValueError, IndexError):
        return set(before).isdisjoint(after)


def _joined(parts: list[Table]) -> Table:
    if len(parts) == 1:
        return parts[0]
    notes = [
        note for part in parts for note in part.notes if part is parts[-1] or not note.startswith("The table ends")
    ]
    return replace(
        parts[0],
        cells=Cells.joined([part.cells for part in parts]),
        lines=np.concatenate([part.lines for part in parts]),
        notes=[*dict.fromkeys(notes), f"The header comes again in row {parts[1].header_line}, and the table goes on."],
        fault=next((part.fault for part in parts if part.fault), ""),
    )
