"""The cells of a text file, a worksheet or a DataFrame, as text in a rectangle."""

import csv
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain, islice
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from bioreactor_jax.errors import InputError
from bioreactor_jax.io.tables.spans import Cells, Stored, decoded, encoded
from bioreactor_jax.io.tables.threads import in_threads

if TYPE_CHECKING:
    import pandas

MAX_CELLS = 10**8
MAX_COLUMNS = 2**14
MAX_ROWS = 2 * 10**7
DELIMITERS = ("\t", ";", ",", "|", " ")
NUMERIC = re.compile(r"[-+−]?[.,]?\d[\d.,]*+(?:[eE][-+]?\d+)?")

_CHUNK_ROWS = 256  # Small, so that too few lists exist at once to trigger the garbage collector.
_CHUNK_BYTES = 2**19
_IS_SPACE = np.array([code < 128 and chr(code).isspace() for code in range(256)])

Rows = Iterable[tuple[int, list[str]]]


@dataclass
class Formatting:
    """The merged and hidden cells of a worksheet. Rows count from 1, and columns from 0."""

    merged: list[tuple[range, range]] = field(default_factory=list)  # The rows and columns of each merged cell.
    hidden_rows: list[int] = field(default_factory=list)
    hidden_columns: list[range] = field(default_factory=list)
    hidden: bool = False


@dataclass
class Grid:
    cells: Cells  # Stripped of leading and trailing spaces.
    lines: np.ndarray  # The line number of each row in the file.
    lengths: np.ndarray  # The number of cells in each row before padding.
    delimiter: str = ""  # Empty for a worksheet or a DataFrame.
    sheet: str = ""
    ends_abruptly: bool = False
    notes: list[str] = field(default_factory=list)
    formatting: Formatting = field(default_factory=Formatting)

    def filled(self, row: int) -> list[str]:
        return list(filter(None, self.cells[row, : self.lengths[row]].tolist()))


def check_size(rows: int, columns: int, cells: int) -> None:
    for kind, count, limit in (
        ("rows", rows, MAX_ROWS),
        ("columns", columns, MAX_COLUMNS),
        ("cells", cells, MAX_CELLS),
    ):
        if count > limit:
            raise InputError(f"the file has more than {limit:,} {kind}, which is the limit.")


def _without_repeated_gaps(rows: Rows) -> Iterator[tuple[int, list[str]]]:
    """Collapse each stretch of empty rows into one, because a spreadsheet may save a million of them."""
    filled = False
    for row in rows:
        above, filled = filled, any(row[1])
        if above or filled:
            yield row


class _Chunk(NamedTuple):
    cells: Cells  # Flat, in row order.
    lines: np.ndarray
    lengths: np.ndarray


def chunks_of(rows: Rows) -> Iterator[_Chunk]:
    remaining = _without_repeated_gaps(rows)
    while chunk := list(islice(remaining, _CHUNK_ROWS)):
        numbers, cells = zip(*chunk, strict=True)
        yield _Chunk(Cells.of(list(chain.from_iterable(cells))), np.array(numbers), np.array(list(map(len, cells))))


def gathered(chunks: Iterable[_Chunk], **facts: Any) -> Grid:
    parts, rows, width = [_Chunk(Cells.of([""])[:0], np.zeros(0, int), np.zeros(0, int))], 0, 1
    for chunk in chunks:
        parts.append(chunk)
        rows, width = rows + len(chunk.lines), int(chunk.lengths.max(initial=width))
        check_size(rows, width, width * rows)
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
        check_size(text.count("\n") if most_rows is None else 0, 0, 0)
        chunks = chunks_of(islice(_split(text, delimiter), most_rows))
    return gathered(chunks, delimiter=delimiter, ends_abruptly=not text.endswith("\n"))


def _text_chunks(text: str, delimiter: str) -> Iterator[_Chunk]:
    """Split text into chunks of cells. Lines after the last quotation mark are split in bulk, which is faster."""
    start = text.find("\n", text.rfind('"') + 1) + 1 or len(text)
    check_size(text.count("\n", 0, start), 0, 0)
    line, follows, filled = text.count("\n", 0, start) + (not text.endswith("\n", 0, start)), False, False

    def head() -> Rows:
        nonlocal follows, filled
        for row in _split(text, delimiter):
            if follows := row[0] > line:  # Never true if an unclosed quotation mark took in the rest of the file.
                return
            filled = any(row[1])
            yield row

    yield from chunks_of(head())
    content, stretches = encoded(text[start:] + "\n" * (not text.endswith("\n"))) if follows else b"", []
    start, line = 0, line + 1
    while start < len(content):
        end = content.find(b"\n", start + _CHUNK_BYTES) + 1 or len(content)
        stretches.append((start, end, line))
        line += int(np.count_nonzero(np.frombuffer(content, np.uint8, end - start, start) == ord("\n")))
        start = end
    for chunk in in_threads(lambda stretch: _split_plain(content, delimiter, *stretch), stretches):
        cells, lines, lengths = chunk
        check_size(lines[-1], 0, 0)
        flags = np.logical_or.reduceat(cells.filled, np.cumsum(lengths) - lengths)
        kept, filled = flags | np.append(filled, flags[:-1]), flags[-1]
        yield chunk if kept.all() else _Chunk(cells[kept.repeat(lengths)], lines[kept], lengths[kept])


def _split_plain(content: bytes, delimiter: str, start: int, end: int, first_line: int) -> _Chunk:
    """Split the bytes from `start` to `end` into cells. They must be whole lines with no quotation marks."""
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
    """Join the lines of a quoted cell. Refuse it if they look like data rows taken in by a stray quotation mark."""
    for later in cell.split("\n")[1:]:
        first, *others = (part.strip(' "') for part in later.split(delimiter))
        if others and first[:1].isdigit() + sum(bool(NUMERIC.fullmatch(part)) for part in others) > (delimiter == " "):
            raise InputError(f"row {line}: a quotation mark opens a cell that takes in the rows below. Remove it.")
    return cell.replace("\n", " ")


def spelled(value: object) -> str:
    if isinstance(value, float):
        return Stored(value)
    return "" if value is None else str(value).replace("\n", " ").strip()


def from_frame(frame: "pandas.DataFrame") -> Grid:
    rows = chain([frame.columns], frame.astype(object).where(frame.notna(), None).to_numpy())
    return gathered(chunks_of((line, list(map(spelled, row))) for line, row in enumerate(rows)))
