"""Turn the text of a column into numbers or times, and refuse whatever could be read in two ways."""

import re
from typing import TYPE_CHECKING

import numpy as np

from bioreactor_jax.errors import InputError
from bioreactor_jax.io.table import Table

if TYPE_CHECKING:
    import pandas

MISSING = frozenset(["", "na", "n/a", "n.a.", "nan", "nat", "null", "none", "-", "--", "–", "—", "#n/a", "#nv"])

_NUMBER = r"[-+]?(?:[0-9]+{0}?[0-9]*|{0}[0-9]+)(?:[eE][-+]?[0-9]+)?"
_PLAIN = {".": re.compile(_NUMBER.format(r"\.")), ",": re.compile(_NUMBER.format(","))}
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9][0-9]{0,2}(?:[, '\xa0\u202f][0-9]{3})+(?:\.[0-9]*)?"),
    ",": re.compile(r"[-+]?[1-9][0-9]{0,2}(?:[. '\xa0\u202f][0-9]{3})+(?:,[0-9]*)?"),
}
_ELAPSED = re.compile(r"(?:(\d+) days?,? )?(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?")
_DATE = re.compile(r"(\d{1,2})([./-])(\d{1,2})\2(\d{4}|\d{2})(?!\d)")


def is_missing(cell: str) -> bool:
    return cell.casefold() in MISSING


def _reads_with(cell: str, mark: str) -> bool:
    return bool(_PLAIN[mark].fullmatch(cell) or _GROUPED[mark].fullmatch(cell))


def _decimal_mark(table: Table, index: int, cells: list[str]) -> str:
    """The first cell that reads in one way only decides: from this column if it has one, else from another."""
    marked = [cell for cell in cells if "," in cell or "." in cell]
    if not marked or (table.delimiter != ";" and not any("," in cell for cell in marked)):
        return "."
    for pool in (marked, (cell.strip() for row in table.rows for cell in row)):
        for cell in pool:
            if _reads_with(cell, ".") != _reads_with(cell, ","):
                return "." if _reads_with(cell, ".") else ","
    doubtful = next((cell for cell in marked if "," in cell and _reads_with(cell, ",")), None)
    if doubtful is None or table.delimiter == ";":
        return "." if doubtful is None else ","
    raise InputError(
        f"{table.place(cells.index(doubtful), index)}: '{doubtful}' could have a decimal comma or a thousands "
        'separator. Set decimal = "," or decimal = "." for this file in an experiment file.'
    )


def below_detection(table: Table, index: int) -> np.ndarray:
    """Which cells are written as `<0.05`."""
    return np.array([cell.startswith(("<", "≤")) for cell in table.column(index)], bool)


def numbers(table: Table, index: int, decimal: str | None = None, limits: bool = False) -> np.ndarray:
    """A column as floats, with NaN for what is missing. With `limits`, a cell such as `<0.05` reads as its limit."""
    cells = [cell.replace("−", "-") for cell in table.column(index)]
    cells = [re.sub(r"^(<=?|≤)\s*(?=.)", "", cell) for cell in cells] if limits else cells
    mark = decimal or _decimal_mark(table, index, cells)
    values = np.full(len(cells), np.nan)
    for row, cell in enumerate(cells):
        if _reads_with(cell, mark):
            values[row] = float(re.sub(rf"[^-+0-9eE{mark}]", "", cell).replace(",", "."))
        if not np.isfinite(values[row]) and not is_missing(cell):
            raise InputError(f"{table.place(row, index)}: '{cell[:60]}' is not a number. Leave a missing value empty.")
    return values


def time_kind(cells: list[str]) -> str:
    """Whether a time column holds a "number", an "elapsed" time such as 26:30, or a "timestamp"."""
    first = next((cell.replace("−", "-") for cell in cells if not is_missing(cell)), "0")
    if _reads_with(first, ".") or _reads_with(first, ","):
        return "number"
    return "elapsed" if _ELAPSED.fullmatch(first) else "timestamp"


def elapsed_seconds(table: Table, index: int) -> np.ndarray:
    seconds = np.full(len(table.rows), np.nan)
    for row, cell in enumerate(table.column(index)):
        if match := _ELAPSED.fullmatch(cell):
            seconds[row] = np.dot([float(part.replace(",", ".")) for part in match.groups("0")], [86400, 3600, 60, 1])
        elif not is_missing(cell):
            raise InputError(f"{table.place(row, index)}: '{cell[:60]}' is not a time of the form hh:mm or hh:mm:ss.")
    return seconds


def _day_comes_first(table: Table, index: int, dates: list[re.Match | None]) -> bool:
    found = [(row, date) for row, date in enumerate(dates) if date]
    for _, date in found:
        if date[2] == "." or max(int(date[1]), int(date[3])) > 12:
            return date[2] == "." or int(date[1]) > 12
    for row, date in found:
        if int(date[1]) != int(date[3]):
            raise InputError(
                f"{table.place(row, index)}: in '{date[0]}' either the day or the month could come first. "
                "Set day_first = true or false for this file in an experiment file."
            )
    return True


def timestamps(table: Table, index: int, cells: list[str], day_first: bool | None) -> "pandas.DatetimeIndex":
    """With a zone if the cells give one. A date with no time of day is midnight."""
    import pandas

    dates = [_DATE.match(cell) for cell in cells]
    day_first = _day_comes_first(table, index, dates) if day_first is None else day_first
    spelled = []
    for cell, date in zip(cells, dates, strict=True):
        if date:
            day, month = (date[1], date[3]) if day_first else (date[3], date[1])
            cell = f"{date[4].rjust(4, '_').replace('__', '20')}-{month:0>2}-{day:0>2}{cell[date.end() :]}"
        # A cell with no year, such as a bare time of day, would silently get today's date.
        spelled.append(cell if re.search(r"\d{4}|\d-[A-Za-z]{3}-\d", cell) else None)
    zoned = [bool(re.search(r":\d\d(?:[.,]\d+)?\s*(?:Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)$", cell)) for cell in cells]
    moments = pandas.to_datetime(spelled, format="ISO8601", errors="coerce", utc=True)
    if moments.isna().sum() > sum(map(is_missing, cells)):
        moments = pandas.to_datetime(spelled, format="mixed", errors="coerce", utc=True)
    unread = moments.isna()
    for row, cell in enumerate(cells):
        if not is_missing(cell) and (unread[row] or zoned[row] != zoned[int(unread.argmin())]):
            fault = "is not a number or a date and time" if unread[row] else "differs from the first in having a zone"
            raise InputError(f"{table.place(row, index)}: '{cell[:60]}' {fault}.")
    return moments if any(zoned) else moments.tz_localize(None)
