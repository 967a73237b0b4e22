"""Read a time column: numbers, elapsed times such as 26:30, or timestamps."""

import contextlib
import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import takewhile
from typing import TYPE_CHECKING, Any

import numpy as np

from bioreactor_jax.errors import InputError
from bioreactor_jax.io.tables import cells
from bioreactor_jax.io.tables.spans import Cells
from bioreactor_jax.io.tables.table import MISSING, Column, Table, folded, matching, missing, split_unit
from bioreactor_jax.io.tables.units import seconds_in

if TYPE_CHECKING:
    import pandas

TIMELIKE = re.compile(r"time|date|zeit|datum|temps|tiempo|hour|\b(ts|age|days?|minutes)\b", re.IGNORECASE)

_ELAPSED = re.compile(
    r"(-(?=\d+:))?(?:(\d{1,6})(?: ?d(?:ays?)?,? |\.(?=\d\d:\d\d:)))?(\d{1,9}):([0-5]\d)(?::([0-5]\d))?([.,]\d+)?"
)
_CLOCK = re.compile(
    r"\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[AP]M)?(?P<zone> ?(?:Z|UTC|GMT|[-+]\d\d(?::?\d\d)?))?", re.IGNORECASE
)
_DAY_AND_CLOCK = re.compile(r"^(.*?)(?:(?:,? {1,4}|T|_)(\d\d?:.*))?$", re.MULTILINE)
_YEAR_LAST = re.compile(r"(\d\d?)([./-]) ?(\d\d?)\2 ?(\d{4}|\d\d)")
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? ", re.IGNORECASE)
_ROWS_COMPARED = 200
_MIDNIGHT = " 00:00:00"  # A workbook stores a plain date with this time.
_DATE_FORMATS = ("%Y %m %d", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y", "%Y %b %d")


@dataclass
class Times:
    values: Any  # Numbers, or a pandas.DatetimeIndex.
    unit: str
    used: set[int]  # The columns that the times were read from.
    elapsed: bool = False  # Written as hh:mm, which could be the time of day.
    pace: tuple[str, float] | None = (
        None  # The heading of a timestamp column beside them, and the seconds per unit of time that it implies.
    )


def _first(cells: Cells) -> str:
    return next((cell for cell in cells if cell.casefold() not in MISSING), "")


def _is_bare(cell: str) -> bool:
    return ":" not in cell.removesuffix(_MIDNIGHT)


def _is_date(cell: str) -> bool:
    cell = cell.removesuffix(_MIDNIGHT)
    return _date(cell, True) is not None or _date(cell, False) is not None


def time_columns(table: Table, options: dict[str, Any]) -> dict[int, range]:
    """Map each time column to the columns that it applies to. Each signal may have its own, to its left."""
    name = options.get("time") or split_unit(table.headings[table.time])[0]
    found = matching(table.headings, name) or [table.time]
    edges = [0, *found[1:], len(table.headings)]
    if len(found) > 1 and not all(any(table.headings[a + 1 : b]) for a, b in zip(found, edges[1:], strict=True)):
        table.find(name)  # This raises the error for an ambiguous heading.
    return dict(zip(found, map(range, edges, edges[1:]), strict=True))


def _unit_in(heading: str) -> str:
    """Return the unit of time in a heading such as `Day` or `Culture hours`, or "" if there is none."""
    word = re.split(r"[ _]", heading)[-1]
    return word if len(word) > 2 and seconds_in(word) else ""


def _pace(table: Table, values: np.ndarray, day_first: bool | None) -> tuple[str, float] | None:
    for index in range(len(table.headings)):
        column = table.column(index)[: len(values)]
        if (first := _first(column.cells)[:60]) and not cells.is_number(first) and is_timestamp(first):
            with contextlib.suppress(InputError):
                seconds = np.diff(_timestamps(column, day_first).to_numpy("datetime64[us]")) / np.timedelta64(1, "s")
                if (moving := (seconds > 0) & (np.diff(values) > 0)).any():
                    pace = float(np.median(seconds[moving] / np.diff(values)[moving]))
                    # Dates with no time of day can only confirm a unit of days.
                    if abs(pace / 86400 - 1) < 0.1 or not all(map(_is_bare, column.cells)):
                        return column.heading, pace
    return None


def read_times(table: Table, options: dict[str, Any]) -> Times:
    index = table.time
    column, date = table.column(index), table.require(options["date"]) if "date" in options else None
    first, unit = _first(column.cells), options.get("time_unit", table.units[index] or _unit_in(column.heading))
    if "time" not in options:
        _check_default_column(column)
    if not first:
        raise InputError(f"the column '{column.heading}' holds no times.")
    if cells.is_number(first):
        values = _numbers(column, unit, options.get("decimal"))
        return Times(values, unit, {index}, pace=_pace(table, values[:_ROWS_COMPARED], options.get("day_first")))
    if date is None and _CLOCK.fullmatch(first) and "time_unit" not in options:
        date = _date_column(table)
    elif (
        _is_date(first)
        and (clock := table.find("time")) is not None
        and _CLOCK.fullmatch(_first(table.cells[:, clock]))
    ):
        date, column, index = index, table.column(clock), clock
    if date not in (None, index):
        days, timeless = table.column(date).cells, missing(column.cells)
        if (undated := missing(days) & ~timeless).any():
            raise table.column(date).fault(undated.argmax(), "the row has a time but no date. Fill the dates down.")
        joined = [f"{day.removesuffix(_MIDNIGHT)} {clock}" for day, clock in zip(days, column.cells, strict=True)]
        column = replace(column, cells=Cells.of(joined))
        column.cells.clear(timeless)
        return Times(_timestamps(column, options.get("day_first")), "", {index, date})
    if _ELAPSED.fullmatch(first):
        return Times(_elapsed_seconds(column, unit), "s", {index}, elapsed=True)
    return Times(_timestamps(column, options.get("day_first")), "", {index})


def _check_default_column(column: Column) -> None:
    """Refuse a doubtful default time column: `T` may be a temperature, and `date` may lack the time of day."""
    table, stem = column.table, split_unit(column.heading)[0]
    if folded(stem) == "date" and all(map(_is_bare, column.cells)):
        raise InputError(
            "there is no column called 'time' or 't'. Name it with `time` in an experiment file: "
            f'time = "{column.heading}" puts each sample at midnight.'
        )
    for index, other in enumerate(table.headings) if stem == "T" and not column.unit else ():
        if index != table.time and (TIMELIKE.search(other) or is_timestamp(table.cells[0, index])):
            raise InputError(
                f"row {table.header_line}: either '{column.heading}' or '{other}' could be the time. "
                "Name it with `time` in an experiment file."
            )


def is_timestamp(cell: str) -> bool:
    return _is_date(_DAY_AND_CLOCK.findall(cell)[0][0])


def _date_column(table: Table) -> int | None:
    if (named := table.find("date")) is not None:
        return named
    dated = [index for index in range(len(table.headings)) if _is_date(_first(table.cells[:100, index]))]
    if dated:
        raise InputError(
            f"the column '{table.headings[table.time]}' could be the time of day on the dates of another. Set "
            f'date = "{table.headings[dated[0]]}" in an experiment file, or time_unit = "h" if it is elapsed time.'
        )
    return None


def _numbers(column: Column, unit: str, decimal: str | None) -> np.ndarray:
    values = cells.numbers(column, decimal)
    low, high = np.nanmin(values), np.nanmax(values)
    if not unit and low > 30_000 and 0 < high - low < low / 50:
        raise column.fault(
            np.nanargmin(values),
            f"{low:.12g} seems to be a date that was saved as a number. Format it as a date, "
            "or set `time_unit` if that much time has passed since zero.",
        )
    return values


def _elapsed_seconds(column: Column, unit: str) -> np.ndarray:
    in_minutes = re.fullmatch(r"m+(in\w*)?(:s+(ec)?)?", unit.casefold()) is not None
    seconds = np.full(len(column.cells), np.nan)
    rows = np.flatnonzero(~missing(column.cells))
    for row, cell in zip(rows, column.cells[rows], strict=True):
        if not (match := _ELAPSED.fullmatch(cell)) or (match[6] and not match[5] and not in_minutes):
            raise column.fault(
                row,
                f"'{cell[:60]}' is not of the form hh:mm or hh:mm:ss. For mm:ss, set time_unit = \"min\".",
            )
        days, first, second, third = (int(part or 0) for part in match.group(2, 3, 4, 5))
        whole = first * 60 + second if in_minutes and not match[5] else first * 3600 + second * 60 + third
        seconds[row] = (days * 86400 + whole + float((match[6] or "0").replace(",", "."))) * (-1 if match[1] else 1)
    return seconds


def _date(text: str, day_first: bool) -> datetime.datetime | None:
    text, formats = _WEEKDAY.sub("", text), list(_DATE_FORMATS)
    if match := _YEAR_LAST.fullmatch(text):
        formats = [("%d %m " if day_first else "%m %d ") + ("%Y" if len(match[4]) == 4 else "%y")]
    for spelling in formats if len(text) < 40 else ():
        try:
            return datetime.datetime.strptime(re.sub(r"[-./, ]+", " ", text), spelling)
        except ValueError:
            continue
    return None


def _day_comes_first(column: Column, days: Sequence[str], codes: np.ndarray) -> bool:
    found = [(code, date) for code, day in enumerate(days) if (date := _YEAR_LAST.fullmatch(_WEEKDAY.sub("", day)))]
    for _, date in found:
        # In 21-02-01 the year may come first as well.
        if date[2] == "." or (max(int(date[1]), int(date[3])) > 12 and (date[2] == "/" or len(date[4]) == 4)):
            return date[2] == "." or int(date[1]) > 12
    for code, date in found:
        if int(date[1]) != int(date[3]):
            raise column.fault(
                (codes == code).argmax(),
                f"in '{date[0]}' either the day or the month could come first. Set day_first = true or false "
                "for this file in an experiment file. A year that comes first needs four digits.",
            )
    return True


def _days_and_clocks(cells: Cells) -> tuple[tuple[np.ndarray, Sequence[str]], ...]:
    """Split timestamps into dates and times of day, each as (codes, distinct texts), so each text is parsed once."""
    import pandas

    (head_codes, heads), (tail_codes, tails) = (part.factorised() for part in cells.partition(":"))
    parts = np.array(_DAY_AND_CLOCK.findall("\n".join(heads)), object)
    (day_codes, days), (hour_codes, hours) = map(pandas.factorize, parts.T)
    clock_codes, pairs = pandas.factorize(hour_codes[head_codes] * len(tails) + tail_codes)
    return (day_codes[head_codes], days), (clock_codes, hours[pairs // len(tails)] + tails[pairs % len(tails)])


def _timestamps(column: Column, day_first: bool | None) -> "pandas.DatetimeIndex":
    """Parse a column of timestamps, in UTC if the cells give a zone. A date with no time of day means midnight."""
    import pandas

    given = ~missing(column.cells)
    column = column[given]
    (day_codes, days), (clock_codes, clocks) = _days_and_clocks(column.cells)
    day_first = _day_comes_first(column, days, day_codes) if day_first is None else day_first
    dates = list(takewhile(bool, (_date(day, day_first) for day in days)))
    midnights = np.array(dates + [None] * (len(days) - len(dates)), "datetime64[us]")
    matches = [_CLOCK.fullmatch(clock or "00:00") for clock in clocks]
    spelled = [match and f"1970-01-01 {match[0].upper().replace(',', '.')}" for match in matches]
    since = pandas.to_datetime(spelled, format="ISO8601", errors="coerce", utc=True)
    if since.hasnans:
        since = pandas.to_datetime(spelled, format="mixed", errors="coerce", utc=True)
    moments = (
        midnights[day_codes]
        + (since.tz_localize(None).to_numpy("datetime64[us]") - np.datetime64(0, "us"))[clock_codes]
    )
    zoned = np.array([bool(match and match["zone"]) for match in matches])[clock_codes]
    for faulty, fault in (
        (np.isnat(moments), "is not a number or a date and time such as 2021-02-01 14:30"),
        (zoned != zoned[0], "differs from the first in having a zone"),
    ):
        if faulty.any():
            raise column.fault(faulty.argmax(), f"'{column.cells[faulty.argmax()][:60]}' {fault}.")
    padded = np.full(len(given), "NaT", "datetime64[us]")
    padded[given] = moments
    return pandas.DatetimeIndex(padded, tz="UTC" if zoned[0] else None)
