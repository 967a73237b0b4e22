"""Open a file or a DataFrame, and choose one of the tables in it."""

import os
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from bioreactor_jax.errors import InputError, unknown
from bioreactor_jax.io.tables import grid, reshaping, workbook
from bioreactor_jax.io.tables.grid import Grid
from bioreactor_jax.io.tables.layout import tables_in
from bioreactor_jax.io.tables.table import Table, folded, matching
from bioreactor_jax.storage import files

if TYPE_CHECKING:
    import pandas

    Source: TypeAlias = str | os.PathLike | files.Content | pandas.DataFrame

TIME_NAMES = ("time", "timestamp", "datetime", "date time", "date/time", "elapsed time", "t", "date")
HEADER_SEARCH_ROWS = 5000


class NoTimeColumn(InputError):
    def __init__(self, message: str, headings: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.headings = headings


def read_tables(source: "Source", options: dict[str, Any], expected: Iterable[str] = ()) -> list[Table]:
    """Return every table in a file, DataFrame or mapping of columns. `expected` headings help detect the encoding."""
    timeless, expected = options.get("time") is False, list(expected)
    names = [reshaping.NO_TIME] if timeless else [options["time"]] if "time" in options else TIME_NAMES

    def found(grids: list[Grid]) -> list[Table]:
        return _found([reshaping.with_zero_time(own, expected) for own in grids] if timeless else grids, names)

    if not isinstance(source, Path | files.Content):
        return found([grid.from_frame(_with_time(source, names))])
    content = files.read_bytes(source) if isinstance(source, Path) else source.content
    if workbook.is_workbook(content):
        sheets = workbook.from_workbook(content)
        if "sheet" in options:
            sheets = [_picked("sheet", options["sheet"], sheets, [sheet.sheet for sheet in sheets])]
        return found(sheets)
    encoding = options.get("encoding") or files.detected_encoding(content, [*expected, *names])
    text = files.decode(content, encoding)
    del content
    tables = found([grid.from_text(text, _delimiter(text, names))])
    for table in tables:
        table.encoding = encoding
    return tables


def chosen_table(tables: list[Table], options: dict[str, Any], is_useful: Callable[[Table], bool]) -> Table:
    """Return the block that the options ask for, or else the only table that has something to read."""
    block = options.get("block")
    useful = (len(tables) > 1 and list(filter(is_useful, tables))) or tables
    sheets = list(dict.fromkeys(table.sheet for table in (useful if block is None else tables)))
    if len(sheets) > 1:
        raise InputError(f"the sheets {', '.join(map(repr, sheets))} all hold data. Choose one with `sheet`.")
    tables = [table for table in tables if table.sheet == sheets[0]]
    if block is None and len(useful) > 1:
        raise InputError(f"there are several tables: {listed_blocks(tables)}. Choose one with `block`.")
    at_row = [table for table in tables if block == f"row {table.header_line}"]
    titles = [table.title for table in tables]
    table = useful[0] if block is None else at_row[0] if at_row else _picked("block", block, tables, titles)
    if table.fault:
        raise InputError(table.fault)
    for text in options.get("missing", ()):
        table.cells.clear(table.cells.equal(text))
    return table


def block_name(tables: list[Table], table: Table) -> str:
    """Return the title of a table, or "row N". Unlike its number, this holds whichever other tables are found."""
    titles = [folded(other.title) for other in tables if other.sheet == table.sheet]
    usable = table.title and table.title == table.title.strip("[]") and titles.count(folded(table.title)) == 1
    return table.title if usable else f"row {table.header_line}"


def listed_blocks(tables: list[Table]) -> str:
    titles = (f" '{table.title[:40]}'" * bool(table.title) + f" at row {table.header_line}" for table in tables[:20])
    return ", ".join(f"{number}{title}" for number, title in enumerate(titles, 1)) + ", ..." * (len(tables) > 20)


def _picked(kind: str, choice: int | str, items: list, titles: list[str]) -> Any:
    """Return the item chosen by its title, or by its number counted from 1."""
    if isinstance(choice, int):
        if not 1 <= choice <= len(items):
            raise InputError(f"there is no {kind} {choice}: they count from 1 to {len(items)}.")
        return items[choice - 1]
    found = [item for item, title in zip(items, titles, strict=True) if folded(title) == folded(choice.strip("[]"))]
    if len(found) > 1:
        raise InputError(f"several {kind}s are called '{choice}'. Give its number, from 1 to {len(items)}.")
    if not found:
        raise unknown(kind, choice, filter(None, titles))
    return found[0]


def _with_time(frame: "pandas.DataFrame", names: Sequence[str]) -> "pandas.DataFrame":
    import pandas

    if not isinstance(frame, pandas.DataFrame):
        try:
            frame = pandas.DataFrame(frame)
        except (TypeError, ValueError) as error:
            raise InputError(f"expected a path, a DataFrame or columns of equal length ({error}).") from None
    if any(matching([str(heading) for heading in frame.columns], name) for name in names):
        return frame
    timed = isinstance(frame.index, pandas.DatetimeIndex | pandas.TimedeltaIndex)
    return frame.reset_index(names=names[0]) if timed else frame.reset_index(drop=not any(frame.index.names))


def _delimiter(text: str, names: Sequence[str]) -> str:
    """Return the first delimiter with which the top of the file parses as a table, or else the likeliest one."""
    tried, faults = [], []
    for delimiter in grid.DELIMITERS:
        if delimiter not in text and delimiter != " " and '"' not in text:
            continue
        try:
            tried.append(top := grid.from_text(text, delimiter, HEADER_SEARCH_ROWS))
        except InputError as fault:
            faults.append(fault)
            continue
        if any((table.cells.filled.sum(axis=1) > 1).any() for table in _tables_in(top, names)):
            return delimiter
    if faults:
        raise faults[0]
    marked = [top for top in tried if top.delimiter != " " and len(_widest(top)) > 1]
    return max(marked or tried, key=lambda top: len(_widest(top))).delimiter


def _tables_in(cells: Grid, names: Sequence[str]) -> list[Table]:
    turned = (table for own in reshaping.turned(cells, names) for table in tables_in(own, [*names, "time"]))
    return tables_in(cells, names) or list(turned)


def _found(grids: list[Grid], names: Sequence[str]) -> list[Table]:
    if tables := [table for grid in grids for table in _tables_in(grid, names)]:
        return tables
    headings = max(map(_widest, grids), key=len, default=[])
    if len(headings) > 1 and (named := next((name for name in names if matching(headings, name)), None)):
        raise InputError(f"there are no rows of data below the header, or none has a time under '{named}'.")
    seen = ", ".join(f"'{cell[:40]}'" for cell in headings[:12])
    called = repr(names[0]) + " or 't'" * (names is TIME_NAMES)
    raise NoTimeColumn(
        f"there is no column called {called} beside the data; the headings seem to be "
        f"{seen or 'missing'}. Rename the time column, or name it with `time` in an experiment file "
        "(for `inspect`, --option time=HEADING). For steady states, set time = false.",
        headings,
    )


def _widest(cells: Grid) -> list[str]:
    """Return the words of the row that has the most, among the rows near the top."""
    rows = map(cells.filled, range(min(len(cells.lines), HEADER_SEARCH_ROWS)))
    return max(([cell for cell in row if not grid.NUMERIC.match(cell)] for row in rows), key=len, default=[])
