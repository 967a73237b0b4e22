"""Reshape a grid whose times run across the columns, or that has no times, so that it has a time column."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np

from bioreactor_jax.io.tables.cells import is_number
from bioreactor_jax.io.tables.grid import Formatting, Grid, chunks_of, gathered
from bioreactor_jax.io.tables.spans import Cells
from bioreactor_jax.io.tables.table import RUN_HEADING, WELL, folded, matching
from bioreactor_jax.io.tables.units import is_unit, seconds_in

NO_TIME = "(no-time)"  # The heading of the column of zeros that replaces a missing time column.
VALUE = "value"
_ROWS_SEARCHED = 5000
_MOMENT = re.compile(r"[-+]?\d[\d.,]*(?:[eE][-+]?\d+)?|\d.*:\d\d.*")
_WITH_UNIT = re.compile(r"(\d[\d.,]*) ?([^\W\d]+)")


def with_zero_time(grid: Grid, wanted: Sequence[str]) -> Grid:
    """Add a time column of zeros to a grid that has no times.

    The header is the first row with a `wanted` heading, else that of a drawn plate, else the row with the most words.
    """
    rows = [grid.cells[row].tolist() for row in range(len(grid.lines))]
    words = [sum(bool(cell) and not is_number(cell) for cell in row) for row in rows[:_ROWS_SEARCHED]]
    named = (number for number, row in enumerate(rows[:_ROWS_SEARCHED]) if any(matching(row, name) for name in wanted))
    drawn = (
        number for number, row in enumerate(rows[:_ROWS_SEARCHED]) if row[1:3] == ["1", "2"] and not is_number(row[0])
    )  # The header of a plate drawn as a grid.
    headers = chain((number for number in named if words[number] > 1 and not any(map(is_number, rows[number]))), drawn)
    header = next(headers, int(np.argmax(words)) if words else 0)
    numeric = [any(map(is_number, row)) for row in rows]
    times = [""] * len(rows)
    for number in range(header, len(rows)):
        if "0" in times[number - 1 : number] and not any(rows[number]):
            break
        holds_units = number == header + 1 and not numeric[number] and any(map(is_unit, rows[number][1:]))
        holds_units &= all(numeric[number + 1 : number + 3])
        times[number] = NO_TIME if number == header else "0" * (any(rows[number]) and not holds_units)
    lines = ((line, [*row, time]) for line, row, time in zip(grid.lines, rows, times, strict=True))
    facts = {"sheet": grid.sheet, "notes": grid.notes, "formatting": grid.formatting}
    return gathered(chunks_of(lines), delimiter=grid.delimiter.strip(" "), **facts)


def turned(grid: Grid, names: Sequence[str]) -> Iterator[Grid]:
    """Yield a transposed grid for each row of times, made from the rows below it.

    Rows with a single label become columns. Otherwise the result is a long table.
    """
    for row in range(min(len(grid.lines), _ROWS_SEARCHED)):
        cells = grid.cells[row, : grid.lengths[row]].tolist()
        if grid.lengths[row] < 3 or (found := _times_in(cells, names)) is None:
            continue
        first, heading, times = found
        labels = _label_headings(grid, row, first) if heading else cells[:first]
        below = np.arange(row + 1, len(grid.lines))
        below = below[np.logical_and.accumulate(grid.cells[below].filled.any(1))]
        columns = np.arange(first, first + len(times))
        if not len(below := below[grid.cells[below[:, None], columns].filled.any(1)]):
            continue
        heading = heading or (f"time [{unit[2]}]" if (unit := _WITH_UNIT.fullmatch(cells[first])) else "time")
        title = next((own[0] for above in range(row - 1, -1, -1) if len(own := grid.filled(above)) == 1), "")
        build = _long if any(labels) or first > 1 else _wide
        yield _titled(build(grid, row, below, columns, [*labels, heading], Cells.of(times)), title)


def _times_in(cells: list[str], names: Sequence[str]) -> tuple[int, str, list[str]] | None:
    """If a row holds times, return the column where they start, their heading (or ""), and the times."""
    while cells and not cells[-1]:
        cells.pop()
    labels = [re.sub(r"\s*(->|→|:)$", "", cell) for cell in cells[:16]]
    if named := next((found for name in names if (found := matching(labels, name))), None):
        first = next((place for place in range(named[0] + 1, len(cells)) if cells[place]), len(cells))
        times = cells[first:]
        return (first, labels[named[0]], times) if len(times) > 1 and all(map(_MOMENT.fullmatch, times)) else None
    first = next((place for place, cell in enumerate(cells) if cell[:1].isdigit()), 0)
    if len(cells) - first < 2 or not any(RUN_HEADING.fullmatch(folded(cell)) for cell in cells[:first]):
        return None
    parts = [match for cell in cells[first:] if (match := _WITH_UNIT.fullmatch(cell)) and seconds_in(match[2])]
    if len(parts) == len(cells) - first and len({match[2] for match in parts}) == 1:
        return first, "", [match[1] for match in parts]
    return (first, "", cells[first:]) if all(map(_MOMENT.fullmatch, cells[first:])) else None


def _label_headings(grid: Grid, row: int, count: int) -> list[str]:
    """Return the headings of the label columns, from a row just above the times that is empty over the times."""
    for above in range(row - 1, max(row - 4, -1), -1):
        cells = grid.cells[above].tolist()
        if sum(map(bool, cells[:count])) > 1 and not any(cells[count:]):
            return cells[:count]
    return [""] * count


def _wide(grid: Grid, row: int, below: np.ndarray, columns: np.ndarray, headings: list[str], times: Cells) -> Grid:
    header = Cells.joined([Cells.of(headings[-1:]), grid.cells[below, 0]])
    flat = Cells.joined([times, grid.cells[below[:, None], columns].reshape(-1)])
    places = np.arange(len(flat)).reshape(-1, len(columns)).T
    return _grid(grid, header, flat[places], np.full(len(columns) + 1, grid.lines[row]))


def _long(grid: Grid, row: int, below: np.ndarray, columns: np.ndarray, headings: list[str], times: Cells) -> Grid:
    if not any(headings[:-1]) and any(map(WELL.fullmatch, grid.cells[below, 0])):
        headings = ["well", *headings[1:]]
    rows, moments, width = below.repeat(len(columns)), np.tile(np.arange(len(columns)), len(below)), grid.cells.shape[1]
    flat, starts = Cells.joined([grid.cells.reshape(-1), times]), rows[:, None] * width
    places = np.c_[starts + np.arange(columns[0]), grid.cells.size + moments, starts[:, 0] + columns[moments]]
    return _grid(grid, Cells.of([*headings, VALUE]), flat[places], grid.lines[np.append(row, rows)])


def _grid(grid: Grid, header: Cells, body: Cells, lines: np.ndarray) -> Grid:
    notes = [*grid.notes, f"The times run across row {lines[0]}."]
    cells, lengths = Cells.joined([header.reshape(1, -1), body]), np.full(len(lines), len(header))
    formatting = Formatting(hidden=grid.formatting.hidden)
    return Grid(cells, lines, lengths, grid.delimiter.strip(" "), grid.sheet, False, notes, formatting)


def _titled(grid: Grid, title: str) -> Grid:
    top = Cells.of([title, *[""] * (grid.cells.shape[1] - 1)]).reshape(1, -1)
    lines, lengths = np.append(grid.lines[0], grid.lines), np.append(1, grid.lengths)
    return replace(grid, cells=Cells.joined([top, grid.cells]), lines=lines, lengths=lengths)
