"""The cells of a text file, a worksheet or a DataFrame, as text in a rectangle."""

import csv
import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain, islice
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from bioreactor_jax.errors import InputError
from bioreactor_jax.io.tables.spans import Cells, Stored, decoded, encoded
from bioreactor_jax.io.tables.threads import in_threads
from bioreactor_jax.storage import files

if TYPE_CHECKING:
    import pandas
    from xlrd.sheet import Cell

MAX_CELLS = 10**8
MAX_COLUMNS = 2**14
MAX_ROWS = 2 * 10**7
DELIMITERS = ("\t", ";", ",", "|", " ")
NUMERIC = re.compile(r"[-+−]?[.,]?\d[\d.,]*+(?:[eE][-+]?\d+)?")

_CHUNK_ROWS = 256  # So few lists are alive at once that the garbage collector stays idle.
_CHUNK_BYTES = 2**19
_IS_SPACE = np.array([code < 128 and chr(code).isspace() for code in range(256)])
_ZIP, _OLD_WORKBOOK = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"

Rows = Iterable[tuple[int, list[str]]]


@dataclass
class Grid:
    cells: Cells  # Without outer spaces.
    lines: np.ndarray  # Where each row stands in the file.
    lengths: np.ndarray  # Of the rows, before they were padded.
    delimiter: str = ""  # Empty for a worksheet or a DataFrame.
    sheet: str = ""
    ends_abruptly: bool = False
    notes: list[str] = field(default_factory=list)

    def filled(self, row: int) -> list[str]:
        return list(filter(None, self.cells[row, : self.lengths[row]].tolist()))


def _check_size(rows: int, columns: int, cells: int) -> None:
    for kind, count, limit in (
        ("rows", rows, MAX_ROWS),
        ("columns", columns, MAX_COLUMNS),
        ("cells", cells, MAX_CELLS),
    ):
        if count > limit:
            raise InputError(f"the file has more than {limit:,} {kind}, which is the limit.")


def _without_repeated_gaps(rows: Rows) -> Iterator[tuple[int, list[str]]]:
    """A spreadsheet may save a million empty rows."""
    filled = False
    for row in rows:
        above, filled = filled, any(row[1])
        if above or filled:
            yield row


class _Chunk(NamedTuple):
    cells: Cells  # Of one row after another.
    lines: np.ndarray
    lengths: np.ndarray


def _chunks(rows: Rows) -> Iterator[_Chunk]:
    remaining = _without_repeated_gaps(rows)
    while chunk := list(islice(remaining, _CHUNK_ROWS)):
        numbers, cells = zip(*chunk, strict=True)
        yield _Chunk(Cells.of(list(chain.from_iterable(cells))), np.array(numbers), np.array(list(map(len, cells))))


def _gathered(chunks: Iterable[_Chunk], **facts: Any) -> Grid:
    parts, rows, width = [_Chunk(Cells.of([""])[:0], np.zeros(0, int), np.zeros(0, int))], 0, 1
    for chunk in chunks:
        parts.append(chunk)
        rows, width = rows + len(chunk.lines), int(chunk.lengths.max(initial=width))
        _check_size(rows, width, width * rows)
    cells, *numbers = zip(*parts, strict=True)
    lines, lengths = map(np.concatenate, numbers)
    flat = Cells.joined(cells)
    if len(flat) < rows * width:
        places = (np.cumsum(lengths) - lengths)[:, None] + np.arange(width)
        padding = np.arange(width) >= lengths[:, None]
        flat = Cells.joined([flat, Cells.of([""])])[np.where(padding, -1, places)]
    return Grid(flat.reshape(rows, width), lines, lengths, **facts)


def from_text(text: str, delimiter: str, most_rows: int | None = None) -> Grid:
    if most_rows is None and delimiter != " ":
        chunks = _text_chunks(text, delimiter)
    else:
        _check_size(text.count("\n") if most_rows is None else 0, 0, 0)
        chunks = _chunks(islice(_split(text, delimiter), most_rows))
    return _gathered(chunks, delimiter=delimiter, ends_abruptly=not text.endswith("\n"))


def _text_chunks(text: str, delimiter: str) -> Iterator[_Chunk]:
    """Below the last quotation mark, many lines are split at once."""
    start = text.find("\n", text.rfind('"') + 1) + 1 or len(text)
    _check_size(text.count("\n", 0, start), 0, 0)
    line, follows, filled = text.count("\n", 0, start) + (not text.endswith("\n", 0, start)), False, False

    def head() -> Rows:
        nonlocal follows, filled
        for row in _split(text, delimiter):
            if follows := row[0] > line:  # Else a quotation mark was left open, and took in all the rest.
                return
            filled = any(row[1])
            yield row

    yield from _chunks(head())
    content, stretches = encoded(text[start:] + "\n" * (not text.endswith("\n"))) if follows else b"", []
    start, line = 0, line + 1
    while start < len(content):
        end = content.find(b"\n", start + _CHUNK_BYTES) + 1 or len(content)
        stretches.append((start, end, line))
        line += int(np.count_nonzero(np.frombuffer(content, np.uint8, end - start, start) == ord("\n")))
        start = end
    for chunk in in_threads(lambda stretch: _split_plain(content, delimiter, *stretch), stretches):
        cells, lines, lengths = chunk
        _check_size(lines[-1], 0, 0)
        flags = np.logical_or.reduceat(cells.filled, np.cumsum(lengths) - lengths)
        kept, filled = flags | np.append(filled, flags[:-1]), flags[-1]
        yield chunk if kept.all() else _Chunk(cells[kept.repeat(lengths)], lines[kept], lengths[kept])


def _split_plain(content: bytes, delimiter: str, start: int, end: int, first_line: int) -> _Chunk:
    """Whole lines, with no quotation marks."""
    codes = np.frombuffer(content, np.uint8, end - start, start)
    ends = np.flatnonzero((codes == ord(delimiter)) | (codes == ord("\n"))).astype(np.int32)
    starts, last = np.append(np.int32(0), ends[:-1] + 1), np.flatnonzero(codes[ends] == ord("\n"))
    if (too_long := ends - starts > csv.field_size_limit()).any():
        row = first_line + np.searchsorted(last, too_long.argmax())
        raise InputError(f"row {row} cannot be split into cells: one has over {csv.field_size_limit():,} characters.")
    if np.count_nonzero(codes.view(np.int8) <= ord(" ")) > (len(ends) if delimiter == "\t" else len(last)):
        _strip(codes, starts, ends)
    return _Chunk(
        Cells(content, starts + start, ends + start), first_line + np.arange(len(last)), np.diff(last, prepend=-1)
    )


def _strip(codes: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> None:
    """Move the ends of each cell inward, past any kind of space."""
    if ((ends > starts) & (_IS_SPACE[codes[starts]] | _IS_SPACE[codes[ends - 1]])).any():
        solid = np.concatenate([[-1], np.flatnonzero(~_IS_SPACE[codes]), [len(codes)]])
        starts[:] = np.minimum(solid[np.searchsorted(solid, starts)], ends)
        ends[:] = np.maximum(solid[np.searchsorted(solid, ends) - 1] + 1, starts)
    for cell in np.flatnonzero((ends > starts) & ((codes[starts] | codes[ends - 1]) > 127)):
        text = decoded(codes[starts[cell] : ends[cell]].tobytes())
        starts[cell] = ends[cell] - len(encoded(text.lstrip()))
        ends[cell] = starts[cell] + len(encoded(text.strip()))


def _split(text: str, delimiter: str) -> Rows:
    lines: Iterable[str] = map(re.Match.group, re.finditer(r".*\n|.+", text))
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader, line = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 1
    try:
        for row in reader:
            if reader.line_num > line:
                row = [_on_one_line(cell, delimiter, line) for cell in row]
            yield line, list(map(str.strip, row))
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"row {line} cannot be split into cells: {error}. Is a quotation mark left open?") from None


def _on_one_line(cell: str, delimiter: str, line: int) -> str:
    """A stray quotation mark would silently take the rows below it into its cell."""
    for later in cell.split("\n")[1:]:
        first, *others = (part.strip(' "') for part in later.split(delimiter))
        if others and first[:1].isdigit() + sum(bool(NUMERIC.fullmatch(part)) for part in others) > (delimiter == " "):
            raise InputError(f"row {line}: a quotation mark opens a cell that takes in the rows below. Remove it.")
    return cell.replace("\n", " ")


def _spelled(value: object) -> str:
    if isinstance(value, float):
        return Stored(value)
    return "" if value is None else str(value).replace("\n", " ").strip()


def from_frame(frame: "pandas.DataFrame") -> Grid:
    rows = chain([frame.columns], frame.astype(object).where(frame.notna(), None).to_numpy())
    return _gathered(_chunks((line, list(map(_spelled, row))) for line, row in enumerate(rows)))


def is_workbook(content: bytes) -> bool:
    return content.startswith((_ZIP, _OLD_WORKBOOK))


def from_workbook(content: bytes) -> list[Grid]:
    """A grid for each worksheet. A formula counts as the value that was saved with it."""
    try:
        with warnings.catch_warnings(action="ignore"):
            zipped = content.startswith(_ZIP)
            notes, grids, spent = _checked_archive(content) if zipped else [], list[Grid](), [0, 0]
            for name, rows in _new_sheets(content) if zipped else _old_sheets(content):
                grids.append(_gathered(_chunks(enumerate(_trimmed(rows, spent), 1)), sheet=name, notes=notes))
                _check_size(0, 0, sum(grid.cells.size for grid in grids))
            return grids
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Each workbook library has errors of its own.
        cause = " ".join(str(error.__cause__ or error).split())
        raise InputError(f"cannot read the workbook ({cause}). Save it as xlsx or CSV, with no password.") from None


def _trimmed(rows: Iterable[Iterable], spent: list[int]) -> Iterator[list[str]]:
    """Formatting alone makes empty cells, far to the right. They count in `spent`, the rows and cells of all sheets."""
    for values in map(list, rows):
        spent[:] = spent[0] + 1, spent[1] + len(values)
        _check_size(spent[0], 0, spent[1])
        while values and values[-1] is None:
            values.pop()
        yield list(map(_spelled, values))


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


def _new_sheets(content: bytes) -> Iterator[tuple[str, Iterable]]:
    import openpyxl  # With defusedxml installed, it refuses entities.

    for sheet in openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True).worksheets:
        sheet.reset_dimensions()  # Some programs declare fewer rows than they write.
        rows = sheet.iter_rows(values_only=True)
        yield sheet.title, islice(rows, 2**20)
        if next(rows, None) is not None:
            raise InputError(f"the sheet '{sheet.title}' has more rows than a worksheet can hold.")


def _old_sheets(content: bytes) -> Iterator[tuple[str, Iterable]]:
    import xlrd

    book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO(), ragged_rows=True, formatting_info=True)

    def value(cell: "Cell") -> object:
        if cell.ctype == xlrd.XL_CELL_DATE:
            style = book.format_map[book.xf_list[cell.xf_index].format_key].format_str.lower()
            if cell.value < 1 or "[h" in style or "[m" in style:
                return datetime.timedelta(milliseconds=round(cell.value * 86_400_000))
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_NUMBER and cell.value.is_integer():
            return int(cell.value)
        return xlrd.error_text_from_code[cell.value] if cell.ctype == xlrd.XL_CELL_ERROR else cell.value

    for sheet in book.sheets():
        yield sheet.name, (map(value, row) for row in sheet.get_rows())
