"""The sheets of a workbook as grids, with each cell as the sheet shows it."""

import datetime
import io
import re
import warnings
import zipfile
from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import islice
from typing import Any

from bioreactor_jax.errors import InputError
from bioreactor_jax.io.tables.grid import Formatting, Grid, check_size, chunks_of, gathered, spelled
from bioreactor_jax.io.tables.spans import Stored
from bioreactor_jax.storage import files

_ZIP, _OLD_WORKBOOK = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_MOST_ROWS = 2**20
_LONGEST_DURATION = 10_000  # In days. A larger value is a date, even if the cell shows only the time of day.
_MERGED = re.compile(rb'<(?:\w+:)?mergeCell [^<>]*?ref="([A-Z]+\d+:[A-Z]+\d+)"')
_HIDDEN = re.compile(rb'<(?:\w+:)?(row|col)(?= [^<>]*hidden="(?:1|true)")( [^<>]*)')
_NUMBERED = re.compile(rb' (r|min|max)="(\d{1,9})"')

Sheet = tuple[str, Iterable[Iterable], Formatting]


def is_workbook(content: bytes) -> bool:
    return content.startswith((_ZIP, _OLD_WORKBOOK))


def from_workbook(content: bytes) -> list[Grid]:
    """Return a grid for each worksheet. A formula is read as the value that was saved with it."""
    try:
        with warnings.catch_warnings(action="ignore"):
            zipped = content.startswith(_ZIP)
            notes, grids, spent = _checked_archive(content) if zipped else [], list[Grid](), [0, 0]
            for name, rows, formatting in _new_sheets(content) if zipped else _old_sheets(content):
                texts = enumerate(_trimmed(_unmerged(rows, formatting, spent), spent), 1)
                grids.append(gathered(chunks_of(texts), sheet=name, notes=notes, formatting=formatting))
                check_size(0, 0, sum(grid.cells.size for grid in grids))
            return grids
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Each workbook library has errors of its own.
        cause = " ".join(str(error.__cause__ or error).split())
        raise InputError(f"cannot read the workbook ({cause}). Save it as xlsx or CSV, with no password.") from None


def _unmerged(rows: Iterable[Iterable], formatting: Formatting, spent: list[int]) -> Iterator[list]:
    """Copy a merged heading across its columns, and any other merged cell down its rows. A title stays one cell."""
    starting, reaching = defaultdict(list), list[tuple[range, range, object]]()
    for lines, columns in formatting.merged:
        starting[lines.start].append((lines, columns))
    for line, values in enumerate(map(list, rows), 1):
        filled = [value for value in values if value not in (None, "")] if line in starting else []
        heads = len(filled) > 1 and all(type(value) is str for value in filled)
        for lines, columns in starting.get(line, ()):
            if columns.start < len(values) and (len(filled) > 1 or len(columns) == 1):
                reaching.append(
                    (lines[:1] if heads else lines, columns if heads else columns[:1], values[columns.start])
                )
        reaching = [cell for cell in reaching if line in cell[0]]
        for _, columns, value in reaching:
            spent[1] += len(columns)
            check_size(0, columns.stop, spent[1])
            values += [None] * (columns.stop - len(values))
            values[columns.start : columns.stop] = [value] * len(columns)
        yield values


def _trimmed(rows: Iterable[list], spent: list[int]) -> Iterator[list[str]]:
    """Yield rows as text, without the trailing empty cells that formatting creates.

    Those cells still count in `spent`, the running total of rows and cells over all sheets.
    """
    for values in rows:
        spent[:] = spent[0] + 1, spent[1] + len(values)
        check_size(spent[0], 0, spent[1])
        while values and values[-1] is None:
            values.pop()
        yield [value if isinstance(value, Stored) else spelled(value) for value in values]


def _checked_archive(content: bytes) -> list[str]:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        files.check_size(
            "unpacked, the workbook", sum(part.file_size for part in archive.infolist()), files.MAX_FILE_BYTES
        )
        for name in archive.namelist():
            if "worksheets/" in name and re.search(
                rb'<c r="\w+"(?: s="\d+")?><f>[^<]*</f><v ?(?:/>|></v>)', archive.read(name)
            ):
                return ["The workbook has formulas with no saved value, which count as empty. Open and save it."]
    return []


@lru_cache(maxsize=256)
def _codes(style: str) -> str:
    """Return a number format without its literal texts, colours and locales."""
    return re.sub(r'"[^"]*"|[\\_*].|\[(?!h+\]|m+\]|s+\])[^\]]*\]', "", style.lower())


def _number(value: float, style: str) -> object:
    return Stored(f"{100 * value:.15g}%") if "%" in _codes(style) else value


def _duration(days: float, style: str) -> datetime.timedelta | None:
    """Return a date or time cell as a duration, or None if it shows a date."""
    codes = _codes(style)
    if days < 1 or "[" in codes or (days < _LONGEST_DURATION and not {"d", "y"} & set(codes)):
        return datetime.timedelta(milliseconds=round(days * 86_400_000))
    return None


def _new_sheets(content: bytes) -> Iterator[Sheet]:
    import openpyxl  # With defusedxml installed, it refuses entities.
    from openpyxl.utils.datetime import to_excel

    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)

    def shown(cell: Any) -> object:
        if type(value := cell.value) in (int, float):
            return _number(value, cell.number_format)
        if isinstance(value, datetime.datetime) and value.year < 1930:
            return _duration(to_excel(value, book.epoch), cell.number_format) or value
        return value

    for sheet in book.worksheets:
        sheet.reset_dimensions()  # Some programs declare fewer rows than they write.
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            formatting = _new_formatting(archive.read(sheet._worksheet_path), sheet.sheet_state != "visible")
        rows = sheet.iter_rows()
        yield sheet.title, (map(shown, row) for row in islice(rows, _MOST_ROWS)), formatting
        if next(rows, None) is not None:
            raise InputError(f"the sheet '{sheet.title}' has more rows than a worksheet can hold.")


def _new_formatting(markup: bytes, hidden: bool) -> Formatting:
    """Read merged and hidden cells from a sheet's XML, because openpyxl omits them in read-only mode."""
    from openpyxl.utils import range_boundaries

    formatting = Formatting(hidden=hidden)
    for left, top, right, bottom in (range_boundaries(cells.decode()) for cells in _MERGED.findall(markup)):
        formatting.merged.append((range(top, bottom + 1), range(left - 1, right)))
    for kind, attributes in _HIDDEN.findall(markup) if b"hidden=" in markup else ():
        numbers = {key: int(number) for key, number in _NUMBERED.findall(attributes)}
        if kind == b"row":
            formatting.hidden_rows.append(numbers.get(b"r", 0))
        else:
            formatting.hidden_columns.append(range(numbers.get(b"min", 1) - 1, numbers.get(b"max", 0)))
    return formatting


def _old_sheets(content: bytes) -> Iterator[Sheet]:
    import xlrd

    book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO(), ragged_rows=True, formatting_info=True)

    def shown(cell: Any) -> object:
        if cell.ctype in (xlrd.XL_CELL_DATE, xlrd.XL_CELL_NUMBER):
            style = book.format_map[book.xf_list[cell.xf_index].format_key].format_str
            if cell.ctype == xlrd.XL_CELL_NUMBER:
                return _number(int(cell.value) if cell.value.is_integer() else cell.value, style)
            duration = _duration(cell.value, style)
            return xlrd.xldate_as_datetime(cell.value, book.datemode) if duration is None else duration
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        return xlrd.error_text_from_code[cell.value] if cell.ctype == xlrd.XL_CELL_ERROR else cell.value

    for sheet in book.sheets():
        formatting = Formatting(
            [(range(top + 1, bottom + 1), range(left, right)) for top, bottom, left, right in sheet.merged_cells],
            [row + 1 for row, facts in sheet.rowinfo_map.items() if facts.hidden],
            [range(column, column + 1) for column, facts in sheet.colinfo_map.items() if facts.hidden],
            sheet.visibility > 0,
        )
        yield sheet.name, (map(shown, row) for row in sheet.get_rows()), formatting
