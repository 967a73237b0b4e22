"""A table whose cells are still text, and how its columns are found by name."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np

from bioreactor_jax.errors import InputError, unknown
from bioreactor_jax.io.tables.spans import Cells
from bioreactor_jax.io.tables.units import is_unit

MISSING = frozenset(["", "na", "n/a", "n.a.", "nan", "nat", "null", "none", "-", "--", "–", "—", "#n/a", "#nv"])

WELL = re.compile(r"[A-P](?:0?[1-9]|1\d|2[0-4])")
RUN_HEADING = re.compile(
    r"(?:.+[ _]well|run|well|experiment|batch|(?:bio)?reactor|vessel|flask)(?:[ _]?(?:id|name|no\.?|num(?:ber)?))?"
)

_BRACKETED = re.compile(r"(.*?\S)\s*(?:\[([^\[\]]*)\]|\((.*)\))")
_APPENDED = re.compile(r"(.*?\S)(?: in |, | / |[ _/])(\S.*)")
_REPLICATE = re.compile(r"(?i)(?:r|rep\w*\.?|#)? ?(?:\d\d?|[a-h]|i{1,3})")


class Routine(str):
    """A note that does not affect what the numbers mean. It is listed after the notes that do."""

    __slots__ = ()


@lru_cache(maxsize=2**15)
def folded(text: str) -> str:
    """Normalise a name for comparison, ignoring letter case, spacing and the Unicode form of accents."""
    return " ".join(unicodedata.normalize("NFKC", text).replace("\u200b", "").casefold().split())


@lru_cache(maxsize=2**15)
def split_unit(heading: str) -> tuple[str, str]:
    """Split a heading such as `X [g/L]`, `X (g/L)`, `X in g/L` or `time_h` into name and unit. `X_d` has no unit."""
    heading = heading.strip()
    if len(heading) > 200:
        return heading, ""
    if match := _BRACKETED.fullmatch(heading):
        return match[1], (match[2] or match[3] or "").strip()
    if match := _APPENDED.fullmatch(heading):
        marked = re.match(" in |, | / ", heading[len(match[1]) :])
        if (marked or match[1].casefold() == "time") and " " not in match[2] and is_unit(match[2]):
            return match[1], match[2]
    return heading, ""


def matching(headings: Sequence[str], name: str) -> list[int]:
    """Return the columns called `name`, with or without a unit. Letter case is ignored if none matches exactly."""
    for form in (str.strip, folded):
        wanted = form(name)
        if found := [i for i, text in enumerate(headings) if wanted in (form(text), form(split_unit(text)[0]))]:
            return found
    return []


def is_comment(first_cell: str) -> bool:
    """Whether a cell starts a comment. Spreadsheet errors such as #N/A and #DIV/0! do not."""
    return first_cell.startswith("#") and not re.fullmatch(r"#(N/A|NV|[A-Z/0]+[!?])", first_cell.upper())


def flagged(test: Callable[[str], object], cells: Cells, of_digits: bool) -> np.ndarray:
    """Apply `test` to each cell. A cell that starts like 1 or -1 is not tested, and gets the result `of_digits`."""
    first, filled = cells.bytes_at(0), cells.filled
    if len(signed := np.flatnonzero(first == ord("-"))):
        first[signed] = cells[signed].bytes_at(1) * (cells.ends[signed] > cells.starts[signed] + 1)
    flags = np.where(filled, of_digits, bool(test("")))
    others = np.flatnonzero(filled & (first - np.uint8(ord("0")) > 9))
    flags[others] = list(map(bool, map(test, cells[others].tolist())))
    return flags


def missing(cells: Cells) -> np.ndarray:
    return flagged(lambda cell: cell.casefold() in MISSING, cells, False)


@dataclass
class Column:
    heading: str
    unit: str
    cells: Cells
    lines: np.ndarray
    table: "Table"

    def __getitem__(self, rows: np.ndarray | slice) -> "Column":
        return replace(self, cells=self.cells[rows], lines=self.lines[rows])

    def fault(self, row: int | np.integer, message: str) -> InputError:
        return InputError(f"row {self.lines[row]}, column '{self.heading}': {message}")


@dataclass
class Table:
    headings: list[str]
    units: list[str]
    cells: Cells
    lines: np.ndarray  # The line number of each row in the file.
    header_line: int
    time: int  # The index of the time column.
    delimiter: str = ""
    sheet: str = ""
    title: str = ""  # The line above the header.
    encoding: str = ""
    notes: list[str] = field(default_factory=list)
    fault: str = ""  # Why the table cannot be used. It is raised only if the table is chosen.
    groups: list[list[str]] = field(default_factory=list)  # Rows of headings that stand over several columns.
    labels: list[list[str]] = field(default_factory=list)  # Rows of text between the header and the data.
    merged: list[tuple[range, range]] = field(default_factory=list)  # The lines and columns of each merged cell.
    whole: "Table | None" = None  # The full table, if this one is a selection of its rows.
    _factorised: dict[int, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict, init=False, repr=False)

    def find(self, name: str) -> int | None:
        return find(self.headings, name)

    def require(self, name: str) -> int:
        found = self.locate(name)
        if not found:
            raise unknown("column", name, filter(None, self.headings))
        return found[0]

    def locate(self, column: str | int, under: str = "") -> list[int]:
        """Return the indices of a column given by number or name. `under` is a second heading that it must have.

        There are several only for replicates under one merged heading.
        """
        if isinstance(column, int):
            if not 1 <= column <= len(self.headings):
                raise InputError(f"there is no column {column}: they count from 1 to {len(self.headings)}.")
            return [column - 1]
        rows = [self.headings, *self.labels, *self.groups]
        if under:
            near = {index for row in rows for index in matching(row, under)}
            if not near:
                raise unknown("heading", under, dict.fromkeys(filter(None, (cell for row in rows[1:] for cell in row))))
            rows = [[cell * (index in near) for index, cell in enumerate(row)] for row in rows]
        found = next(
            filter(None, (matching(row, column) for row in rows[: None if under else 1 + len(self.labels)])), []
        )
        others = [self.other_headings(index) for index in found]
        replicates = all(map(_REPLICATE.fullmatch, others)) or len(set(others)) == 1
        spans = (columns for lines, columns in self.merged if lines.start == self.header_line)
        if len(found) < 2 or (replicates and any(set(found) <= set(span) for span in spans)):
            return found
        listed = " and ".join(f"{index + 1} ('{self.headings[index]}')" for index in found[:5])
        other = f', or {{ column = "{column}", under = "{others[0]}" }}' * (others.count(others[0]) == 1 and not under)
        raise InputError(
            f"'{column}' could be column {listed}. In `columns`, give its whole heading, "
            f"or its number as {{ column = {found[0] + 1} }}{other}."
        )

    def other_headings(self, index: int) -> str:
        """Return the nearest text above or below a column's heading that is not a unit."""
        texts = (row[index] for row in (*self.groups, *self.labels))
        return next((text for text in texts if text and text != self.headings[index] and not is_unit(text)), "")

    def only(self, rows: np.ndarray) -> "Table":
        return replace(self, cells=self.cells[rows], lines=self.lines[rows], whole=self.whole or self)

    def copies(self, index: int) -> np.ndarray:
        """Return a mask of the rows whose cell in this column is merged with the one above."""
        copied = np.zeros(len(self.lines), bool)
        for lines, _ in (cell for cell in self.merged if cell[1].start == index and len(cell[0]) > 1):
            first, end = np.searchsorted(self.lines, [lines.start, lines.stop])
            copied[first + 1 : end] = True
        return copied

    def first_cells(self, count: int) -> list[str]:
        """Return the first `count` cells, in row order."""
        return self.cells[: -(-count // self.cells.shape[1])].reshape(-1)[:count].tolist()

    def factorised(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        if index not in self._factorised:
            self._factorised[index] = self.cells[:, index].factorised()
        return self._factorised[index]

    def column(self, index: int) -> Column:
        return Column(self.headings[index], self.units[index], self.cells[:, index], self.lines, self)


def find(headings: Sequence[str], name: str) -> int | None:
    found = matching(headings, name)
    if len(found) > 1:
        listed = " and ".join(f"{index + 1} ('{headings[index]}')" for index in found[:5])
        raise InputError(f"'{name}' could be column {listed}. Rename one, or give its whole heading in `columns`.")
    return found[0] if found else None
