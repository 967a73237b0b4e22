"""Turn the text of a column into numbers, and refuse whatever could be read in two ways."""

import io
import re
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from bioreactor_jax.io.tables.spans import Cells, Stored, encoded
from bioreactor_jax.io.tables.table import Column, missing
from bioreactor_jax.io.tables.threads import in_threads

_EVIDENCE_CELLS = 5000
_LONG_COLUMN = 50_000  # In bytes. From this size on, parsing with pandas is worth its overhead.
_NUMBER = r"[-+]?(?:[0-9]++{0}?[0-9]*+|{0}[0-9]++)(?:[eE][-+]?[0-9]++)?"
_PLAIN = {".": re.compile(_NUMBER.format(r"\.")), ",": re.compile(_NUMBER.format(","))}
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9][0-9]{0,2}(?:[, '’\xa0\u202f][0-9]{3})++(?:\.[0-9]*)?"),
    ",": re.compile(r"[-+]?[1-9][0-9]{0,2}(?:[. '’\xa0\u202f][0-9]{3})++(?:,[0-9]*)?"),
}
_DOUBTFUL = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_SIDES = {"<": -1, "≤": -1, ">": 1, "≥": 1}


def is_number(cell: str) -> bool:
    return any(_reads_with(cell.replace("−", "-"), mark) for mark in ".,")


def _reads_with(cell: str, mark: str) -> bool:
    return bool(_PLAIN[mark].fullmatch(cell) or _GROUPED[mark].fullmatch(cell))


def _marks(cells: Iterable[str]) -> Iterable[str]:
    """Yield the decimal mark of each cell that can be read in only one way."""
    for cell in cells:
        if not isinstance(cell, Stored) and (point := _reads_with(cell, ".")) != _reads_with(cell, ","):
            yield "." if point else ","


def _decimal_mark(column: Column, texts: list[bytes]) -> str:
    """Return the decimal mark of a column, or raise an error if it is ambiguous.

    `1,234` has a decimal comma if other numbers do. It has a thousands separator only beside the likes of `1,234.5`.
    """
    marked = (cell for cell in column.cells if ("," in cell or "." in cell) and not isinstance(cell, Stored))
    if not (present := {mark for mark in ".," if any(encoded(mark) in text for text in texts)}):
        return "."
    mark = next(iter(_marks(marked)), None)
    if mark and present == {mark}:
        return mark
    doubtful = [row for row, cell in enumerate(column.cells) if _DOUBTFUL.fullmatch(cell) and type(cell) is not Stored]
    if not doubtful:
        return mark or "."
    around = dict.fromkeys([*column.cells[:_EVIDENCE_CELLS], *column.table.first_cells(_EVIDENCE_CELLS)])
    grouped = next(iter(_marks(cell for cell in around if "," in cell and "." in cell)), None)
    if grouped and mark in (None, grouped):
        return grouped
    if mark is None:
        written, seen = "," if "," in column.cells[doubtful[0]] else ".", set(_marks(around))
        usual = written == "." or column.table.delimiter == ";"
        mark = written if (written in seen and (usual or len(seen) == 1)) or (usual and not seen) else ""
    for row in doubtful:
        if not mark or mark not in column.cells[row]:
            raise column.fault(
                row,
                f"'{column.cells[row]}' could have a decimal mark or a thousands separator. "
                'Set decimal = "," or decimal = "." for this file in an experiment file.',
            )
    return mark


def numbers(column: Column, decimal: str | None = None) -> np.ndarray:
    """Return the numbers of a column, with NaN for missing cells."""
    given = ~missing(column.cells)
    values, column = np.full(len(given), np.nan), column if given.all() else column[given]
    texts = list(in_threads(Cells.lines, column.cells.parts))
    if any(not text.isascii() and encoded("−") in text for text in texts):
        signed = [cell.replace("−", "-") if "−" in cell else cell for cell in column.cells]
        column = replace(column, cells=Cells.of(signed))
        texts = list(map(Cells.lines, column.cells.parts))
    mark = decimal or _decimal_mark(column, texts)

    def parsed(part: tuple[Cells, bytes]) -> np.ndarray:
        at_once = _all_at_once(part[1], mark)
        return np.array([_number(cell, mark) for cell in part[0]], float) if at_once is None else at_once

    found = np.concatenate(list(in_threads(parsed, list(zip(column.cells.parts, texts, strict=True)))))
    if (unread := ~np.isfinite(found)).any():
        cell = column.cells[unread.argmax()][:60]
        if is_number(cell) and not _reads_with(cell, mark):
            raise column.fault(unread.argmax(), f"'{cell}' does not have the column's decimal mark, '{mark}'.")
        raise column.fault(
            unread.argmax(), f"'{cell}' is not a number. Leave a missing value empty, or list its text in `missing`."
        )
    values[given] = found
    return values


def _all_at_once(text: bytes, mark: str) -> np.ndarray | None:
    if text.translate(None, f"-+0123456789eE \n{mark}".encode()):
        return None
    text = text.replace(b",", b".")
    try:
        return np.array(text.split(b"\n")[:-1], float) if len(text) < _LONG_COLUMN else _parsed(text)
    except ValueError:
        return None


def _parsed(text: bytes) -> np.ndarray:
    import pandas

    # Before pandas 3.1, the default parser can get the last digit wrong.
    older = tuple(map(int, pandas.__version__.split(".")[:2])) < (3, 1)
    exact: dict = {"float_precision": "round_trip"} if older else {}
    return pandas.read_csv(io.BytesIO(text), header=None, dtype=float, na_filter=False, **exact)[0].to_numpy()


def _number(cell: str, mark: str) -> float:
    if isinstance(cell, Stored):
        return float(cell)
    return float(re.sub(rf"[^-+0-9eE{mark}]", "", cell).replace(",", ".")) if _reads_with(cell, mark) else np.nan


def readings(column: Column, decimal: str | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Return the numbers of a column and their censoring: -1 for the likes of `<0.05`, 1 for `>2`, and else 0."""
    first, sides = column.cells.bytes_at(0).tobytes(), np.zeros(len(column.cells), np.int8)
    if any(encoded(sign)[0] in first for sign in _SIDES):
        limits = [re.fullmatch(r"([<≤>≥])=?\s*([-−]?[.,]?\d.*)", cell) for cell in column.cells]
        sides = np.array([_SIDES[limit[1]] if limit else 0 for limit in limits], np.int8)
        texts = [limit[2] if limit else cell for limit, cell in zip(limits, column.cells, strict=True)]
        column = replace(column, cells=Cells.of(texts))
    return numbers(column, decimal), sides


def without_percent_signs(column: Column) -> Column | None:
    """Return the column without its percent signs, or None if it has none. If one number has one, all but 0 must."""
    signed = (column.cells.last_bytes() == ord("%")) & column.cells.filled
    if not signed.any():
        return None
    texts = [type(cell)(cell.rstrip(" %")) for cell in column.cells]
    if bare := [row for row in np.flatnonzero(~signed) if is_number(texts[row]) and texts[row].strip("0.,")]:
        raise column.fault(bare[0], f"'{texts[bare[0]]}' has no % sign, but others in this column do. Write all alike.")
    return replace(column, cells=Cells.of(texts))
