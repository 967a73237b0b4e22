"""Follow a file that grows, and that may be corrected, shortened or replaced."""

import os
import re
import zlib
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

import numpy as np

from bioreactor_jax.errors import InputError, located
from bioreactor_jax.io.tables import joining, workbook
from bioreactor_jax.io.tables.data import Data
from bioreactor_jax.io.tables.data_file import read_data
from bioreactor_jax.io.tables.table import Routine
from bioreactor_jax.live.description import AFTER, PER_SAMPLE, Description, Origin, heading_of
from bioreactor_jax.live.differences import among, differences
from bioreactor_jax.live.journal import SOURCE, TIME, Journal, joined, rows_of
from bioreactor_jax.live.sources import Change, SetAside, Source
from bioreactor_jax.storage import files

if TYPE_CHECKING:
    import pandas

# As a file longer than two blocks grows, only its first rows and its last block are parsed again.
BLOCK, FIRST_ROWS = 2**16, 20
MOST_FAULTS = 200
_LINE = re.compile(rb"[^\r\n]*(?:\r\n|\r|\n)")


class GrowingFile(Source):
    """A data file that the journal mirrors from the file's first time on. Earlier rows stay, as for a rotated log."""

    def __init__(self, origin: Origin, set_aside: SetAside) -> None:
        super().__init__(origin, set_aside)
        assert isinstance(origin.place, Path)
        self.path = origin.place
        self.waiting = True  # The file or its first row is still missing.
        self.unfinished = False  # Whether its last line has no end yet.
        self._seen: tuple[int, ...] = ()
        self._rows: pandas.DataFrame | None = None  # All of its rows, while the file is short.
        self._bad: set[bytes] = set()  # Lines that cannot be read.
        self._missing: list[str] = []  # The texts of cells that cannot be read.
        self._encoding: str | None = None
        # For a long file: its first lines, the offset read so far, each block's checksum, and the blocks still to
        # check.
        self._head, self._offset, self._sums, self._unchecked = b"", 0, list[int](), range(0)

    def first_data(self, description: Description) -> list[Data]:
        """Return the file's data for choosing time zero, or an empty list if it cannot be read."""
        try:
            return self._parsed(self._whole()[0], description, False)
        except InputError:
            return []

    def collect(self, description: Description, journal: Journal) -> Change | None:
        try:
            status = self.path.stat()
            state = (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
            if state == self._seen and not self._unchecked:
                return None
            with located(self.path):
                tail = self._tail(status, state != self._seen, description) if self._head else None
                content, cut = (b"", False) if tail else self._whole()
                data = [] if tail else self._parsed(content, description, True)
                rows = tail[0] if tail else self._as_rows(data, description)
        except (OSError, InputError) as error:
            self.problem = f"cannot read {self.path}: {error.strerror}." if isinstance(error, OSError) else str(error)
            self.waiting = isinstance(error, OSError) or "no rows of data" in self.problem
            self._seen, self._head, self._unchecked = () if isinstance(error, OSError) else state, b"", range(0)
            return None
        if tail:
            journal.append(rows := self.screened(rows, description))
            self._advance(tail[1])
            change, cut = Change(rows, rows[:0]), status.st_size > self._offset
        else:
            kept = self.screened(rows, description, tell=False)
            change = self._mirrored(kept, journal, workbook.is_workbook(content))
            self.screened(rows[rows[TIME].isin(change.added[TIME])], description)
            self._remember(content, data, kept)
        self._seen, self.waiting, self.problem, self.unfinished = state, False, None, cut
        return change if len(change.added) + len(change.removed) else None

    def _whole(self) -> tuple[bytes, bool]:
        """Return the file's complete lines, and whether an unfinished line follows them."""
        if workbook.is_workbook(content := files.read_bytes(self.path)):
            return content, False
        encoding = self.origin.options.get("encoding") or files.detected_encoding(content)
        if wide := bool(re.match(r"utf.?(16|32)", encoding.lower())):
            content = content.decode(encoding, "ignore").encode()
        self._encoding = "utf-8" if wide else None
        whole = _whole_lines(content)
        return whole, bool(content[len(whole) :].strip(b" \0\x1a"))

    def _parsed(self, content: bytes, description: Description, mending: bool) -> list[Data]:
        """Parse the content of the file. With `mending`, a few unreadable cells or lines are set aside."""
        options = self.origin.options | ({"encoding": self._encoding} if self._encoding else {})
        lines = [] if (book := workbook.is_workbook(content)) else _LINE.findall(content)
        if len(lines) < 2 and not book:
            raise InputError("there are no rows of data yet.")
        faults: dict[str | bytes, str] = {}
        while True:
            skipped, texts = self._bad.union(faults), [*self._missing, *(own for own in faults if isinstance(own, str))]
            text = b"".join(b"#\n" if line in skipped else line for line in lines) if skipped and lines else content
            missing = {"missing": [*options.get("missing", ()), *texts]} if texts else {}
            try:
                layers = read_data(files.Content(self.path, text), description.model, options | missing)
                break
            except InputError as error:
                culprit = _culprit(str(error), lines, texts)
                few = len(faults) < min(MOST_FAULTS, 3 + len(lines) // 10)
                if not (mending and few and culprit) or culprit in skipped:
                    raise InputError(next(iter(faults.values()), str(error))) from None
                faults[culprit] = str(error)
        for culprit, fault in faults.items():
            reason = re.sub(r".*?row \d+\W*", "", fault)
            if isinstance(culprit, str):
                self._missing = [*self._missing, culprit][-MOST_FAULTS:]
                self.set_aside(self.origin.label, reason, f"every cell with '{culprit}'")
            else:
                self._bad.add(culprit)
                self.set_aside(self.origin.label, reason, culprit.decode(errors="replace").strip())
        runs = joining.chosen_runs(
            layers, description.tables.get("run") if any(None not in own for own in layers) else None
        )
        if len(runs) > 1:
            raise InputError(f"there are {len(runs)} runs. Choose one with `run`, or as FILE#{runs[0]}.")
        return joining.parts_of(runs[0], layers, 1)[0]

    def _as_rows(self, data: list[Data], description: Description, after_line: int = 0) -> "pandas.DataFrame":
        parts, clock = [rows_of(self.origin.label, [], {})], description.clock([])
        for part in (own.rows(own.lines > after_line) if after_line else own for own in data):
            columns = {heading_of(entry): values for entry, values in part.columns.items()}
            columns |= {heading_of(entry): part.columns[like] for entry, like in part.like.items()}
            columns |= {PER_SAMPLE + title: values for title, values in part.per_sample.items()}
            columns |= {} if part.after is None else {AFTER: np.where(part.after, 1.0, np.nan)}
            parts.append(rows_of(self.origin.label, clock(part.times), columns))
        return joined(*parts)

    def _mirrored(self, rows: "pandas.DataFrame", journal: Journal, book: bool) -> Change:
        if not len(rows):
            return Change(rows, rows)
        first, label = rows[TIME].min(), self.origin.label
        in_memory = self._rows is not None and self._rows[TIME].min() <= first
        known = self._rows if in_memory else journal.since(-np.inf, label)
        added, removed, rotated = differences(known, rows, may_rotate=not book)
        if rotated:
            self.news.append(
                f"{self.path.name} no longer has {rotated} row(s) from before t = {first:.6g}. They still count, "
                f"as after a rotation. If they were wrong, stop and delete them from {journal.path.name}."
            )
        if not len(removed):
            journal.append(added)
            return Change(added, removed)
        for row in removed.drop(columns=SOURCE).to_dict("records"):
            cells = ", ".join(f"{heading} = {value!r}" for heading, value in row.items() if value == value)
            self.set_aside(label, "the file no longer has this row", cells)
        journal.rewrite(lambda earlier: joined(earlier[~among(earlier, removed)], added))
        return Change(added, removed)

    def _remember(self, content: bytes, data: list[Data], rows: "pandas.DataFrame") -> None:
        self.notes = [note for part in data for note in part.notes if not isinstance(note, Routine)]
        plain = not (workbook.is_workbook(content) or self._encoding or "'last'" in repr(self.origin.options))
        long = plain and len(content) > 2 * BLOCK and all(len(part.lines) > FIRST_ROWS for part in data)
        self._rows, self._head, self._offset, self._sums = None if long else rows, b"", 0, []
        self._unchecked = range(0)
        if long:
            count = max(np.sort(part.lines)[FIRST_ROWS] for part in data)
            head = b"".join(_LINE.findall(content[:BLOCK])[:count])
            self._head = head if len(_LINE.findall(head)) == count and len(set(data[0].lines)) > FIRST_ROWS else b""
            self._advance(content)

    def _advance(self, content: bytes) -> None:
        while content:
            piece = content[: BLOCK - self._offset % BLOCK]
            self._sums.append(zlib.crc32(piece, self._sums.pop() if self._offset % BLOCK else 0))
            self._offset, content = self._offset + len(piece), content[len(piece) :]

    def _tail(
        self, status: os.stat_result, changed: bool, description: Description
    ) -> "tuple[pandas.DataFrame, bytes] | None":
        """Return the appended rows and their bytes, or None if the file has changed in another way.

        Earlier blocks are checked a few at a time, so that a correction there is found without reading them all at
        once.
        """
        if changed:
            if status.st_ino != self._seen[0] or status.st_size <= self._seen[1]:
                return None
            self._unchecked = range(self._unchecked.start, self._unchecked.start + len(self._sums))
        checked, self._unchecked = self._unchecked[:4], self._unchecked[4:]
        with self.path.open("rb") as file:
            if not all(self._is_intact(file, number % len(self._sums)) for number in (0, -1, -2, *checked)):
                return None
            file.seek(self._offset - BLOCK)
            overlap, fresh = _LINE.findall(file.read(BLOCK))[1:], _whole_lines(file.read())
        if not fresh.strip():
            return rows_of(self.origin.label, [], {}), b""
        earlier = self._head + b"".join(overlap)
        try:
            data = self._parsed(earlier + fresh, description, False)
        except InputError:
            return None
        return self._as_rows(data, description, len(_LINE.findall(earlier))), fresh

    def _is_intact(self, file: BinaryIO, number: int) -> bool:
        file.seek(number * BLOCK)
        return zlib.crc32(file.read(min(BLOCK, self._offset - number * BLOCK))) == self._sums[number]


def _culprit(message: str, lines: list[bytes], known: list[str]) -> str | bytes | None:
    """Return the cell text or the line that a parsing error names, or None if no single row is at fault."""
    row = re.search(r"\brow (\d+)", message)
    if not row or re.search(r"decimal =|day_first|time_zone|`sort`|sort =", message):
        return None
    if (text := re.search(r": '(.+)' is not a number(?! or a date)", message)) and text[1] not in known:
        return text[1]
    return lines[int(row[1]) - 1] if 1 < int(row[1]) <= len(lines) else None


def _whole_lines(content: bytes) -> bytes:
    """Drop an unfinished last line. A lone carriage return ends a line only in a file with no line feeds."""
    return content[: (content.rfind(b"\n") if b"\n" in content else content.rfind(b"\r")) + 1]
