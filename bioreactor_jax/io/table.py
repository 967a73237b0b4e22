"""Find the table in a file as a lab saved it: its dialect, its header, and its rows, still as text."""

import csv
import io
import re
import unicodedata
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

from bioreactor_jax.errors import InputError, unknown
from bioreactor_jax.io import files

HEADER_SEARCH_ROWS = 500
_DELIMITERS = ("\t", ";", ",", "|", " ")
_UNIT = re.compile(r"(.*?\S)\s*(?:\[([^\[\]]*)\]|\((.*)\))")

Rows = list[tuple[int, list[str]]]


def folded(text: str) -> str:
    """A name without the differences that people do not mean: letter case, spacing, and the form of accents."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def split_unit(heading: str) -> tuple[str, str]:
    match = _UNIT.fullmatch(heading.strip()) if len(heading) < 500 else None
    return (match[1], (match[2] or match[3] or "").strip()) if match else (heading.strip(), "")


def matching(headings: Sequence[str], name: str) -> list[int]:
    """The columns called `name`: exactly if any is, else in any letter case; with or without a unit."""
    for form in (str.strip, folded):
        found = [i for i, text in enumerate(headings) if form(name) in (form(text), form(split_unit(text)[0]))]
        if found:
            return found
    return []


@dataclass
class Table:
    headings: list[str]
    units: list[str]
    lines: list[int]  # Where each row stands in the file.
    rows: list[list[str]]
    delimiter: str  # Empty for a workbook or a DataFrame, whose numbers were never spelled.

    def find(self, name: str) -> int | None:
        found = matching(self.headings, name)
        if len(found) > 1:
            listed = " and ".join(f"{index + 1} ('{self.headings[index]}')" for index in found)
            raise InputError(f"'{name}' could be column {listed}. Rename one, or give its whole heading in `columns`.")
        return found[0] if found else None

    def require(self, name: str) -> int:
        if (index := self.find(name)) is None:
            raise unknown("column", name, filter(None, self.headings))
        return index

    def column(self, index: int) -> list[str]:
        return [row[index].strip() if index < len(row) else "" for row in self.rows]

    def place(self, row: int, column: int) -> str:
        return f"row {self.lines[row]}, column '{self.headings[column]}'"


def read_table(path: Path, time_names: Sequence[str], sheet: Any = None, encoding: str | None = None) -> Table:
    """The header is the first row that names the time column beside others."""
    content = files.read_bytes(path)
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _from_workbook(content, time_names, sheet)
    text = files.decode(content, encoding)
    first_lines = "\n".join(text.split("\n", HEADER_SEARCH_ROWS)[:HEADER_SEARCH_ROWS])
    tried = {delimiter: _split(first_lines, delimiter) for delimiter in _DELIMITERS}
    for delimiter, rows in tried.items():
        if _header_row(rows, time_names) is not None:
            return _assemble(_split(text, delimiter), time_names, delimiter)
    raise _no_header(max((tried[mark] for mark in _DELIMITERS[:3]), key=lambda rows: len(_widest(rows))), time_names)


def from_frame(frame: Any, time_names: Sequence[str]) -> Table:
    import pandas

    if not isinstance(frame, pandas.DataFrame):
        try:
            frame = pandas.DataFrame(frame)
        except (TypeError, ValueError) as error:
            raise InputError(f"expected a path, a DataFrame or columns of equal length ({error}).") from None
    if not any(matching([str(heading) for heading in frame.columns], name) for name in time_names):
        timed = isinstance(frame.index, pandas.DatetimeIndex | pandas.TimedeltaIndex)
        frame = frame.reset_index(names=time_names[0]) if timed else frame.reset_index(drop=frame.index.name is None)
    rows = [(0, [str(heading) for heading in frame.columns]), *_frame_rows(frame)]
    if _header_row(rows[:1], time_names) is None:
        raise _no_header(rows[:1], time_names)
    return _assemble(rows, time_names, "")


def _frame_rows(frame: Any) -> Rows:
    cells = frame.astype(object).where(frame.notna(), "").to_numpy()
    return [(line, [str(cell) for cell in row]) for line, row in enumerate(cells, 1)]


def _from_workbook(content: bytes, time_names: Sequence[str], sheet: Any) -> Table:
    import pandas

    try:
        with warnings.catch_warnings(action="ignore"):
            frames = pandas.read_excel(io.BytesIO(content), None, header=None, dtype=object, keep_default_na=False)
    except Exception as error:  # Each workbook library has errors of its own.
        raise InputError(f"cannot read the workbook: {error}.") from None
    if sheet is not None and sheet not in frames:
        raise unknown("sheet", sheet, frames)
    sheets = {name: _frame_rows(frame) for name, frame in frames.items() if sheet in (None, name)}
    fitting = [name for name, rows in sheets.items() if _header_row(rows, time_names) is not None]
    if len(fitting) > 1:
        raise InputError(f"the sheets {', '.join(map(repr, fitting))} all hold data. Choose one with `sheet`.")
    if not fitting:
        raise _no_header(next(iter(sheets.values())), time_names)
    return _assemble(sheets[fitting[0]], time_names, "")


def _split(text: str, delimiter: str) -> Rows:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        return [(reader.line_num, row) for row in reader]
    except csv.Error as error:
        raise InputError(f"row {reader.line_num} cannot be split into cells: {error}.") from None


def _header_row(rows: Rows, time_names: Sequence[str]) -> int | None:
    """The last of the rows that name the time column, before the numbers begin: a preamble may name it too."""
    found = None
    for index, (_, row) in enumerate(islice(rows, HEADER_SEARCH_ROWS)):
        filled = [cell for cell in row if cell.strip()]
        if len(filled) > 1 and any(matching(filled, name) for name in time_names):
            found = index
        elif found is not None and filled and _starts_with_digit(filled[0]):
            break
    return found


def _starts_with_digit(cell: str) -> bool:
    return re.match(r"\s*[-+−]?[.,]?\d", cell) is not None


def _widest(rows: Iterable[tuple[int, list[str]]]) -> list[str]:
    named = ([cell.strip() for cell in row if cell.strip() and not _starts_with_digit(cell)] for _, row in rows)
    return max(named, key=len, default=[])


def _no_header(rows: Rows, time_names: Sequence[str]) -> InputError:
    seen = ", ".join(f"'{cell[:40]}'" for cell in _widest(rows[:HEADER_SEARCH_ROWS])[:12])
    return InputError(
        f"there is no column called {' or '.join(map(repr, time_names))} beside the data; the headings seem to be "
        f"{seen or 'missing'}. Rename the time column, or name it with `time` in an experiment file."
    )


def _assemble(rows: Rows, time_names: Sequence[str], delimiter: str) -> Table:
    header = _header_row(rows, time_names) or 0
    headings = [cell.strip() for cell in rows[header][1]]
    units = [split_unit(heading)[1] for heading in headings]
    time = next(found[0] for name in time_names if (found := matching(headings, name)))
    body = [(line, row) for line, row in rows[header + 1 :] if any(map(str.strip, row)) and not _is_comment(row, time)]
    # Rows of units or labels stand between the header and the first number.
    while body and _is_label_row(body[0][1], time):
        for index, cell in enumerate(body.pop(0)[1][: len(units)]):
            if folded(cell) not in ("", "value", "-"):
                units[index] = split_unit(f"x {cell}")[1] or cell.strip()
    return Table(headings, units, [line for line, _ in body], [row for _, row in body], delimiter)


def _is_comment(row: list[str], time: int) -> bool:
    """A sample called #1, or a first value of #N/A, makes no comment."""
    timed = 0 < time < len(row) and _starts_with_digit(row[time])
    return row[0].startswith("#") and not timed and folded(row[0]) not in ("#n/a", "#nv")


def _is_label_row(row: list[str], time: int) -> bool:
    timed = time < len(row) and re.search(r"\d", row[time])
    return not timed and not any(re.fullmatch(r"\s*[-+]?[\d.,]+([eE][-+]?\d+)?\s*", cell) for cell in row)
